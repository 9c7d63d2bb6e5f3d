//! What subscribers cost, and how soon a commit reaches them. Every process shares both cores.

use std::net::TcpStream;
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
/// Several times the route's `ttl`, and more than a heartbeat's period.
const QUIET: Duration = Duration::from_secs(20);
const SQL: &str = "select d.body, o.name from doc d join owner o on o.id = d.id where d.id = :id";

pub fn ten_thousand_subscribers() {
    let columns = ["Capture", "Keys", "Queries when quiet", "Cores when quiet", "KiB each", "Queries a commit"];
    table("10,000 subscribers", &[&columns[..], &["Commit to event, p50 and p99, ms"]].concat());
    for (capture, streams) in [("Triggers", false), ("The WAL", true)] {
        let postgres =
            Postgres::start_for_load_with("fsync = on\nshared_preload_libraries = pg_stat_statements", streams);
        postgres.as_superuser("create extension pg_stat_statements");
        fill(&postgres, SUBSCRIBERS + 1);
        postgres.sql(
            "create table owner as select id, '' as name from doc; alter table owner add primary key (id); analyze",
        );
        let config = (Config::new(&postgres).set("server.max_connections", 2 * SUBSCRIBERS))
            .set("log.store", if streams { "'wal'" } else { "'postgres'" })
            .one("/docs/live/{id}", SQL, "watch = true\nlive = true\nttl = '5s'")
            .migrate();
        for keys in [1, 100, SUBSCRIBERS] {
            measure(capture, &postgres, &config.serve(), keys);
        }
    }
}

fn measure(capture: &str, postgres: &Postgres, levee: &Levee, keys: usize) {
    let queries = || -> f64 {
        postgres
            .as_superuser("select sum(calls) from pg_stat_statements where query like '%levee_row%'")
            .parse()
            .unwrap()
    };
    levee.get("/docs/live/1");
    let before = resident_mib(levee);
    let subscribe = |number: usize| {
        let mut events = levee.follow(&format!("/docs/live/{}", 1 + number % keys));
        assert!(events.event().json()["body"].is_string());
        events.client.stream.into_inner()
    };
    let subscribers = Sockets::of((0..SUBSCRIBERS).map(subscribe).collect());

    // Meanwhile a row that nobody follows is written.
    let (mut writer, began, (asked, cpu)) =
        (postgres.session(), Instant::now(), (queries(), cpu_seconds(&levee.process)));
    while began.elapsed() < QUIET {
        writer.run(&format!("update owner set name = random()::text where id = {}", SUBSCRIBERS + 1));
        sleep(Duration::from_millis(10));
    }
    let (cores, when_quiet) = ((cpu_seconds(&levee.process) - cpu) / began.elapsed().as_secs_f64(), queries() - asked);

    let (commits, asked, mut waits) = (rounds(100), queries(), Vec::new());
    for commit in 0..commits {
        sleep(Duration::from_millis(fastrand::u64(60..110)));
        let name = format!("{:016x}", fastrand::u64(..));
        writer.run(&format!("update owner set name = '{name}' where id = {}", 1 + commit % keys));
        subscribers.until_some_have(SUBSCRIBERS / keys, &name, &mut waits);
    }
    row!(
        capture,
        keys,
        when_quiet,
        format!("{cores:.3}"),
        format!("{:.1}", (resident_mib(levee) - before) * 1024.0 / SUBSCRIBERS as f64),
        format!("{:.2}", (queries() - asked) / commits as f64),
        format!("{} and {}", ms(&waits, 0.5), ms(&waits, 0.99))
    );
}

struct Sockets {
    streams: Vec<TcpStream>,
    epoll: rustix::fd::OwnedFd,
}

impl Sockets {
    fn of(streams: Vec<TcpStream>) -> Self {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC).unwrap();
        for (index, stream) in streams.iter().enumerate() {
            let flags = epoll::EventFlags::IN | epoll::EventFlags::ET;
            epoll::add(&epoll, stream, epoll::EventData::new_u64(index as u64), flags).unwrap();
        }
        Self { streams, epoll }
    }

    /// Notes when each of `count` sockets has been read. What they held is checked afterwards, since this
    /// program is not optimised and would take the server's CPU.
    fn until_some_have(&self, count: usize, text: &str, waits: &mut Vec<Duration>) {
        const LONGEST_HEARTBEATS: usize = 64;
        let (began, patience) = (Instant::now(), Timespec::try_from(PATIENCE).unwrap());
        let (mut ready, mut received, mut used, mut heard) =
            (Vec::with_capacity(1024), vec![0; (count + 1) << 10], 0, 0);
        while heard < count {
            ready.clear();
            let found = epoll::wait(&self.epoll, rustix::buffer::spare_capacity(&mut ready), Some(&patience)).unwrap();
            assert!(found > 0, "{heard} of {count} subscribers got the event");
            for event in &ready {
                let length = rustix::io::read(&self.streams[event.data.u64() as usize], &mut received[used..]).unwrap();
                if length > LONGEST_HEARTBEATS {
                    waits.push(began.elapsed());
                    (used, heard) = (used + length, heard + 1);
                }
            }
        }
        assert_eq!(String::from_utf8_lossy(&received[..used]).matches(text).count(), count);
    }
}
