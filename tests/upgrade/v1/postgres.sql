-- The schema levee as commit 29634b1 left it for routes.toml, from pg_dump. Never edit it.
-- Its log purges /items/3 and /plain/3, and an update of item 1 is pending.

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

CREATE SCHEMA levee;

ALTER SCHEMA levee OWNER TO keeper;

CREATE FUNCTION levee.add_record(epoch bigint, snapshot pg_snapshot, cut_at timestamp with time zone, soft boolean, tags bigint[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
declare
    newest bigint := (select max(position) from levee.log);
    next bigint := greatest(nextval('levee.positions'), newest + 1) + cardinality(tags);
begin
    insert into levee.log values (setval('levee.positions', next), epoch, snapshot, soft, tags, cut_at);
end $$;

ALTER FUNCTION levee.add_record(epoch bigint, snapshot pg_snapshot, cut_at timestamp with time zone, soft boolean, tags bigint[]) OWNER TO keeper;

CREATE FUNCTION levee.append(tags bigint[], soft boolean) RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
declare
    head levee.log;
begin
    perform pg_advisory_xact_lock(1818588773, 1);
    perform levee.cut(null, null, true);
    head := levee.head();
    perform levee.add_record(head.epoch, head.snapshot, head.cut_at, soft, tags);
end $$;

ALTER FUNCTION levee.append(tags bigint[], soft boolean) OWNER TO keeper;

CREATE PROCEDURE levee.attach(IN root regclass, IN trigger_name name, IN events text, IN level text)
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$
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
end $_$;

ALTER PROCEDURE levee.attach(IN root regclass, IN trigger_name name, IN events text, IN level text) OWNER TO keeper;

CREATE FUNCTION levee.compact() RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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

ALTER FUNCTION levee.compact() OWNER TO keeper;

CREATE FUNCTION levee.cut(at_epoch bigint, at_position bigint, thorough boolean) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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

ALTER FUNCTION levee.cut(at_epoch bigint, at_position bigint, thorough boolean) OWNER TO keeper;

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE levee.log (
    "position" bigint NOT NULL,
    epoch bigint NOT NULL,
    snapshot pg_snapshot NOT NULL,
    soft boolean NOT NULL,
    tags bigint[] NOT NULL,
    cut_at timestamp with time zone NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='10000');

ALTER TABLE levee.log OWNER TO keeper;

CREATE FUNCTION levee.head() RETURNS levee.log
    LANGUAGE plpgsql STABLE
    AS $$
declare
    head levee.log;
begin
    select * into head from levee.log order by position desc limit 1;
    if exists (select from levee.epoch where id = head.epoch and identity = levee.identity()) then
        return head;
    end if;
    return null;
end $$;

ALTER FUNCTION levee.head() OWNER TO keeper;

CREATE FUNCTION levee.identity() RETURNS text
    LANGUAGE sql STABLE
    AS $$
    select concat_ws(' ', extract(epoch from pg_postmaster_start_time()), pg_relation_filepath('levee.log'))
$$;

ALTER FUNCTION levee.identity() OWNER TO keeper;

CREATE FUNCTION levee.levee_4de57c7b0d30_rows() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    AS $$
declare
    ignored pg_catalog.text;
begin
    -- Once for each transaction.
    if pg_catalog.current_setting('levee.levee_4de57c7b0d30_rows', true) operator(pg_catalog.=) 'done' then
        return null;
    end if;
    ignored := pg_catalog.set_config('levee.levee_4de57c7b0d30_rows', 'done', true);
    insert into levee.changes (tag) values ('85648031288624');
    -- One call in 64. random() would disturb a writer who has called setseed().
    if (pg_catalog.date_part('microseconds', pg_catalog.clock_timestamp())::pg_catalog.int4 operator(pg_catalog.%) 64) operator(pg_catalog.=) 0 then
        perform levee.compact();
    end if;
    return null;
end $$;

ALTER FUNCTION levee.levee_4de57c7b0d30_rows() OWNER TO keeper;

CREATE FUNCTION levee.levee_4de57c7b0d30_truncate() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    AS $$
declare
    ignored pg_catalog.text;
begin
    -- Once for each transaction.
    if pg_catalog.current_setting('levee.levee_4de57c7b0d30_truncate', true) operator(pg_catalog.=) 'done' then
        return null;
    end if;
    ignored := pg_catalog.set_config('levee.levee_4de57c7b0d30_truncate', 'done', true);
    insert into levee.changes (tag) values ('85648031288624'), ('85648031288625');
    -- One call in 64. random() would disturb a writer who has called setseed().
    if (pg_catalog.date_part('microseconds', pg_catalog.clock_timestamp())::pg_catalog.int4 operator(pg_catalog.%) 64) operator(pg_catalog.=) 0 then
        perform levee.compact();
    end if;
    return null;
end $$;

ALTER FUNCTION levee.levee_4de57c7b0d30_truncate() OWNER TO keeper;

CREATE FUNCTION levee.levee_6ee09158d330_rows_13453ffcfc69f2bc() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    AS $$
declare
    -- Rows of this transaction before this one. Past 1,000 they are one bulk change.
    seen pg_catalog.int4;
    is_bulk pg_catalog.bool;
    old_value pg_catalog.text;
    new_value pg_catalog.text;
    ignored pg_catalog.text;
begin
    if pg_catalog.current_setting('levee.levee_6ee09158d330_rows_13453ffcfc69f2bc', true) operator(pg_catalog.<>) '' then
        seen := pg_catalog.current_setting('levee.levee_6ee09158d330_rows_13453ffcfc69f2bc')::pg_catalog.int4;
        if seen operator(pg_catalog.>) 1000 then
            return null;
        end if;
        is_bulk := seen operator(pg_catalog.=) 1000;
        ignored := pg_catalog.set_config('levee.levee_6ee09158d330_rows_13453ffcfc69f2bc', (seen operator(pg_catalog.+) 1)::pg_catalog.text, true);
    else
        ignored := pg_catalog.set_config('levee.levee_6ee09158d330_rows_13453ffcfc69f2bc', '1', true);
    end if;
    begin
        old_value := pg_catalog.left(old."id"::pg_catalog.text, 200);
        new_value := pg_catalog.left(new."id"::pg_catalog.text, 200);
    exception when others then
        -- The column was renamed, retyped or dropped. The write must not fail for that.
        is_bulk := true;
    end;
    if is_bulk then
        insert into levee.changes (tag) values ('121910790247216'), ('121910790247217');
    else
        insert into levee.changes (tag, base, old_value, new_value) values ('121910790247216', '1388586415912776380', old_value, new_value);
    end if;
    -- One call in 64. random() would disturb a writer who has called setseed().
    if (pg_catalog.date_part('microseconds', pg_catalog.clock_timestamp())::pg_catalog.int4 operator(pg_catalog.%) 64) operator(pg_catalog.=) 0 then
        perform levee.compact();
    end if;
    return null;
end $$;

ALTER FUNCTION levee.levee_6ee09158d330_rows_13453ffcfc69f2bc() OWNER TO keeper;

CREATE FUNCTION levee.levee_6ee09158d330_truncate() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    AS $$
declare
    ignored pg_catalog.text;
begin
    -- Once for each transaction.
    if pg_catalog.current_setting('levee.levee_6ee09158d330_truncate', true) operator(pg_catalog.=) 'done' then
        return null;
    end if;
    ignored := pg_catalog.set_config('levee.levee_6ee09158d330_truncate', 'done', true);
    insert into levee.changes (tag) values ('121910790247216'), ('121910790247217');
    -- One call in 64. random() would disturb a writer who has called setseed().
    if (pg_catalog.date_part('microseconds', pg_catalog.clock_timestamp())::pg_catalog.int4 operator(pg_catalog.%) 64) operator(pg_catalog.=) 0 then
        perform levee.compact();
    end if;
    return null;
end $$;

ALTER FUNCTION levee.levee_6ee09158d330_truncate() OWNER TO keeper;

CREATE FUNCTION levee.read(at_epoch bigint, at_position bigint) RETURNS TABLE(epoch bigint, "position" bigint, soft boolean, tags bigint[], has_gap boolean, has_more boolean)
    LANGUAGE plpgsql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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

ALTER FUNCTION levee.read(at_epoch bigint, at_position bigint) OWNER TO keeper;

CREATE FUNCTION levee.rolled_back(head levee.log, at_epoch bigint, at_position bigint) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
declare
    anchor levee.log;
begin
    if at_position is null or (head.epoch, head.position) = (at_epoch, at_position) then
        return false;
    end if;
    select * into anchor from levee.log where position <= at_position order by position desc limit 1;
    return found and (anchor.epoch <> at_epoch or (anchor.position <> at_position and head.epoch = at_epoch));
end $$;

ALTER FUNCTION levee.rolled_back(head levee.log, at_epoch bigint, at_position bigint) OWNER TO keeper;

CREATE FUNCTION levee.row_tag(base bigint, value text) RETURNS bigint
    LANGUAGE sql STABLE
    AS $$
    select base # ('x' || encode(substr(sha256(decode(replace(value, chr(92), repeat(chr(92), 2)), 'escape')), 1, 6), 'hex'))::bit(48)::bigint
$$;

ALTER FUNCTION levee.row_tag(base bigint, value text) OWNER TO keeper;

CREATE FUNCTION levee.shape(schema_name name, relation_name name, triggers text[]) RETURNS bigint
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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

ALTER FUNCTION levee.shape(schema_name name, relation_name name, triggers text[]) OWNER TO keeper;

CREATE FUNCTION levee.tree(root oid) RETURNS TABLE(member oid, link xid, depth integer)
    LANGUAGE sql STABLE
    AS $$
    with recursive tree(member, link, depth) as (
        select root, null::xid, 0
        union all
        select i.inhrelid, i.xmin, depth + 1 from pg_catalog.pg_inherits i join tree on i.inhparent = tree.member
    )
    select * from tree
$$;

ALTER FUNCTION levee.tree(root oid) OWNER TO keeper;

CREATE FUNCTION levee."trim"() RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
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

ALTER FUNCTION levee."trim"() OWNER TO keeper;

CREATE TABLE levee.changes (
    xid xid8 DEFAULT pg_current_xact_id() NOT NULL,
    tag bigint NOT NULL,
    base bigint,
    old_value text,
    new_value text
)
WITH (vacuum_truncate='false', autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='10000');

ALTER TABLE ONLY levee.changes REPLICA IDENTITY FULL;

ALTER TABLE levee.changes OWNER TO keeper;

CREATE FUNCTION levee.unseen_by(snapshot pg_snapshot) RETURNS SETOF levee.changes
    LANGUAGE sql STABLE
    AS $$
    select * from levee.changes where xid >= pg_snapshot_xmax(snapshot)
    union all
    select * from levee.changes where xid = any (array(select pg_snapshot_xip(snapshot)))
$$;

ALTER FUNCTION levee.unseen_by(snapshot pg_snapshot) OWNER TO keeper;

CREATE UNLOGGED TABLE levee.epoch (
    id bigint NOT NULL,
    identity text NOT NULL,
    trimmed_snapshot pg_snapshot NOT NULL,
    trimmed_position bigint NOT NULL
);

ALTER TABLE levee.epoch OWNER TO keeper;

CREATE SEQUENCE levee.heartbeat
    START WITH 0
    INCREMENT BY 1
    MINVALUE 0
    NO MAXVALUE
    CACHE 1;

ALTER TABLE levee.heartbeat OWNER TO keeper;

CREATE TABLE levee.migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);

ALTER TABLE levee.migrations OWNER TO keeper;

CREATE SEQUENCE levee.positions
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

ALTER TABLE levee.positions OWNER TO keeper;

INSERT INTO levee.changes VALUES ('741', 121910790247216, 1388586415912776380, '1', '1');

INSERT INTO levee.epoch VALUES (-9076007984366187768, '1797769575.945379 base/5/16416', '737:737:', -499999);

INSERT INTO levee.log VALUES (1, -9076007984366187768, '737:737:', false, '{}', '2026-12-20 12:26:16.295177+00');
INSERT INTO levee.log VALUES (3, -9076007984366187768, '737:737:', false, '{343759238056171}', '2026-12-20 12:26:16.295177+00');
INSERT INTO levee.log VALUES (5, -9076007984366187768, '737:737:', false, '{511831397646085}', '2026-12-20 12:26:16.295177+00');

INSERT INTO levee.migrations VALUES (1, '2026-12-20 12:26:16.188673+00');

SELECT pg_catalog.setval('levee.heartbeat', 1797769576, true);

SELECT pg_catalog.setval('levee.positions', 5, true);

ALTER TABLE ONLY levee.log
    ADD CONSTRAINT log_pkey PRIMARY KEY ("position");

ALTER TABLE ONLY levee.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);

