-- Version 2's shape with only these of the table's columns. While it stays the same, a change to the others keeps the entries.
create or replace function levee.shape_of(schema_name name, relation_name name, capture name, columns smallint[]) returns bigint
language plpgsql stable
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    ours oid := 'levee'::regnamespace;
    on_rows oid := (select p.oid from pg_proc p where proname = capture and pronamespace = ours);
    on_truncate oid := (
        select p.oid from pg_proc p where proname = (left(capture, 19) || 'truncate')::name and pronamespace = ours
    );
    root record;
    members text;
begin
    select c.oid, relkind, reltype, relfilenode, relnamespace, n.xmin as schema_version into root
    from pg_class c join pg_namespace n on n.oid = relnamespace where relname = relation_name and nspname = schema_name;
    if not found then
        return null;
    end if;
    -- With triggers, partitions come and go in the log, through `levee.review`.
    select concat(
        string_agg(concat_ws(' ', member, link, capture_version, case when depth > 0 then relfilenode end), ',' order by member)
            filter (where depth = 0 or root.relkind <> 'p' or relkind = 'f' or capture = 'wal')
    ) into members
    from levee.tree(root.oid)
    cross join lateral (
        select relkind, relfilenode, case
            when capture is distinct from 'wal' then levee.trigger_version(member, on_rows)::text
            when relkind = 'p' then ''
            else levee.publication_version(member)
        end as capture_version
        from pg_class c where c.oid = member offset 0
    ) c
    having bool_and(capture is null or relkind = 'f' or capture_version is not null);
    if not found then
        return null;
    end if;
    return hashtextextended(concat_ws('/',
        members,
        -- Renamed, moved or given away, also if that was undone since.
        (select t.xmin from pg_type t where t.oid = root.reltype),
        case when root.relkind = 'p' then root.schema_version end,
        coalesce(
            (select min(t.xmin::text) from pg_trigger t where tgrelid = root.oid and tgfoid = on_truncate and tgenabled = 'A'),
            case when capture is distinct from 'wal' then root.relfilenode::text end
        ),
        (select sum(a.xmin::text::bigint) from pg_attribute a where attrelid = root.oid and attnum = any (columns)),
        (select sum(r.xmin::text::bigint) from pg_rewrite r where ev_class = root.oid),
        levee.row_rules(array[root.oid]),
        has_table_privilege(root.oid, 'select'),
        has_schema_privilege(root.relnamespace, 'usage'),
        -- The views whose owners may no longer read it.
        (
            select sum(distinct v.oid::bigint) from pg_depend d
            join pg_rewrite r on r.oid = objid join pg_class v on v.oid = ev_class
            where refclassid = 'pg_class'::regclass and refobjid = root.oid and classid = 'pg_rewrite'::regclass
                and not has_any_column_privilege(relowner, root.oid, 'select')
        )
    ), 0);
end $$;
