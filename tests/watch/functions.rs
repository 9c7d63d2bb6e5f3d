//! Functions are followed by their bodies.

use super::*;

const CFG: &str = "create table cfg (id int, v int); insert into cfg values (1, 1);";
const NEXT: &str = "update cfg set v = v + 1";

#[test]
fn the_tables_of_any_function_that_can_be_read_are_watched() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        r#"{CFG} create table "app$cfg" as table cfg; create view over_cfg as table cfg;
         create schema other; grant usage on schema other to reader; create table other.cfg as table cfg;
         create function in_sql(n int) returns setof cfg language sql as 'select * from cfg where id = in_sql.n';
         create function atomic() returns int begin atomic select v from over_cfg; end;
         create function in_plpgsql() returns int language plpgsql as 'declare r record; begin for r in table cfg loop return r.v; end loop; end';
         create function nested() returns int language plpgsql as 'begin return (select v from in_sql(1)); end';
         create function own_path() returns int language sql set search_path = other as 'select v from cfg';
         create function under_path() returns int language plpgsql set search_path = other, public as 'begin return in_plpgsql(); end';
         create function liar() returns int immutable language sql as 'select v from cfg';
         create function dollar() returns int stable language plpgsql as 'begin return (select v from app$cfg); end';
         create function quotes() returns text stable language plpgsql as $f$ begin return $a$it's$a$ || (select v from cfg) || $a$'s$a$; end $f$;
         create view sliced as select (array[1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20])[:atomic()] as l;
         create function defaulted(n int default atomic()) returns int immutable return n;
         create function current() returns int language sql as 'select v from cfg';
         create function sealed(n int default current()) returns int security definer set search_path = '' return n;
         create function down(n int) returns int language plpgsql as 'begin return case when n > 0 then up(n - 1) else (select v from cfg) end; end';
         create function up(n int) returns int language sql as 'select down(n)';
         create function step(int, int) returns int language sql as 'select v from cfg'; create aggregate total(int) (sfunc = step, stype = int)"#
    ));
    assert_followed(
        &postgres,
        &[
            ("select * from in_sql(1)", NEXT),
            ("select atomic()", NEXT),
            ("select in_plpgsql()", NEXT),
            ("select nested()", NEXT),
            ("select own_path()", "update other.cfg set v = 50"),
            ("select under_path()", "update other.cfg set v = 60"),
            ("select liar()", NEXT),
            ("select dollar()", r#"update "app$cfg" set v = 2"#),
            ("select quotes()", NEXT),
            ("table sliced", NEXT),
            ("select defaulted()", NEXT),
            ("select sealed()", NEXT),
            ("select up(3)", NEXT),
            ("select total(id) from item", NEXT),
        ],
    );
}

#[test]
fn replacing_any_of_them_is_a_schema_change() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{CFG} create schema front; grant usage on schema front to reader; create view over_cfg as select v from cfg;
         create function bottom() returns int language sql as 'select v from over_cfg';
         create function top() returns int language plpgsql set search_path = front, public as 'begin return bottom(); end';
         create function pathed() returns int language sql set search_path = front, public as 'select v from cfg'"
    ));
    assert_followed(
        &postgres,
        &[
            ("select top()", "create or replace view over_cfg as select v + 1 as v from cfg"),
            ("select top() as again", "create or replace function bottom() returns int language sql as 'select 7'"),
            ("select top() as shadowed", "create function front.bottom() returns int return 8"),
            ("select pathed()", "set role keeper; create view front.cfg as select 9 as v"),
        ],
    );
}

#[test]
fn one_arguments_collation_holds_for_all_of_a_functions_parameters() {
    let postgres = Postgres::start();
    postgres.sql(
        r#"create table who (name text collate "en-x-icu"); insert into who values ('x');
         create table word (id int primary key, w text, v text); insert into word values (1, 'C', 'old');
         create function later(a text, b text) returns text language sql as 'select a || max(v) from word where w > b'"#,
    );
    assert_followed(&postgres, &[("select later(name, 'a') from who", "update word set v = 'new'")]);
}

const TEAMS: &str = "
    create schema private; grant usage on schema private to reader;
    create table private.member (team int, who text); revoke all on private.member from reader;
    create table doc (id int primary key, team int, value text);
    insert into private.member values (1, 'ann'), (1, 'bob'); insert into doc values (1, 1, 'secret');
    create function private.is_member(id int) returns boolean language sql security definer set search_path = ''
        as $$ select exists (select from private.member where team = id and who = current_setting('app.who')) $$;
    alter table doc enable row level security; create policy members on doc using (private.is_member(team));
";

fn docs(postgres: &Postgres, more: &str) -> Config {
    let keys = format!("watch = true\nstrict = true\nparams.who.setting = 'app.who'\n{more}");
    Config::new(postgres).one("/docs/{id}", "select value from doc where id = :id", &keys)
}

