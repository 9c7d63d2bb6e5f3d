//! What subscribers cost, and how soon a commit reaches them. Every process shares both cores.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::event::{Timespec, epoll};

use crate::load::cpu_seconds;
use crate::memory::resident_mib;
use crate::report::{ms, rounds, table};
use crate::row;
use crate::support::{Config, Levee, PATIENCE, Postgres};
use crate::workload::fill;

const SUBSCRIBERS: usize = 10_000;
/// Three times the route's `ttl`, and a heartbeat's period.
const QUIET: Duration = Duration::from_secs(15);
const SQL: &str = "select d.body, o.name from doc d join owner o on o.id = d.id where d.id = :id";
const EVENT_BYTES: usize = 570;

pub fn ten_thousand_subscribers() {
    let columns = ["Capture", "Keys", "Connections", "Queries when quiet", "Cores when quiet", "KiB each"];
    table("10,000 subscribers", &[&columns[..], &["Queries a commit", "Commit to event, p50 and p99, ms"]].concat());
    for (capture, streams) in [("Triggers", false), ("The WAL", true)] {
        let settings = "fsync = on\nshared_preload_libraries = pg_stat_statements";
        let postgres = Postgres::start_for_load_with(settings, streams);
        postgres.as_superuser("create extension pg_stat_statements");
        fill(&postgres, SUBSCRIBERS + 1);
        postgres.sql(
            "create table owner as select id, '' as name from doc; alter table owner add primary key (id); analyze",
        );
        let config = (Config::new(&postgres).set("server.max_connections", SUBSCRIBERS * 3 / 2))
            .set("log.store", if streams { "'wal'" } else { "'postgres'" })
            .one("/live/{id}", SQL, "watch = true\nlive = true\nttl = '5s'")
            .migrate();
        for (keys, connections) in [(SUBSCRIBERS, SUBSCRIBERS), (100, SUBSCRIBERS), (1, 100), (1, SUBSCRIBERS)] {
            measure(capture, &postgres, &config.serve(), keys, connections);
        }
    }
    without_levee();
}

fn measure(capture: &str, postgres: &Postgres, levee: &Levee, keys: usize, connections: usize) {
    let queries = || -> f64 {
        postgres
            .as_superuser("select sum(calls) from pg_stat_statements where query like '%levee_row%'")
            .parse()
            .unwrap()
    };
    levee.get("/live/1");
    let (before, paths) = (resident_mib(levee), SUBSCRIBERS / connections);
    let subscribe = |number: usize| {
        let path = format!("/live/{}", 1 + number % keys);
        let mut events =
            levee.follow(&if paths == 1 { path } else { format!("/_batch?{}", format!("path={path}&").repeat(paths)) });
        (0..paths).for_each(|_| assert!(events.event().data.unwrap().contains("name")));
        events.client.stream.into_inner()
    };
    let mut subscribers = Sockets::of((0..connections).map(subscribe).collect());

    // Meanwhile a row that nobody follows is written.
    let (mut writer, began, asked, cpu) = (postgres.session(), Instant::now(), queries(), cpu_seconds(&levee.process));
    while began.elapsed() < QUIET {
        writer.run(&format!("update owner set name = random()::text where id = {}", SUBSCRIBERS + 1));
        sleep(Duration::from_millis(10));
    }
    let (cores, when_quiet) = ((cpu_seconds(&levee.process) - cpu) / began.elapsed().as_secs_f64(), queries() - asked);
    subscribers.read_until_quiet(Duration::ZERO);

    let (commits, asked, mut waits) = (rounds(100), queries(), Vec::new());
    for commit in 0..commits {
        sleep(Duration::from_millis(fastrand::u64(30..55)));
        let name = format!("{:016x}", fastrand::u64(..));
        writer.run(&format!("update owner set name = '{name}' where id = {}", 1 + commit % keys));
        waits.extend(subscribers.until_some_have(SUBSCRIBERS / keys, &name, Instant::now()));
    }
    row!(
        capture,
        keys,
        connections,
        when_quiet,
        format!("{cores:.3}"),
        format!("{:.1}", (resident_mib(levee) - before) * 1024.0 / SUBSCRIBERS as f64),
        format!("{:.2}", (queries() - asked) / commits as f64),
        format!("{} and {}", ms(&waits, 0.5), ms(&waits, 0.99))
    );
}

