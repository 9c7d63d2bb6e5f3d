//! One load per key, and what happens around expiry.

use crate::support::*;

#[test]
fn a_thousand_callers_on_a_cold_key_cause_one_query() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let levee = Config::new(&postgres).valkey(&valkey).item("").serve();
    let gate = postgres.close_gate("old");
    let mut callers: Vec<Client> = (0..1000).map(|_| levee.send("/items/1")).collect();
    eventually("all have joined", || levee.metric("levee_loads_collapsed_total") == 999.0);
    drop(gate);

    let replies: Vec<Reply> = callers.iter_mut().map(Client::reply).collect();
    assert!(replies.iter().all(|reply| reply.summary() == "old from db"));
    let count = |status: &str| replies.iter().filter(|reply| reply.header("cache-status") == status).count();
    assert_eq!(count("levee; fwd=uri-miss; stored; detail=db"), 1);
    assert_eq!(count("levee; fwd=uri-miss; collapsed; detail=db"), 999);
    assert_eq!(postgres.queries(), 1);
}

#[test]
fn callers_of_a_failing_query_get_its_error_together() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).one("/broken", "select 1 / (case when gate('g') then 0 end)", "").serve();
    let gate = postgres.close_gate("g");
    let mut callers: Vec<Client> = (0..200).map(|_| levee.send("/broken")).collect();
    eventually("all have joined", || levee.metric("levee_loads_collapsed_total") == 199.0);
    drop(gate);

    for reply in callers.iter_mut().map(Client::reply) {
        assert_eq!((reply.status, &*reply.value()), (500, "query_failed"));
        assert!(!reply.text().contains("division"), "the database's message must stay in the log");
    }
    assert_eq!(postgres.queries(), 1);
    assert!(levee.process.log().contains("division by zero"));
}

#[test]
fn a_load_outlives_the_caller_who_started_it() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    let gate = postgres.close_gate("old");
    let first = levee.send("/items/1");
    postgres.wait_until_blocked(1);
    drop(first);
    eventually("the caller is gone", || levee.metric("levee_client_connections") == 0.0);
    drop(gate);
    eventually("the entry is stored", || levee.explain("/items/1")["l1"].is_object());
    assert_eq!((&*levee.get("/items/1").summary(), postgres.queries()), ("old from l1", 1));
}

#[test]
fn no_caller_waits_at_expiry() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("ttl = '200ms'").serve();
    let mut client = levee.client();
    client.get("/items/1");
    postgres.sql("update item set value = 'new'");
    let gate = postgres.close_gate("new");

    // The refresh is stuck in Postgres, so a caller who waited for it would never return.
    eventually("the entry expires", || client.get("/items/1").is_stale());
    postgres.wait_until_blocked(1);
    assert!((0..200).all(|_| client.get("/items/1").summary() == "old from l1, stale"));
    assert_eq!(postgres.queries(), 2);
    drop(gate);
    eventually("the refresh ends", || client.get("/items/1").value() == "new");
    assert_eq!(levee.metric(r#"levee_requests_total{route="item",source="db""#), 1.0);
}

#[test]
fn a_slow_load_is_refreshed_before_it_expires() {
    let postgres = Postgres::start();
    let slow = |name: &str| format!("select 1 as {name} from pg_sleep(0.1)");
    let config = Config::new(&postgres).set("defaults.ttl", "'200s'");
    let levee = config.one("/early", &slow("early"), "early_refresh = 1000").one("/late", &slow("late"), "").serve();
    eventually("a hit refreshes", || {
        assert!(!levee.get("/early").is_stale() && !levee.get("/late").is_stale());
        postgres.query_times("early").len() > 1
    });
    assert_eq!(postgres.query_times("late").len(), 1);
}

#[test]
fn without_a_stale_window_callers_wait_for_the_new_row() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("ttl = '50ms'\nstale_while_revalidate = '0s'").serve();
    levee.get("/items/1");
    postgres.sql("update item set value = 'new'");
    levee.wait_until_expired("/items/1");
    assert_eq!(levee.get("/items/1").summary(), "new from db");
}

