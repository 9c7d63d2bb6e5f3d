//! What a hit costs: beside its peers, and with many entries or routes.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::load::{ROUND, Round, Target};
use crate::peers::Peer;
use crate::report::{median, ms, percentile, rounds, table, times};
use crate::support::{Config, Levee, Process, Valkey, tool};
use crate::workload::{WATCHED, database, on_core, routes, serve_on_first_core, warm};
use crate::{chart, paced, row};

/// Every target in turn, round after round, so that a change in the machine's mood hits all.
/// The others are stopped meanwhile, since even an idle one would take some of the core.
pub fn interleave<T>(targets: &[Target<'_>], rounds: usize, measure: impl Fn(usize) -> T) -> Vec<Vec<T>> {
    let mut results: Vec<Vec<T>> = targets.iter().map(|_| Vec::new()).collect();
    for _ in 0..rounds {
        for (index, target) in targets.iter().enumerate() {
            let others = || targets.iter().map(|other| other.process).filter(|other| other.id() != target.process.id());
            others().for_each(Process::freeze);
            std::thread::sleep(Duration::from_millis(200));
            results[index].push(measure(index));
            others().for_each(Process::thaw);
        }
    }
    results
}

pub fn cpu(rounds: &[Round]) -> f64 {
    median(rounds.iter().map(|round| round.cpu_us))
}

pub fn target(levee: &Levee, keys: usize, routes: usize) -> Target<'_> {
    Target { process: &levee.process, port: levee.port, keys, routes }
}

const KEYS: usize = 1000;
const BATCH: usize = 50;

/// A row of the table: its name, its server, and how it is loaded.
type Case<'a> = (String, Target<'a>, fn(&Target<'_>) -> Round);

/// Warmed through an origin that is then gone, so that a miss would be an error and wrk would report it.
fn warm_peers(config: &Config) -> [Peer; 3] {
    let origin = config.serve();
    let peers = [Peer::haproxy, Peer::nginx, Peer::varnish].map(|start| start(origin.port));
    peers.iter().for_each(|peer| warm(peer.port, KEYS, 1));
    peers
}

fn target_of(process: &Process, port: u16) -> Target<'_> {
    Target { process, port, keys: KEYS, routes: 1 }
}

/// `LEVEE_BENCH_BASELINE` names another build of Levee, to measure in the same rounds.
fn serve_baseline(config: &Config) -> Option<Levee> {
    let mut config = config.clone();
    config.program = std::env::var_os("LEVEE_BENCH_BASELINE")?.into();
    let levee = serve_on_first_core(&config);
    warm(levee.port, KEYS, 1);
    Some(levee)
}

