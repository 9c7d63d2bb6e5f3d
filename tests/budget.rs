//! The fleet's budget of queries.

use crate::support::*;

const BUDGET: f64 = 60.0;

fn config(postgres: &Postgres) -> Config {
    Config::new(postgres).set("postgres.queries_per_second", BUDGET).set("postgres.max_wait", "'300ms'").item("").one(
        "/cold/{n}",
        "select :n::int as cold",
        "",
    )
}

fn fleet(config: &Config) -> [Levee; 3] {
    let instances = [(); 3].map(|()| config.serve());
    instances
        .iter()
        .for_each(|levee| eventually("the fleet is counted", || levee.status()["budget"]["instances"] == 3));
    instances
}

/// Floods until Postgres has seen four seconds' worth, and checks its own record of when.
fn assert_flood_stays_within_the_budget(postgres: &Postgres, instances: &[Levee; 3], fault: impl FnOnce()) {
    instances.iter().for_each(|levee| _ = levee.get("/items/1"));
    let cached = Traffic::start(&instances.each_ref(), 1, |_| "/items/1".into());
    let cold =
        Traffic::paced(&instances.each_ref(), 10, std::time::Duration::from_millis(20), |n| format!("/cold/{n}"));
    fault();
    let before = postgres.query_times("cold").len();
    eventually("the flood has lasted", || postgres.query_times("cold").len() > before + 4 * BUDGET as usize);
    let (cached, cold, times) = (cached.stop(), cold.stop(), postgres.query_times("cold"));

    assert_eq!(cached.unexpected(&[200]), Vec::<String>::new());
    assert_eq!(cold.unexpected(&[200]), ["overloaded from db"]);
    for (first, began) in times.iter().enumerate() {
        for (count, ended) in (1..).zip(&times[first..]) {
            assert!(f64::from(count) <= BUDGET * (ended - began + 1.0), "{count} queries in {:.2} s", ended - began);
        }
    }
    let rate = (times.len() - before) as f64 / (times[times.len() - 1] - times[before]);
    assert!(rate >= BUDGET / 2.0, "{rate} a second");
}

#[test]
fn the_budget_holds_when_valkey_is_killed() {
    let (postgres, mut valkey) = (Postgres::start(), Valkey::start());
    let instances = fleet(&config(&postgres).valkey(&valkey).set("valkey.timeout", "'100ms'"));
    assert_flood_stays_within_the_budget(&postgres, &instances, || valkey.process.kill());
}

#[test]
fn the_budget_holds_when_valkey_is_frozen() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let instances = fleet(&config(&postgres).valkey(&valkey).set("valkey.timeout", "'100ms'"));
    assert_flood_stays_within_the_budget(&postgres, &instances, || valkey.process.freeze());
}

#[test]
fn instances_without_valkey_count_each_other_through_postgres() {
    let postgres = Postgres::start();
    assert_flood_stays_within_the_budget(&postgres, &fleet(&config(&postgres)), || ());
}

#[test]
fn instances_count_each_other_through_valkey_and_take_back_a_leavers_share() {
    // With a database each, only Valkey can tell them of each other.
    let (databases, valkey) = ([Postgres::start(), Postgres::start()], Valkey::start());
    let [stayer, mut leaver] = databases.each_ref().map(|postgres| config(postgres).valkey(&valkey).serve());
    assert_eq!(leaver.status()["budget"]["share"], BUDGET / 2.0);
    eventually("the first hears of the second", || stayer.status()["budget"]["share"] == BUDGET / 2.0);
    leaver.process.stop(rustix::process::Signal::TERM);
    eventually("it has the whole budget again", || stayer.status()["budget"]["share"] == BUDGET);
}

#[test]
fn a_flooded_route_does_not_starve_a_quiet_one() {
    let postgres = Postgres::start();
    let levee = config(&postgres).set("postgres.queries_per_second", "20").set("postgres.max_wait", "'60s'").serve();
    let _flood: Vec<Client> = (0..600).map(|n| levee.send(&format!("/cold/{n}"))).collect();
    eventually("the flood is queued", || levee.status()["budget"]["queued"].as_u64() > Some(400));
    assert!((1..=5).all(|id| levee.get(&format!("/items/{id}")).status == 200));
    assert!(levee.status()["budget"]["queued"].as_u64() > Some(100), "they were served before the flood was");
}

#[test]
fn a_query_that_the_budget_refuses_gives_stale_then_fallback_then_503() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .set("postgres.max_connections", "1")
        .set("postgres.max_wait", "'20ms'")
        .item("ttl = '20ms'\nstale_while_revalidate = '0s'")
        .one("/spare", "select 1", r#"fallback = '{"value": "spare"}'"#)
        .one("/stuck", "select gate('stuck')", "")
        .serve();
    levee.get("/items/1");
    levee.wait_until_expired("/items/1");
    let (_gate, _stuck) = (postgres.close_gate("stuck"), levee.send("/stuck"));
    postgres.wait_until_blocked(1);
    assert_eq!(
        ["/items/1", "/spare", "/items/2"].map(|path| levee.get(path).summary()),
        ["old from l1, stale", "spare from fallback", "overloaded from db"]
    );
    assert_eq!(levee.metric("levee_shed_total"), 3.0);
}

#[test]
fn an_idle_instance_leaves_the_database_alone_and_counts_its_fleet_when_it_wakes() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("postgres.queries_per_second", "100").item("");
    let first = config.serve();
    eventually("it has hung up", || {
        postgres.as_superuser("select count(*) from pg_stat_activity where usename = 'reader'") == "0"
    });
    let statements = || postgres.process.log().matches("levee fleet").count();
    let before = statements();
    // A second instance that is in use is the clock: while it counts three times, the first must not.
    let other = Postgres::start();
    let clock = Config::new(&other).set("postgres.queries_per_second", "100").item("").serve();
    eventually("it has counted three times", || {
        clock.get("/items/1");
        other.process.log().matches("levee fleet").count() > 3
    });
    assert_eq!(statements(), before);

    let _second = config.serve();
    first.get("/items/1");
    eventually("it has counted", || first.status()["budget"]["instances"] == 2);
}
