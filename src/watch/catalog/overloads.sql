select 'operator' as kind, oid::int8 as id, xmin::text::int8 as version, null::name as schema, oprname as name,
    array[oprleft, oprright]::int8[] as types, null::int8 as function, null::text as context
from pg_catalog.pg_operator where oid >= 16384 and oprname = any (@operators@::name[])
union all
select 'cast', oid::int8, xmin::text::int8, null, null, array[castsource, casttarget]::int8[], castfunc::int8, castcontext::text
from pg_catalog.pg_cast where oid >= 16384
union all
select 'relation', c.oid::int8, hashtext(relname), schema, name, null, null, null
from @relations@ listed(schema, name)
join pg_catalog.pg_namespace n on nspname = schema join pg_catalog.pg_class c on relname = name and relnamespace = n.oid
union all
select 'text_search', oid::int8, xmin::text::int8, null, null, null, null, null
from pg_catalog.pg_ts_config where @text_search@ and oid >= 16384
union all
select 'role', id::int8, hashtext(pg_get_userbyid(id)), null, null, null, null, null from unnest(@roles@) id
