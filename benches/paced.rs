//! Latency at a fixed request rate.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_setaffinity};

use crate::load::{CONNECTIONS, Target};
use crate::support::Process;
use crate::workload::on_core;

const REQUESTS: usize = 10_000;
const SPACING: Duration = Duration::from_micros(50);
/// The sender never waits, so a step that takes this long means that it was not running.
const SENDER_STALL: Duration = Duration::from_micros(50);
const LONGEST_ROUND: Duration = Duration::from_secs(20);

/// Spins at the lowest priority until dropped. A halted virtual core can take a millisecond to wake.
pub fn keep_first_core_awake(log: &Path) -> Process {
    let mut spinner = on_core(0, "chrt");
    spinner.args(["--idle", "0", "timeout", "1h", "sh", "-c", "while :; do :; done"]);
    Process::start(spinner, log)
}

/// Half a second at 20,000 requests a second, sent from the second core. Each wait counts from
/// when its request was due, so a server's stall is charged for every request that it delays.
pub fn round(target: &Target<'_>) -> Vec<Duration> {
    let requests: Vec<String> = (1..=target.keys)
        .map(|key| format!("GET /doc{}/{key} HTTP/1.1\r\nHost: bench\r\n\r\n", key % target.routes))
        .collect();
    let connect = |_| {
        TcpStream::connect(("127.0.0.1", target.port))
            .and_then(|stream| stream.set_nodelay(true).and(stream.set_nonblocking(true)).map(|()| stream))
            .unwrap()
    };
    let idle = (0..CONNECTIONS).map(connect).collect();
    std::thread::scope(|scope| scope.spawn(|| send_on_schedule(idle, &requests)).join().unwrap())
}

/// It is put off by the sender's own stalls, so that no burst follows them, and never by the server's.
struct Schedule {
    next_due: Instant,
    now: Instant,
}

impl Schedule {
    /// To be called after every system call.
    fn tick(&mut self) {
        let before = std::mem::replace(&mut self.now, Instant::now());
        if self.now - before > SENDER_STALL {
            self.next_due += self.now - before;
        }
    }
}

struct Sent {
    stream: TcpStream,
    due: Instant,
}

fn send_on_schedule(mut idle: VecDeque<TcpStream>, requests: &[String]) -> Vec<Duration> {
    let mut second_core = CpuSet::new();
    second_core.set(1);
    sched_setaffinity(None, &second_core).unwrap();
    let began = Instant::now();
    let mut schedule = Schedule { next_due: began + Duration::from_millis(50), now: began };
    let mut unsent = requests.iter().cycle().take(REQUESTS);
    let (mut waiting, mut samples, mut buffer) = (Vec::new(), Vec::with_capacity(REQUESTS), [0; 4096]);
    while samples.len() < REQUESTS {
        assert!(schedule.now - began < LONGEST_ROUND, "the server fell far behind");
        if schedule.now >= schedule.next_due
            && !idle.is_empty()
            && let Some(request) = unsent.next()
            && let Some(mut stream) = idle.pop_front()
        {
            stream.write_all(request.as_bytes()).unwrap();
            waiting.push(Sent { stream, due: schedule.next_due });
            schedule.next_due += SPACING;
        }
        schedule.tick();
        let is_answered = |sent: &mut Sent| {
            let is_whole = match sent.stream.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => false,
                length => buffer[..length.unwrap()].ends_with(b"\"}"),
            };
            schedule.tick();
            samples.extend(is_whole.then_some(schedule.now - sent.due));
            is_whole
        };
        idle.extend(waiting.extract_if(.., is_answered).map(|sent| sent.stream));
    }
    samples
}
