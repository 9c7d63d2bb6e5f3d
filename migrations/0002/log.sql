-- Version 2 of the log's functions. docs/consistency.md gives the argument.
-- Instances of version 1 call `cut`, `append`, `read` and `trim`, so those keep their signatures.

-- Differs after a restart, and in a database restored from a dump or copied from a template.
create or replace function levee.identity() returns text language sql stable as $$
    select concat_ws(' ', extract(epoch from pg_postmaster_start_time()), pg_relation_filepath('levee.log'))
$$;

-- The newest record, unless the log may have lost some.
create or replace function levee.head() returns levee.log language plpgsql stable as $$
declare
    head levee.log;
begin
    select * into head from levee.log order by position desc limit 1;
    if exists (select from levee.epoch where id = head.epoch and identity = levee.identity()) then
        return head;
    end if;
    return null;
end $$;

-- By index, however long a transaction has been open.
create or replace function levee.unseen_by(snapshot pg_snapshot) returns setof levee.changes
language sql stable as $$
    select * from levee.changes where xid >= pg_snapshot_xmax(snapshot)
    union all
    select * from levee.changes where xid = any (array(select pg_snapshot_xip(snapshot)))
$$;

-- Must match `Tag::row`. The log holds this hash and never the value.
-- `decode` gives the text's own bytes, and no encoding can make it fail.
create or replace function levee.row_tag(base bigint, value text) returns bigint language sql stable as $$
    select base # ('x' || encode(substr(sha256(decode(replace(value, chr(92), repeat(chr(92), 2)), 'escape')), 1, 6), 'hex'))::bit(48)::bigint
$$;

-- Held until commit, so that records become visible in the order of their positions.
-- A commit that waited for a synchronous standby would hold it all that time, so none does.
create or replace function levee.lock_log() returns void language plpgsql as $$
begin
    if current_setting('transaction_isolation') <> 'read committed' then
        raise 'the log can be written only in a read-committed transaction';
    end if;
    -- No lock that a role can take without a right on the view conflicts with this mode.
    lock table levee.log_lock in share update exclusive mode;
    if current_setting('synchronous_commit') <> 'off' then
        perform set_config('synchronous_commit', 'local', true);
    end if;
end $$;

create or replace function levee.is_readable(tags bigint[], most integer) returns boolean language sql immutable as $$
    select case
        when cardinality(tags) = 0 then true
        when array_ndims(tags) = 1 and array_lower(tags, 1) = 1 and cardinality(tags) <= most then
            array_position(tags, null) is null
        else false
    end
$$;

create or replace function levee.add_record(epoch bigint, snapshot pg_snapshot, cut_at timestamptz, soft boolean, tags bigint[])
returns void language plpgsql as $$
declare
    next bigint;
begin
    perform levee.lock_log();
    next := greatest(nextval('levee.positions'), (select max(position) from levee.log) + 1) + cardinality(tags);
    insert into levee.log values (setval('levee.positions', next), epoch, snapshot, soft, tags, cut_at);
end $$;

-- Whether a reader's last record is gone for another reason than trimming, and no new
-- epoch has begun since.
create or replace function levee.rolled_back(head levee.log, at_epoch bigint, at_position bigint)
returns boolean language plpgsql stable as $$
declare
    anchor levee.log;
begin
    if at_position is null or (head.epoch, head.position) = (at_epoch, at_position) then
        return false;
    end if;
    select * into anchor from levee.log where position <= at_position order by position desc limit 1;
    return found and (anchor.epoch <> at_epoch or (anchor.position <> at_position and head.epoch = at_epoch));
end $$;

