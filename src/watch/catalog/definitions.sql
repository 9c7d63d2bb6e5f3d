-- The types and functions that some SQL may use, going by its words. It errs on the side of too many.
with recursive named as (
    select p.* from pg_proc p
    where proname = any (@calls@::name[])
        -- `t.f` can mean `f(t)`.
        or proname = any (@words@::name[]) and p.oid >= 16384 and (select typtype = 'c' from pg_type t where t.oid = proargtypes[0])
), types(id) as (
    (
        select atttypid from pg_attribute where attrelid = any (@relations@) and atttypid >= 16384
        union
        select unnest(prorettype || proargtypes::oid[] || proallargtypes) from named where oid >= 16384
        union
        -- A table's name is a type's too, but is seldom meant as one.
        select t.oid from pg_type t left join pg_class c on c.oid = typrelid
        where typname = any (@words@::name[]) and t.oid >= 16384 and (
            coalesce(relkind, 'c') = 'c' or typname !~ '^[a-z0-9_]+$'
            or @text@ ~* concat('(::|[[:<:]]as)[[:space:]]*([^[:space:]]+[.])?"?', typname, '[[:>:]]')
        )
    )
    union
    select part from types join pg_type t on t.oid = id, unnest(
        array[typelem, typbasetype]
        || array(select atttypid from pg_attribute where attrelid = typrelid and attnum > 0)
        || array(select unnest(array[rngtypid, rngsubtype]) from pg_range where id in (rngtypid, rngmultitypid))
    ) part
    where id >= 16384 and part >= 16384
), used(id) as (
    (
        select oid from named
        union
        select castfunc from pg_cast
        where oid >= 16384 and (castsource in (select id from types) or casttarget in (select id from types))
        union
        select oprcode from pg_operator
        where oid >= 16384 and strpos(@text@, oprname) > 0
            and (oprleft < 16384 or oprleft in (select id from types)) and (oprright < 16384 or oprright in (select id from types))
    )
    union
    -- An aggregate's own functions.
    select refobjid from used join pg_depend on classid = 'pg_proc'::regclass and objid = id and refclassid = classid
)
select json_build_object(
    'types', array(select id::int8 from types where id >= 16384),
    'functions', array(
        select json_build_object(
            'name', proname, 'is_built_in', p.oid < 16384, 'volatility', provolatile,
            'body', case when lanname not in ('c', 'internal') and p.oid >= 16384 then coalesce(pg_get_function_sqlbody(p.oid), prosrc) end,
            'has_arguments', pronargs > 0, 'is_aggregate', prokind = 'a', 'returns_set', proretset
        )
        from used join pg_proc p on p.oid = id join pg_language l on l.oid = prolang
    ),
    'enums', array(
        select typname from pg_type where typname = any (@words@::name[]) group by typname having bool_and(typtype = 'e')
    ),
    'has_own_equality', exists (
        select from pg_operator o where oprname = '=' and o.oid >= 16384 and not exists (
            select from pg_type t where t.oid in (oprleft, oprright) and typtype not in ('e', 'd', 'p')
                and t.oid <> all ('{int2, int4, int8, bool, uuid, text, varchar}'::regtype[])
        )
    ),
    'relations_read', array(select relname from pg_class where relname = any (@sources@::name[])),
    'roles', array(
        select distinct unnest(
            array[relowner, (select oid from pg_roles where rolname = current_user)]
            || array(select unnest(array_remove(polroles, 0::oid)) from pg_policy where polrelid = c.oid)
        )::int8
        from pg_class c
        where oid = any (@relations@) and exists (select from pg_class where oid = any (@relations@) and relrowsecurity)
    )
)::text
