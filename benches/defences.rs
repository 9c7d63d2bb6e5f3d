//! The three classic failures, with each defence off and on.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::report::{ms, table};
use crate::row;
use crate::support::traffic::Outcome;
use crate::support::{Config, Levee, Postgres, Traffic, Valkey, eventually};
use crate::workload::{SQL, WATCHED, database, warm};

type PathOf = fn(usize) -> String;

const GUARD: &str = "bloom = { key = 'doc.id = :id' }";
const COLUMNS: [&str; 7] = ["Defence", "Requests", "Queries", "Most queries in 1 s", "p50, ms", "p99, ms", "503s"];

fn counting_database(rows: usize) -> Postgres {
    let postgres = database(rows);
    postgres
        .as_superuser("create extension pg_stat_statements; alter role reader set pg_stat_statements.track = 'top'");
    postgres
}

/// Runs the traffic until `is_over`, and prints what it and Postgres saw.
fn measure(
    name: &str,
    postgres: &Postgres,
    traffic: impl FnOnce() -> Traffic,
    is_over: impl Fn(&Traffic, Duration) -> bool,
) {
    let mut session = postgres.session_as("postgres");
    session.run("select pg_stat_statements_reset()");
    let mut queries = || {
        session
            .run("select coalesce(sum(calls), 0) from pg_stat_statements where query like 'select pg_catalog.substr%'")
            .parse::<u64>()
            .unwrap()
    };
    let (traffic, began, mut counts) = (traffic(), Instant::now(), BTreeMap::from([(Duration::ZERO, 0)]));
    while !is_over(&traffic, began.elapsed()) {
        std::thread::sleep(Duration::from_millis(50));
        counts.insert(began.elapsed(), queries());
    }
    let Outcome(seen) = traffic.stop();
    let within_a_second =
        |(at, count): (&Duration, &u64)| counts.range(..=*at + Duration::from_secs(1)).last().unwrap().1 - count;
    let took: Vec<Duration> = seen.iter().map(|seen| seen.took).collect();
    assert!(seen.iter().all(|seen| [200, 404, 503].contains(&seen.status)));
    row!(
        name,
        seen.len(),
        queries(),
        counts.iter().map(within_a_second).max().unwrap(),
        ms(&took, 0.5),
        ms(&took, 0.99),
        seen.iter().filter(|seen| seen.status == 503).count()
    );
}

pub fn penetration() {
    let postgres = counting_database(100_000);
    let cases = [("None", "not_found_ttl = '0s'"), ("Cached 404s", ""), ("Bloom guard", GUARD)];
    let attacks: [(&str, PathOf); 2] = [
        ("1,000 absent keys, again and again", |n| format!("/doc0/-{}", n % 1000)),
        ("a new absent key each time", |n| format!("/doc0/-{n}")),
    ];
    for (attack, path) in attacks {
        table(&format!("Penetration: {attack}"), &COLUMNS);
        for (name, more) in cases {
            let levee = Config::new(&postgres).one("/doc0/{id}", SQL, &format!("{WATCHED}\n{more}")).migrate().serve();
            if more == GUARD {
                levee.wait_for_filter();
            }
            measure(
                name,
                &postgres,
                || Traffic::paced(&[&levee], 16, Duration::ZERO, path),
                |traffic, time| traffic.sent() >= 100_000 || time.as_secs() > 100,
            );
        }
    }
}

pub fn hot_key() {
    let postgres = counting_database(1);
    table("A hot key with a 2 s ttl behind a 200 ms query, 5,000 requests a second for 20 s", &COLUMNS);
    for (name, more) in [
        ("None: uncached", "ttl = '0s'"),
        ("Waiting for one load", "ttl = '2s'\nstale_while_revalidate = '0s'"),
        ("Logical expiration", "ttl = '2s'"),
        ("XFetch alone", "ttl = '2s'\nstale_while_revalidate = '0s'\nearly_refresh = 1.0"),
    ] {
        let levee = Config::new(&postgres).one("/hot", "select body from doc, pg_sleep(0.2)", more).serve();
        levee.get("/hot");
        measure(
            name,
            &postgres,
            || Traffic::paced(&[&levee], 100, Duration::from_millis(20), |_| "/hot".into()),
            |_, time| time.as_secs() >= 20,
        );
    }
}

pub fn avalanche() {
    let postgres = counting_database(10_000);
    let callers =
        |levee: &Levee| Traffic::paced(&[levee], 32, Duration::from_millis(1), |n| format!("/doc0/{}", 1 + n % 10_000));
    table("10,000 keys loaded together with a 20 s ttl, then read for 25 s", &COLUMNS);
    for (name, jitter) in [("No jitter", "0"), ("`jitter = 0.2`", "0.2")] {
        let levee = Config::new(&postgres)
            .one("/doc0/{id}", SQL, &format!("ttl = '20s'\njitter = {jitter}\nstale_while_revalidate = '0s'"))
            .serve();
        warm(levee.port, 10_000, 1);
        measure(name, &postgres, || callers(&levee), |_, time| time.as_secs() >= 25);
    }
    table("Valkey killed with 10,000 keys in it and L1 off, read for 10 s", &COLUMNS);
    for (name, budget) in [("No budget", 0), ("`queries_per_second = 1000`", 1000)] {
        let mut valkey = Valkey::start();
        let config = Config::new(&postgres).valkey(&valkey).set("l1.size", "0").unset("postgres.max_wait").one(
            "/doc0/{id}",
            SQL,
            "",
        );
        warm(config.serve().port, 10_000, 1);
        let levee = config.unset("valkey.timeout").set("postgres.queries_per_second", budget).serve();
        valkey.process.kill();
        measure(name, &postgres, || callers(&levee), |_, time| time.as_secs() >= 10);
    }
}

pub fn bloom_size() {
    let postgres = Postgres::start_for_load("");
    postgres.sql(
        "create table doc as select n as id, '' as body from generate_series(1, 10000000) n; alter table doc add \
         primary key (id)",
    );
    let levee = Config::new(&postgres).one("/doc0/{id}", SQL, &format!("{WATCHED}\n{GUARD}")).migrate().serve();
    let (began, before) = (Instant::now(), crate::memory::resident_mib(&levee));
    eventually("the filter is built", || levee.status()["routes"][0]["bloom"]["ready"] == true);
    let (took, grown) = (began.elapsed(), crate::memory::resident_mib(&levee) - before);
    let traffic = Traffic::paced(&[&levee], 16, Duration::ZERO, |n| format!("/doc0/-{n}"));
    traffic.wait_for_more(100_000);
    let requests = traffic.stop().0.len();
    table(
        "A filter for 10,000,000 keys at 0.1%",
        &["Size, MB", "Growth of resident memory, MB", "Build, s", "Distinct absent keys", "Route queries"],
    );
    row!(
        format!("{:.1}", levee.metric("levee_bloom_size_bytes") / 1e6),
        format!("{:.1}", grown * 1.048_576),
        format!("{:.1}", took.as_secs_f64()),
        requests,
        levee.metric("levee_db_queries_total")
    );
}