-- The tags of the changes that `seen` could not see. It is one statement, so that `snapshot` is the one
-- under which they were read. A flood of them goes in as bulk changes, which keeps the record small.
create or replace function levee.pending(seen pg_snapshot, out snapshot pg_snapshot, out tags bigint[], out is_foreign boolean)
language plpgsql as $$
begin
    with pending as (
        -- A row with many changed columns counts as a new one, which is aspect 2 << 48.
        select *, case when cardinality(aspects) > 8 then '{0, 562949953421312}' else 0::bigint || aspects end as row_aspects
        from levee.unseen_by(seen)
    ), kinds as (
        select tag, aspects, count(*) as changes, max(xid) as newest, bool_or(base is not null) as has_base,
            sum(cardinality(bases) * cardinality(row_aspects)) as row_tags
        from pending group by tag, aspects
    )
    select
        pg_current_snapshot(),
        array(select distinct tag # unnest(0::bigint || aspects) from kinds) || case
            when sum(changes) > 10000 or sum(row_tags) > 50000 then
                array(select distinct tag | 1 from kinds where has_base or row_tags is not null)
            else
                array(
                    select row_tag # unnest(row_aspects) from (
                        -- A key that has become text since the last migration arrives uncut.
                        select levee.row_tag(base, left(value, 200)) as row_tag, row_aspects from (
                            select unnest(bases) as base, unnest(old_values) as value, row_aspects from pending where old_values is not null
                            union all
                            select unnest(bases), unnest(new_values), row_aspects from pending where new_values is not null
                            union all
                            select base, unnest(array[old_value, nullif(new_value, old_value)]), row_aspects from pending where base is not null
                        ) key_values where value is not null
                        -- Or else the hash would be taken again for each aspect.
                        offset 0
                    ) row_tags
                )
        end,
        -- Restored from another server. They would look unseen until this one's ids caught up.
        max(newest) >= pg_snapshot_xmax(pg_current_snapshot()) and max(newest) is distinct from pg_current_xact_id_if_assigned()
    into snapshot, tags, is_foreign from kinds;
end $$;

-- Moves the changes committed since the newest record into a new one. Any instance may call it,
-- in a read-committed transaction, and must not apply the record before that has committed.
-- Unless `thorough`, it returns false and does nothing within 10 ms of the last cut, so that
-- a larger fleet makes no more records.
create or replace function levee.cut(at_epoch bigint, at_position bigint, thorough boolean) returns boolean
language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    head levee.log := levee.head();
    snapshot_now pg_snapshot;
    tags bigint[];
    is_foreign boolean;
begin
    if head.epoch is not null and not levee.rolled_back(head, at_epoch, at_position) then
        if not thorough and now() between head.cut_at and head.cut_at + interval '10 ms' then
            return false;
        elsif not exists (select from levee.unseen_by(head.snapshot)) then
            return true;
        end if;
    end if;
    perform levee.lock_log();
    head := levee.head();
    if head.epoch is not null and not levee.rolled_back(head, at_epoch, at_position) then
        select * into snapshot_now, tags, is_foreign from levee.pending(head.snapshot);
        if is_foreign is not true then
            if cardinality(tags) > 0 then
                perform levee.add_record(head.epoch, snapshot_now, now(), false, tags);
            end if;
            return true;
        end if;
    end if;

    -- Transaction ids may be another server's, so all that waits goes in as bulk changes.
    -- Those that the last record's snapshot claims to have seen need only expire,
    -- as everything does in a new epoch.
    with discarded as (
        delete from levee.changes
        where ctid = any (array(select ctid from levee.changes for update skip locked))
    )
    select pg_current_snapshot(), array(
        select distinct unnest(array[tag, tag | 1])
        from levee.unseen_by((select snapshot from levee.log order by position desc limit 1))
    ) into snapshot_now, tags;
    head.epoch := hashtextextended(gen_random_uuid()::text, 0);
    delete from levee.epoch;
    insert into levee.epoch values (head.epoch, levee.identity(), snapshot_now, 0);
    perform levee.add_record(head.epoch, snapshot_now, now(), false, tags);
    return true;
end $$;

