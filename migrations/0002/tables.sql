-- Version 2 of the tables, from nothing or from any earlier state. With nothing to do it locks nothing.
-- No table has a unique key, so that a restore cannot fail on rows that an instance wrote meanwhile.

create table if not exists levee.migrations (version integer not null, applied_at timestamptz not null default now());

-- Written by triggers. docs/formats.md describes the columns.
create table if not exists levee.changes (
    xid xid8 not null default pg_current_xact_id(),
    tag bigint not null,
    base bigint,
    old_value text,
    new_value text
) with (
    -- Giving space back needs an exclusive lock, behind which writers would queue.
    vacuum_truncate = false,
    autovacuum_vacuum_scale_factor = 0,
    autovacuum_vacuum_threshold = 10000
);

-- A record's position rises by one more than its number of tags, so that a span of
-- positions bounds the size of the records in it.
create sequence if not exists levee.positions;
create table if not exists levee.log (
    position bigint not null,
    epoch bigint not null,
    -- Every change that this snapshot sees is in this record or an earlier one.
    snapshot pg_snapshot not null,
    soft boolean not null,
    tags bigint[] not null,
    -- When the snapshot was taken.
    cut_at timestamptz not null
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);

-- Unlogged on purpose: a crash, a base backup and a standby all leave it empty.
create unlogged table if not exists levee.epoch (
    id bigint not null,
    identity text not null,
    trimmed_snapshot pg_snapshot not null,
    trimmed_position bigint not null
);

-- The partitions that each watched table had when an instance last looked.
create table if not exists levee.known_partitions (root oid not null, versions text[] not null);

-- The replica identities that `levee migrate` has replaced. A regclass would fail a restore without its table.
create table if not exists levee.replica_identities (
    id oid not null,
    name text not null,
    identity "char" not null,
    index name,
    index_id oid
);

-- When an instance last trimmed, in Unix seconds. Triggers read it; as a sequence it takes no
-- lock and plays no part in serializable transactions.
create sequence if not exists levee.heartbeat minvalue 0;

do $tables$
declare
    -- Only logged tables are published.
    is_published boolean := exists (select from pg_publication where puballtables)
        or exists (select from pg_publication_namespace where pnnspid = 'levee'::regnamespace);
    target text;
begin
    if to_regclass('levee.log_lock') is null then
        -- Unlike an advisory lock, its lock takes a right. Unlike a table, it is never vacuumed.
        create view levee.log_lock as select;
    end if;
    if to_regclass('levee.log_pkey') is not null then
        alter table levee.log drop constraint log_pkey;
    end if;
    if to_regclass('levee.log_by_position') is null then
        create index log_by_position on levee.log (position);
    end if;
    -- Hashes do not compress.
    if (select attstorage <> 'e' from pg_attribute where attrelid = 'levee.log'::regclass and attname = 'tags') then
        alter table levee.log alter tags set storage external;
    end if;
    if to_regclass('levee.migrations_pkey') is not null then
        alter table levee.migrations drop constraint migrations_pkey;
    end if;

    -- Writers wait from the first change to `levee.changes` until the commit, so it comes last.
    foreach target in array '{log, known_partitions, replica_identities, migrations, changes}'::text[] loop
        -- Without this, deleting fails once a publication covers all tables.
        if (select relreplident <> 'f' from pg_class where oid = ('levee.' || target)::regclass) then
            execute format('alter table levee.%I replica identity full', target);
        end if;
        if (select (relpersistence = 'p') = is_published from pg_class where oid = ('levee.' || target)::regclass) then
            execute format('alter table levee.%I set %s', target, case when is_published then 'unlogged' else 'logged' end);
        end if;
    end loop;
    if not exists (select from pg_attribute where attrelid = 'levee.changes'::regclass and attname = 'aspects') then
        alter table levee.changes add aspects bigint[], add bases bigint[], add old_values text[], add new_values text[];
    end if;
    if to_regclass('levee.changes_by_xid') is null then
        create index changes_by_xid on levee.changes (xid);
    end if;
end $tables$;

-- The owner may have put a trigger on the table. In a function like this one, that cannot become
-- the superuser who migrates.
set constraints all immediate;
create or replace function levee.note_versions() returns void language sql security definer as $$
    insert into levee.migrations (version)
    select wanted from generate_series(1, 2) wanted where wanted not in (select version from levee.migrations)
$$;
do 'begin perform levee.note_versions(); end';
drop function levee.note_versions();

create or replace function levee.schema_version() returns integer language sql stable as 'select 2';

-- An older `levee migrate` calls this after it has written its own trigger functions. Now it fails, and they stay.
drop procedure if exists levee.attach(regclass, name, text, text);
