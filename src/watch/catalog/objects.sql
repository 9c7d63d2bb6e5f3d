-- The operators, functions, types, relations and collations of these ids. Row policies are those that bind one role, the reader.
with recursive operators as (
    select o.oid, oprname, oprcode::oid, oprleft, oprright from pg_operator o where o.oid = any (@operators@)
), functions as (
    select p.* from pg_proc p where p.oid = any (@functions@ || array(select oprcode from operators))
), types(root, id) as (
    select id, id from unnest(
        @types@
        || array(select atttypid from pg_attribute where attrelid = any (@relations@) and attnum > 0 and not attisdropped)
        || array(select unnest(prorettype || proargtypes::oid[] || proallargtypes) from functions where oid >= 16384)
    ) id
    union
    select root, part from types join pg_type t on t.oid = id, unnest(
        array[typelem, typbasetype]
        || array(select atttypid from pg_attribute where attrelid = typrelid and attnum > 0)
        || array(select unnest(array[rngtypid, rngsubtype]) from pg_range where typtype in ('r', 'm') and id in (rngtypid, rngmultitypid))
    ) part
    where part <> 0
)
select json_build_object(
    'has_inexact_collation', exists (select from pg_collation where oid = any (@collations@) and not collisdeterministic),
    'operators', array(
        select json_build_object('name', oprname, 'function', oprcode::int8, 'is_own', oid >= 16384, 'operands', array[oprleft, oprright]::int8[])
        from operators
    ),
    'functions', array(
        select json_build_object(
            'id', p.oid::int8, 'schema', nspname, 'name', proname, 'volatility', provolatile, 'returns_set', proretset,
            'is_aggregate', prokind in ('a', 'w'),
            'own', case when p.oid >= 16384 then json_build_object(
                'language', lanname,
                'source', prosrc,
                'tree', prosqlbody::text,
                'defaults', proargdefaults::text,
                'definer', case when prosecdef then json_build_object('id', proowner::int8, 'name', pg_get_userbyid(proowner)) end,
                'settings', coalesce(proconfig, '{}'),
                'printed', pg_get_function_sqlbody(p.oid),
                'parameters', array(
                    select json_build_object('name', coalesce(name, ''), 'mode', coalesce(mode, 'i'), 'type_id', type::int8, 'type_name', (
                        select format('%I.%I', s.nspname, typname) from pg_type t join pg_namespace s on s.oid = typnamespace where t.oid = type
                    ))
                    from unnest(coalesce(proallargtypes, proargtypes::oid[]), proargmodes, proargnames) with ordinality listed(type, mode, name, place)
                    where type is not null order by place
                ),
                'fields', array(
                    select case when atttypmod = -1 then atttypid::int8 else 0 end from pg_type t join pg_attribute on attrelid = typrelid
                    where t.oid = prorettype and attnum > 0 and not attisdropped order by attnum
                ),
                'types', (prorettype || proargtypes::oid[] || proallargtypes)::int8[],
                'parts', array(
                    select part::int8 from pg_aggregate, unnest(array[
                        aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn
                    ]::oid[]) part
                    where aggfnoid = p.oid and part <> 0
                ),
                'is_plain', pronargs = 0 and not proretset and lanname in ('sql', 'plpgsql')
                    and not exists (select from unnest(proconfig) line where not starts_with(line, 'search_path='))
                    and not exists (select from pg_proc other where other.proname = p.proname and other.oid <> p.oid)
            ) end
        )
        from functions p join pg_namespace n on n.oid = pronamespace join pg_language l on l.oid = prolang
    ),
    'types', array(
        select json_build_object(
            'root', root::int8, 'id', id::int8, 'name', typname, 'kind', typtype, 'input', (select proname from pg_proc where oid = typinput),
            'checks', array(select conbin::text from pg_constraint where typtype = 'd' and contypid = id and conbin is not null)
        )
        from types join pg_type t on t.oid = id
    ),
    'relations', array(
        select json_build_object(
            'id', c.oid::int8,
            'view', (select ev_action::text from pg_rewrite where ev_class = c.oid and ev_type = '1' and relkind = 'v' and c.oid >= 16384),
            'view_owner', case when not exists (
                select from pg_options_to_table(reloptions) where case when option_name = 'security_invoker' then option_value::bool end
            ) then relowner::int8 end,
            'policies', array(
                select polqual::text from pg_policy, pg_roles r
                where relrowsecurity and polrelid = c.oid and polcmd in ('r', '*') and polqual is not null and r.oid = @reader@
                    and not (rolsuper or rolbypassrls or not relforcerowsecurity and pg_has_role(r.oid, relowner, 'usage'))
                    and exists (select from unnest(polroles) role where role = 0 or pg_has_role(r.oid, role, 'usage'))
            ),
            'has_row_security', relrowsecurity,
            'roles', (relowner || array(select unnest(array_remove(polroles, 0::oid)) from pg_policy where polrelid = c.oid))::int8[]
        )
        from pg_class c where c.oid = any (@relations@)
    )
)::text
