//! A fleet that shares one reader, beside 1,000 writes a second.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::captures::{KINDS, server};
use crate::changes::{times_to_fresh, version};
use crate::precision::writes;
use crate::report::{median, ms, rounds, table, times};
use crate::row;
use crate::support::fleet::settle;
use crate::support::{Config, Levee, Postgres, Process, Valkey, eventually, strict_check};
use crate::workload::{SQL, fill, pipeline};

const ROWS: usize = 1_000_000;
const WRITES: usize = 1000;
const WINDOW: Duration = Duration::from_secs(12);
const UPDATE: &str = "update doc set body = reverse(body) where id = :id";
const STRICTLY: &[(&str, &str)] = &[("cache-control", "no-cache")];

/// With the default budget, whose count of instances costs the server too.
fn shop(streams: bool, rows: usize) -> (Postgres, Valkey, Config) {
    let ((postgres, config), valkey) =
        (server(streams, "max_replication_slots = 20\nmax_wal_senders = 20\nmax_connections = 300"), Valkey::start());
    fill(&postgres, rows);
    postgres.as_superuser("checkpoint");
    let config = config.unset("postgres.queries_per_second").valkey(&valkey).item("watch = ['item.id = :id']");
    let config = config.one("/doc0/{id}", SQL, "watch = true").migrate();
    (postgres, valkey, config)
}

fn serve(postgres: &Postgres, config: &Config, count: usize) -> Vec<Levee> {
    let instances = Vec::from_iter((0..count).map(|_| config.serve()));
    if !instances[0].status()["log"]["sharing"].is_null() {
        settle(postgres, &instances);
    }
    instances
}

/// Of Levee's backends and WAL senders, and of all processes that have ended, autovacuum's too.
fn seconds_spent_on_levee(postgres: &Postgres) -> f64 {
    let read = |id: u32, file: &str| std::fs::read_to_string(format!("/proc/{id}/{file}")).unwrap_or_default();
    let family = postgres.process.family();
    let ours = family.iter().filter(|id| read(**id, "cmdline").contains(" reader "));
    let nanoseconds: f64 = ours.filter_map(|id| read(*id, "schedstat").split(' ').next()?.parse::<f64>().ok()).sum();
    let stat = read(family[0], "stat");
    let ended_ticks: f64 = stat.split(' ').skip(15).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum();
    nanoseconds / 1e9 + ended_ticks / 100.0
}

/// The cores that the primary spends, and the most slots. Each instance gets its strict reads at random times.
fn cost(postgres: &Postgres, instances: &[Levee], strict_reads: f64) -> [f64; 2] {
    let mut session = postgres.session();
    let (began, before, mut most_slots) = (Instant::now(), seconds_spent_on_levee(postgres), 0.0_f64);
    let read = |levee: &Levee| {
        let (mut client, mut due) = (levee.client(), began);
        while due < began + WINDOW {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            assert_eq!(client.get_with(&format!("/doc0/{}", fastrand::usize(1..=10)), STRICTLY).status, 200);
            // Each of two callers makes half.
            due += Duration::from_secs_f64(-(1.0 - fastrand::f64()).ln() * 2.0 / strict_reads);
        }
    };
    std::thread::scope(|scope| {
        for levee in instances.iter().chain(instances).filter(|_| strict_reads > 0.0) {
            scope.spawn(move || read(levee));
        }
        while began.elapsed() < WINDOW {
            std::thread::sleep(Duration::from_millis(100));
            most_slots = most_slots.max(session.run("select count(*) from pg_replication_slots").parse().unwrap());
        }
    });
    assert!(began.elapsed() < WINDOW.mul_f64(1.1), "the strict reads fell behind");
    [(seconds_spent_on_levee(postgres) - before) / began.elapsed().as_secs_f64(), most_slots]
}

