//! SQL that means something else to Postgres than its words suggest.

use super::*;

const TABLES: &str = "
    create table t (id int primary key, k int, v int, w int); create table cfg (id int, v int);
    insert into t values (1, 1, 10, 1), (2, null, 2, 2), (3, 3, 30, 3); insert into cfg values (1, 1);
";

#[test]
fn keywords_places_and_stars_are_read_as_postgres_reads_them() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{TABLES} create table e (date int, time int, text int, path int, top int, prior int); insert into e values (0, 0, 0, 0, 0, 0);
         create view ve as select date \"Day\", prior p from e;
         create table a (id int primary key, name varchar, n int); create table b (name text collate \"en-x-icu\");
         insert into a values (1, 'Z', 0); insert into b values ('Z')"
    ));
    assert_followed(
        &postgres,
        &[
            (r#"select date "Day" from e"#, "update e set date = 1"),
            (r#"select time "T", text "X", path "P", top "O" from e"#, "update e set path = 1"),
            ("select p from ve", "update e set prior = 1"),
            ("(select w from t order by v limit 2) offset 1", "update t set w = 9 where id = 1"),
            ("(select w from t order by id limit 3) offset 2", "update t set w = 8 where id = 3"),
            (
                "select count(*) from (select k, w from t group by grouping sets (rollup (1, 2))) q",
                "update t set k = 1, w = 9 where id = 3",
            ),
            ("select (cfg.*), t.k from cfg, t order by 3 limit 1", "update t set k = 0 where id = 3"),
            ("select w from t where ((k, v), id) = ((:x::int, 2), id)", "update t set w = 7 where k is null"),
            ("select a.n from b join a using (name) where name > 'b'", "update a set n = 1"),
            ("select a.n from a right join b using (name) where name > 'b'", "update a set n = 2"),
            ("select t from t where id = 1", "update t set w = 6 where id = 1"),
        ],
    );
}

#[test]
fn the_users_operators_and_casts_are_followed() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{TABLES} create type mood as enum ('open', 'done'); create type phase as enum ('open', 'done');
         create table s (id int, s varchar, m mood); insert into s values (1, 'OPEN', 'open')"
    ));
    postgres.as_superuser(
        "create function show(t) returns text stable return (select v from cfg)::text; create cast (t as text) with function show;
         create function wrap(int) returns jsonb stable return to_jsonb((select v from cfg)); create cast (int as jsonb) with function wrap;
         create function alike(int, text) returns bool stable return $1 = (select v from cfg);
         create operator ~~ (function = alike, leftarg = int, rightarg = text);
         create function rate(anyelement) returns int stable language sql as 'select v from cfg';
         create function folded(varchar, citext) returns bool immutable return lower($1) operator(pg_catalog.=) lower($2::text);
         create operator = (function = folded, leftarg = varchar, rightarg = citext);
         create function advance(mood) returns phase immutable return 'done'::phase; create cast (mood as phase) with function advance;
         create function first(text, text) returns text immutable return $1; create function second(text, text) returns text immutable return $2;
         create operator ### (function = first, leftarg = text, rightarg = text);
         create function differs(int, int) returns bool immutable return $1 <> $2; create operator == (function = differs, leftarg = int, rightarg = int);
         create function through() returns text language plpgsql as 'begin return 1::jsonb; end'",
    );
    let next = "update cfg set v = v + 1";
    assert_followed(
        &postgres,
        &[
            ("select t::text from t where id = 1", next),
            ("select 'row ' || t as text from t where id = 1", next),
            ("select k::jsonb from t where id = 1", next),
            ("select through()", next),
            ("select count(*) from t where k like '1'", "update cfg set v = 1"),
            ("select t.rate from t where id = 1", next),
            ("select id from s where s = 'open'", "update s set id = 2"),
            ("select id from s where m::phase = 'done'", "update s set id = 3"),
            ("select w from t where id == 1", "update t set w = 5 where id = 2"),
            (
                "select 'a' ### 'b' as text",
                "drop operator ### (text, text); create operator ### (function = second, leftarg = text, rightarg = text)",
            ),
            (
                "select s || 'x' as text from s",
                "create function glue(varchar, text) returns text return 'glued'; create operator || (function = glue, leftarg = varchar, rightarg = text)",
            ),
            (
                "select m::text from s",
                "create function loud(mood) returns text return 'LOUD'; create cast (mood as text) with function loud",
            ),
        ],
    );
}

