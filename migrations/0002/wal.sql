-- Version 2 of what instances need that stream the WAL, and of what lets their fleet mix with the triggers'.

-- A purge in the WAL. docs/formats.md describes it.
create or replace function levee.announce(tags bigint[], soft boolean) returns void language sql as $$
    select pg_logical_emit_message(true, 'levee', concat('1 ', case when soft then 'soft ' else 'hard ' end, array_to_string(tags, ',')))
$$;

-- A purge by an instance that streams. While instances with triggers are running, it goes into their log too.
create or replace function levee.broadcast(tags bigint[], soft boolean) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if pg_sequence_last_value('levee.heartbeat') > extract(epoch from now()) - 60 then
        perform levee.append(tags, soft);
    else
        -- One that comes back has missed this, and must find a new epoch.
        delete from levee.epoch;
        perform levee.announce(tags, soft);
    end if;
end $$;

-- Changes when the table may have been out of the stream for a moment. NULL unless all its writes are in it.
create or replace function levee.publication_version(member oid) returns text language plpgsql stable as $$
declare
    above oid[] := array(select relid from pg_partition_ancestors(member) where relid <> member);
begin
    return (
        select concat_ws(' ', min(p.xmin::text), sum(r.xmin::text::bigint),
            (select sum(i.xmin::text::bigint) from pg_inherits i where inhrelid = any (above || member)),
            -- Only a table that is listed itself cannot be made unlogged.
            case when not bool_or(prrelid = member) then min(relfilenode) end
        )
        from pg_publication_rel r join pg_publication p on p.oid = prpubid, pg_class c
        where prrelid = any (above || member) and pubname = 'levee_wal_v1' and c.oid = member and relpersistence = 'p'
        having bool_and(pubinsert and pubupdate and pubdelete and pubtruncate and not pubviaroot and prqual is null and prattrs is null)
    );
end $$;
