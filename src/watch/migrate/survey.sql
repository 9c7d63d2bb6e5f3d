-- Levee's trigger functions, the triggers that call them, and the tables involved, as one JSON document.
with recursive ours as (@ours@), carriers as (
    select t.oid, tgname, tgrelid, ours.name as function, exists (
        select from pg_trigger copy where copy.tgrelid = t.tgrelid and copy.tgfoid = t.tgfoid and copy.tgparentid <> 0
    ) as is_double
    from pg_trigger t join ours on id = tgfoid and source is not null join pg_class c on c.oid = tgrelid
    where tgparentid = 0 and relpersistence <> 't'
), lineage(member, ancestor) as (
    select tgrelid, tgrelid from carriers
    union
    select member, inhparent from lineage join pg_inherits on inhrelid = ancestor
), tables as (
    select c.oid, relkind, jsonb_build_object('schema', nspname, 'name', relname) as name
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where c.oid = any (@watched@) or c.oid in (select ancestor from lineage)
)
select json_build_object(
    'version', (select substring(prosrc from '[0-9]+')::integer from pg_proc join ours on id = oid and name = 'schema_version'),
    'functions', (select coalesce(json_object_agg(name, source), '{}') from ours where source is not null),
    'triggers', array(
        select json_build_object(
            'name', tgname, 'function', function, 'table', name, 'is_double', is_double,
            'lineage', array(select above.name from lineage join tables above on above.oid = ancestor where member = tgrelid)
        )
        from carriers join tables on tables.oid = tgrelid order by tgname
    ),
    'tables', array(
        select json_build_object('name', name, 'is_partitioned', relkind = 'p', 'columns', (
            select coalesce(json_object_agg(attname, attlen = -1), '{}') from pg_attribute
            where attrelid = tables.oid and attnum > 0 and not attisdropped
        ), 'parts', array(
            select json_build_object(
                'sql_name', part.oid::regclass::text,
                'is_child', not relispartition,
                'is_published', relreplident = 'f' and exists (
                    select from pg_publication_rel join pg_publication p on p.oid = prpubid
                    where pubname = 'levee_wal_v1' and prrelid in (part.oid, tables.oid)
                )
            )
            from (@tree@) part where tables.oid = any (@watched@) and depth > 0 and part.relkind = 'r' order by depth desc, part.oid
        ))
        from tables
    )
)::text