CREATE INDEX changes_by_xid ON levee.changes USING btree (xid);

GRANT USAGE ON SCHEMA levee TO reader;

GRANT ALL ON FUNCTION levee.add_record(epoch bigint, snapshot pg_snapshot, cut_at timestamp with time zone, soft boolean, tags bigint[]) TO reader;

GRANT ALL ON FUNCTION levee.append(tags bigint[], soft boolean) TO reader;

GRANT ALL ON FUNCTION levee.compact() TO reader;

GRANT ALL ON FUNCTION levee.cut(at_epoch bigint, at_position bigint, thorough boolean) TO reader;

GRANT SELECT ON TABLE levee.log TO reader;

GRANT ALL ON FUNCTION levee.head() TO reader;

GRANT ALL ON FUNCTION levee.identity() TO reader;

GRANT ALL ON FUNCTION levee.levee_4de57c7b0d30_rows() TO reader;

GRANT ALL ON FUNCTION levee.levee_4de57c7b0d30_truncate() TO reader;

GRANT ALL ON FUNCTION levee.levee_6ee09158d330_rows_13453ffcfc69f2bc() TO reader;

GRANT ALL ON FUNCTION levee.levee_6ee09158d330_truncate() TO reader;

GRANT ALL ON FUNCTION levee.read(at_epoch bigint, at_position bigint) TO reader;

