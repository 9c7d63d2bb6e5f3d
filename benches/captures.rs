//! The WAL as the log, beside the triggers.

use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::changes::{keyed_table, times_to_fresh, version};
use crate::load::{ROUND, Target};
use crate::precision::writes;
use crate::report::{median, ms, rounds, table, times};
use crate::row;
use crate::support::{Config, Levee, Postgres, Valkey, strict_check, tool};
use crate::throughput::pgbench;
use crate::workload::{SQL, fill, warm};

const BY_ROW: &str = "watch = ['item.id = :id']";
pub const KINDS: [(&str, bool); 2] = [("Triggers", false), ("The WAL", true)];

/// Only the WAL's server has `wal_level = logical`.
pub fn server(streams: bool, settings: &str) -> (Postgres, Config) {
    let postgres = Postgres::start_for_load_with(&format!("fsync = on\n{settings}"), streams);
    let config = Config::new(&postgres).set("log.store", if streams { "'wal'" } else { "'postgres'" });
    (postgres, config)
}

pub fn cost_to_writers() {
    let [triggers, wal] = KINDS.map(|(_, streams)| {
        let (postgres, config) = server(streams, "");
        let config =
            keyed_table(&postgres, keyed_table(&postgres, config, "plain", &[]), "four", &["id", "a", "b", "c"]);
        postgres.as_superuser("vacuum analyze");
        (config.migrate(), postgres)
    });
    let cases = [
        ("No Levee", &triggers, "plain", 0),
        ("Triggers, two instances", &triggers, "four", 2),
        ("The WAL, one instance", &wal, "four", 1),
        ("The WAL, two instances", &wal, "four", 2),
    ];
    let rate = |(_, (config, postgres), name, instances): (&str, &(Config, Postgres), &str, usize)| {
        let instances = Vec::from_iter((0..instances).map(|_| config.serve()));
        let rate = pgbench(postgres, 32, 1_000_000, &format!("update {name} set n = n + 1 where id = :id"), 4);
        // A stream that had broken or fallen behind would have spared the writers.
        for levee in &instances {
            assert!(
                levee.metric_if_any("levee_wal_streams_total") <= Some(1.0)
                    && levee.metric("levee_log_lag_seconds") < 0.2
            );
        }
        rate
    };
    let results: Vec<[f64; 4]> = (0..rounds(9)).map(|_| cases.map(rate)).collect();
    let rate = |index: usize| median(results.iter().map(|round| round[index]));
    table(&format!("32 writers, four key columns, {}", version(&wal.1)), &["Capture", "Updates/s", "Kept"]);
    for (index, (name, ..)) in cases.iter().enumerate() {
        row!(name, format!("{:.0}", rate(index)), times(rate(index) / rate(0)));
    }
}

pub fn reads_after_writes() {
    table(
        "After each of 1,000 commits, in ms",
        &["Capture", "synchronous_commit", "Fresh on two instances, p50", "p99", "A strict read, p50", "p99"],
    );
    for (name, streams) in KINDS {
        let ((postgres, config), valkey) = (server(streams, ""), Valkey::start());
        let config = config.valkey(&valkey).item(BY_ROW).migrate();
        let (instances, mut writer) = ([config.serve(), config.serve()], postgres.session());
        let mut clients = instances.each_ref().map(Levee::client);
        for setting in ["on", "off"] {
            writer.run(&format!("set synchronous_commit = {setting}"));
            let fresh = times_to_fresh(&mut writer, &mut clients, setting);
            let strict_read = |round: u32| {
                std::thread::sleep(Duration::from_micros(fastrand::u64(..10_000)));
                writer.run(&format!("update item set value = '{round}' where id = 1"));
                let began = Instant::now();
                assert_eq!(
                    clients[0].get_with("/items/1", &[("cache-control", "no-cache")]).value(),
                    round.to_string()
                );
                began.elapsed()
            };
            let strict: Vec<Duration> = (0..1000).map(strict_read).collect();
            row!(name, setting, ms(&fresh, 0.5), ms(&fresh, 0.99), ms(&strict, 0.5), ms(&strict, 0.99));
        }
    }
    strict_reads_beside_writes();
}

