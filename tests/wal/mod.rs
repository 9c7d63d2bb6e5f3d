//! The WAL as the log: what the tests of watching, which run under both kinds of capture, do not reach.

mod faults;
mod migrating;
mod retention;
mod rows;
mod visibility;

use crate::support::*;
use crate::watch::drops;

const BY_ROW: &str = "watch = ['item.id = :id']";

fn streaming(postgres: &Postgres) -> Config {
    Config::new(postgres).streaming()
}

/// A migrated config for `/items/{id}`.
fn items(postgres: &Postgres) -> Config {
    streaming(postgres).item(BY_ROW).migrate()
}

fn slots(postgres: &Postgres) -> String {
    postgres.sql("select count(*) from pg_replication_slots")
}

fn set_and_reload(postgres: &Postgres, name: &str, value: &str) {
    postgres.as_superuser(&format!("alter system set {name} = '{value}'"));
    postgres.as_superuser("select pg_reload_conf()");
    eventually("the setting holds", || postgres.sql(&format!("show {name}")) == value);
}

/// How often instances have asked whether the open transactions have ended.
fn looks_at_open_transactions(postgres: &Postgres) -> usize {
    postgres.process.log().matches("pg_snapshot_xmin").count()
}

/// Returns an instance whose slot waits for a transaction that has run `sql`. An instance asks for its
/// slot only once the transactions that it found open have ended, so this one begins later.
fn launch_behind(postgres: &Postgres, config: &Config, sql: &str) -> (Levee, postgres::Session) {
    let ([mut earlier, mut later], looks) =
        ([postgres.session(), postgres.session()], looks_at_open_transactions(postgres));
    earlier.run("begin; select pg_current_xact_id()");
    let levee = config.launch();
    eventually("it waits", || looks_at_open_transactions(postgres) > looks);
    later.run(&format!("begin; {sql}"));
    earlier.run("commit");
    postgres.wait_until_blocked(1);
    (levee, later)
}

/// Waits until the instance caches strict reads, and sees the next write in one.
#[track_caller]
pub fn assert_follows(levee: &Levee, postgres: &Postgres) {
    eventually("it is cached", || levee.get_strict("/items/9").source() == "l1");
    let value = postgres.sql("update item set value = value || '!' where id = 9 returning value");
    assert_eq!(levee.get_strict("/items/9").value(), value);
}

#[test]
fn it_needs_no_trigger_and_a_purge_reaches_the_fleet_and_its_l2() {
    let (postgres, valkey) = (Postgres::start_streaming(""), Valkey::start());
    let config = items(&postgres).valkey(&valkey);
    let (first, second) = (config.serve(), config.serve());
    assert_eq!(
        [postgres.sql("select count(*) from pg_trigger where tgrelid = 'item'::regclass"), slots(&postgres)],
        ["0", "2"]
    );
    assert_eq!([first.get_strict("/items/1").source(), second.get("/items/1").source()], ["db", "l2"]);

    first.purge(r#"{"path": "/items/1", "soft": true}"#);
    eventually("it expires", || second.get("/items/1").summary() == "old from l1, stale");
    first.get_strict("/items/2");
    second.purge_path("/items/2");
    assert_eq!(first.get_strict("/items/2").source(), "db");
    assert_eq!(postgres.sql("select (select count(*) from levee.changes) + (select count(*) from levee.log)"), "0");
    assert_eq!(["streaming", "streams_total"].map(|name| first.metric(&format!("levee_wal_{name}"))), [1.0; 2]);
}

#[test]
fn a_new_instance_trusts_no_entry_from_before_its_stream() {
    let (postgres, valkey) = (Postgres::start_streaming(""), Valkey::start());
    let config = items(&postgres).valkey(&valkey);
    config.serve().get("/items/1");
    postgres.sql("update item set value = 'new' where id = 1");
    assert_eq!(config.serve().get("/items/1").summary(), "new from db");
}

#[test]
fn messages_from_any_role_cost_misses_and_nothing_else() {
    let postgres = Postgres::start_streaming("log_statement = none");
    postgres.as_superuser("create role nobody login");
    let (levee, mut stranger) = (items(&postgres).serve(), postgres.session_as("nobody"));
    for (arguments, purges) in [
        ("true, 'other', '1 hard 0'", false),
        ("false, 'levee', '1 hard 0'", false),
        ("true, 'levee', repeat('x', 20000000)", false),
        ("true, repeat('x', 20000000), ''", false),
        ("true, 'levee', '\\xff00'::bytea", true),
        ("true, 'levee', '2 hard 5'", true),
        ("true, 'levee', '1 soft 5' || repeat(',5', 100000)", true),
    ] {
        levee.get_strict("/items/1");
        stranger.run(&format!("select pg_logical_emit_message({arguments})"));
        stranger.run("begin; select pg_logical_emit_message(true, 'levee', '1 hard 0'); rollback");
        assert_follows(&levee, &postgres);
        assert_eq!(levee.get_strict("/items/1").source() == "db", purges, "{arguments}");
    }
    assert_eq!(levee.metric("levee_wal_streams_total"), 1.0);
}
