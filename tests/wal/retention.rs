//! A slot never outlives its instance, and never keeps WAL without bound.

use super::*;

const WRITE: &str = "update item set value = 'new' where id = 1";
const BALLAST: &str =
    "select pg_logical_emit_message(true, 'ballast', repeat('x', 1000)) from generate_series(1, 5000)";

#[test]
fn no_slot_outlives_an_instance_that_is_killed_even_while_it_starts() {
    let postgres = Postgres::start_streaming("");
    let config = items(&postgres);
    config.serve().process.kill();
    eventually("the slot is gone", || slots(&postgres) == "0");

    let (mut waiting, _open) = launch_behind(&postgres, &config, WRITE);
    waiting.process.wait_for_log("until the transactions that are open have ended");
    assert_eq!((waiting.metric("levee_wal_streaming"), &*slots(&postgres)), (0.0, "1"));
    waiting.process.kill();
    eventually("the slot is gone", || slots(&postgres) == "0");
}

#[test]
fn a_frozen_instance_is_cut_off_and_then_is_not_wrong() {
    let postgres = Postgres::start_streaming("wal_sender_timeout = 2s");
    let config = items(&postgres);
    let running = config.serve();
    running.get("/items/1");

    // This one is frozen between making its slot and starting its stream.
    let (starting, mut open) = launch_behind(&postgres, &config, WRITE);
    [&running, &starting].iter().for_each(|levee| levee.process.freeze());
    eventually("the running one is cut off", || slots(&postgres) == "1");
    open.run("commit");
    eventually("the other is too", || slots(&postgres) == "0");

    for levee in [running, starting] {
        levee.process.thaw();
        assert_follows(&levee, &postgres);
        assert_eq!(levee.get_strict("/items/1").value(), "new");
    }
}

#[test]
fn wal_that_only_another_database_writes_is_let_go() {
    let postgres = Postgres::start_streaming("");
    let levee = items(&postgres).set("log.poll_every", "'1h'").serve();
    postgres.as_superuser("create database other");
    process::run(postgres.client("psql").args(["-qd", "other", "-c", BALLAST, "-o", "/dev/null"]));
    let written = postgres.sql("select pg_current_wal_lsn()");
    eventually("the slot has moved on", || {
        postgres.as_superuser("checkpoint");
        postgres.sql(&format!("select restart_lsn >= '{written}' from pg_replication_slots")) == "t"
    });
    assert_eq!(levee.metric("levee_wal_streams_total"), 1.0);
}

#[test]
fn a_slot_that_an_open_transaction_holds_back_is_given_up_at_the_limit() {
    let postgres = Postgres::start_streaming("");
    let config = items(&postgres).set("log.max_retained_wal", "'2MiB'");
    let running = config.serve();
    running.get("/items/1");
    let (starting, mut open) = launch_behind(&postgres, &config, WRITE);
    assert_eq!(slots(&postgres), "2");
    postgres.sql(BALLAST);
    eventually("both are given up", || slots(&postgres) == "0");
    open.run("commit");
    for mut levee in [running, starting] {
        levee.process.wait_for_log("more than log.max_retained_wal");
        assert_follows(&levee, &postgres);
        assert_eq!(levee.get_strict("/items/1").value(), "new");
    }
}
