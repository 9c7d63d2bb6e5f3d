-- Puts every table under `root` in the publication, with whole old rows where that is safe. If that would fail
-- the updates of one, it takes them out instead. With nothing to do it locks nothing.
-- Given a `part`, it does only what can be done for that one alone.
declare
    root regclass := @table@;
    part text := @part@;
    publication oid := (select oid from pg_publication where pubname = 'levee_wal_v1');
    leaves regclass[] := array(select oid from (@tree@) tree where relkind = 'r' order by depth, oid);
    -- New partitions are then published by themselves, and have the key as their identity.
    lists_root boolean := (select relkind = 'p' from pg_class where oid = root)
        and exists (select from pg_index where indrelid = root and indisprimary and indimmediate and indisvalid);
    wanted regclass[] := case when not lists_root then leaves when part is null then array[root] else '{}' end;
    leaf regclass;
    best record;
    listed regclass;
begin
    foreach leaf in array leaves loop
        select choice.* into best
        from (@choices@) choice, pg_class c
        left join levee.replica_identities noted on noted.id = c.oid and relreplident = 'f'
        where c.oid = leaf and allows_updates and (
            is_present or pg_has_role(relowner, 'usage') and (choice.identity = 'f' or noted.id is not null)
        )
        order by choice.identity = 'f' desc, is_present desc,
            (choice.index_id = noted.index_id or choice.index = noted.index) is true desc, choice.identity, choice.index
        limit 1;
        if not found then
            wanted := '{}';
        elsif not best.is_present then
            @lock_leaf@
            if best.identity = 'f' then
                delete from levee.replica_identities where id = leaf and name = leaf::text;
                insert into levee.replica_identities
                select leaf, leaf::text, relreplident, i.relname, indexrelid
                from (select relreplident from pg_class where oid = leaf) own
                left join pg_index on indrelid = leaf and indisreplident
                left join (select oid, relname from pg_class) i on i.oid = indexrelid;
            end if;
            execute format('alter table %s replica identity %s', leaf, best.clause);
        end if;
    end loop;

    foreach listed in array wanted loop
        continue when exists (select from pg_publication_rel where prpubid = publication and prrelid = listed and prqual is null and prattrs is null);
        -- The stream would leave out what a transaction has written before this commits.
        @lock_listed@
        if exists (select from pg_publication_rel where prpubid = publication and prrelid = listed) then
            execute format('alter publication levee_wal_v1 drop table only %s', listed);
        end if;
        execute format('alter publication levee_wal_v1 add table only %s', listed);
    end loop;
    for listed in
        select prrelid from pg_publication_rel where part is null and prpubid = publication and prrelid <> all (wanted) and (
            prrelid = root or prrelid = any (leaves) and cardinality(wanted) = 0
        )
    loop
        execute format('alter publication levee_wal_v1 drop table only %s', listed);
    end loop;
end
