//! Reloads, refreshes, checks, warming and scans leave room for callers.

use serde_json::json;

use crate::support::*;

const RELOAD: &str = "watch = ['item.id = :id']\non_change = 'reload'";

/// Until this many queries run or are queued. Returns how many run.
#[track_caller]
fn wait_for_queries(levee: &Levee, count: u64) -> u64 {
    let mut running = 0;
    eventually("the queries run or are queued", || {
        let budget = &levee.status()["budget"];
        running = budget["connections_in_use"].as_u64().unwrap();
        running + budget["queued"].as_u64().unwrap() == count
    });
    running
}

fn read_items(levee: &Levee, count: usize) {
    (1..=count).for_each(|id| assert_eq!(levee.get(&format!("/items/{id}")).status, 200));
}

#[test]
fn slow_reloads_of_sixteen_keys_leave_connections_for_a_caller() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item(RELOAD).migrate().serve();
    read_items(&levee, 16);
    let gate = postgres.close_gate("new");
    postgres.sql("update item set value = 'new' where id <= 16");
    let running = wait_for_queries(&levee, 16);
    assert_eq!((&*levee.get("/items/17").summary(), running), ("old from db", 8));
    drop(gate);
    eventually("all are reloaded", || postgres.queries() == 33);
}

#[test]
fn refreshes_and_verifications_leave_connections_for_a_caller() {
    let postgres = Postgres::start();
    for more in ["stale_while_revalidate = '1h'", "verify = 1"] {
        postgres.sql("update item set value = 'old'");
        let levee = Config::new(&postgres).set("postgres.max_connections", "4").item(more).serve();
        read_items(&levee, 4);
        let _gate = postgres.close_gate("new");
        postgres.sql("update item set value = 'new' where id <= 4");
        if more.starts_with("stale") {
            levee.purge(r#"{"all": true, "soft": true}"#);
        }
        read_items(&levee, 4);
        assert_eq!(wait_for_queries(&levee, 4), 2, "{more}");
        assert_eq!(levee.get("/items/5").summary(), "old from db");
    }
}

#[test]
fn warming_leaves_connections_for_a_caller() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).set("postgres.max_connections", "4").item("").serve();
    postgres.sql("update item set value = 'slow' where id <= 4");
    let (gate, mut admin) = (postgres.close_gate("slow"), Client::connect(levee.admin_port));
    let paths = json!({"paths": ["/items/1", "/items/2", "/items/3", "/items/4"]}).to_string();
    admin.send("POST", "/admin/warm", &[("authorization", &format!("Bearer {TOKEN}"))], &paths);
    assert_eq!(wait_for_queries(&levee, 4), 2);
    assert_eq!(levee.get("/items/5").summary(), "old from db");
    drop(gate);
    assert_eq!(admin.reply().json()["warmed"], 4);
}

#[test]
fn a_refresh_that_gives_up_fails_no_caller_and_is_not_counted_as_shed() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let proxy = Proxy::to(valkey.port);
    let levee = Config::new(&postgres)
        .valkey_port(proxy.port)
        .set("log.store", "'postgres'")
        .set("postgres.max_connections", "1")
        .set("postgres.max_wait", "'20ms'")
        .item("watch = true\nstale_while_revalidate = '1h'")
        .one("/stuck", "select gate('stuck')", "ttl = '0s'")
        .migrate()
        .serve();
    levee.get_strict("/items/1");
    levee.purge(r#"{"all": true, "soft": true}"#);
    let (gate, mut stuck) = (postgres.close_gate("stuck"), levee.send("/stuck"));
    postgres.wait_until_blocked(1);

    // The refresh gives up, and can still be joined while it frees the fleet lock.
    let finish = redis::Script::new(include_str!("../src/valkey/scripts/finish.lua"));
    proxy.hold_answers_to(finish.get_hash().to_owned().leak());
    assert_eq!(levee.get("/items/1").source(), "l1");
    eventually("it frees the lock", || proxy.is_holding("\r\n"));
    drop(gate);
    assert_eq!(stuck.reply().status, 200);
    let mut caller = levee.client();
    caller.send("GET", "/items/1", &[("cache-control", "no-cache")], "");
    eventually("the caller has joined", || levee.metric("levee_loads_collapsed_total") == 1.0);
    proxy.restore();
    assert_eq!(caller.reply().summary(), "old from db");
    assert_eq!([levee.metric("levee_shed_total"), levee.metric("levee_postponed_total")], [0.0, 1.0]);
}

#[test]
fn a_caller_does_not_wait_for_a_refresh_that_is_queued_on_another_instance() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).set("postgres.max_connections", "1");
    let config = config.item("watch = true\nstale_while_revalidate = '1h'").migrate();
    postgres.sql("update item set value = 'slow' where id = 2");
    let (busy, idle, _gate) = (config.serve(), config.serve(), postgres.close_gate("slow"));
    busy.get_strict("/items/1");
    let _slow = busy.send("/items/2");
    postgres.wait_until_blocked(1);
    busy.purge(r#"{"path": "/items/1", "soft": true}"#);
    assert_eq!(busy.get("/items/1").source(), "l1");
    wait_for_queries(&busy, 2);
    assert_eq!(idle.get_strict("/items/1").summary(), "old from db");
    assert_eq!(busy.status()["budget"]["queued"], 1);
}

#[test]
fn a_held_scan_takes_no_connection_from_callers() {
    let postgres = Postgres::start();
    let proxy = Proxy::to(postgres.port);
    let config = Config::new(&postgres).item("watch = true\nbloom.key = 'item.id = :id'").migrate();
    proxy.hold_answers_to("20000 from keys");
    let levee = config.postgres_port(proxy.port).set("postgres.max_connections", "1").serve();
    eventually("the scan is under way", || proxy.is_holding("100"));
    assert_eq!(levee.status()["budget"]["connections_in_use"], 0);
    assert_eq!(levee.get("/items/1").summary(), "old from db");
    assert_eq!(levee.status()["routes"][0]["bloom"]["ready"], false);
}
