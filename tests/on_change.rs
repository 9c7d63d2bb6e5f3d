//! `on_change = "reload"`.

use crate::support::*;

const RELOAD: &str = "watch = ['item.id = :id']\non_change = 'reload'";

fn wait_until_reloaded(levee: &Levee, path: &str, old_etag: &serde_json::Value) {
    eventually("the new entry is in L1", || {
        let entry = &levee.explain(path)["l1"];
        entry["freshness"] == "fresh" && entry["etag"] != *old_etag
    });
}

#[test]
fn a_write_reloads_what_is_in_use_once_for_the_fleet_and_nothing_else() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item(RELOAD).migrate();
    let instances = [config.serve(), config.serve()];
    assert_eq!(instances.each_ref().map(|levee| levee.get("/items/1").summary()), ["old from db", "old from l2"]);
    let old = instances[0].explain("/items/1")["l1"]["etag"].clone();
    postgres.sql("update item set value = 'new'");
    for levee in &instances {
        wait_until_reloaded(levee, "/items/1", &old);
        assert_eq!(levee.get("/items/1").summary(), "new from l1");
    }
    assert_eq!(postgres.queries(), 2);
}

#[test]
fn a_caller_during_a_reload_waits_for_it_and_gets_nothing_stale() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item(RELOAD).migrate().serve();
    levee.get("/items/1");
    let gate = postgres.close_gate("new");
    postgres.sql("update item set value = 'new'");
    postgres.wait_until_blocked(1);
    let mut caller = levee.send("/items/1");
    eventually("it has joined", || levee.metric("levee_loads_collapsed_total") == 1.0);
    drop(gate);
    assert_eq!((caller.reply().summary(), postgres.queries()), ("new from db".into(), 2));
}

#[test]
fn waiting_callers_go_before_reloads() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("postgres.max_connections", "1").item(RELOAD).migrate();
    let levee = config.serve();
    (1..=5).for_each(|id| _ = levee.get(&format!("/items/{id}")));
    let (first_gate, _second_gate) = (postgres.close_gate("first"), postgres.close_gate("second"));
    postgres.sql("update item set value = 'first' where id = 1");
    postgres.wait_until_blocked(1);
    postgres.sql("update item set value = 'second' where id between 2 and 5");
    eventually("the reloads queue", || levee.status()["budget"]["queued"] == 4);
    let mut caller = levee.send("/items/6");
    eventually("the caller queues", || levee.status()["budget"]["queued"] == 5);
    drop(first_gate);
    assert_eq!(caller.reply().summary(), "old from db");
}

#[test]
fn a_reload_follows_a_join_to_its_new_row() {
    let postgres = Postgres::start();
    postgres.sql("create table link (id int primary key, item int); insert into link values (1, 1)");
    let sql = "select i.value from link l join item i on i.id = l.item where l.id = :id";
    let levee = Config::new(&postgres).one("/link/{id}", sql, "watch = true\non_change = 'reload'").migrate().serve();
    postgres.sql("update item set value = 'other' where id = 2");
    levee.get_strict("/link/1");
    for write in ["update link set item = 2", "update item set value = 'new' where id = 2"] {
        let old = levee.explain("/link/1")["l1"]["etag"].clone();
        postgres.sql(write);
        wait_until_reloaded(&levee, "/link/1", &old);
    }
    assert_eq!((levee.get("/link/1").summary(), postgres.queries()), ("new from l1".into(), 3));
}

#[test]
fn writes_during_a_reload_cost_one_more_query_and_the_last_one_arrives() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).set("log.poll_every", "'1ms'").item(RELOAD).migrate().serve();
    levee.get("/items/1");
    let (gate, mut writer) = (postgres.close_gate("0"), postgres.session());
    writer.run("update item set value = '0' where id = 1");
    postgres.wait_until_blocked(1);
    (1..=1000).for_each(|n| _ = writer.run(&format!("update item set value = '{n}' where id = 1")));
    levee.get_strict("/items/2");
    drop(gate);
    eventually("it is reloaded", || levee.explain("/items/1")["l1"]["freshness"] == "fresh");
    assert_eq!((levee.get("/items/1").summary(), postgres.queries()), ("1000 from l1".into(), 4));
}

#[test]
fn a_caller_does_not_wait_for_a_reload_that_is_queued_on_another_instance() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).set("postgres.max_connections", "1").item(RELOAD).migrate();
    postgres.sql("update item set value = 'slow' where id = 2");
    let (busy, idle, _gate) = (config.serve(), config.serve(), postgres.close_gate("slow"));
    busy.get_strict("/items/1");
    let _slow = busy.send("/items/2");
    postgres.wait_until_blocked(1);
    postgres.sql("update item set value = 'new' where id = 1");
    eventually("the reload queues", || busy.status()["budget"]["queued"] == 1);
    assert_eq!(idle.get_strict("/items/1").summary(), "new from db");
    assert_eq!(busy.status()["budget"]["queued"], 1);
}