#[test]
fn materialized_views_and_search_configurations_are_seen_to_change() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{TABLES} create materialized view m as table cfg; create unique index on m (id);
         create function from_m() returns int language plpgsql as 'begin return (select v from m); end';
         create text search configuration words (copy = english)"
    ));
    postgres.as_superuser("alter role reader set default_text_search_config = 'public.words'");
    let refresh = |how: &str| format!("update cfg set v = v + 1; refresh materialized view {how} m");
    assert_followed(
        &postgres,
        &[
            ("table m", &refresh("concurrently")),
            ("select v from m", &refresh("")),
            ("select from_m()", &refresh("concurrently")),
            (
                "select 'dogs'::text @@ 'dog'::text as found",
                "alter text search configuration words alter mapping for asciiword with simple",
            ),
        ],
    );
}

#[test]
fn a_name_that_comes_to_mean_another_thing_is_a_schema_change() {
    let postgres = Postgres::start();
    postgres.as_superuser(
        r#"create schema live; create schema next; create schema front; create schema closed; create role club;
         grant usage on schema live, next, front to reader; grant usage on schema closed to club;
         create function live.rate() returns int return 1; create function next.rate() returns int return 2;
         create function level() returns int return 1; create function closed.level() returns int return 2;
         create function by_path() returns int language plpgsql set search_path = closed, public as 'begin return level(); end';
         create type pair as (a int); create type shade as enum ('a', 'b');
         create function sorted() returns text language plpgsql set search_path = front, public
             as $$ begin return (select min(x::shade) from unnest('{a,b}'::text[]) x); end $$;
         create domain small as int;
         create function fits() returns bool language plpgsql
             as 'begin return 5::small > 0; exception when check_violation then return false; end';
         create collation mine (locale = 'C')"#,
    );
    assert_followed(
        &postgres,
        &[
            ("select live.rate()", "alter schema live rename to old; alter schema next rename to live"),
            ("select by_path()", "grant usage on schema closed to reader"),
            ("select by_path() as revoked", "revoke usage on schema closed from reader"),
            ("select by_path() as member", "grant club to reader"),
            (r#"select x from jsonb_to_record('{"x": {"a": 1}}') r(x pair)"#, "alter type pair add attribute b int"),
            ("select sorted()", "create type front.shade as enum ('b', 'a')"),
            ("select fits()", "alter domain small add check (value < 3)"),
            (
                "select 'a' < 'B' collate mine as is_first",
                "drop collation mine; create collation mine (provider = icu, locale = 'en')",
            ),
        ],
    );
}

#[test]
fn an_event_trigger_that_waits_for_a_lock_delays_no_route() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item("watch = true").migrate();
    postgres.as_superuser(
        "create table audit (tag text);
         create function audit() returns event_trigger security definer language plpgsql as 'begin insert into audit values (tg_tag); end';
         create event trigger audit on ddl_command_end execute function audit()",
    );
    let mut archiver = postgres.session_as("postgres");
    archiver.run("begin read only; lock table audit");
    let checked = config.run(&["check"]).succeeded().stdout;
    assert!(
        checked.contains("coarse, because it watches its tables whole") && checked.contains("in time"),
        "{checked}"
    );
}

