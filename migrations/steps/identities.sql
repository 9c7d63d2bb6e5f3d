-- Each noted replica identity with its table: the one of that name, unless that has a note of its own
-- and this one's table was renamed.
select n.ctid as note, n.id, n.name, coalesce((
    select c.oid from pg_class c where c.oid = to_regclass(n.name) and (
        c.oid = n.id or not exists (select from levee.replica_identities own where own.id = c.oid and own.name = n.name)
    )
), n.id)::regclass as target
from levee.replica_identities n