/// What the kernel and the readers need. One process holds both ends of each connection, so there are fewer.
fn without_levee() {
    const CONNECTIONS: usize = SUBSCRIBERS * 9 / 10;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let connect = |_| (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0);
    let (readers, writers): (Vec<TcpStream>, Vec<TcpStream>) = (0..CONNECTIONS).map(connect).unzip();
    writers.iter().for_each(|writer| writer.set_nodelay(true).unwrap());
    let (mut readers, event, mut waits) = (Sockets::of(readers), format!("{:EVENT_BYTES$}", "event"), Vec::new());
    for _ in 0..rounds(100) {
        let began = Instant::now();
        std::thread::scope(|scope| {
            for half in writers.chunks(CONNECTIONS / 2) {
                scope.spawn(|| half.iter().for_each(|mut writer| writer.write_all(event.as_bytes()).unwrap()));
            }
            waits.extend(readers.until_some_have(CONNECTIONS, "event", began));
        });
    }
    row!(
        "No Levee: two threads only write",
        1,
        CONNECTIONS,
        "",
        "",
        "",
        "",
        format!("{} and {}", ms(&waits, 0.5), ms(&waits, 0.99))
    );
}

struct Sockets {
    streams: Vec<TcpStream>,
    epoll: rustix::fd::OwnedFd,
    received: Vec<u8>,
}

/// Its socket, its place in `received`, and when it ended.
type Reading = (usize, std::ops::Range<usize>, Instant);

impl Sockets {
    fn of(streams: Vec<TcpStream>) -> Self {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC).unwrap();
        for (index, stream) in streams.iter().enumerate() {
            let flags = epoll::EventFlags::IN | epoll::EventFlags::ET;
            epoll::add(&epoll, stream, epoll::EventData::new_u64(index as u64), flags).unwrap();
        }
        Self { streams, epoll, received: vec![1; SUBSCRIBERS << 11] }
    }

    /// It only reads. This program is not optimised, and would take the server's CPU for anything more.
    fn read_until_quiet(&mut self, mut patience: Duration) -> Vec<Reading> {
        let (mut ready, mut readings, mut used) = (Vec::with_capacity(1024), Vec::with_capacity(SUBSCRIBERS), 0);
        loop {
            let timeout = Timespec::try_from(std::mem::replace(&mut patience, Duration::from_millis(40))).unwrap();
            if epoll::wait(&self.epoll, rustix::buffer::spare_capacity(&mut ready), Some(&timeout)).unwrap() == 0 {
                return readings;
            }
            for event in ready.drain(..) {
                let socket = event.data.u64() as usize;
                let length = rustix::io::read(&self.streams[socket], &mut self.received[used..]).unwrap();
                readings.push((socket, used..used + length, Instant::now()));
                used += length;
            }
            // Heartbeats alone would keep it here.
            if used < readings.len() * 16 {
                return readings;
            }
        }
    }

    /// How long each of `count` events with this text took.
    fn until_some_have(&mut self, count: usize, text: &str, began: Instant) -> Vec<Duration> {
        let (mut waits, mut tails) = (Vec::new(), std::collections::HashMap::<usize, String>::new());
        while waits.len() < count {
            assert!(began.elapsed() < PATIENCE, "{} of {count} subscribers got the event", waits.len());
            for (socket, range, at) in self.read_until_quiet(PATIENCE) {
                let read = tails.remove(&socket).unwrap_or_default() + str::from_utf8(&self.received[range]).unwrap();
                waits.extend(read.matches(text).map(|_| at - began));
                tails.insert(socket, read[read.len().saturating_sub(text.len() - 1)..].into());
            }
        }
        assert_eq!(waits.len(), count);
        waits
    }
}
