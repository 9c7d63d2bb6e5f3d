//! Resident memory while far more keys are asked for than L1 holds, and while request bodies wait.

use std::process::Command;
use std::time::Duration;

use crate::load::Target;
use crate::report::table;
use crate::row;
use crate::support::bodies::{Http2, unfinished, unfinished_request};
use crate::support::{Config, Levee, Postgres, Reply, tool};
use crate::workload::{WATCHED, database, routes};

const L1_MIB: usize = 64;
const BODIES: usize = 250;

pub fn resident_mib(levee: &Levee) -> f64 {
    status_mib(levee, "VmRSS:")
}

fn status_mib(levee: &Levee, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", levee.process.id())).unwrap();
    status.lines().find_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB")?.parse::<f64>().ok()).unwrap()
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

pub fn of_unfinished_bodies() {
    let postgres = Postgres::start();
    table(
        &format!("Memory with {BODIES} unfinished bodies of 1 MB, sent without a token"),
        &["Over", "Resident before, MiB", "Peak, MiB", "Refused", "Timed out"],
    );
    for (name, send) in [("One HTTP/2 connection", over_http2 as fn(&Levee) -> _), ("HTTP/1.1", over_http1)] {
        let levee = Config::new(&postgres).item("").serve();
        let (before, replies) = (resident_mib(&levee), send(&levee));
        let count = |status: u16| replies.iter().filter(|reply| reply.status == status).count();
        row!(name, format!("{before:.0}"), format!("{:.0}", status_mib(&levee, "VmHWM:")), count(503), count(408));
    }
}

fn over_http2(levee: &Levee) -> Vec<Reply> {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let connection = Http2::connect(levee.port).await;
        futures_util::future::join_all((0..BODIES).map(|_| connection.clone().post(unfinished()))).await
    })
}

fn over_http1(levee: &Levee) -> Vec<Reply> {
    let (mut clients, request) = (Vec::from_iter((0..BODIES).map(|_| levee.client())), unfinished_request());
    clients.iter_mut().for_each(|client| client.write(&request));
    clients.iter_mut().map(|client| client.reply()).collect()
}
