//! Streams go on through reloads, schema changes and outages, and end cleanly at shutdown.

use rustix::process::Signal;

use super::{LIVE, pass_barrier, serve_items, set};
use crate::support::*;

#[test]
fn a_reload_keeps_the_stream_and_costs_a_query_only_if_the_sql_changes() {
    let postgres = Postgres::start();
    let config = |value: &str, more: &str| {
        let sql = format!("select {value} as value from item where id = :id");
        Config::new(&postgres).item(LIVE).one("/named/{id}", &sql, more)
    };
    let levee = config("value", &format!("{LIVE}\nttl = '100ms'")).migrate().serve();
    let mut events = levee.follow("/named/1");
    assert_eq!(events.value(), "old");
    pass_barrier(&postgres, &levee);
    levee.wait_until_expired("/named/1");
    let before = postgres.query_times("as value").len();
    assert_eq!(levee.reload(&config("value", LIVE)).status, 200);
    pass_barrier(&postgres, &levee);
    assert_eq!(postgres.query_times("as value").len(), before);
    set(&postgres, 1, "new");
    assert_eq!(events.value(), "new");

    levee.reload(&config("upper(value)", LIVE));
    assert_eq!(events.value(), "NEW");
    set(&postgres, 1, "newer");
    assert_eq!(events.value(), "NEWER");
    levee.reload(&config("upper(value)", "watch = true"));
    assert_eq!(events.try_event(), None);

    let mut events = levee.follow("/items/1");
    levee.reload(&Config::new(&postgres).one("/other", "select 1 from item where id = 1", LIVE));
    assert_eq!((events.values_until("no_such_route").len(), events.try_event()), (2, None));
}

#[test]
fn a_stream_follows_a_view_that_is_replaced_broken_and_mended() {
    let postgres = Postgres::start();
    postgres.sql("create view shown as select id, value from item");
    let levee = Config::new(&postgres).one("/shown", "select value from shown where id = 1", LIVE).migrate().serve();
    let mut events = levee.follow("/shown");
    assert_eq!(events.value(), "old");
    postgres.sql("create or replace view shown as select id, upper(value) as value from item");
    assert_eq!(events.value(), "OLD");
    postgres.sql("alter view shown rename value to words");
    assert_eq!(events.value(), "query_failed");
    postgres.sql("alter view shown rename words to value");
    assert_eq!(events.value(), "OLD");
    levee.wait_for_state("shown", "serving");
    set(&postgres, 1, "new");
    assert_eq!(events.value(), "NEW");
}

#[test]
fn a_route_that_loses_its_capture_is_loaded_when_its_entry_expires() {
    let postgres = Postgres::start();
    let levee = serve_items(&postgres, "ttl = '300ms'");
    let mut events = levee.follow("/items/1");
    assert_eq!(events.value(), "old");
    postgres.sql(if streams() {
        "alter publication levee_wal_v1 drop table item"
    } else {
        "alter table item disable trigger user"
    });
    levee.wait_for_state("item", "unwatched");
    for value in ["new", "newer"] {
        set(&postgres, 1, value);
        assert_eq!(events.value(), value);
    }
}

#[test]
fn an_outage_of_postgres_is_an_event_only_for_those_with_no_answer_to_keep() {
    let postgres = Postgres::start();
    let proxy = Proxy::to(postgres.port);
    let config = Config::new(&postgres).set("postgres.breaker.open_for", "'200ms'").item(LIVE).migrate();
    let levee = config.postgres_port(proxy.port).serve();
    let (mut kept, mut unchanged) = (levee.follow("/items/1"), levee.follow("/items/3"));
    assert_eq!([kept.value(), unchanged.value()], ["old"; 2]);
    proxy.cut();
    let mut newcomer = levee.follow("/items/2");
    assert_eq!(newcomer.value(), "database_unavailable");
    let mut strict = levee.follow_with("/items/3", &[("cache-control", "no-cache")]);
    assert_eq!(strict.value(), "database_unavailable");
    set(&postgres, 1, "meanwhile");
    proxy.restore();
    assert_eq!([kept.value(), newcomer.value(), strict.value()], ["meanwhile", "old", "old"]);
}

#[test]
fn a_change_that_cannot_be_loaded_is_a_problem_until_it_can() {
    let postgres = Postgres::start();
    let levee = serve_items(&postgres, "timeout = '1s'");
    let mut events = levee.follow("/items/1");
    assert_eq!(events.value(), "old");
    let gate = postgres.close_gate("new");
    set(&postgres, 1, "new");
    assert_eq!(events.value(), "query_timeout");
    drop(gate);
    assert_eq!(events.value(), "new");
}

#[test]
fn a_query_that_keeps_timing_out_is_tried_ever_less_often() {
    let postgres = Postgres::start();
    let (levee, _gate) = (serve_items(&postgres, "timeout = '200ms'"), postgres.close_gate("old"));
    let _events = levee.follow("/items/1");
    // After a failure that costs the database nothing, the pause is a second at most.
    let first_long_pause = || postgres.query_times("").windows(2).position(|two| two[1] - two[0] > 1.7);
    eventually("a pause is longer", || first_long_pause().is_some());
    assert!(first_long_pause() <= Some(6), "{:?}", postgres.query_times(""));
}

#[test]
fn streams_go_on_while_valkey_is_away_and_after_postgres_restarts() {
    let (mut postgres, mut valkey) = (Postgres::start(), Valkey::start());
    let config =
        Config::new(&postgres).valkey(&valkey).set("postgres.breaker.open_for", "'200ms'").item(LIVE).migrate();
    let instances = [(); 2].map(|()| config.serve());
    fleet::settle(&postgres, &instances);
    let mut streams = instances.each_ref().map(|levee| levee.follow("/items/1"));
    let mut all_get = |value: &str| streams.iter_mut().for_each(|events| assert_eq!(events.value(), value));
    all_get("old");
    valkey.process.kill();
    set(&postgres, 1, "without valkey");
    all_get("without valkey");
    valkey.start_again();
    postgres.process.stop(Signal::INT);
    postgres.start_again();
    set(&postgres, 1, "restarted");
    streams.iter_mut().for_each(|events| _ = events.values_until("restarted"));
}

#[test]
fn at_shutdown_streams_end_cleanly_and_resume_on_another_instance() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("server.drain_timeout", "'1h'").item(LIVE).migrate();
    let (mut first, second) = (config.serve(), config.serve());
    let (mut events, mut batch) = (first.follow("/items/1"), first.follow("/_batch?path=/items/2"));
    let (id, _) = (events.event().id.unwrap(), batch.event());
    first.process.signal(Signal::TERM);
    assert_eq!([events.try_event(), batch.try_event()], [None, None]);
    assert!(first.process.wait().success() && first.process.log().contains(r#""cut_off":0"#));
    let mut resumed = second.follow_with("/items/1", &[("last-event-id", &id)]);
    assert_eq!(resumed.event_or_heartbeat().unwrap().data, None);
    set(&postgres, 1, "new");
    assert_eq!(resumed.value(), "new");
}