#[test]
fn ten_thousand_keys_loaded_together_expire_spread_over_the_jitter_window() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).one("/echo/{n}", "select :n::int", "ttl = '10000s'\njitter = 0.2").serve();
    let mut client = levee.client();
    (0..10_000).for_each(|n| _ = client.get(&format!("/echo/{n}")));

    let mut tenths = [0; 10];
    for n in 0..10_000 {
        let reply = client.get(&format!("/echo/{n}"));
        // Both are rounded down.
        let life = reply.ttl().unwrap() + reply.header("age").parse::<i64>().unwrap() + 1;
        assert!((8000..=10_000).contains(&life), "{life}");
        tenths[((life - 8000) / 200).min(9) as usize] += 1;
    }
    // Each is 1,000 with a standard deviation of 30.
    assert!(tenths.iter().all(|count| (800..1200).contains(count)), "{tenths:?}");
}

#[test]
fn a_missing_row_is_cached_but_never_served_stale() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .item("")
        .one("/brief/{id}", "select value from item where id = :id", "not_found_ttl = '50ms'")
        .serve();
    assert_eq!(levee.get("/items/101").summary(), "not_found from db");
    assert_eq!(levee.get("/items/101").summary(), "not_found from l1");

    assert_eq!(levee.get("/brief/101").status, 404);
    postgres.sql("insert into item values (101, 'new')");
    levee.wait_until_expired("/brief/101");
    assert_eq!(levee.get("/brief/101").summary(), "new from db");
}

#[test]
fn a_deleted_row_is_not_served_again_when_404s_are_not_cached() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let levee = Config::new(&postgres).valkey(&valkey).item("ttl = '50ms'\nnot_found_ttl = '0s'").serve();
    levee.get("/items/1");
    postgres.sql("delete from item");
    eventually("a refresh finds it gone", || levee.get("/items/1").status == 404);
    assert_eq!(levee.get("/items/1").summary(), "not_found from db");
}

#[test]
fn an_uncached_route_shares_no_query() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("ttl = '0s'").serve();
    let gate = postgres.close_gate("old");
    let mut early = levee.send("/items/1");
    postgres.wait_until_blocked(1);
    postgres.sql("update item set value = 'new'");
    assert_eq!(levee.get("/items/1").header("cache-status"), "levee; fwd=uri-miss; detail=db");
    assert_eq!(levee.get("/items/1").summary(), "new from db");
    drop(gate);
    assert_eq!((&*early.reply().value(), postgres.queries()), ("old", 3));
}

#[test]
fn l1_stays_within_its_size() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .set("l1.size", "'200KiB'")
        .one("/echo/{n}", "select :n::int, repeat('x', 900)", "")
        .serve();
    let mut client = levee.client();
    (0..1000).for_each(|n| _ = client.get(&format!("/echo/{n}")));
    let l1 = &levee.status()["l1"];
    assert!((50..200).contains(&l1["entries"].as_u64().unwrap()) && l1["bytes"].as_u64().unwrap() <= 200 << 10, "{l1}");
    assert!(levee.metric("levee_l1_evictions_total") > 800.0);
}

#[test]
fn route_sql_cannot_write_even_as_the_owner() {
    let postgres = Postgres::start();
    postgres.sql("create function wipe() returns int language sql as 'delete from item returning 1'");
    let levee = Config::new(&postgres)
        .set("postgres.url", format!("'{}'", postgres.url_as("keeper")))
        .one("/wipe", "select wipe()", "")
        .serve();
    assert_eq!(levee.get("/wipe").value(), "query_failed");
    assert_eq!(postgres.sql("select count(*) from item"), "100");
}

#[test]
fn alter_table_under_load_needs_no_restart() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).one("/all/{id}", "select * from item where id = :id", "ttl = '0s'").serve();
    let traffic = Traffic::start(&[&levee], 2, |_| "/all/1".into());
    postgres.sql("alter table item add extra int default 7");
    assert_eq!(levee.get("/all/1").text(), r#"{"id":1,"value":"old","extra":7}"#);

    postgres.sql("alter table item alter id type bigint; insert into item values (5000000000, 'wide')");
    eventually("the wider parameter is accepted", || levee.get("/all/5000000000").value() == "wide");
    assert_eq!(traffic.stop().unexpected(&[200]), Vec::<String>::new());

    postgres.sql("alter table item alter id type text");
    eventually("the route is compiled for text", || levee.get("/all/1").json()["id"] == "1");
}
