//! The Bloom guard.

use crate::support::*;

const GUARDED: &str = "watch = ['item.id = :id']\nbloom = { key = 'item.id = :id' }";

fn filter(levee: &Levee) -> serde_json::Value {
    levee.status()["routes"][0]["bloom"].clone()
}

/// Without background polls, so that only the guard's own care can bring a new row in time.
fn guarded(config: Config) -> Levee {
    let levee = config.set("log.poll_every", "'1h'").migrate().serve();
    levee.wait_for_filter();
    levee
}

#[test]
fn absent_keys_cause_almost_no_queries_and_take_no_room() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql("insert into item select n, 'old' from generate_series(101, 20000) n");
    let levee = guarded(Config::new(&postgres).valkey(&valkey).item(GUARDED));
    let mut clients: Vec<Client> = (0..50).map(|_| levee.client()).collect();
    for batch in 0..200 {
        clients.iter_mut().enumerate().for_each(|(index, client)| {
            client.send("GET", &format!("/items/{}", 100_000 + batch * 50 + index), &[], "")
        });
        assert!(clients.iter_mut().all(|client| client.reply().status == 404));
    }
    let queries = postgres.queries();
    assert!(queries <= 20, "{queries} of 10,000");
    assert_eq!((levee.status()["l1"]["entries"].as_u64(), valkey.entries().len()), (Some(queries as u64), queries));
    assert_eq!(levee.metric("levee_bloom_false_positives_total"), queries as f64);
    assert_eq!(levee.get("/items/-1").header("cache-status"), "levee; hit; detail=bloom");
    assert!((1..=20_000).step_by(97).all(|id| levee.get(&format!("/items/{id}")).status == 200));
}

#[test]
fn insert_then_get_never_gives_404() {
    let postgres = Postgres::start();
    let levee = guarded(Config::new(&postgres).item(GUARDED));
    let mut writer = postgres.session();
    for id in 101..150 {
        let path = format!("/items/{id}");
        assert_eq!(levee.get(&path).status, 404);
        writer.run(&format!("insert into item values ({id}, 'new')"));
        assert_eq!(levee.get(&path).value(), "new");
    }
}

#[test]
fn a_cached_404_does_not_hide_a_new_row() {
    let postgres = Postgres::start();
    let levee = guarded(Config::new(&postgres).item(GUARDED));
    // The filter still holds a deleted key, so its 404 is cached like any other.
    postgres.sql("delete from item where id = 1");
    assert_eq!(
        [levee.get_strict("/items/1").summary(), levee.get("/items/1").summary()],
        ["not_found from db", "not_found from l1"]
    );
    postgres.sql("insert into item values (1, 'back')");
    assert_eq!(levee.get("/items/1").value(), "back");
}

#[test]
fn a_row_inserted_during_a_rebuild_is_in_the_new_filter() {
    let postgres = Postgres::start();
    let proxy = Proxy::to(postgres.port);
    let levee = guarded(Config::new(&postgres).postgres_port(proxy.port).item(GUARDED));
    let builds = filter(&levee)["builds"].clone();

    // The scan has taken its snapshot and sent its rows, which have not arrived.
    proxy.hold_answers_to("20000 from keys");
    assert_eq!(levee.admin("POST", "/admin/routes/item/bloom/rebuild", "").status, 200);
    eventually("the scan is under way", || proxy.is_holding("100"));
    postgres.sql("insert into item values (101, 'new')");
    assert_eq!(levee.get("/items/101").value(), "new");
    proxy.restore();
    eventually("the filter is swapped", || filter(&levee)["builds"] != builds);
    assert_eq!(levee.explain("/items/101")["denied_by_bloom"], false);
    assert_eq!(levee.get("/items/-1").source(), "bloom");
}

#[test]
fn after_a_bulk_load_everything_passes_until_the_filter_is_rebuilt() {
    let postgres = Postgres::start();
    let levee = guarded(Config::new(&postgres).item(GUARDED));
    postgres.sql("insert into item select n, 'bulk' from generate_series(101, 5000) n");
    assert!((4900..=5000).all(|id| levee.get(&format!("/items/{id}")).value() == "bulk"));
    eventually("it is rebuilt", || filter(&levee)["keys"].as_u64() > Some(4900));
    assert_eq!([levee.get("/items/4000").source(), levee.get("/items/-1").source()], ["db", "bloom"]);
}