pub fn cost_to_the_primary() {
    let cases = [(1, true), (16, true), (16, false)];
    table(
        "The primary's cores spent on Levee, beside 1,000 writes a second",
        &[
            "Capture",
            "Instances",
            "log.share",
            "Cores",
            "Against one",
            "With 50 strict reads a second each",
            "Against one",
            "Most slots",
        ],
    );
    for (name, streams) in KINDS {
        let (postgres, _valkey, config) = shop(streams, 100_000);
        let _writes = writes(&postgres, WRITES, 1..=100_000, UPDATE);
        let measure = |(count, share): (usize, bool)| {
            let instances = serve(&postgres, &config.clone().set("log.share", share), count);
            // Sixteen that each poll for their strict reads need more than two cores.
            [cost(&postgres, &instances, 0.0), if share { cost(&postgres, &instances, 50.0) } else { [f64::NAN, 0.0] }]
        };
        let results = Vec::from_iter((0..rounds(3)).map(|_| cases.map(measure)));
        let cores = |case: usize, load: usize| median(results.iter().map(|round| round[case][load][0]));
        for (case, (count, share)) in cases.into_iter().enumerate() {
            let most_slots = results.iter().flat_map(|round| round[case]).map(|[_, slots]| slots).fold(0.0, f64::max);
            let [plain, strict] = [0, 1].map(|load| match cores(case, load) {
                cores if cores.is_nan() => [String::new(), String::new()],
                these => [format!("{these:.3}"), times(these / cores(0, load))],
            });
            row!(name, count, share, plain[0], plain[1], strict[0], strict[1], most_slots);
        }
    }
}

pub fn commit_to_fresh() {
    table(
        "From commit until two instances answer with it, beside 1,000 writes a second, in ms",
        &["Capture", "log.share", "p50", "p99"],
    );
    for (name, streams) in KINDS {
        let (postgres, _valkey, config) = shop(streams, 100_000);
        let (_writes, mut writer) = (writes(&postgres, WRITES, 1..=100_000, UPDATE), postgres.session());
        let mut times = [Vec::new(), Vec::new()];
        for (round, share) in (0..rounds(2)).flat_map(|round| [(round, false), (round, true)]) {
            let instances = serve(&postgres, &config.clone().set("log.share", share), 2);
            let mut clients = Vec::from_iter(instances.iter().map(Levee::client));
            times[usize::from(share)].extend(times_to_fresh(&mut writer, &mut clients, &format!("{round} {share}")));
        }
        for (share, times) in [false, true].iter().zip(times) {
            row!(name, share, ms(&times, 0.5), ms(&times, 0.99));
        }
    }
}

/// The share of the keys that came from L2.
fn read_entries(levee: &Levee, keys: usize) -> f64 {
    let mut from_l2 = 0;
    pipeline(levee.port, (1..=keys).map(|key| format!("/doc0/{key}")), |reply| {
        assert_eq!(reply.status, 200);
        from_l2 += usize::from(reply.source() == "l2");
    });
    from_l2 as f64 / keys as f64
}

pub fn warm_deploys() {
    const IN_USE: usize = 10_000;
    table(
        "Each of four instances is killed and replaced, after 900,000 updates of other rows",
        &["Capture", "Of 10,000 entries, the share that each new one found in L2"],
    );
    for (name, streams) in KINDS {
        let (postgres, _valkey, config) = shop(streams, ROWS);
        let config = config.set("postgres.queries_per_second", "0");
        let (mut instances, _writes) = (serve(&postgres, &config, 4), writes(&postgres, WRITES, 1..=ROWS, UPDATE));
        instances.iter().for_each(|levee| _ = read_entries(levee, IN_USE));
        for first in (100_001..ROWS).step_by(10_000) {
            postgres.sql(&format!("update doc set body = reverse(body) where id between {first} and {first} + 9999"));
            // Callers go on, and so load again what the writes have dropped.
            instances[first / 10_000 % 4].get_strict("/items/1");
            read_entries(&instances[first / 10_000 % 4], IN_USE);
        }
        let replace = |_| {
            instances.remove(0).process.kill();
            instances.push(config.serve());
            format!("{:.1}%", read_entries(&instances[3], IN_USE) * 100.0)
        };
        row!(name, Vec::from_iter((0..4).map(replace)).join(", "));
    }
}

fn with_standby(postgres: &Postgres, config: Config) -> (Postgres, Config) {
    let standby = postgres.streaming_standby("");
    let config = config.set("postgres.replicas", format!("['{}']", standby.url_as("reader")));
    (standby, config.set("postgres.queries_per_second", "0"))
}

fn until_standby_serves(instances: &[Levee]) {
    eventually("the standby serves", || instances.iter().all(|levee| levee.metric("levee_standby_serving") == 1.0));
}

