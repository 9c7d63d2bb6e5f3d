//! Postgres killed, frozen, cut off or out of connections.

use crate::support::*;

fn config(postgres: &Postgres) -> Config {
    Config::new(postgres)
        .set("postgres.breaker", "{ failures = 3, open_for = '300ms' }")
        .set("postgres.connect_timeout", "'1s'")
        .set("defaults.timeout", "'1s'")
        .set("defaults.stale_while_revalidate", "'0s'")
        .item("ttl = '50ms'")
        .one("/spare/{id}", "select value from item where id = :id", r#"fallback = '{"value": "spare"}'"#)
}

/// Under load, the outage must give the ladder, and its end must need no restart.
fn assert_ladder<T>(backend: &mut T, levee: &Levee, begin: impl FnOnce(&mut T), end: impl FnOnce(&mut T)) {
    (1..=5).for_each(|id| eventually("it is cached", || levee.get(&format!("/items/{id}")).status == 200));
    let cached = Traffic::start(&[levee], 4, |n| format!("/items/{}", 1 + n % 5));
    begin(backend);
    levee.wait_for_breaker("postgres", true);
    levee.wait_until_expired("/items/1");

    let attempts = levee.metric("levee_db_queries_total{outcome=\"unavailable\",route=\"spare\"}");
    assert_eq!(levee.get("/items/1").summary(), "old from l1, stale");
    let fallback = levee.get("/spare/1");
    assert_eq!(
        (&*fallback.value(), fallback.header("cache-status"), fallback.header("cache-control")),
        ("spare", "levee; detail=fallback", "no-store")
    );
    let refused = levee.get("/items/50");
    assert_eq!((refused.status, &*refused.value(), refused.header("retry-after")), (503, "database_unavailable", "1"));
    assert_eq!(
        levee.metric("levee_db_queries_total{outcome=\"unavailable\",route=\"spare\"}"),
        attempts,
        "an open breaker lets no caller through"
    );
    assert_eq!(
        (levee.admin("GET", "/readyz", "").status, levee.metric("levee_breaker_open{backend=\"postgres\"}")),
        (200, 1.0)
    );

    end(backend);
    eventually("service is back", || levee.get("/items/50").status == 200);
    assert_eq!(cached.stop().unexpected(&[200]), Vec::<String>::new());
}

#[test]
fn postgres_is_killed() {
    let mut postgres = Postgres::start();
    let levee = config(&postgres).serve();
    assert_ladder(&mut postgres, &levee, |postgres| postgres.process.kill(), Postgres::start_again);
}

#[test]
fn postgres_is_frozen() {
    let mut postgres = Postgres::start();
    let levee = config(&postgres).serve();
    assert_ladder(&mut postgres, &levee, |postgres| postgres.process.freeze(), |postgres| postgres.process.thaw());
}

#[test]
fn the_way_to_postgres_drops_traffic_in_silence() {
    let postgres = Postgres::start();
    let mut proxy = Proxy::to(postgres.port);
    let levee = config(&postgres).postgres_port(proxy.port).serve();
    assert_ladder(&mut proxy, &levee, |proxy| proxy.go_silent(), |proxy| proxy.restore());
}

#[test]
fn postgres_is_out_of_connections() {
    let mut postgres = Postgres::start();
    let levee = config(&postgres).serve();
    let exhaust = |postgres: &mut Postgres| {
        postgres.as_superuser("alter role reader connection limit 0");
        // A backend that passed the old limit may not be listed yet.
        let end_all = "select count(pg_terminate_backend(pid)) from pg_stat_activity where usename = 'reader'";
        eventually("no connection is left", || {
            postgres.as_superuser(end_all) == "0" && levee.status()["breakers"]["postgres_open"] == true
        });
    };
    let lift_limit = |postgres: &mut Postgres| _ = postgres.as_superuser("alter role reader connection limit -1");
    assert_ladder(&mut postgres, &levee, exhaust, lift_limit);
}

#[test]
fn a_restart_between_two_requests_fails_neither() {
    let mut postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    levee.get("/items/1");
    postgres.process.kill();
    postgres.start_again();
    assert_eq!(levee.get("/items/2").summary(), "old from db");
}

#[test]
fn a_stale_entry_in_l2_serves_an_instance_that_never_had_it() {
    let (mut postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item("ttl = '50ms'\nstale_while_revalidate = '0s'").one(
        "/brief",
        "select 1",
        "ttl = '50ms'\nstale_while_revalidate = '0s'\nstale_if_error = '0s'",
    );
    let (first, second) = (config.serve(), config.serve());
    ["/items/1", "/brief"].iter().for_each(|path| _ = first.get(path));
    ["/items/1", "/brief"].iter().for_each(|path| first.wait_until_expired(path));
    postgres.process.kill();
    assert_eq!(
        [second.get("/items/1").summary(), first.get("/brief").value()],
        ["old from l2, stale", "database_unavailable"]
    );
}

#[test]
fn a_query_that_times_out_is_ended_inside_postgres() {
    let postgres = Postgres::start();
    postgres.sql(
        "create function stubborn() returns int language plpgsql as 'begin loop begin perform pg_sleep(600); \
         exception when query_canceled then end; end loop; end'",
    );
    let levee = Config::new(&postgres)
        .set("defaults.timeout", "'200ms'")
        .one("/slow", "select pg_sleep(600)", "")
        .one("/stubborn", "select stubborn()", "")
        .serve();
    for path in ["/slow", "/stubborn"] {
        assert_eq!((levee.get(path).status, &*levee.get(path).value()), (504, "query_timeout"));
        eventually("it has stopped", || {
            postgres.as_superuser("select count(*) from pg_stat_activity where wait_event = 'PgSleep'") == "0"
        });
    }
    assert!(postgres.process.log().contains("canceling statement due to statement timeout"));
}

#[test]
fn bad_values_and_one_broken_or_slow_route_leave_the_others_healthy() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .set("postgres.max_connections", "4")
        .set("postgres.breaker.failures", "2")
        .item("")
        .one("/broken/{n}", "select :n::int / 0", "")
        .one("/host/{x}", "select :x::inet", "")
        .one("/late/{n}", "select :n::int, pg_sleep(600)", "timeout = '10ms'")
        .one("/stuck/{n}", "select :n::int, gate('stuck')", "")
        .serve();
    for (path, status) in [("/broken/", 500), ("/host/x", 400), ("/items/x", 400), ("/items/-", 404), ("/late/", 504)] {
        assert!((1..=10).all(|n| levee.get(&format!("{path}{n}")).status == status), "{path}");
    }
    let gate = postgres.close_gate("stuck");
    let mut stuck: Vec<Client> = (0..20).map(|n| levee.send(&format!("/stuck/{n}"))).collect();
    eventually("the slow route has all that it may have", || levee.status()["budget"]["queued"] == 17);
    assert!((1..=20).all(|id| levee.get(&format!("/items/{id}")).summary() == "old from db"));
    assert!(!levee.process.log().contains("breaker opened"));
    drop(gate);
    assert!(stuck.iter_mut().all(|client| client.reply().status == 200));
}

#[test]
fn one_routes_short_timeout_does_not_fail_the_next_route_on_its_connection() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("postgres.max_connections", "1");
    let levee = config.item("").one("/hasty", "select 1", "timeout = '10ms'").serve();
    eventually("the short timeout is set", || levee.get("/hasty").status == 200);
    // `set` asks whether its role is a superuser. After a change it must look that up, and waits here.
    let mut stall = postgres.session_as("postgres");
    stall.run("alter role reader nosuperuser");
    stall.run("begin; lock table pg_authid");
    let mut patient = levee.send("/items/1");
    eventually("the short timeout has struck", || {
        postgres.process.log().contains("STATEMENT:  set statement_timeout = 60000")
    });
    drop(stall);
    assert_eq!(patient.reply().summary(), "old from db");
}