#[test]
fn a_filter_is_rebuilt_when_overfull_on_schedule_and_on_request() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(GUARDED).migrate();
    let instances = [config.serve(), config.serve()];
    instances.iter().for_each(Levee::wait_for_filter);
    let small = filter(&instances[0])["bytes"].as_u64();
    (1..=3).for_each(|n| {
        _ = postgres.sql(&format!("insert into item select {n}000 + n, 'x' from generate_series(1, 900) n"))
    });
    for levee in &instances {
        eventually("it has grown", || {
            filter(levee)["bytes"].as_u64() > small && filter(levee)["fill"].as_f64() < Some(1.0)
        });
    }

    let scheduled =
        Config::new(&postgres).item("watch = true\nbloom = { key = 'item.id = :id', rebuild_every = '1s' }").serve();
    postgres.sql("delete from item where id = 1");
    eventually("the deleted key is forgotten", || scheduled.explain("/items/1")["denied_by_bloom"] == true);
    instances[0].admin("POST", "/admin/routes/item/bloom/rebuild", "");
    instances.iter().for_each(|levee| {
        eventually("every instance rebuilds", || levee.explain("/items/1")["denied_by_bloom"] == true)
    });
}

#[test]
fn a_scan_gives_way_to_a_change_of_its_table() {
    let postgres = Postgres::start();
    postgres.sql("insert into item select n, 'old' from generate_series(101, 100000) n");
    let (proxy, config) = (Proxy::to(postgres.port), Config::new(&postgres).item(GUARDED).migrate());
    proxy.hold_answers_to("20000 from keys");
    let mut levee = config.postgres_port(proxy.port).serve();
    eventually("the scan is under way", || proxy.is_holding("100"));
    std::thread::scope(|scope| {
        let change = scope.spawn(|| postgres.sql("alter table item add note text"));
        postgres.wait_until_blocked(1);
        proxy.restore();
        change.join().unwrap();
    });
    assert_eq!(postgres.process.log().matches("20000 from keys").count(), 1, "it read one batch of five");
    levee.process.wait_for_log("gave way");
    levee.wait_for_filter();
}

#[test]
fn start_up_does_not_wait_for_the_filter() {
    let postgres = Postgres::start();
    let proxy = Proxy::to(postgres.port);
    proxy.hold_answers_to("select left(");
    let levee = Config::new(&postgres).postgres_port(proxy.port).item(GUARDED).migrate().serve();
    assert_eq!((&*levee.get("/items/-1").summary(), &filter(&levee)["ready"]), ("not_found from db", &false.into()));
}

#[test]
fn without_watch_a_purge_that_names_a_new_row_lets_it_through() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item("bloom = { key = 'item.id = :id' }\ntags = ['item:{id}']").migrate();
    assert!(config.run(&["check"]).stderr.contains("`bloom` without `watch`"));
    let levee = config.serve();
    levee.wait_for_filter();
    for (id, purge) in
        [(101, r#"{"path": "/items/101"}"#), (102, r#"{"tags": ["item:102"]}"#), (103, r#"{"route": "item"}"#)]
    {
        postgres.sql(&format!("insert into item values ({id}, 'new')"));
        assert_eq!(levee.get(&format!("/items/{id}")).source(), "bloom");
        levee.purge(purge);
        assert_eq!(levee.get(&format!("/items/{id}")).value(), "new");
    }
}

#[test]
fn row_security_switches_the_guard_off() {
    let postgres = Postgres::start();
    postgres.sql("alter table item enable row level security; create view open_item as select * from item");
    let mut levee = Config::new(&postgres)
        .one("/open/{id}", "select value from open_item where id = :id", GUARDED)
        .migrate()
        .serve();
    levee.process.wait_for_log("the Bloom filter could not be built");
    assert_eq!(levee.get("/open/1").value(), "old");
}
