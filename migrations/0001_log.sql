-- The log of invalidations, and the table from which committed changes are cut into it.
-- docs/consistency.md gives the argument; docs/formats.md describes what is stored.

-- Written by triggers. `base` is set when the change names rows by a column's values.
create table levee.changes (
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
create index changes_by_xid on levee.changes (xid);
-- Without this, deleting fails where a publication covers all tables.
alter table levee.changes replica identity full;

-- A record's position rises by one more than its number of tags, so that a span of
-- positions bounds the size of the records in it. A sequence never repeats a number.
create sequence levee.positions;
create table levee.log (
    position bigint primary key,
    epoch bigint not null,
    -- Every change that this snapshot sees is in this record or an earlier one.
    snapshot pg_snapshot not null,
    soft boolean not null,
    tags bigint[] not null,
    -- When the snapshot was taken.
    cut_at timestamptz not null
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);

-- Unlogged on purpose: a crash, a base backup and a standby all leave it empty.
create unlogged table levee.epoch (
    id bigint not null,
    identity text not null,
    trimmed_snapshot pg_snapshot not null,
    trimmed_position bigint not null
);

-- When an instance last trimmed, in Unix seconds. Triggers read it; as a sequence it takes no
-- lock and plays no part in serializable transactions.
create sequence levee.heartbeat minvalue 0;

-- Differs after a restart, and in a database restored from a dump or copied from a template.
create function levee.identity() returns text language sql stable as $$
    select concat_ws(' ', extract(epoch from pg_postmaster_start_time()), pg_relation_filepath('levee.log'))
$$;

-- The newest record, unless the log may have lost some.
create function levee.head() returns levee.log language plpgsql stable as $$
declare
    head levee.log;
begin
    select * into head from levee.log order by position desc limit 1;
    if exists (select from levee.epoch where id = head.epoch and identity = levee.identity()) then
        return head;
    end if;
    return null;
end $$;

-- By index, however long a transaction has been open.
create function levee.unseen_by(snapshot pg_snapshot) returns setof levee.changes
language sql stable as $$
    select * from levee.changes where xid >= pg_snapshot_xmax(snapshot)
    union all
    select * from levee.changes where xid = any (array(select pg_snapshot_xip(snapshot)))
$$;

-- Must match `Tag::row`. The log holds this hash and never the value.
-- `decode` gives the text's own bytes, and no encoding can make it fail.
create function levee.row_tag(base bigint, value text) returns bigint language sql stable as $$
    select base # ('x' || encode(substr(sha256(decode(replace(value, chr(92), repeat(chr(92), 2)), 'escape')), 1, 6), 'hex'))::bit(48)::bigint
$$;

create function levee.add_record(epoch bigint, snapshot pg_snapshot, cut_at timestamptz, soft boolean, tags bigint[])
returns void language plpgsql as $$
declare
    newest bigint := (select max(position) from levee.log);
    next bigint := greatest(nextval('levee.positions'), newest + 1) + cardinality(tags);
begin
    insert into levee.log values (setval('levee.positions', next), epoch, snapshot, soft, tags, cut_at);
end $$;

-- Whether a reader's last record is gone for another reason than trimming, and no new
-- epoch has begun since.
create function levee.rolled_back(head levee.log, at_epoch bigint, at_position bigint)
returns boolean language plpgsql stable as $$
declare
    anchor levee.log;
begin
    if at_position is null or (head.epoch, head.position) = (at_epoch, at_position) then
        return false;
    end if;
    select * into anchor from levee.log where position <= at_position order by position desc limit 1;
    return found and (anchor.epoch <> at_epoch or (anchor.position <> at_position and head.epoch = at_epoch));
end $$;

-- Moves the changes committed since the newest record into a new one. Any instance may call it,
-- in a read-committed transaction, and must not apply the record before that has committed.
-- Unless `thorough`, it returns false and does nothing within 10 ms of the last cut, so that
-- a larger fleet makes no more records.
create function levee.cut(at_epoch bigint, at_position bigint, thorough boolean) returns boolean
language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    head levee.log := levee.head();
    snapshot_now pg_snapshot;
    tags bigint[];
begin
    if head.epoch is not null and not levee.rolled_back(head, at_epoch, at_position) then
        if not thorough and now() between head.cut_at and head.cut_at + interval '10 ms' then
            return false;
        elsif not exists (select from levee.unseen_by(head.snapshot)) then
            return true;
        end if;
    end if;
    -- Held until commit, so that records become visible in the order of their positions.
    perform pg_advisory_xact_lock(1818588773, 1);
    head := levee.head();

    if head.epoch is null or levee.rolled_back(head, at_epoch, at_position) then
        -- Transaction ids may be another server's, so all that waits goes in as bulk changes.
        -- Those that the last record's snapshot claims to have seen need only expire,
        -- as everything does in a new epoch.
        with discarded as (
            delete from levee.changes
            where ctid = any (array(select ctid from levee.changes for update skip locked))
        )
        select pg_current_snapshot(), array(
            select distinct unnest(array[tag, tag | 1])
            from levee.unseen_by((select snapshot from levee.log order by position desc limit 1))
        ) into snapshot_now, tags;
        head.epoch := hashtextextended(gen_random_uuid()::text, 0);
        delete from levee.epoch;
        insert into levee.epoch values (head.epoch, levee.identity(), snapshot_now, 0);
        perform levee.add_record(head.epoch, snapshot_now, now(), false, tags);
        return true;
    end if;

    -- One statement, so that the snapshot is the one under which the changes were read.
    -- A flood of them goes in as bulk changes, which keeps the record small.
    with pending as (select * from levee.unseen_by(head.snapshot))
    select pg_current_snapshot(), array(select distinct tag from pending) || case
        when (select count(*) from pending) > 10000 then
            array(select distinct tag | 1 from pending where base is not null)
        else
            array(select levee.row_tag(base, old_value) from pending where old_value is not null)
            || array(
                select levee.row_tag(base, new_value) from pending
                where new_value is not null and new_value is distinct from old_value
            )
    end into snapshot_now, tags;
    if cardinality(tags) > 0 then
        perform levee.add_record(head.epoch, snapshot_now, now(), false, tags);
    end if;
    return true;
end $$;

create function levee.append(tags bigint[], soft boolean) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    head levee.log;
begin
    perform pg_advisory_xact_lock(1818588773, 1);
    perform levee.cut(null, null, true);
    head := levee.head();
    perform levee.add_record(head.epoch, head.snapshot, head.cut_at, soft, tags);
end $$;

-- A page of the records after a reader's last one, or from the start if that is unknown.
create function levee.read(at_epoch bigint, at_position bigint)
returns table (epoch bigint, "position" bigint, soft boolean, tags bigint[], has_gap boolean, has_more boolean)
language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    after bigint := coalesce((
        select anchor.position from (
            select l.epoch, l.position from levee.log l where l.position <= at_position order by 2 desc limit 1
        ) anchor where anchor.epoch = at_epoch
    ), -1);
    last bigint := 50000 + (select min(l.position) from levee.log l where l.position > after);
begin
    if last is null and after is distinct from at_position then
        raise 'the log was emptied while it was read';
    end if;
    return query
        select l.epoch, l.position, l.soft, l.tags, after is distinct from at_position,
            last < (select max(m.position) from levee.log m)
        from levee.log l where l.position > after and l.position <= last order by 2;
end $$;

-- Deletes the changes that are in the log, and all but the log's last 500,000 positions.
-- It starts where it last stopped, so rows that a long transaction keeps from vacuum cost nothing.
create function levee.trim() returns void language plpgsql security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
    head levee.log;
    done levee.epoch;
begin
    perform setval('levee.heartbeat', extract(epoch from now())::bigint);
    select * into done from levee.epoch for update skip locked;
    head := levee.head();
    if done.id is distinct from head.epoch or head.epoch is null
        or done.trimmed_position = head.position - 500000 then
        return;
    end if;
    delete from levee.changes
    where xid >= pg_snapshot_xmax(done.trimmed_snapshot) and pg_visible_in_snapshot(xid, head.snapshot);
    delete from levee.changes
    where xid = any (array(select pg_snapshot_xip(done.trimmed_snapshot)))
        and pg_visible_in_snapshot(xid, head.snapshot);
    delete from levee.log where position >= done.trimmed_position and position < head.position - 500000;
    update levee.epoch set trimmed_snapshot = head.snapshot, trimmed_position = head.position - 500000;
end $$;

-- Called now and then by the triggers. When no instance has run for a minute, it replaces old
-- changes with tag 1, "any table may have changed". Both commit together, so nothing is missed.
-- It never waits.
create function levee.compact() returns void language plpgsql
set search_path = pg_catalog, pg_temp set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
begin
    if pg_sequence_last_value('levee.heartbeat') > extract(epoch from clock_timestamp()) - 60 then
        return;
    end if;
    -- Reading near the newest rows would make serializable writers conflict with each other,
    -- so those leave the table alone until it is large.
    if current_setting('transaction_isolation') = 'serializable'
        and pg_relation_size('levee.changes') < 16 * 1024 * 1024 then
        return;
    end if;
    begin
        delete from levee.changes where ctid = any (array(
            select ctid from levee.changes
            where xid < greatest(pg_current_xact_id()::text::bigint - 2000, 0)::text::xid8
            order by xid limit 256 for update skip locked
        ));
        if found then
            insert into levee.changes (tag) values (1);
        end if;
    exception when serialization_failure then
        null;
    end;
end $$;

-- A relation and all its partitions and children, parents first.
create function levee.tree(root oid) returns table (member oid, link xid, depth integer)
language sql stable as $$
    with recursive tree(member, link, depth) as (
        select root, null::xid, 0
        union all
        select i.inhrelid, i.xmin, depth + 1 from pg_catalog.pg_inherits i join tree on i.inhparent = tree.member
    )
    select * from tree
$$;

-- A number that changes with whatever can alter a relation's rows behind the triggers' back, or
-- what a query on it reads. NULL if the relation is gone, or if one of its tables lacks an
-- always-enabled trigger whose name starts with each of `triggers`.
create function levee.shape(schema_name name, relation_name name, triggers text[]) returns bigint
language plpgsql stable
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    root oid := (
        select c.oid from pg_class c
        where relname = relation_name and relnamespace = (select n.oid from pg_namespace n where nspname = schema_name)
    );
begin
    return (
        select hashtextextended(concat_ws('/',
            string_agg(concat_ws(' ', member, link, version, relfilenode, triggers_found), ',' order by member),
            (select sum(a.xmin::text::bigint) from pg_attribute a where attrelid = root and attnum > 0),
            (
                select sum(e.xmin::text::bigint) from pg_attribute a
                cross join lateral (select typelem, typbasetype from pg_type t where t.oid = atttypid offset 0) t
                cross join lateral (
                    select e.xmin from pg_enum e where enumtypid = any (array[atttypid, typelem, typbasetype]) offset 0
                ) e
                -- Lower ids are built-in types.
                where attrelid = root and attnum > 0 and atttypid >= 16384
            ),
            (select sum(r.xmin::text::bigint) from pg_rewrite r where ev_class = root),
            (select sum(p.xmin::text::bigint) from pg_policy p where polrelid = root)
        ), 0)
        from levee.tree(root)
        cross join lateral (
            select c.xmin as version, relfilenode, relkind from pg_class c where c.oid = member offset 0
        ) c
        cross join lateral (
            select array(
                select (
                    select t.xmin::text from pg_trigger t
                    where tgrelid = member and starts_with(tgname::text, wanted) and tgenabled = 'A'
                    order by t.oid limit 1
                ) from unnest(triggers) wanted where relkind in ('r', 'p')
            ) as triggers_found offset 0
        ) t
        having bool_and(array_position(triggers_found, null) is null)
    );
end $$;

-- Gives every table under `root` the trigger that calls the function of the same name.
-- A table that already has it is not locked.
create procedure levee.attach(root regclass, trigger_name name, events text, level text)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    target regclass;
    enabled "char";
begin
    -- The function runs as its owner. Were that refused `levee.changes`, every write would fail.
    if not pg_has_role(
        (select proowner from pg_proc where oid = format('levee.%I()', trigger_name)::regprocedure),
        (select relowner from pg_class where oid = 'levee.changes'::regclass), 'usage'
    ) then
        raise insufficient_privilege using message = 'this role is not a member of the one that owns the schema levee';
    end if;
    for target in
        select member from levee.tree(root) join pg_class c on c.oid = member
        where relkind in ('r', 'p') order by depth, member
    loop
        select tgenabled into enabled from pg_trigger where tgrelid = target and tgname = trigger_name;
        if not found then
            execute format('create trigger %I after %s on %s for each %s execute function levee.%1$I()',
                trigger_name, events, target, level);
        end if;
        -- "Always" includes session_replication_role = replica.
        if enabled is distinct from 'A' then
            execute format('alter table %s enable always trigger %I', target, trigger_name);
        end if;
    end loop;
end $$;