pub fn misses_on_a_standby() {
    table(
        "The share of misses that a standby took, on two instances beside 1,000 writes a second",
        &["Capture", "Rows that are read and written", "Reads", "Misses", "On the standby"],
    );
    for (name, streams) in KINDS {
        let (postgres, _valkey, config) = shop(streams, 100_000);
        let (_standby, config) = with_standby(&postgres, config);
        let instances = serve(&postgres, &config, 2);
        until_standby_serves(&instances);
        for (rows, headers) in [(100_000, &[][..]), (100_000, STRICTLY), (1000, &[]), (1000, STRICTLY)] {
            let _writes = writes(&postgres, WRITES, 1..=rows, UPDATE);
            let counts = || {
                let names = ["levee_db_queries_total", "levee_standby_loads_total{outcome=\"served\""];
                names.map(|name| instances.iter().map(|levee| levee.metric(name)).sum::<f64>())
            };
            let (before, began) = (counts(), Instant::now());
            let read = |levee: &Levee| {
                let mut client = levee.client();
                while began.elapsed() < WINDOW {
                    assert_eq!(client.get_with(&format!("/doc0/{}", fastrand::usize(1..=rows)), headers).status, 200);
                    std::thread::sleep(Duration::from_millis(2));
                }
            };
            std::thread::scope(|scope| {
                instances.iter().cycle().take(4).for_each(|levee| _ = scope.spawn(move || read(levee)))
            });
            let ([misses, served], reads) = (counts(), if headers.is_empty() { "Plain" } else { "Strict" });
            let misses = misses - before[0];
            row!(name, rows, reads, misses, format!("{:.1}%", (served - before[1]) / misses * 100.0));
        }
    }
}

pub fn strict_reads_across_faults() {
    table(
        "Strict reads on three instances, beside three writers of their rows and 1,000 other writes a second",
        &["Capture", "Answered", "Stale", "Refused", "Cached", "Readers killed", "Freezes, flushes and pauses, each"],
    );
    for (name, streams) in KINDS {
        let (postgres, valkey, config) = shop(streams, 100_000);
        let (standby, config) = with_standby(&postgres, config.unset("valkey.timeout"));
        let (mut instances, _writes) = (serve(&postgres, &config, 4), writes(&postgres, WRITES, 1..=100_000, UPDATE));
        let ([mut answered, mut stale, mut refused, mut cached], mut kills, mut cycles) = ([0; 4], 0, 0);
        while answered < 1_000_000 {
            let mut reader = instances.remove(settle(&postgres, &instances));
            until_standby_serves(&instances);
            let tally = std::thread::scope(|scope| {
                let (_running, ended) = mpsc::channel::<()>();
                let (reader, servers, cycles) = (&mut reader.process, (&valkey, &standby), &mut cycles);
                scope.spawn(move || *cycles += cause_faults(reader, servers, &ended));
                strict_check::run(&postgres, &instances, 96, 96_000, Duration::from_millis(10))
            });
            let failed = tally.failed.into_inner();
            (answered, refused) = (answered + tally.reads.into_inner() - failed, refused + failed);
            (stale, cached, kills) = (stale + tally.stale.into_inner(), cached + tally.cached.into_inner(), kills + 1);
            instances.push(config.serve());
        }
        row!(format!("{name}, {}", version(&postgres)), answered, stale, refused, cached, kills, cycles);
    }
}

/// Kills the reader, and then goes through the other faults until the reads end. Returns how often it got through all.
fn cause_faults(reader: &mut Process, (valkey, standby): (&Valkey, &Postgres), ended: &mpsc::Receiver<()>) -> usize {
    let goes_on_for = |ms: u64| ended.recv_timeout(Duration::from_millis(ms)) == Err(mpsc::RecvTimeoutError::Timeout);
    goes_on_for(300);
    reader.kill();
    let mut cycles = 0;
    while goes_on_for(fastrand::u64(500..2000)) {
        standby.as_superuser("select pg_wal_replay_pause()");
        goes_on_for(500);
        valkey.run("FLUSHALL");
        goes_on_for(500);
        valkey.process.freeze();
        cycles += usize::from(goes_on_for(fastrand::u64(300..2500)));
        valkey.process.thaw();
        standby.as_superuser("select pg_wal_replay_resume()");
    }
    cycles
}