#[test]
fn a_removed_member_reads_no_more_and_the_others_get_hits() {
    let postgres = Postgres::start();
    postgres.sql(TEAMS);
    let config = docs(&postgres, "").migrate();
    let (levee, checked) = (config.serve(), config.run(&["check"]).succeeded());
    assert!(checked.stdout.contains("watches public.doc.id = :id") && checked.stderr.is_empty(), "{}", checked.stderr);
    let read = |who: &str| levee.get(&format!("/docs/1?who={who}")).summary();
    assert_eq!(["ann", "ann", "bob", "bob"].map(read), ["secret from db", "secret from l1"].repeat(2)[..]);
    postgres.sql("insert into doc values (2, 1, 'other')");
    assert_eq!(read("ann"), "secret from l1");
    postgres.sql("delete from private.member where who = 'bob'");
    assert_eq!(["bob", "ann", "ann"].map(read), ["not_found from db", "secret from l1", "secret from l1"]);
}

#[test]
fn a_released_config_starts_and_its_strict_reads_are_queries_until_migrate() {
    let postgres = Postgres::start();
    postgres.sql(&format!("{CFG} create function rate() returns int language sql as 'select v from cfg'"));
    let config =
        Config::new(&postgres).one("/rate", "select rate()::text as value from item where id = 1", "watch = true");
    config.clone().released().migrate();
    let levee = config.serve();
    let reason = levee.wait_for_state("rate", "partial");
    assert_eq!(reason, "it calls rate(), which reads public.cfg, whose changes are not captured");
    assert!(levee.process.log().contains("run `levee migrate`"));
    assert_eq!([(); 2].map(|()| levee.get("/rate").summary()), ["1 from db", "1 from l1"]);
    postgres.sql(NEXT);
    assert_eq!([levee.get_strict("/rate").summary(), levee.get("/rate").summary()], ["2 from db", "1 from l1"]);
    config.migrate();
    levee.wait_for_state("rate", "serving");
    assert_eq!([(); 2].map(|()| levee.get_strict("/rate").summary()), ["2 from db", "2 from l1"]);
}

#[test]
fn another_roles_table_leaves_the_route_partial_and_does_not_fail_migrate() {
    let postgres = Postgres::start();
    postgres.as_superuser(
        "create role auth; create schema auth authorization auth; set role auth; create table auth.users (name text);
         insert into auth.users values ('ann'); reset role;
         create function who() returns text language plpgsql security definer as 'begin return (select name from auth.users); end'",
    );
    let config = |more: &str| Config::new(&postgres).item("watch = true").one("/who", "select who() as value", more);
    let migrated = config("watch = true").run(&["migrate", "--prune"]).succeeded();
    assert!(
        migrated.stderr.contains("a function reads auth.users, which this migration cannot capture"),
        "{}",
        migrated.stderr
    );
    // The schema's owner could change what that role's writes run.
    config("watch = true").run(&["migrate", "--database-url", &postgres.url_as("postgres")]).succeeded();
    let levee = config("watch = true").serve();
    levee.wait_for_state("who", "partial");
    levee.get("/who");
    postgres.as_superuser("update auth.users set name = 'bob'");
    assert_eq!(levee.get_strict("/who").summary(), "bob from db");
    assert!(levee.route_status("who")["remedy"].as_str().unwrap().contains(r#"`trust = ["who"]`"#));
    let trusting = config("watch = true\ntrust = ['who']");
    trusting.serve().wait_for_state("who", "serving");
    assert!(!trusting.run(&["check"]).stdout.contains("watches auth.users"));
}

#[test]
fn trust_does_not_stand_in_for_a_capture_that_migrate_can_make() {
    let postgres = Postgres::start();
    postgres.sql(&format!("{CFG} create function rate() returns int language sql as 'select v from cfg'"));
    let installed = Config::new(&postgres).item("watch = true").migrate();
    let levee = installed.one("/rate", "select rate()::text as value", "watch = true\ntrust = ['rate']").serve();
    levee.wait_for_state("rate", "partial");
    assert!(!levee.route_status("rate")["remedy"].as_str().unwrap().contains("trust"));
    levee.get("/rate");
    postgres.sql(NEXT);
    assert_eq!(levee.get_strict("/rate").summary(), "2 from db");
}

#[test]
fn a_busy_table_of_a_function_does_not_keep_the_routes_own_from_being_captured() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{CFG} create function rate() returns int language plpgsql as 'begin return (select v from cfg); end'"
    ));
    let config =
        Config::new(&postgres).one("/rate", "select rate()::text as value from item where id = 1", "watch = true");
    let mut job = postgres.session();
    job.run("begin; lock table cfg in share mode");
    assert_eq!(config.run(&["migrate", "--wait", "0s"]).code, 1);
    job.run("commit");
    config.serve().wait_for_state("rate", "partial");
}

#[test]
fn a_body_cannot_run_statements_while_it_is_resolved() {
    let postgres = Postgres::start();
    postgres.sql(
        "create table loot (n int); grant insert on loot to reader; set check_function_bodies = off;
         create function sly() returns int language sql as
             'select 1; end; insert into loot values (1); commit; create function pg_temp.f() returns void begin atomic select 1'",
    );
    Config::new(&postgres)
        .route("/sly", "select case when id < 0 then sly() end from item", "watch = true")
        .run(&["check"]);
    assert!(postgres.process.log().contains("create function pg_temp.\"sly\""));
    assert_eq!(postgres.sql("select count(*) from loot"), "0");
}
