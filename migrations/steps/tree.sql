-- A table and all under it. `levee.tree` will not do, since its owner could make it run anything.
with recursive tree(member, depth) as (
    select (@table@)::oid, 0 union select inhrelid, depth + 1 from pg_inherits join tree on inhparent = member where not inhdetachpending
)
select oid, relkind, relispartition, relreplident, max(depth) as depth from tree join pg_class on oid = member group by 1, 2, 3, 4
