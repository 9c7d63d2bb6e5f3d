-- One JSON array: what the analysis needs to know of each relation.
with relations as (
    select c.*, nspname, relkind = 'v' and not exists (
        select from pg_options_to_table(reloptions) where case when option_name = 'security_invoker' then option_value::bool end
    ) as is_owners_view
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where c.oid = any (@ids@) and relkind in ('r', 'p', 'v', 'm', 'f', 'S')
)
select coalesce(json_agg(json_build_object(
    'id', c.oid::int8,
    'name', json_build_object('schema', nspname, 'name', relname),
    'kind', relkind,
    'is_levees', nspname = 'levee' and relname in (@our_relations@),
    'is_on_search_path', pg_table_is_visible(c.oid),
    'can_be_hidden', pg_table_is_visible(c.oid) and nspname <> all ((current_schemas(false))[1:1]),
    'query', case when relkind = 'v' then rtrim(pg_get_viewdef(c.oid), ';') end,
    'has_row_security', relrowsecurity,
    'policies', array(
        select pg_get_expr(polqual, polrelid) from pg_policy
        where polrelid = c.oid and relrowsecurity and polcmd in ('r', '*') and polqual is not null and (
            -- Under a view, those of the view's owner apply.
            has_owners_views
            or row_security_active(c.oid) and exists (select from unnest(polroles) role where role = 0 or pg_has_role(role, 'usage'))
        )
        order by polname
    ),
    'own_condition', case when row_security_active(c.oid) then '(' || permissive || ')' || coalesce(' and ' || restrictive, '') end,
    'is_owners_view', is_owners_view,
    'is_bypassed', relrowsecurity and not row_security_active(c.oid),
    'bypassing_view', (
        select min(regexp_replace(v.oid::regclass::text, '"([a-z_][a-z0-9_]*)"', '\1', 'g')) from relations v join pg_roles owner on owner.oid = v.relowner
        where c.relrowsecurity and v.is_owners_view
            and (rolsuper or rolbypassrls or not c.relforcerowsecurity and pg_has_role(v.relowner, c.relowner, 'usage'))
            and exists (
                select from pg_rewrite r join pg_depend on classid = 'pg_rewrite'::regclass and objid = r.oid
                where ev_class = v.oid and refclassid = 'pg_class'::regclass and refobjid = c.oid
            )
    ),
    'hides_every_row', row_security_active(c.oid) and permissive is null and not has_owners_views,
    'has_foreign_members', has_foreign_members,
    'has_unlogged_members', has_unlogged_members,
    'is_another_roles', is_another_roles,
    'unstreamed_columns', array(
        select attname from pg_attribute
        where attrelid = c.oid and attgenerated <> '' and current_setting('server_version_num')::integer < 180000
    ),
    'columns', array(
        select json_build_object(
            'name', attname,
            'number', attnum,
            'class', case
                when attgenerated = 'v' then null
                when base.oid in ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) then 'integer'
                when base.oid = 'uuid'::regtype then 'uuid'
                when base.oid = 'bool'::regtype then 'boolean'
                when getdatabaseencoding() <> 'UTF8' then null
                when base.typtype = 'e' then 'enum'
                when base.oid in ('text'::regtype, 'varchar'::regtype) and collisdeterministic then 'text'
            end,
            -- A child table can drop the constraint, and from Postgres 18 it need not be valid.
            'is_not_null', attnotnull and (relkind = 'p' or not relhassubclass) and not exists (
                select from pg_constraint where conrelid = c.oid and contype = 'n' and not convalidated
            ),
            'is_virtual', attgenerated = 'v',
            'is_citext', base.typinput::text ~ '\mcitextin"?$' and attgenerated <> 'v' and getdatabaseencoding() = 'UTF8',
            'is_unique', exists (
                select from pg_index where indrelid = c.oid and indisunique and indpred is null and indkey[0] = attnum
                    and (indnkeyatts = 1 or relkind = 'p' and indnkeyatts = 2 and indkey[1] = (select partattrs[0] from pg_partitioned_table where partrelid = c.oid))
            ),
            'is_distinctive', exists (
                select from pg_index where indrelid = c.oid and indisunique and indpred is null and (
                    -- A partitioned table's keys also hold the column by which it is partitioned.
                    indkey[indnkeyatts - 1] = attnum or relkind = 'p' and indkey[0] = attnum
                )
            ),
            'index_place', coalesce((select max(array_position(indkey::int2[], attnum)) + 1 from pg_index where indrelid = c.oid), 0)
        )
        from pg_attribute
        join pg_type declared on declared.oid = atttypid
        join pg_type base on base.oid = coalesce(nullif(declared.typbasetype, 0), declared.oid)
        left join pg_collation collation_ on collation_.oid = attcollation
        where attrelid = c.oid and attnum > 0 and not attisdropped
        order by attnum
    )
) order by nspname, relname), '[]')::text
from relations c, lateral (
    with recursive tree(member) as (
        select c.oid union select inhrelid from pg_inherits join tree on inhparent = member
    )
    select bool_or(m.relkind = 'f' and member <> c.oid) as has_foreign_members,
        bool_or(m.relkind = 'r' and m.relpersistence = 'u') as has_unlogged_members,
        bool_or(exists (select from pg_namespace where nspname = 'levee' and not pg_has_role(nspowner, m.relowner, 'usage'))) as is_another_roles
    from tree join pg_class m on m.oid = member
) members, lateral (
    select string_agg(condition, ' or ' order by polname) filter (where polpermissive) as permissive,
        string_agg(condition, ' and ' order by polname) filter (where not polpermissive) as restrictive
    from pg_policy, format('(%s)', pg_get_expr(polqual, polrelid)) condition
    where polrelid = c.oid and relrowsecurity and polcmd in ('r', '*') and polqual is not null
        and exists (select from unnest(polroles) role where role = 0 or pg_has_role(role, 'usage'))
) own_policies, (select bool_or(is_owners_view) as has_owners_views from relations) views