GRANT ALL ON FUNCTION levee.rolled_back(head levee.log, at_epoch bigint, at_position bigint) TO reader;

GRANT ALL ON FUNCTION levee.row_tag(base bigint, value text) TO reader;

GRANT ALL ON FUNCTION levee.shape(schema_name name, relation_name name, triggers text[]) TO reader;

GRANT ALL ON FUNCTION levee.tree(root oid) TO reader;

GRANT ALL ON FUNCTION levee."trim"() TO reader;

GRANT SELECT ON TABLE levee.changes TO reader;

GRANT ALL ON FUNCTION levee.unseen_by(snapshot pg_snapshot) TO reader;

GRANT SELECT ON TABLE levee.epoch TO reader;

GRANT SELECT ON TABLE levee.migrations TO reader;

CREATE TRIGGER levee_4de57c7b0d30_rows AFTER INSERT OR DELETE OR UPDATE ON public.label FOR EACH ROW EXECUTE FUNCTION levee.levee_4de57c7b0d30_rows();
ALTER TABLE public.label ENABLE ALWAYS TRIGGER levee_4de57c7b0d30_rows;
CREATE TRIGGER levee_4de57c7b0d30_truncate AFTER TRUNCATE ON public.label FOR EACH STATEMENT EXECUTE FUNCTION levee.levee_4de57c7b0d30_truncate();
ALTER TABLE public.label ENABLE ALWAYS TRIGGER levee_4de57c7b0d30_truncate;
CREATE TRIGGER levee_6ee09158d330_rows_13453ffcfc69f2bc AFTER INSERT OR DELETE OR UPDATE ON public.item FOR EACH ROW EXECUTE FUNCTION levee.levee_6ee09158d330_rows_13453ffcfc69f2bc();
ALTER TABLE public.item ENABLE ALWAYS TRIGGER levee_6ee09158d330_rows_13453ffcfc69f2bc;
CREATE TRIGGER levee_6ee09158d330_truncate AFTER TRUNCATE ON public.item FOR EACH STATEMENT EXECUTE FUNCTION levee.levee_6ee09158d330_truncate();
ALTER TABLE public.item ENABLE ALWAYS TRIGGER levee_6ee09158d330_truncate;
