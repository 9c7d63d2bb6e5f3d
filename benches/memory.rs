//! Resident memory while far more keys are asked for than L1 holds.

use std::process::Command;
use std::time::Duration;

use crate::load::Target;
use crate::report::table;
use crate::row;
use crate::support::{Config, Levee, tool};
use crate::workload::{WATCHED, database, routes};

const L1_MIB: usize = 64;

pub fn resident_mib(levee: &Levee) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", levee.process.id())).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok())
        .unwrap()
        / 1024.0
}

pub fn under_churn() {
    // The bodies alone are worth ten times L1.
    let keys = (L1_MIB << 20) * 10 / 500;
    let postgres = database(keys);
    let levee = routes(Config::new(&postgres).set("l1.size", format!("'{L1_MIB}MiB'")), 1, WATCHED).serve();
    let minutes: u32 = std::env::var("LEVEE_BENCH_MINUTES")
        .map_or(10, |minutes| minutes.parse().expect("LEVEE_BENCH_MINUTES is a number"));
    table(
        &format!("Memory with `l1.size = \"{L1_MIB}MiB\"`; the limit is {:.0} MiB", L1_MIB as f64 * 1.3 + 64.0),
        &["Minute", "Resident, MiB", "Entries", "Queries so far"],
    );
    for minute in 1..=minutes {
        Target { process: &levee.process, port: levee.port, keys, routes: 1 }.round(
            Command::new(tool("wrk")),
            Duration::from_secs(60),
            None,
        );
        row!(
            minute,
            format!("{:.1}", resident_mib(&levee)),
            levee.metric("levee_l1_entries"),
            levee.metric("levee_db_queries_total")
        );
    }
}
