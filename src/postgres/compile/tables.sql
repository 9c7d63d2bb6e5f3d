select
    nspname::text as schema,
    relname::text as name,
    c.oid::regclass::text as sql_name,
    pg_table_is_visible(c.oid) as is_on_search_path,
    coalesce((
        select json_agg(json_build_object(
            'name', attname,
            'sql_name', quote_ident(attname),
            'key_order', (select array_position(conkey, attnum) from pg_constraint where conrelid = c.oid and contype = 'p'),
            'is_readable', has_schema_privilege(n.oid, 'usage') and has_column_privilege(c.oid, attnum, 'select'),
            'is_number', base.typcategory = 'N',
            'is_flag_or_time', base.typcategory in ('B', 'D'),
            'cast', case
                when base.typtype in ('c', 'd') or (base.typtype = 'e' and base.oid <> atttypid) then format_type(base.oid, -1)
            end,
            'has_multirange', exists (
                with recursive part(id) as (
                    select atttypid
                    union
                    select unnest(array[typelem, typbasetype] || array(select f.atttypid from pg_attribute f where f.attrelid = typrelid and f.attnum > 0))
                    from part join pg_type t on t.oid = part.id
                )
                select from part join pg_type t on t.oid = part.id where typtype = 'm'
            )
        ) order by attnum)::text
        from pg_attribute
        join pg_type declared on declared.oid = atttypid
        join pg_type base on base.oid = coalesce(nullif(declared.typbasetype, 0), declared.oid)
        where attrelid = c.oid and attnum > 0 and not attisdropped
    ), '[]') as columns
from pg_class c
join pg_namespace n on n.oid = relnamespace
where relkind in ('r', 'p') and not relispartition
    and nspname !~ '^pg_' and nspname not in ('information_schema', 'levee')
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
order by is_on_search_path desc, nspname, relname
