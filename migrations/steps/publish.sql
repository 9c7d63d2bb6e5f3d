-- Puts every table under `root` in the publication, with whole old rows where that is safe. With
-- nothing to do it locks nothing. Postgres refuses updates of a published table that has no replica identity.
declare
    root regclass := @table@;
    publication oid := (select oid from pg_publication where pubname = 'levee_wal_v1');
    -- New partitions are then published by themselves, and have the key as their identity.
    lists_root boolean := (select relkind = 'p' from pg_class where oid = root)
        and exists (select from pg_index where indrelid = root and indisprimary and indimmediate and indisvalid);
    -- Other publications whose updates would fail with whole old rows: of some columns, or without generated ones.
    in_part oid[] := array(
        select prrelid from pg_publication_rel join pg_publication p on p.oid = prpubid
        where p.oid <> publication and prattrs is not null and (pubupdate or pubdelete)
    );
    without_generated oid[] := array(
        select relid from pg_publication p, pg_get_publication_tables(pubname::text)
        where p.oid <> publication and to_jsonb(p) ->> 'pubgencols' = 'n' and (pubupdate or pubdelete)
    );
    leaf record;
    listed regclass;
    wanted regclass[] := case when lists_root then array[root] else '{}' end;
begin
    for leaf in
        select c.oid::regclass as id, relreplident, lineage, pg_has_role(relowner, 'usage') as is_ours,
            (select i.relname from pg_index join pg_class i on i.oid = indexrelid where indrelid = c.oid and indisreplident) as index,
            exists (select from pg_index where indrelid = c.oid and indisprimary and indimmediate and indisvalid) as has_key,
            not lineage && in_part and not exists (
                select from pg_attribute where attrelid = c.oid and not attisdropped
                    and (attgenerated = 'v' or attgenerated = 's' and lineage && without_generated)
            ) as may_be_full
        from levee.tree(root) join pg_class c on c.oid = member
        cross join lateral (select c.oid || array(select relid::oid from pg_partition_ancestors(c.oid))) l(lineage)
        where relkind = 'r' order by depth, member
    loop
        if leaf.may_be_full and leaf.is_ours and leaf.relreplident <> 'f' then
            delete from levee.replica_identities where id = leaf.id and name = leaf.id::text;
            insert into levee.replica_identities values (leaf.id, leaf.id::text, leaf.relreplident, leaf.index);
            execute format('alter table %s replica identity full', leaf.id);
        elsif leaf.may_be_full and leaf.relreplident = 'f' or leaf.relreplident = 'd' and leaf.has_key or leaf.index is not null then
            null;
        elsif leaf.has_key and leaf.relreplident = 'f' and exists (select from levee.replica_identities where id = leaf.id) then
            -- It has changed since, and its updates are failing.
            execute format('alter table %s replica identity default', leaf.id);
        else
            raise 'updates of % would fail in a publication, for want of a replica identity', leaf.id using errcode = 'LV001',
                hint = 'give it a primary key and the default identity; `full` must be set by its owner, and does not go with '
                    'a virtual generated column, or with a publication of only some of its columns';
        end if;
        if not lists_root then
            wanted := wanted || leaf.id;
        end if;
    end loop;

    foreach listed in array wanted loop
        continue when exists (select from pg_publication_rel where prpubid = publication and prrelid = listed and prqual is null and prattrs is null);
        -- The stream would leave out what a transaction has written before this commits.
        execute format('lock table %s in share row exclusive mode', listed);
        if exists (select from pg_publication_rel where prpubid = publication and prrelid = listed) then
            execute format('alter publication levee_wal_v1 drop table only %s', listed);
        end if;
        execute format('alter publication levee_wal_v1 add table only %s', listed);
    end loop;
    if root <> all (wanted) and exists (select from pg_publication_rel where prpubid = publication and prrelid = root) then
        execute format('alter publication levee_wal_v1 drop table only %s', root);
    end if;
end
