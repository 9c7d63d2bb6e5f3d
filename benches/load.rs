//! Load from wrk and redis-benchmark, and the CPU time of a server.

use std::process::Command;
use std::time::Duration;

use crate::support::process::run;
use crate::support::{Process, repository, tool};
use crate::workload::on_core;

pub const CONNECTIONS: usize = 64;
pub const ROUND: Duration = Duration::from_secs(2);

pub struct Round {
    pub per_second: f64,
    pub p99_ms: f64,
    /// The server's, user and system, for each request.
    pub cpu_us: f64,
}

impl Round {
    fn for_each_of(self, keys: usize) -> Self {
        Self { per_second: self.per_second * keys as f64, cpu_us: self.cpu_us / keys as f64, ..self }
    }
}

#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub process: &'a Process,
    pub port: u16,
    pub keys: usize,
    pub routes: usize,
}

pub fn cpu_seconds(process: &Process) -> f64 {
    let tasks = process.family().into_iter().flat_map(|id| std::fs::read_dir(format!("/proc/{id}/task")).unwrap());
    let nanoseconds = tasks.filter_map(|task| {
        std::fs::read_to_string(task.ok()?.path().join("schedstat")).ok()?.split(' ').next()?.parse::<f64>().ok()
    });
    nanoseconds.sum::<f64>() / 1e9
}

impl Target<'_> {
    /// wrk on the second core, as fast as it can.
    pub fn pinned_round(&self) -> Round {
        self.round(on_core(1, tool("wrk")), ROUND, None)
    }

    /// Figures are for each key.
    pub fn batch_round(&self, size: usize) -> Round {
        let mut wrk = on_core(1, tool("wrk"));
        wrk.env("BATCH", size.to_string());
        self.round(wrk, ROUND, None).for_each_of(size)
    }

    /// For a Valkey that holds `key:<12 digits>`: GET for one key, and else MGET. Figures are for each key.
    pub fn valkey_round(&self, size: usize) -> Round {
        let requests = if size == 1 { 200_000 } else { 40_000 };
        let mut benchmark = on_core(1, tool("redis-benchmark"));
        let options = format!("-h 127.0.0.1 -p {} -c {CONNECTIONS} -n {requests} -r {} --csv", self.port, self.keys);
        benchmark
            .args(options.split(' '))
            .arg(if size == 1 { "GET" } else { "MGET" })
            .args(vec!["key:__rand_int__"; size]);
        let before = cpu_seconds(self.process);
        let output = run(&mut benchmark);
        let cpu_us = (cpu_seconds(self.process) - before) * 1e6 / f64::from(requests);
        let figure = |column: usize| {
            output.lines().last().unwrap().split(',').nth(column).unwrap().trim_matches('"').parse().unwrap()
        };
        Round { per_second: figure(1), p99_ms: figure(6), cpu_us }.for_each_of(size)
    }

    /// If `header` has several lines, each key gets one of them.
    pub fn round(&self, mut wrk: Command, length: Duration, header: Option<&str>) -> Round {
        wrk.args(["-t1", "--timeout", "10s", &format!("-c{CONNECTIONS}"), &format!("-d{}s", length.as_secs()), "-s"])
            .arg(repository("benches/keys.lua"));
        wrk.args([
            format!("http://127.0.0.1:{}", self.port),
            "--".into(),
            self.keys.to_string(),
            self.routes.to_string(),
        ])
        .args(header.into_iter().flat_map(str::lines));
        let before = cpu_seconds(self.process);
        let output = run(&mut wrk);
        let cpu = cpu_seconds(self.process) - before;
        let figures: Vec<f64> =
            output.split("RESULT").nth(1).unwrap().split_whitespace().map(|figure| figure.parse().unwrap()).collect();
        let [requests, microseconds, p99, errors] = figures[..] else { panic!("{output}") };
        assert_eq!(errors, 0.0, "{output}");
        Round { per_second: requests / microseconds * 1e6, p99_ms: p99 / 1e3, cpu_us: cpu * 1e6 / requests }
    }
}