-- Tags that a follower could not read become tag 0, "everything".
create or replace function levee.append(tags bigint[], soft boolean) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    head levee.log;
begin
    if not levee.is_readable(tags, 50000) then
        tags := '{0}';
        soft := false;
    end if;
    perform levee.lock_log();
    perform levee.cut(null, null, true);
    head := levee.head();
    perform levee.add_record(head.epoch, head.snapshot, head.cut_at, soft, tags);
    -- For the instances that stream the WAL.
    if exists (select from pg_publication where pubname = 'levee_wal_v1') then
        perform levee.announce(tags, soft);
    end if;
end $$;

-- A write that takes no lock. Its commit waits for the synchronous standbys, which then have all
-- that came before it.
create or replace function levee.beat() returns xid language sql security definer set search_path = pg_catalog, pg_temp as $$
    select setval('levee.heartbeat', extract(epoch from now())::bigint);
    select pg_current_xact_id()::xid
$$;

-- A page of the records after a reader's last one, or from the start if that is unknown.
create or replace function levee.read(at_epoch bigint, at_position bigint)
returns table (epoch bigint, "position" bigint, soft boolean, tags bigint[], has_gap boolean, has_more boolean)
language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    after bigint := coalesce((
        select anchor.position from (
            select l.epoch, l.position from levee.log l where l.position <= at_position order by 2 desc limit 1
        ) anchor where anchor.epoch = at_epoch
    ), -1);
    last bigint := 50000 + (select min(l.position) from levee.log l where l.position > after);
begin
    if last is null and after is distinct from at_position then
        raise 'the log was emptied while it was read';
    end if;
    return query
        select l.epoch, l.position, l.soft and levee.is_readable(l.tags, 250000),
            case when levee.is_readable(l.tags, 250000) then l.tags else '{0}' end,
            after is distinct from at_position,
            last < (select max(m.position) from levee.log m)
        from levee.log l where l.position > after and l.position <= last order by 2;
end $$;

-- Deletes the changes that are in the log, and all but the log's last 500,000 positions.
-- It starts where it last stopped, so rows that a long transaction keeps from vacuum cost nothing.
create or replace function levee.trim() returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
    head levee.log;
    done levee.epoch;
begin
    perform setval('levee.heartbeat', extract(epoch from now())::bigint);
    select * into done from levee.epoch for update skip locked;
    head := levee.head();
    if done.id is distinct from head.epoch or head.epoch is null
        or done.trimmed_position = head.position - 500000 then
        return;
    end if;
    delete from levee.changes
    where xid >= pg_snapshot_xmax(done.trimmed_snapshot) and pg_visible_in_snapshot(xid, head.snapshot);
    delete from levee.changes
    where xid = any (array(select pg_snapshot_xip(done.trimmed_snapshot)))
        and pg_visible_in_snapshot(xid, head.snapshot);
    delete from levee.log where position >= done.trimmed_position and position < head.position - 500000;
    update levee.epoch set trimmed_snapshot = head.snapshot, trimmed_position = head.position - 500000;
end $$;

-- Called now and then by the triggers. When no instance has run for a minute, it replaces old
-- changes with tag 1, "any table may have changed". Both commit together, so nothing is missed.
-- It never waits.
create or replace function levee.compact() returns void language plpgsql
set search_path = pg_catalog, pg_temp set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
begin
    if pg_sequence_last_value('levee.heartbeat') > extract(epoch from clock_timestamp()) - 60 then
        return;
    end if;
    -- Reading near the newest rows would make serializable writers conflict with each other,
    -- so those leave the table alone until it is large.
    if current_setting('transaction_isolation') = 'serializable'
        and pg_relation_size('levee.changes') < 16 * 1024 * 1024 then
        return;
    end if;
    begin
        delete from levee.changes where ctid = any (array(
            select ctid from levee.changes
            where xid < greatest(pg_current_xact_id()::text::bigint - 2000, 0)::text::xid8
            order by xid limit 256 for update skip locked
        ));
        if found then
            insert into levee.changes (tag) values (1);
        end if;
    exception when serialization_failure then
        null;
    end;
end $$;