/// Every write changes one of the 1,000 rows that are read.
fn strict_reads_beside_writes() {
    let [triggers, wal] = KINDS.map(|(_, streams)| {
        let (postgres, config) = server(streams, "");
        fill(&postgres, 1000);
        (config.one("/doc0/{id}", SQL, "watch = true").migrate().serve(), postgres)
    });
    let beside_writes = |postgres: &Postgres, measure: &dyn Fn() -> f64| {
        let _writes = writes(postgres, 300, 1..=1000, "update doc set body = reverse(body) where id = :id");
        measure()
    };
    let wrk = |(levee, postgres): &(Levee, Postgres), header: Option<&str>| {
        warm(levee.port, 1000, 1);
        let target = Target { process: &levee.process, port: levee.port, keys: 1000, routes: 1 };
        beside_writes(postgres, &|| target.round(Command::new(tool("wrk")), ROUND, header).per_second)
    };
    let strictly = Some("Cache-Control: no-cache");
    let cases: [(&str, &dyn Fn() -> f64); 4] = [
        ("pgbench", &|| beside_writes(&wal.1, &|| pgbench(&wal.1, 16, 1000, SQL, ROUND.as_secs()))),
        ("Plain reads, the WAL", &|| wrk(&wal, None)),
        ("Strict reads, the WAL", &|| wrk(&wal, strictly)),
        ("Strict reads, triggers", &|| wrk(&triggers, strictly)),
    ];
    let results: Vec<[f64; 4]> = (0..rounds(9)).map(|_| cases.map(|(_, measure)| measure())).collect();
    let rate = |index: usize| median(results.iter().map(|round| round[index]));
    table("Beside 300 writes a second", &["Reader", "Requests/s", "Against pgbench", "Against plain reads"]);
    for (index, (name, _)) in cases.iter().enumerate() {
        row!(name, format!("{:.0}", rate(index)), times(rate(index) / rate(0)), times(rate(index) / rate(1)));
    }
}

/// A read is a query while its instance has no stream. Any that are refused are counted apart, and more are sent.
pub fn strict_reads_across_cuts() {
    let ((postgres, config), valkey) = (server(true, ""), Valkey::start());
    let config = config.valkey(&valkey).item(BY_ROW).migrate();
    let instances = [config.serve(), config.serve()];
    let (mut answered, mut refused, mut stale, mut written) = (0, 0, 0, 0);
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        let postgres = &postgres;
        scope.spawn(move || {
            while ended.recv_timeout(Duration::from_secs(2)) == Err(mpsc::RecvTimeoutError::Timeout) {
                postgres.as_superuser(
                    "select pg_terminate_backend(active_pid) from pg_replication_slots order by random() limit 1",
                );
            }
        });
        while answered < 1_000_000 {
            let tally = strict_check::run(postgres, &instances, 64, 256_000, Duration::from_millis(10));
            let failed = tally.failed.into_inner();
            (answered, refused) = (answered + tally.reads.into_inner() - failed, refused + failed);
            (stale, written) = (stale + tally.stale.into_inner(), written + tally.writes.into_inner());
        }
    });
    let cuts = instances.iter().map(|levee| levee.metric("levee_wal_streams_total") - 1.0).sum::<f64>();
    table(
        &format!("Strict reads beside three writers, {}", version(&postgres)),
        &["Answered", "Stale", "Refused", "Writes", "Cuts"],
    );
    row!(answered, stale, refused, written, cuts);
}

pub fn a_large_transaction() {
    let (postgres, config) = server(true, "");
    let levee = config.item(BY_ROW).migrate().serve();
    let peak_mib = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", levee.process.id())).unwrap();
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<u64>().unwrap() / 1024
    };
    levee.get_strict("/items/1");
    let (before, began) = (peak_mib(), Instant::now());
    postgres.sql("insert into item select n, 'new' from generate_series(101, 10000100) n");
    let committed = Instant::now();
    // The server decodes more slowly than it inserts.
    while levee.get_strict("/items/2").source() != "l1" {
        assert!(committed.elapsed() < Duration::from_secs(600), "the instance never caught up");
        std::thread::sleep(Duration::from_millis(100));
    }
    levee.get_strict("/items/1");
    table(
        "A transaction of 10,000,000 rows",
        &["It took, s", "Applied after, s", "As", "Peak memory before and after, MiB", "Spilled, bytes", "Streams"],
    );
    row!(
        format!("{:.1}", (committed - began).as_secs_f64()),
        format!("{:.1}", committed.elapsed().as_secs_f64()),
        levee.explain("/items/1")["last_dropped_by"],
        format!("{before}, {}", peak_mib()),
        postgres.sql("select spill_bytes from pg_stat_replication_slots"),
        levee.metric("levee_wal_streams_total")
    );
}
