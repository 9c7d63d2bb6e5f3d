-- What stands in the way of the database's usual life once Levee is in it, as one JSON document.
with ours as (@ours@), theirs as (
    select c.oid, relname, relrowsecurity from pg_class c join pg_namespace n on n.oid = relnamespace
    where relkind in ('r', 'p', 'v', 'm', 'f', 'S') and c.oid >= 16384 and relpersistence <> 't'
        and nspname <> 'information_schema' and c.oid not in (select id from ours where kind <> 'routine')
)
select json_build_object(
    'meets_virtual_columns', current_setting('server_version_num')::integer >= 180000
        and not exists (select from pg_publication where pubname = 'levee_wal_v1'),
    'publications', array(select quote_ident(pubname) from pg_publication where puballtables order by 1),
    'is_published', cardinality(@publications@) > 0,
    'feeds_old_triggers', exists (
        select from pg_trigger join ours on id = tgfoid and source !~ 'transaction_read_only'
        join pg_class c on c.oid = tgrelid
        where exists (select from pg_publication where puballtables)
            or exists (select from pg_publication_namespace where pnnspid = relnamespace)
            or exists (select from pg_publication_rel join pg_publication p on p.oid = prpubid where prrelid = c.oid and pubname <> 'levee_wal_v1')
    ),
    'is_subscribed', exists (select from pg_subscription_rel join ours on id = srrelid and kind = 'table'),
    'has_pglogical', exists (select from pg_extension where extname = 'pglogical'),
    'newcomers', array(
        select quote_ident(rolname) from pg_roles r
        where rolname = any (@roles@) and not exists (select from pg_class c where c.oid = any (@watched@) and relowner = r.oid)
            and not exists (select from ours, aclexplode(rights) where name = 'cut' and grantee = r.oid)
        order by 1
    ),
    'dumpers', array(
        select quote_ident(rolname) from pg_roles r
        where rolcanlogin and not pg_has_role(r.oid, 'pg_read_all_data', 'usage') and not pg_has_role(r.oid, current_user, 'usage')
            and exists (select from theirs)
            and not exists (select from theirs t where not has_table_privilege(r.oid, t.oid, 'select'))
            and not exists (select from ours where name = 'changes' and has_table_privilege(r.oid, id, 'select')
                and has_schema_privilege(r.oid, to_regnamespace('levee'), 'usage'))
        order by 1
    ),
    'has_namesake', exists (
        select from pg_roles r where rolname = 'levee'
            and not exists (select from pg_db_role_setting, unnest(setconfig) line where setrole = r.oid and line like 'search_path=%')
    ),
    'hidden', array(
        select distinct relname from theirs
        where relname in (@our_relations@)
        order by 1
    ),
    'shut_out', array(
        select quote_ident(rolname) from pg_roles r, pg_namespace n
        where rolname = any (@roles@) and nspname = 'levee' and not has_schema_privilege(r.oid, n.oid, 'usage')
            and not has_schema_privilege(n.oid, 'usage with grant option') order by 1
    ),
    'readers', array(
        select rolname from pg_roles r
        where rolname = any (@roles@) and not exists (select from pg_class c where c.oid = any (@watched@) and relowner = r.oid) order by 1
    ),
    'owner', (select owner::regrole::text from ours where name = 'changes'),
    'others_tables', array(
        select c.oid::regclass::text from pg_class c, ours
        where c.oid = any (@watched@) and name = 'changes' and not pg_has_role(owner, relowner, 'usage') order by 1
    )
)::text
