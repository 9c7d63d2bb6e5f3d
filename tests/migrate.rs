//! `levee migrate`.

use crate::support::process::run;
use crate::support::*;

const TRIGGERS: &str =
    "select coalesce(string_agg(xmin::text, ' ' order by oid), '') from pg_trigger where tgname like 'levee%'";

#[test]
fn serve_refuses_a_watched_route_until_it_is_migrated() {
    let postgres = Postgres::start();
    let refusal = |config: &Config| {
        let output = config.run(&["serve"]);
        assert!(output.code == 1 && output.stderr.contains("run `levee migrate"), "{}", output.stderr);
        output.stderr
    };
    let whole = Config::new(&postgres).item("watch = true");
    assert!(refusal(&whole).contains("the schema `levee` is missing"));
    assert_eq!(postgres.sql("select to_regnamespace('levee') is null"), "t");
    whole.migrate().serve();
    postgres.sql("create table spare ()");
    assert!(
        refusal(&Config::new(&postgres).item("watch = ['item', 'spare']"))
            .contains("public.spare, whose trigger is missing")
    );
}

#[test]
fn migrating_again_or_for_another_file_disturbs_nothing() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item("watch = true").migrate();
    let (levee, triggers) = (config.serve(), postgres.sql(TRIGGERS));
    levee.get("/items/1");

    // With nothing to do it needs no lock, so an open write does not hold it up.
    let mut writer = postgres.session();
    writer.run("begin; update item set value = 'x' where id = 2");
    config.run(&["migrate", "--wait", "0s"]).succeeded();
    writer.run("rollback");
    assert_eq!(postgres.sql(TRIGGERS), triggers);

    Config::new(&postgres).item("watch = ['item.id = :id']").migrate();
    assert!(postgres.sql(TRIGGERS).starts_with(&triggers));
    assert_eq!(levee.get_strict("/items/1").summary(), "old from l1");
}

#[test]
fn the_printed_script_does_the_same_and_revert_removes_it_all() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item("watch = ['item.id = :id']");
    let dump = || {
        run(postgres.client("pg_dump").arg("--schema-only"))
            .lines()
            .filter(|line| !line.contains("restrict "))
            .collect::<String>()
    };
    let before = dump();
    let script = postgres.folder.path().join("script.sql");
    std::fs::write(&script, config.run(&["migrate", "--print"]).succeeded().stdout).unwrap();
    assert_eq!(dump(), before);

    for _ in 0..2 {
        run(postgres.client("psql").args(["-X", "-U", "keeper", "-v", "ON_ERROR_STOP=1", "-f"]).arg(&script));
    }
    let by_script = dump();
    assert_eq!(config.serve().get_strict("/items/1").status, 200);
    for _ in 0..2 {
        config.run(&["migrate", "--revert"]).succeeded();
        assert_eq!(dump(), before);
    }
    config.migrate();
    assert_eq!(dump(), by_script);
}

#[test]
fn it_waits_for_a_busy_table_without_stalling_its_writers() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item("watch = true");
    let mut long = postgres.session();
    long.run("begin; update item set value = 'long' where id = 1");
    let gave_up = config.run(&["migrate", "--wait", "0s"]);
    assert!(gave_up.code == 1 && gave_up.stderr.contains("--wait"), "{}", gave_up.stderr);

    std::thread::scope(|scope| {
        let migration = scope.spawn(|| config.run(&["migrate"]));
        eventually("it has tried twice more", || {
            postgres.process.log().matches("canceling statement due to lock timeout").count() >= 3
        });
        // Behind a lock request that never gave way, these would wait for `long` and time out.
        (0..20).for_each(|_| {
            _ = postgres.sql("set statement_timeout = '20s'; update item set value = 'short' where id = 2")
        });
        long.run("commit");
        assert!(migration.join().unwrap().succeeded().stderr.contains("waiting for a lock"));
    });
}

#[test]
fn only_roles_that_read_the_tables_may_use_the_log() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item("watch = true").migrate();
    postgres.as_superuser("create role late login; grant select on item to late");
    assert!(postgres.session_as("late").try_run("select levee.append('{0}', false)").is_err());

    let late = config.set("postgres.url", format!("'{}'", postgres.url_as("late")));
    assert!(late.run(&["check"]).stderr.contains("levee migrate --grant late"));
    Config::new(&postgres).run(&["migrate", "--grant", "late"]).succeeded();
    assert!(postgres.session_as("late").try_run("select * from levee.changes").is_err(), "it holds the tables' values");
    assert_eq!(late.serve().get_strict("/items/1").status, 200);
}

#[test]
fn a_writers_search_path_cannot_hijack_the_trigger() {
    let postgres = Postgres::start();
    Config::new(&postgres).item("watch = true").migrate();
    Config::new(&postgres).item("watch = ['item.id = :id']").migrate();
    postgres.sql(
        "create schema evil; create function evil.fail(int, int) returns int language sql as 'select 1 / 0'; create \
         function evil.no(int, int) returns bool language sql as 'select 1 / 0 = 1'; create function evil.no(text, \
         text) returns bool language sql as 'select 1 / 0 = 1'",
    );
    for (operator, function, kind) in [
        ("+", "fail", "int"),
        ("%", "fail", "int"),
        (">", "no", "int"),
        ("=", "no", "int"),
        ("=", "no", "text"),
        ("<>", "no", "text"),
    ] {
        postgres.sql(&format!(
            "create operator evil.{operator} (function = evil.{function}, leftarg = {kind}, rightarg = {kind})"
        ));
    }
    assert_eq!(
        postgres.sql(
            "set search_path = evil, pg_catalog; update public.item set value = 'x'; select count(*) from \
             levee.changes"
        ),
        "100"
    );
}

#[test]
fn another_owner_cannot_install_a_trigger_that_would_fail_its_writes() {
    let postgres = Postgres::start();
    Config::new(&postgres).item("watch = true").migrate();
    postgres.as_superuser(
        "create role other login; create table theirs (n int); alter table theirs owner to other; grant create on \
         database postgres to other; grant all on schema levee to other; grant all on levee.migrations to other",
    );
    let url = postgres.url_as("other");
    let theirs = Config::new(&postgres).set("postgres.url", format!("'{url}'")).route(
        "/theirs",
        "select * from theirs",
        "watch = true",
    );
    let output = theirs.run(&["migrate", "--database-url", &url]);
    assert!(output.code == 1 && output.stderr.contains("not a member"), "{}", output.stderr);
    postgres.session_as("other").run("insert into theirs values (1)");
}
