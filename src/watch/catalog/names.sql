-- The objects that have these names. Each list is of schemas and names.
select json_build_object(
    'relations', array(
        select c.oid::int8 from @relations@ listed(schema, name)
        join pg_namespace n on nspname = schema join pg_class c on relname = name and relnamespace = n.oid
        where relkind in ('r', 'p', 'v', 'm', 'f', 'S')
    ),
    'functions', array(
        select p.oid::int8 from (select *, true from @calls@ calls union all select *, false from @fields@ fields) listed(schema, name, is_call)
        join pg_namespace n on nspname = schema join pg_proc p on proname = name and pronamespace = n.oid
        where is_call or p.oid >= 16384 and pronargs > 0 and pronargs - pronargdefaults <= 1
    ),
    'types', array(
        select t.oid::int8 from @words@ listed(schema, name)
        join pg_namespace n on nspname = schema join pg_type t on typname = name and typnamespace = n.oid
        where t.oid >= 16384 or starts_with(typname::text, 'reg')
    )
)::text
