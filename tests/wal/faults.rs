//! Streams that break. `restore.rs` has the restores, under both kinds of capture.

use rustix::process::Signal;

use super::*;

/// The fault must lose the stream before it writes 'new' to item 1.
#[track_caller]
fn assert_recovers(levee: &Levee, postgres: &Postgres) {
    assert_follows(levee, postgres);
    assert_eq!(levee.get_strict("/items/1").value(), "new");
    assert!(
        levee.metric("levee_wal_streams_total") >= 2.0
            && levee.process.log().contains("all that is cached has expired")
    );
    eventually("it has one slot", || slots(postgres) == "1");
}

fn guarded(postgres: &Postgres) -> Config {
    let bloom = "bloom = { key = 'item.id = :id' }";
    streaming(postgres).set("postgres.breaker.open_for", "'100ms'").item(&format!("{BY_ROW}\n{bloom}")).migrate()
}

const WRITE: &str = "update item set value = 'new' where id = 1; insert into item values (101, 'new')";

#[test]
fn what_is_written_while_the_stream_is_broken_is_not_missed() {
    let (postgres, valkey) = (Postgres::start_streaming(""), Valkey::start());
    let levee = guarded(&postgres).valkey(&valkey).serve();
    levee.wait_for_filter();
    levee.get_strict("/items/1");
    // The next slot starts after this transaction.
    let mut writer = postgres.session();
    writer.run(&format!("begin; {WRITE}"));
    let looks = looks_at_open_transactions(&postgres);
    postgres.as_superuser("select pg_terminate_backend(active_pid) from pg_replication_slots");
    eventually("it waits", || looks_at_open_transactions(&postgres) > looks);
    assert_eq!((&*levee.get_strict("/items/1").summary(), levee.metric("levee_wal_streaming")), ("old from db", 0.0));
    writer.run("commit");
    assert_recovers(&levee, &postgres);
    assert_eq!(levee.get("/items/101").value(), "new");
}

#[test]
fn a_stream_that_goes_silent_is_replaced() {
    let postgres = Postgres::start_streaming("wal_sender_timeout = 2s");
    let levee = guarded(&postgres).serve();
    levee.get_strict("/items/1");
    let sender = postgres.sql("select active_pid from pg_replication_slots").parse().unwrap();
    process::send(sender, Signal::STOP);
    postgres.sql(WRITE);
    eventually("another stream runs", || levee.metric("levee_wal_streams_total") >= 2.0);
    process::send(sender, Signal::CONT);
    assert_recovers(&levee, &postgres);
}

#[test]
fn a_shutdown_does_not_wait_for_the_stream_and_a_restart_starts_a_new_epoch() {
    let mut postgres = Postgres::start_streaming("");
    let levee = guarded(&postgres).serve();
    for signal in [Signal::INT, Signal::QUIT] {
        postgres.sql("delete from item where id = 101; update item set value = 'old' where id = 1");
        levee.get_strict("/items/1");
        let epoch = levee.status()["log"]["epoch"].clone();
        postgres.process.stop(signal);
        levee.process.freeze();
        postgres.start_again();
        postgres.sql(WRITE);
        levee.process.thaw();
        assert_recovers(&levee, &postgres);
        assert_ne!(levee.status()["log"]["epoch"], epoch);
    }
}

#[test]
fn a_promoted_standby_starts_a_new_epoch() {
    let (mut postgres, valkey) = (Postgres::start_streaming(""), Valkey::start());
    let levee = guarded(&postgres).valkey(&valkey).serve();
    postgres.sql(WRITE);
    let standby = postgres.folder.path().join("standby");
    process::run(postgres.client("pg_basebackup").args(["--checkpoint=fast", "--no-sync", "-D"]).arg(&standby));
    std::fs::write(standby.join("standby.signal"), "").unwrap();
    postgres.sql("update item set value = 'lost' where id = 1");
    assert_eq!(levee.get_strict("/items/1").value(), "lost");

    postgres.process.stop(Signal::QUIT);
    std::fs::remove_dir_all(postgres.data()).unwrap();
    std::fs::rename(standby, postgres.data()).unwrap();
    postgres.process.start_again();
    postgres.process.wait_for_log("ready to accept read-only connections");
    assert_eq!(levee.get_strict("/items/1").value(), "database_unavailable");
    postgres.as_superuser("select pg_promote()");
    assert_recovers(&levee, &postgres);
}

#[test]
fn a_publication_that_is_changed_and_changed_back_hides_no_write() {
    let postgres = Postgres::start_streaming("");
    let levee = guarded(&postgres).set("log.poll_every", "'1h'").serve();
    let alter = |change: &str| _ = postgres.sql(&format!("alter publication {change}"));
    for (round, (change, undo)) in [
        ("levee_wal_v1 rename to other", "other rename to levee_wal_v1"),
        ("levee_wal_v1 set (publish = 'insert')", "levee_wal_v1 set (publish = 'insert, update, delete, truncate')"),
        ("levee_wal_v1 set table item where (id > 1)", "levee_wal_v1 set table item"),
    ]
    .into_iter()
    .enumerate()
    {
        assert_follows(&levee, &postgres);
        levee.get_strict("/items/1");
        alter(change);
        postgres.sql(&format!("update item set value = '{round}' where id = 1"));
        alter(undo);
        let mut reply = levee.get_strict("/items/1");
        eventually("strict reads are answered", || {
            reply = if reply.status == 200 { reply.clone() } else { levee.get_strict("/items/1") };
            reply.status == 200
        });
        assert_eq!(reply.value(), round.to_string(), "{change}");
    }
}

#[test]
fn an_instance_waits_for_a_free_slot() {
    let postgres = Postgres::start_streaming("max_replication_slots = 1");
    let config = items(&postgres);
    let (first, mut second) = (config.serve(), config.launch());
    second.process.wait_for_log("all replication slots are in use");
    assert!(config.run(&["check"]).stderr.contains("none of the server's 1 replication slots is free"));
    assert_eq!(first.reload(&config).status, 200);
    drop(first);
    assert_follows(&second.ready(), &postgres);
}
