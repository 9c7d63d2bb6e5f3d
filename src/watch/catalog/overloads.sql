-- A schema's row is written when it is renamed or granted, which can change what the names in it mean.
select 'operator' as kind, o.oid::int8 as id, o.xmin::text::int8 + n.xmin::text::int8 as version, null::name as schema,
    oprname as name, array[oprleft, oprright]::int8[] as types, null::int8 as other, null::text as context
from pg_catalog.pg_operator o join pg_catalog.pg_namespace n on n.oid = oprnamespace
where o.oid >= 16384 and oprname = any (@operators@::name[])
union all
select 'function', p.oid::int8, n.xmin::text::int8, null, proname, null, null, null
from pg_catalog.pg_proc p join pg_catalog.pg_namespace n on n.oid = pronamespace
where p.oid >= 16384 and proname = any (@functions@::name[])
union all
select 'type', t.oid::int8, n.xmin::text::int8 + t.xmin::text::int8 + (
    select coalesce(sum(k.xmin::text::int8), 0)::int8 from pg_catalog.pg_constraint k where contypid = t.oid
), null, typname, null, null, null
from pg_catalog.pg_type t join pg_catalog.pg_namespace n on n.oid = typnamespace
where t.oid >= 16384 and typname = any (@types@::name[])
union all
select 'schema', n.oid::int8, n.xmin::text::int8 + role::int8 * (has_schema_privilege(role, n.oid, 'usage') is true)::int,
    null, name, null, role::int8, null
from unnest(@schemas@::name[], @searchers@) listed(name, role) join pg_catalog.pg_namespace n on nspname = name
union all
select 'cast', oid::int8, xmin::text::int8, null, null, array[castsource, casttarget]::int8[], castfunc::int8, castcontext::text
from pg_catalog.pg_cast where oid >= 16384
union all
select 'relation', c.oid::int8, hashtext(relname), schema, name, null, null, null
from unnest(@relation_schemas@::name[], @relation_names@::name[]) listed(schema, name)
join pg_catalog.pg_namespace n on nspname = schema join pg_catalog.pg_class c on relname = name and relnamespace = n.oid
union all
select 'text_search', oid::int8, xmin::text::int8, null, null, null, null, null
from pg_catalog.pg_ts_config where @text_search@ and oid >= 16384
union all
select 'collation', oid::int8, xmin::text::int8, null, null, null, null, null
from pg_catalog.pg_collation where @collation@ and oid >= 16384
union all
select 'role', id::int8, hashtext(pg_get_userbyid(id)), null, null, null, null, null from unnest(@roles@) id
