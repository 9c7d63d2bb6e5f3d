-- `root` and all under it. `levee.tree` will not do, since its owner could make it run anything.
with recursive tree(member) as (
    select root::oid union select inhrelid from pg_inherits join tree on inhparent = member where not inhdetachpending
)
select oid, relkind from tree join pg_class on oid = member
