-- Version 2 of the functions by which instances notice what fires no trigger.

-- A relation and all its partitions and children, parents first.
create or replace function levee.tree(root oid) returns table (member oid, link xid, depth integer)
language sql stable as $$
    with recursive tree(member, link, depth) as (
        select root, null::xid, 0
        union all
        select i.inhrelid, i.xmin, depth + 1 from pg_catalog.pg_inherits i join tree on i.inhparent = tree.member
        where not i.inhdetachpending
    )
    select * from tree
$$;

-- When the table's row trigger was last touched. NULL unless it is one of ours, and fires on every write.
create or replace function levee.trigger_version(member oid, capture oid) returns xid language plpgsql stable as $$
begin
    return (
        select t.xmin from pg_trigger t
        where tgrelid = member and tgfoid = capture and tgenabled = 'A' and tgtype = 29 and tgqual is null
        order by tgparentid desc, t.oid limit 1
    );
end $$;

-- A number that changes with whatever can alter a relation's rows behind the triggers' back, or what a
-- query on it reads. NULL if the relation is gone, or if one of its tables does not call the function
-- `capture`, or is not published if that is 'wal'.
-- It leaves out the version of the relation's own catalog row, which a GRANT changes too.
create or replace function levee.shape_of(schema_name name, relation_name name, capture name) returns bigint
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
        (select sum(a.xmin::text::bigint) from pg_attribute a where attrelid = root.oid and attnum > 0),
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

-- What decides which rows of these relations a role sees. It can change and change back without a trace.
-- Volatile, so that it sees a change for whose lock its caller has just waited.
create or replace function levee.row_rules(relations oid[]) returns bigint language plpgsql volatile
set enable_seqscan = off set jit = off set plan_cache_mode = force_generic_plan set search_path = pg_catalog, pg_temp as $$
begin
    return (
        select hashtextextended(concat(string_agg(concat_ws(' ',
            relrowsecurity,
            relforcerowsecurity,
            case when relkind = 'v' then reloptions end,
            case when relrowsecurity then (select sum(p.xmin::text::bigint) from pg_policy p where polrelid = c.oid) end
        ), ',' order by c.oid)), 0)
        from pg_class c where c.oid = any (relations)
    );
end $$;

-- These two claim to be immutable. Postgres then calls them when it plans a statement, and plans
-- that again when one of the relations changes.
create or replace function levee.row_rules_as_planned(variadic relations regclass[]) returns bigint
language plpgsql immutable parallel safe as 'begin return levee.row_rules(relations::pg_catalog.oid[]); end';

create or replace function levee.plan_id(relations regclass[]) returns text
language plpgsql immutable as 'begin return pg_catalog.gen_random_uuid(); end';

-- A number that changes with these types, the functions of these names, what these roles may
-- do as each other, and perhaps the configurations of text search.
create or replace function levee.definitions(types oid[], functions name[], roles oid[], text_search boolean) returns bigint
language plpgsql stable
set search_path = pg_catalog, pg_temp set jit = off set plan_cache_mode = force_generic_plan as $$
declare
    parts text := '';
begin
    if cardinality(types) > 0 then
        parts := concat_ws(' ', parts,
            (select sum(t.xmin::text::bigint) from pg_type t where t.oid = any (types)),
            (select sum(k.xmin::text::bigint) from pg_cast k where castsource = any (types)),
            (select sum(e.xmin::text::bigint) from pg_enum e where enumtypid = any (types)),
            (
                select sum(a.xmin::text::bigint) from pg_attribute a
                where attrelid = any (array(select typrelid from pg_type t where t.oid = any (types) and typrelid <> 0)) and attnum > 0
            )
        );
    end if;
    if cardinality(functions) > 0 then
        parts := concat_ws(' ', parts, (select sum(p.xmin::text::bigint) from pg_proc p where proname = any (functions)));
    end if;
    if cardinality(roles) > 0 then
        parts := concat_ws(' ', parts, array(
            select concat(rolsuper, rolbypassrls, array(select pg_has_role(r.oid, other, 'usage') from unnest(roles) other))
            from pg_roles r where r.oid = any (roles) order by r.oid
        ));
    end if;
    if text_search then
        parts := concat_ws(' ', parts,
            (select sum(m.xmin::text::bigint) from pg_ts_config_map m), (select sum(d.xmin::text::bigint) from pg_ts_dict d)
        );
    end if;
    return hashtextextended(parts, 0);
end $$;

-- Each starts with the partition's id, and changes when it is attached again, rewritten, or its trigger is touched.
create or replace function levee.partition_versions(parent oid) returns text[] language sql stable as $$
    select array(
        select concat_ws(' ', member, link, pg_relation_filenode(member), (
            select sum(t.xmin::text::bigint) from pg_trigger t
            where tgrelid = member and tgparentid <> 0 and starts_with(tgname::text, 'levee_')
        ))
        from levee.tree(parent) where depth > 0 order by member
    )
$$;

-- False also if that cannot be told at once.
create or replace function levee.is_empty(member oid) returns boolean language plpgsql set lock_timeout = '10ms' as $$
begin
    return coalesce(pg_relation_size(member) = 0, false);
exception when lock_not_available then
    return false;
end $$;

-- Appends a bulk change to a partitioned table unless it still has the partitions that it had, and
-- perhaps new empty ones. The log then covers their coming and going, for instances and for L2.
create or replace function levee.review(parent oid) returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp set jit = off set plan_cache_mode = force_generic_plan as $$
declare
    known text[] := (select versions from levee.known_partitions where root = parent limit 1);
    present text[] := levee.partition_versions(parent);
    tags bigint[];
begin
    if known = present then
        return;
    end if;
    perform levee.lock_log();
    known := (select versions from levee.known_partitions where root = parent limit 1);
    present := levee.partition_versions(parent);
    tags := array(
        select distinct ('x' || substr(proname, 7, 12))::bit(48)::bigint | bulk
        from pg_trigger join pg_proc p on p.oid = tgfoid, generate_series(0, 1) bulk
        where tgrelid = parent and pronamespace = 'levee'::regnamespace and proname ~ '^levee_[0-9a-f]{12}_rows_v2$'
    );
    if known = present or cardinality(tags) = 0 then
        return;
    end if;
    if known is null or exists (select unnest(known) except select unnest(present)) or exists (
        select from (select unnest(present) except select unnest(known)) added(version)
        where not levee.is_empty(split_part(version, ' ', 1)::oid)
    ) then
        perform levee.append(tags, false);
    end if;
    delete from levee.known_partitions where root = parent or not exists (select from pg_class c where c.oid = root);
    insert into levee.known_partitions values (parent, present);
end $$;