pub fn beside_peers() {
    let (postgres, valkey, own_cache) = (database(KEYS), Valkey::start(), Valkey::start());
    pin(&valkey.process, 1);
    pin(&own_cache.process, 0);
    (0..KEYS).for_each(|key| own_cache.run(&format!("SET key:{key:012} {}", "x".repeat(500))));
    // The instances are frozen in turn, so none can read the log for the others.
    let config = routes(Config::new(&postgres).valkey(&valkey).set("log.share", false), 1, WATCHED);
    let guarded = (config.clone().set("api_keys.bench", "'0123456789abcdef0123456789abcdef'"))
        .set("server.rate_limit", "{ per_second = 10000000 }");
    let instances = [config.clone(), guarded, config.clone().set("l1.size", "0")].map(|it| serve_on_first_core(&it));
    let [l1, with_key, l2] = instances.each_ref().map(|levee| target(levee, KEYS, 1));
    let (peers, own) = (warm_peers(&config), target_of(&own_cache.process, own_cache.port));
    let version = own_cache.info("valkey_version");

    let mut cases: Vec<Case<'_>> = vec![
        ("Levee, L1 hit".into(), l1, |target| target.pinned_round()),
        ("Levee, with an API key and a rate limit".into(), with_key, |target| {
            target.round(on_core(1, tool("wrk")), ROUND, Some("Authorization: Bearer 0123456789abcdef0123456789abcdef"))
        }),
        (format!("Levee, in a batch of {BATCH}"), l1, |target| target.batch_round(BATCH)),
        ("Levee, L2 hit with L1 off".into(), l2, |target| target.pinned_round()),
        (format!("Valkey {version}, GET"), own, |target| target.valkey_round(1)),
        (format!("Valkey {version}, in an MGET of {BATCH}"), own, |target| target.valkey_round(BATCH)),
    ];
    for peer in &peers {
        cases.push((peer.name.clone(), target_of(&peer.process, peer.port), |target| target.pinned_round()));
    }
    let baseline = serve_baseline(&config);
    if let Some(baseline) = baseline.as_ref().map(|levee| target(levee, KEYS, 1)) {
        cases.push(("The baseline, L1 hit".into(), baseline, |target| target.pinned_round()));
        cases.push((format!("The baseline, in a batch of {BATCH}"), baseline, |target| target.batch_round(BATCH)));
    }
    let targets: Vec<Target<'_>> = cases.iter().map(|(_, target, _)| *target).collect();
    let measure = |index: usize| cases[index].2(&targets[index]);
    interleave(&targets[..4], 1, measure);
    let queries = || instances.each_ref().map(|levee| levee.metric("levee_db_queries_total"));
    let warmed = queries();

    let flat_out = interleave(&targets, rounds(15), measure);
    table("Hits", &["Server", "CPU per key, µs", "Range", "Against an L1 hit", "Keys/s", "p99, ms"]);
    for ((name, ..), results) in cases.iter().zip(&flat_out) {
        let [least, most] = [0.0, 1.0].map(|share| percentile(results.iter().map(|round| round.cpu_us), share));
        let (per_second, p99) =
            (median(results.iter().map(|round| round.per_second)), median(results.iter().map(|round| round.p99_ms)));
        row!(
            name,
            format!("{:.2}", cpu(results)),
            format!("{least:.2}–{most:.2}"),
            format!("{:.3}×", cpu(results) / cpu(&flat_out[0])),
            format!("{per_second:.0}"),
            format!("{p99:.2}")
        );
    }
    assert_eq!((queries(), own_cache.info("keyspace_misses")), (warmed, "0".into()));
    assert!(instances.iter().all(|levee| levee.status()["routes"][0]["figures"]["requests"]["refused"] == 0));
    let bars = cases.iter().map(|(name, ..)| name.as_str()).zip(flat_out.iter().map(|results| cpu(results)));
    chart::write(bars.filter(|(name, _)| !name.contains("baseline")).collect());
}

