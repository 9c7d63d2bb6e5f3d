//! A commit can be in the stream before queries see it, and the other way round.

use std::thread::{Scope, ScopedJoinHandle, scope};

use rustix::process::Signal;

use super::*;
use crate::support::process::send;

/// Only the sessions that ask for it wait for the standby, which never comes.
const STALLED: &str = "synchronous_standby_names = absent\nsynchronous_commit = local";
const WAITING: &str = "from pg_stat_activity where wait_event = 'SyncRep'";

/// A commit that is on disk, and that no query sees until this is dropped.
struct Hidden<'a>(&'a Postgres, Option<ScopedJoinHandle<'a, ()>>);

fn hide<'a>(scope: &'a Scope<'a, '_>, postgres: &'a Postgres, sql: &'a str) -> Hidden<'a> {
    let writer = scope.spawn(move || _ = postgres.sql(&format!("set synchronous_commit = on; {sql}")));
    eventually("it waits for the standby", || postgres.as_superuser(&format!("select count(*) {WAITING}")) == "1");
    Hidden(postgres, Some(writer))
}

impl Drop for Hidden<'_> {
    fn drop(&mut self) {
        self.0.as_superuser(&format!("select pg_cancel_backend(pid) {WAITING}"));
        self.1.take().unwrap().join().unwrap();
    }
}

/// While this lives, nothing flushes an asynchronous commit.
struct WalWriterStopped(u32);

fn stop_wal_writer(postgres: &Postgres) -> WalWriterStopped {
    let asleep = "select pid from pg_stat_activity where backend_type = 'walwriter' and wait_event = 'WalWriterMain'";
    let mut stopped = None;
    eventually("it has stopped while it holds no lock", || {
        stopped = None;
        let Ok(id) = postgres.as_superuser(asleep).parse() else { return false };
        stopped = Some(WalWriterStopped(id));
        send(id, Signal::STOP);
        eventually("it stops", || std::fs::read_to_string(format!("/proc/{id}/stat")).unwrap().contains(") T "));
        !postgres.as_superuser(asleep).is_empty()
    });
    stopped.unwrap()
}

impl Drop for WalWriterStopped {
    fn drop(&mut self) {
        send(self.0, Signal::CONT);
    }
}

#[test]
fn a_commit_that_waits_for_its_standby_is_applied_once_it_is_visible_and_holds_up_no_other() {
    let (postgres, valkey) = (Postgres::start_streaming(STALLED), Valkey::start());
    let config = items(&postgres).valkey(&valkey);
    let instances = [config.serve(), config.serve(), config.serve()];
    scope(|scope| {
        let _hidden = hide(scope, &postgres, "update item set value = 'new' where id = 1");
        for levee in &instances[..2] {
            assert_follows(levee, &postgres);
            assert_eq!(levee.get_strict("/items/1").value(), "old");
        }
        instances[0].purge_path("/items/2");
    });
    // The third finds the old row in L2.
    for levee in instances.iter().rev() {
        assert_eq!(levee.get_strict("/items/1").value(), "new");
    }
}

#[test]
fn a_change_that_passed_a_waiting_commit_outdates_an_l2_entry_of_the_same_position() {
    let (postgres, valkey) = (Postgres::start_streaming(STALLED), Valkey::start());
    let config = items(&postgres).valkey(&valkey);
    let (loader, reader) = (config.serve(), config.serve());
    scope(|scope| {
        let _hidden = hide(scope, &postgres, "update item set value = 'hidden' where id = 1");
        postgres.sql("update item set value = 'other' where id = 3");
        loader.get_strict("/items/2");
        postgres.sql("update item set value = 'new' where id = 2");
        assert_eq!(reader.get_strict("/items/2").summary(), "new from db");
    });
}

