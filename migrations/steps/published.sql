-- Brings the notes' names and ids up to date, and fails if a table had to be left out of the publication.
declare
    left_out text;
begin
    update levee.replica_identities n set id = target, name = target::text from (@identities@) noted
    where n.ctid = note and (n.id, n.name) <> (target, target::text) and exists (select from pg_class where oid = target);
    select string_agg(distinct leaf.oid::regclass::text, ', ') into left_out
    from unnest(@watched@) root, lateral (@tree@) leaf
    where relkind = 'r' and not exists (select from (@choices@) choice where is_present and allows_updates);
    if left_out is not null then
        raise 'updates of % would fail in a publication, for want of a replica identity', left_out using errcode = 'LV001',
            hint = 'give it a primary key and the default identity; `full` must be set by its owner, and does not go with '
                'a virtual generated column, or with a publication of only some of its columns';
    end if;
end
