select
    c.oid::int8 as id,
    nspname = 'levee' and relname in ('changes', 'log', 'epoch', 'migrations', 'known_partitions') as is_levees,
    pg_table_is_visible(c.oid) and nspname <> all ((current_schemas(false))[1:1]) as can_be_hidden,
    nspname::text as schema,
    relname::text as name,
    relkind::text as kind,
    pg_table_is_visible(c.oid) as is_on_search_path,
    concat_ws(' ',
        case when relkind = 'v' then rtrim(pg_get_viewdef(c.oid), ';') end,
        (select string_agg(pg_get_expr(polqual, polrelid), ' ') from pg_policy where polrelid = c.oid)
    ) as definition,
    exists (
        with recursive tree(member) as (
            select c.oid union select inhrelid from pg_inherits join tree on inhparent = member
        )
        select from tree join pg_foreign_table on ftrelid = member where member <> c.oid
    ) as has_foreign_members,
    coalesce(columns, '{}') as columns,
    coalesce(classes, '{}') as classes
from pg_class c
join pg_namespace n on n.oid = relnamespace
cross join lateral (
    select array_agg(attname::text order by attnum) as columns, array_agg(
        case
            -- A trigger cannot read a virtual generated column.
            when attgenerated = 'v' then null
            when base.oid in ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) then 'integer'
            when base.oid in ('uuid'::regtype, 'bool'::regtype) then format_type(base.oid, null)
            when getdatabaseencoding() <> 'UTF8' then null
            when base.typtype = 'e' then 'enum'
            when base.oid in ('text'::regtype, 'varchar'::regtype) and collisdeterministic then 'text'
        end order by attnum
    ) as classes
    from pg_attribute
    join pg_type declared on declared.oid = atttypid
    join pg_type base on base.oid = coalesce(nullif(declared.typbasetype, 0), declared.oid)
    left join pg_collation collation_ on collation_.oid = attcollation
    where attrelid = c.oid and attnum > 0 and not attisdropped
) attributes
where c.oid = any (@ids@) and relkind in ('r', 'p', 'v', 'm', 'f', 'S')
order by nspname, relname