#[test]
fn a_stream_does_not_start_while_a_commit_from_before_it_is_hidden() {
    let postgres = Postgres::start_streaming(STALLED);
    let config = items(&postgres);
    let is_awaited = |xid: &str| {
        let sql = format!("select count(*) from pg_locks where not granted and transactionid = '{xid}'");
        eventually("the slot waits for it", || postgres.sql(&sql) == "1");
    };
    // The slot waits for the open transactions, then for those that began meanwhile, and for no others.
    let ((levee, mut first), mut second) =
        (launch_behind(&postgres, &config, "select pg_current_xact_id()"), postgres.session());
    let looks = looks_at_open_transactions(&postgres);
    let second_id = second.run("begin; select pg_current_xact_id()");
    first.run("commit");
    is_awaited(&second_id);
    scope(|scope| {
        let _hidden = hide(scope, &postgres, "update item set value = 'new' where id = 1");
        second.run("commit");
        let is_ready = || levee.status()["ready"] == true;
        eventually("it is ready, or waits", || is_ready() || looks_at_open_transactions(&postgres) > looks + 3);
        levee.get("/items/1");
    });
    assert_eq!(levee.ready().get_strict("/items/1").value(), "new");
}

#[test]
fn a_new_route_does_not_miss_changes_that_were_streamed_without_its_key() {
    let (postgres, valkey) = (Postgres::start_streaming(STALLED), Valkey::start());
    let earlier = streaming(&postgres).valkey(&valkey).item(BY_ROW);
    let later =
        earlier.clone().route("/valued/{value}", "select id from item where value = :value", "watch = true").migrate();
    let [levee, second] = [earlier.serve(), earlier.serve()];
    let ids = |levee: &Levee, value: &str| levee.get_strict(&format!("/valued/{value}")).text().to_owned();

    // An entry in L2, and a change that the instance has applied.
    assert_eq!(ids(&later.serve(), "applied"), "[]");
    postgres.sql("update item set value = 'applied' where id = 1");
    levee.get_strict("/items/1");
    assert_eq!(levee.reload(&later).status, 200);
    assert_eq!(levee.get("/valued/applied").text(), r#"[{"id":1}]"#);

    scope(|scope| {
        let _hidden = hide(scope, &postgres, "update item set value = 'hidden' where id = 2");
        assert_follows(&second, &postgres);
        assert_eq!((second.reload(&later).status, &*ids(&second, "hidden")), (200, "[]"));
    });
    assert_eq!(ids(&second, "hidden"), r#"[{"id":2}]"#);
}

#[test]
fn a_new_route_does_not_miss_a_large_transaction_that_is_being_streamed() {
    let postgres = Postgres::start_streaming("logical_decoding_work_mem = 64kB");
    let earlier = streaming(&postgres).item(BY_ROW);
    let later =
        earlier.clone().route("/valued/{value}", "select id from item where value = :value", "watch = true").migrate();
    let (levee, mut writer) = (earlier.serve(), postgres.session());
    writer.run("begin; update item set value = 'open' where id = 1");
    writer.run("select pg_logical_emit_message(true, 'other', repeat('x', 1000)) from generate_series(1, 500)");
    assert_follows(&levee, &postgres);
    assert_eq!((levee.reload(&later).status, levee.get_strict("/valued/open").text()), (200, "[]"));
    writer.run("commit");
    assert_eq!(levee.get_strict("/valued/open").text(), r#"[{"id":1}]"#);
}

#[test]
fn a_new_route_does_not_miss_updates_that_were_streamed_without_its_column() {
    let (postgres, valkey) = (Postgres::start_streaming("logical_decoding_work_mem = 64kB"), Valkey::start());
    let route = |config: Config, column: &str| {
        let sql = format!("select {column}::text as value from item where id = :id");
        config.one(&format!("/{column}/{{id}}"), &sql, "watch = true")
    };
    let earlier = route(streaming(&postgres).valkey(&valkey), "id");
    let later = route(earlier.clone(), "value").migrate();
    let (levee, mut writer) = (earlier.serve(), postgres.session());

    // An entry in L2 with an update that the instance has applied, and an update that is still open.
    later.serve().get_strict("/value/1");
    postgres.sql("update item set value = 'applied' where id = 1");
    writer.run("begin; update item set value = 'open' where id = 2");
    writer.run("select pg_logical_emit_message(true, 'other', repeat('x', 1000)) from generate_series(1, 500)");
    // Its commit flushes the WAL, and the strict read waits until the stream has brought it.
    postgres.sql("update item set value = 'last' where id = 4");
    eventually("it is cached", || levee.get_strict("/id/3").source() == "l1");

    assert_eq!(levee.reload(&later).status, 200);
    assert_eq!(levee.get("/value/1").value(), "applied");
    eventually("it is cached", || levee.get_strict("/value/2").source() == "l1");
    writer.run("commit");
    assert_eq!(levee.get_strict("/value/2").value(), "open");
    assert_eq!(levee.get_strict("/id/3").source(), "l1");
}

#[test]
fn an_asynchronous_commit_is_seen_although_nothing_flushes_it() {
    let postgres = Postgres::start_streaming("synchronous_commit = off\nautovacuum = off");
    let config = items(&postgres);
    let deaf = config.clone().set("log.poll_every", "'1h'").serve();
    let _stopped = stop_wal_writer(&postgres);
    (0..5).for_each(|_| assert_follows(&deaf, &postgres));

    let levee = config.serve();
    levee.get("/items/1");
    postgres.sql("update item set value = 'new' where id = 1");
    eventually("a plain read has it", || levee.get("/items/1").value() == "new");
}

#[test]
fn a_strict_read_is_answered_where_the_next_record_would_follow_a_page_header() {
    let postgres = Postgres::start_streaming("autovacuum = off");
    let levee = items(&postgres).set("log.poll_every", "'1h'").serve();
    levee.get("/items/1");
    postgres.sql("update item set value = 'new' where id = 1");
    // A transaction that the stream never brings, so only the WAL's end can tell a poll that it has all.
    postgres.sql("select pg_current_xact_id()");
    postgres.as_superuser("select pg_switch_wal()");
    assert_eq!(levee.get_strict("/items/1").value(), "new");
}

#[test]
fn a_strict_read_waits_for_a_slow_stream_and_is_a_query_beside_a_stuck_one() {
    let postgres = Postgres::start_streaming("");
    let levee = items(&postgres).serve();
    levee.get_strict("/items/1");
    let sender = postgres.sql("select active_pid from pg_replication_slots").parse().unwrap();
    send(sender, Signal::STOP);
    postgres.sql("update item set value = 'new' where id = 1");
    let answer = levee.get_strict("/items/1").summary();
    eventually("the lag shows", || levee.metric("levee_wal_lag_bytes") > 0.0);
    send(sender, Signal::CONT);
    assert_eq!(answer, "new from db");
    eventually("it has caught up", || levee.get_strict("/items/1").summary() == "new from l1");
    assert_eq!(levee.metric("levee_wal_streams_total"), 1.0);
}

#[test]
fn the_stream_never_stands_in_for_a_synchronous_standby() {
    let postgres = Postgres::start_streaming(STALLED);
    let config = items(&postgres);
    let levee = config.serve();
    // Its survey would otherwise end the stream before a report is due.
    let surveyor =
        "select pid from pg_stat_activity where query like '%as would_be_synchronous%' and usename = 'reader'";
    let surveyor = postgres.as_superuser(surveyor).parse().unwrap();
    send(surveyor, Signal::STOP);
    set_and_reload(&postgres, "synchronous_standby_names", "*");
    scope(|scope| {
        let hidden = hide(scope, &postgres, "update item set value = 'new' where id = 1");
        let now = postgres.sql("select clock_timestamp()");
        let has_reported = format!("select reply_time > '{now}'::timestamptz + '0.3s' from pg_stat_replication");
        eventually("the stream has reported", || postgres.as_superuser(&has_reported) == "t");
        assert_eq!(postgres.sql("select value from item where id = 1"), "old");
        send(surveyor, Signal::CONT);
        eventually("it has left", || slots(&postgres) == "0");
        drop(hidden);
    });
    assert!(config.run(&["check"]).stderr.contains("list the standbys by their application_name"));
    set_and_reload(&postgres, "synchronous_standby_names", "absent");
    assert_follows(&levee, &postgres);
}