/// As PHP's clients ask: one request on each connection.
pub fn on_new_connections() {
    let postgres = database(KEYS);
    let config = routes(Config::new(&postgres), 1, WATCHED);
    let (levee, peers, baseline) = (serve_on_first_core(&config), warm_peers(&config), serve_baseline(&config));
    let origin = config.serve();
    let deferring = Peer::haproxy_with(origin.port, " defer-accept");
    [levee.port, deferring.port].into_iter().for_each(|port| warm(port, KEYS, 1));
    drop(origin);
    let of_peers =
        peers.iter().chain([&deferring]).map(|peer| (peer.name.as_str(), target_of(&peer.process, peer.port)));
    let of_baseline = baseline.iter().map(|levee| ("The baseline", target(levee, KEYS, 1)));
    let (names, targets): (Vec<&str>, Vec<Target<'_>>) =
        [("Levee", target(&levee, KEYS, 1))].into_iter().chain(of_peers).chain(of_baseline).unzip();
    let results = interleave(&targets, rounds(15), |index| {
        targets[index].round(on_core(1, tool("wrk")), ROUND, Some("Connection: close"))
    });
    let requests = levee.metric(r#"levee_requests_total{route="doc0",source="l1""#);
    assert!(levee.metric(r#"levee_connections_opened_total{peer="client"}"#) >= requests);
    table("A new connection for each request", &["Server", "CPU per hit, µs", "Range", "Against Levee", "Hits/s"]);
    for (name, rounds) in names.iter().zip(&results) {
        let [least, most] = [0.0, 1.0].map(|share| percentile(rounds.iter().map(|round| round.cpu_us), share));
        row!(
            name,
            format!("{:.1}", cpu(rounds)),
            format!("{least:.1}–{most:.1}"),
            times(cpu(rounds) / cpu(&results[0])),
            format!("{:.0}", median(rounds.iter().map(|round| round.per_second)))
        );
    }
}

/// Postgres, whose log Levee polls, shares the sender's core.
pub fn at_a_fixed_rate() {
    let postgres = database(KEYS);
    pin(&postgres.process, 1);
    let config = routes(Config::new(&postgres), 1, WATCHED);
    let (levee, peers) = (serve_on_first_core(&config), warm_peers(&config));
    warm(levee.port, KEYS, 1);
    let of_peers = peers.iter().map(|peer| (peer.name.as_str(), target_of(&peer.process, peer.port)));
    let (names, targets): (Vec<&str>, Vec<Target<'_>>) =
        [("Levee", target(&levee, KEYS, 1))].into_iter().chain(of_peers).unzip();
    let mut spinner = paced::keep_first_core_awake(&postgres.folder.path().join("spinner.log"));
    let results = interleave(&targets, rounds(31), |index| {
        let waits = paced::round(&targets[index]);
        [0.5, 0.99].map(|share| percentile(waits.iter().map(|wait| wait.as_secs_f64() * 1e6), share))
    });
    assert!(!spinner.has_exited(), "{}", spinner.log());
    table("At 20,000 requests a second", &["Server", "p50, µs", "p99, µs"]);
    for (name, rounds) in names.iter().zip(&results) {
        let [p50, p99] = [0, 1].map(|figure| median(rounds.iter().map(|round| round[figure])));
        row!(name, format!("{p50:.0}"), format!("{p99:.0}"));
    }
}

fn pin(process: &Process, core: usize) {
    for id in process.family() {
        let result = Command::new("taskset").args(["-acp", &core.to_string(), &id.to_string()]).output().unwrap();
        // A child may just have exited.
        assert!(result.status.success() || id != process.id(), "{result:?}");
    }
}

pub fn at_scale() {
    let postgres = database(1_000_000);
    let cases = [(100_000, 1), (1_000_000, 1), (1000, 5), (1000, 500), (10, 1)];
    let instances = cases.map(|(keys, count)| {
        let levee = serve_on_first_core(&routes(
            Config::new(&postgres).set("l1.size", "'4GiB'"),
            count,
            &format!("{WATCHED}\ntags = ['all-docs']"),
        ));
        warm(levee.port, keys, count);
        levee
    });
    let targets: Vec<Target<'_>> =
        instances.iter().zip(&cases[..4]).map(|(levee, (keys, count))| target(levee, *keys, *count)).collect();
    let results = interleave(&targets, rounds(7), |index| targets[index].pinned_round());
    table("Scale", &["Entries, all requested evenly", "Routes", "CPU per hit, µs", "Against the row above"]);
    for (index, ((keys, count), result)) in cases.iter().zip(&results).enumerate() {
        assert_eq!(instances[index].metric("levee_db_queries_total"), *keys as f64);
        row!(
            keys,
            count,
            format!("{:.1}", cpu(result)),
            if index % 2 == 1 { times(cpu(result) / cpu(&results[index - 1])) } else { String::new() }
        );
    }

    table("Purges", &["Purge", "Median with 10 entries, ms", "With 1,000,000"]);
    for purge in [r#"{"tags": ["all-docs"]}"#, r#"{"route": "doc0"}"#, r#"{"all": true}"#] {
        let mut took = [Vec::new(), Vec::new()];
        for (side, levee) in [&instances[4], &instances[1]].into_iter().enumerate().cycle().take(200) {
            let began = Instant::now();
            levee.purge(purge);
            took[side].push(began.elapsed());
        }
        row!(format!("`{purge}`"), ms(&took[0], 0.5), ms(&took[1], 0.5));
    }
}
