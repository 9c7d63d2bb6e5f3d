//! Load generators, and the CPU time of a server.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_setaffinity};

use crate::support::process::run;
use crate::support::{Process, repository, tool};
use crate::workload::on_core;

pub const CONNECTIONS: usize = 64;
pub const ROUND: Duration = Duration::from_secs(2);
/// Short, so that most rounds are spared the stalls of the machine itself.
const PACED_ROUND: Duration = Duration::from_millis(500);

pub struct Round {
    pub per_second: f64,
    pub p99_ms: f64,
    /// The server's, user and system, for each request.
    pub cpu_us: f64,
}

pub struct Target<'a> {
    pub process: &'a Process,
    pub port: u16,
    pub keys: usize,
    pub routes: usize,
}

fn cpu_seconds(process: &Process) -> f64 {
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

    pub fn round(&self, mut wrk: Command, length: Duration, header: Option<&str>) -> Round {
        wrk.args(["-t1", "--timeout", "10s", &format!("-c{CONNECTIONS}"), &format!("-d{}s", length.as_secs()), "-s"])
            .arg(repository("benches/keys.lua"));
        wrk.args([
            format!("http://127.0.0.1:{}", self.port),
            "--".into(),
            self.keys.to_string(),
            self.routes.to_string(),
        ])
        .args(header);
        let before = cpu_seconds(self.process);
        let output = run(&mut wrk);
        let cpu = cpu_seconds(self.process) - before;
        let figures: Vec<f64> =
            output.split("RESULT").nth(1).unwrap().split_whitespace().map(|figure| figure.parse().unwrap()).collect();
        let [requests, microseconds, p99, errors] = figures[..] else { panic!("{output}") };
        assert_eq!(errors, 0.0, "{output}");
        Round { per_second: requests / microseconds * 1e6, p99_ms: p99 / 1e3, cpu_us: cpu * 1e6 / requests }
    }

    /// Sends on a fixed schedule from the second core. Each time counts from when its request
    /// was due, so a stall is charged for every request that it delays.
    pub fn at_fixed_rate(&self, per_second: u32) -> Vec<Duration> {
        let requests: Vec<String> = (1..=self.keys)
            .map(|key| format!("GET /doc{}/{key} HTTP/1.1\r\nHost: bench\r\n\r\n", key % self.routes))
            .collect();
        let connect = |_| {
            TcpStream::connect(("127.0.0.1", self.port))
                .and_then(|stream| stream.set_nodelay(true).and(stream.set_nonblocking(true)).map(|()| stream))
                .unwrap()
        };
        let idle = (0..CONNECTIONS).map(connect).collect();
        std::thread::scope(|scope| scope.spawn(|| send_on_schedule(idle, &requests, per_second)).join().unwrap())
    }
}

fn send_on_schedule(
    mut idle: std::collections::VecDeque<TcpStream>,
    requests: &[String],
    per_second: u32,
) -> Vec<Duration> {
    let mut second_core = CpuSet::new();
    second_core.set(1);
    sched_setaffinity(None, &second_core).unwrap();
    let (total, began) = ((PACED_ROUND * per_second).as_secs() as u32, Instant::now() + Duration::from_millis(50));
    let (mut sent, mut waiting, mut times, mut buffer) = (0, Vec::new(), Vec::with_capacity(total as usize), [0; 4096]);
    while times.len() < total as usize {
        assert!(began.elapsed() < ROUND * 10, "the server fell far behind");
        let due = began + Duration::from_secs(1) * sent / per_second;
        if sent < total
            && Instant::now() >= due
            && let Some(mut stream) = idle.pop_front()
        {
            stream.write_all(requests[sent as usize % requests.len()].as_bytes()).unwrap();
            waiting.push((stream, due));
            sent += 1;
        }
        let is_answered = |(stream, _): &mut (TcpStream, Instant)| match stream.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            length => buffer[..length.unwrap()].ends_with(b"\"}"),
        };
        for (stream, due) in waiting.extract_if(.., is_answered) {
            times.push(due.elapsed());
            idle.push_back(stream);
        }
    }
    times
}
