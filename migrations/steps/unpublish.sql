-- Gives a table that has left the publication the replica identity that it had, unless that has been
-- changed since, or another publication needs one.
declare
    noted record;
    has_index boolean;
begin
    for noted in select * from (@identities@) noted where target = @id@::oid loop
        delete from levee.replica_identities where ctid = noted.note;
        continue when not exists (select from pg_class where oid = noted.target and relreplident = 'f');
        has_index := exists (
            select from pg_index join pg_class i on i.oid = indexrelid
            where indrelid = noted.target and indimmediate and indisvalid
                and case noted.identity when 'i' then i.relname = noted.index else indisprimary and noted.identity = 'd' end
        );
        continue when not has_index and exists (
            select from pg_publication, pg_get_publication_tables(pubname::text)
            where (pubupdate or pubdelete) and (relid = noted.target or relid in (select relid from pg_partition_ancestors(noted.target)))
        );
        execute format('alter table %s replica identity %s', noted.target, case
            when noted.identity = 'i' and has_index then format('using index %I', noted.index)
            when noted.identity = 'n' then 'nothing'
            else 'default'
        end);
    end loop;
end
