//! Uncached routes and strict reads beside pgbench, with every process sharing both cores.

use std::process::Command;

use crate::load::{ROUND, Target};
use crate::report::{median, rounds, table, times};
use crate::row;
use crate::support::process::run;
use crate::support::{Config, Levee, Postgres, tool};
use crate::workload::{SQL, WATCHED, database, routes, warm};

/// Transactions per second of a prepared statement, in which `:id` is drawn from 1 to `keys`.
pub fn pgbench(postgres: &Postgres, clients: usize, keys: usize, sql: &str, seconds: u64) -> f64 {
    let script = postgres.folder.path().join("pgbench.sql");
    std::fs::write(&script, format!("\\set id random(1, {keys})\n{sql};\n")).unwrap();
    let output = run(postgres
        .client("pgbench")
        .args(format!("-n -M prepared -j 2 -c {clients} -T {seconds} -f").split(' '))
        .arg(script));
    output.split("tps = ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
}

pub fn beside_pgbench() {
    let postgres = database(1000);
    let [uncached, watched] = ["ttl = '0s'", WATCHED].map(|more| routes(Config::new(&postgres), 1, more).serve());
    warm(watched.port, 1000, 1);
    let wrk = |levee: &Levee, header: Option<&str>| {
        Target { process: &levee.process, port: levee.port, keys: 1000, routes: 1 }
            .round(Command::new(tool("wrk")), ROUND, header)
            .per_second
    };
    let prepared = prepared_by(&uncached, &postgres);
    let direct = |sql: &str| pgbench(&postgres, 16, 1000, sql, ROUND.as_secs());
    let cases: [(&str, &dyn Fn() -> f64); 5] = [
        ("pgbench, the route's SQL", &|| direct(SQL)),
        ("pgbench, the statement that Levee prepares", &|| direct(&prepared)),
        ("Levee, `ttl = \"0s\"`", &|| wrk(&uncached, None)),
        ("Levee, plain hits", &|| wrk(&watched, None)),
        ("Levee, strict reads", &|| wrk(&watched, Some("Cache-Control: no-cache"))),
    ];
    let results: Vec<[f64; 5]> = (0..rounds(15)).map(|_| cases.map(|(_, measure)| measure())).collect();
    let rate = |case: usize| median(results.iter().map(|round| round[case]));
    table(
        "Throughput",
        &["Reader", "Requests/s", "Against the route's SQL", "Against the statement", "Against plain hits"],
    );
    for (index, (name, _)) in cases.iter().enumerate() {
        let [sql, statement, hits] = [0, 1, 3].map(|other| times(rate(index) / rate(other)));
        row!(name, format!("{:.0}", rate(index)), sql, statement, hits);
    }
}

/// What Postgres was last sent for the route, with pgbench's variable for its parameter.
fn prepared_by(levee: &Levee, postgres: &Postgres) -> String {
    assert_eq!(levee.get("/doc0/1").status, 200);
    let sent = "select query from pg_stat_activity where query like 'select pg_catalog.substr%levee_row' limit 1";
    postgres.as_superuser(sent).replace("$1", "(:id)")
}