#[test]
fn what_postgres_prints_is_still_narrowed() {
    let postgres = Postgres::start();
    postgres.sql(&format!("{TABLES} create view keyed as select id, k from t"));
    postgres.as_superuser("create extension pg_trgm; create extension unaccent");
    let lists = [
        "t, current_user, extract(year from date '2020-01-01'), trim(w::text), interval '1 day', unaccent('é')",
        "jsonb_extract_path_text(to_jsonb(w), 'a', (k + 1)::text), w::text % 'a',  concat(variadic array[k, v])",
        "w::text like '%' || k || '%', array(select 1), case k when 1 then 2 end, timestamp '2020-01-01' at time zone 'utc'",
        "count(*) filter (where k > 0) over (order by v rows 1 preceding), (select max(n) from generate_series(1, k) n)",
    ];
    let mut statements = Vec::from(lists.map(|list| format!("select {list} from t where id = :x")));
    statements.extend([
        "select w from t where id = :x order by v fetch first 2 rows with ties".into(),
        "select w from t where id in (:x, -1) and k is not distinct from 1".into(),
        "select * from keyed natural join (values (1)) one(k) where id = :x".into(),
    ]);
    let checked =
        numbered(Config::new(&postgres), statements.iter().map(String::as_str)).migrate().run(&["check"]).stdout;
    assert_eq!(checked.matches("  serving\n  watches public.t.id = :x").count(), statements.len(), "{checked}");
    postgres.sql("create table named (name varchar)");
    let optional = numbered(Config::new(&postgres), ["select 1 from named where name = coalesce(:x, name)"]).migrate();
    assert!(optional.run(&["check"]).stdout.contains("watches public.named.name = :x"));
}

#[test]
fn without_the_temp_right_a_route_is_watched_whole_and_still_followed() {
    let postgres = Postgres::start();
    postgres.as_superuser("revoke temporary on database postgres from public");
    postgres.sql(&format!(
        "{TABLES} create function rate() returns int language sql as 'select v from cfg';
         create function scaled(int, int) returns int return $1 * $2 * rate(); create operator ** (function = scaled, leftarg = int, rightarg = int)"
    ));
    assert_followed(
        &postgres,
        &[
            ("select w from t where id = 1", "update t set w = 2"),
            ("select rate()", "update cfg set v = 2"),
            ("select 2 ** 3 as n", "update cfg set v = 3"),
        ],
    );
    let config = numbered(Config::new(&postgres), ["select w from t where id = 1"]);
    let grant = r#"grant temporary on database "postgres" to "reader""#;
    assert!(["check", "migrate"].iter().all(|command| config.run(&[command]).succeeded().stderr.contains(grant)));
    postgres.as_superuser(grant);
    assert!(config.migrate().run(&["check"]).stdout.contains("watches public.t.id = '1'"));
}

#[test]
fn sql_that_is_too_deep_or_too_long_is_watched_whole() {
    let postgres = Postgres::start();
    // Postgres takes quadratic time to plan branches that all have one type.
    let branches = format!("select id::numeric from item{}", " union all select 1".repeat(2400));
    let statements = [
        format!("with many as ({branches}) select count(*) from many"),
        format!("with many as ({}) select count(*) from many", vec!["select id from item"; 499].join(" union all ")),
        format!("select id{} as n from item where id = 1", " + 1".repeat(1000)),
        format!("select {}id{} as n from item where id = 1", "abs(".repeat(400), ")".repeat(400)),
        format!("select count(*) from {}item{}", "(select * from ".repeat(100), ") q".repeat(100)),
    ];
    let config = numbered(Config::new(&postgres), statements.iter().map(String::as_str)).migrate();
    let checked = config.run(&["check"]).succeeded().stdout;
    assert_eq!(checked.matches("  serving\n  watches public.item\n").count(), statements.len(), "{checked}");
}

#[test]
fn a_running_instance_resolves_nothing_until_the_schema_changes() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("watch = true").migrate().serve();
    let count = |text: &str| postgres.process.log().matches(text).count();
    let (probes, surveys) = (count("create function pg_temp."), count("json_object_agg(c.oid"));
    eventually("it has surveyed twice", || count("json_object_agg(c.oid") > surveys + 1);
    assert_eq!(count("create function pg_temp."), probes);
    postgres.sql("alter table item add extra int");
    eventually("it resolves again", || {
        levee.get("/items/1").status == 200 && count("create function pg_temp.") > probes
    });
    assert_eq!(postgres.sql("select count(*) from pg_proc where proname = 'levee_probe'"), "0");
}
