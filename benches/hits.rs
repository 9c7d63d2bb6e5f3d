//! What a hit costs: beside nginx and Varnish, and with many entries or routes.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::load::{Round, Target};
use crate::peers::Peer;
use crate::report::{median, ms, percentile, rounds, table, times};
use crate::support::process::run;
use crate::support::{Config, Levee, Process, Valkey};
use crate::workload::{WATCHED, database, routes, serve_on_first_core, warm};
use crate::{chart, row};

const FIXED_RATE: u32 = 20_000;

/// Every target in turn, round after round, so that a change in the machine's mood hits all.
/// The others are stopped meanwhile, since even an idle one would take some of the core.
fn interleave<'a, T>(targets: &[Target<'a>], rounds: usize, measure: impl Fn(&Target<'a>) -> T) -> Vec<Vec<T>> {
    let mut results: Vec<Vec<T>> = targets.iter().map(|_| Vec::new()).collect();
    for _ in 0..rounds {
        for (target, results) in targets.iter().zip(&mut results) {
            let others = || targets.iter().map(|other| other.process).filter(|other| other.id() != target.process.id());
            others().for_each(Process::freeze);
            std::thread::sleep(Duration::from_millis(200));
            results.push(measure(target));
            others().for_each(Process::thaw);
        }
    }
    results
}

fn cpu(rounds: &[Round]) -> f64 {
    median(rounds.iter().map(|round| round.cpu_us))
}

fn target(levee: &Levee, keys: usize, routes: usize) -> Target<'_> {
    Target { process: &levee.process, port: levee.port, keys, routes }
}

pub fn beside_peers() {
    let (postgres, valkey) = (database(1000), Valkey::start());
    run(Command::new("taskset").args(["-acp", "1", &valkey.process.id().to_string()]));
    let config = routes(Config::new(&postgres).valkey(&valkey), 1, WATCHED);
    let (origin, l1, l2) =
        (config.serve(), serve_on_first_core(&config), serve_on_first_core(&config.clone().set("l1.size", "0")));
    let peers: Vec<Peer> = [Peer::nginx, Peer::varnish]
        .iter()
        .flat_map(|start| [true, false].map(|tuned| start(origin.port, tuned)))
        .collect();
    let names: Vec<&str> = ["Levee, L1 hit", "Levee, L2 hit with L1 off"]
        .into_iter()
        .chain(peers.iter().map(|peer| &*peer.name))
        .collect();
    let of_peers = peers.iter().map(|peer| Target { process: &peer.process, port: peer.port, keys: 1000, routes: 1 });
    let targets: Vec<Target<'_>> = [target(&l1, 1000, 1), target(&l2, 1000, 1)].into_iter().chain(of_peers).collect();
    targets.iter().for_each(|target| warm(target.port, 1000, 1));
    // From here a peer's miss would be an error, and wrk would report it.
    drop(origin);
    let queries = || [&l1, &l2].map(|levee| levee.metric("levee_db_queries_total"));
    let warmed = queries();

    let flat_out = interleave(&targets, rounds(15), Target::pinned_round);
    let paced = interleave(&targets, rounds(31), |target| {
        let times = target.at_fixed_rate(FIXED_RATE);
        [0.5, 0.99].map(|share| percentile(times.iter().map(|time| time.as_secs_f64() * 1e3), share))
    });
    assert_eq!(queries(), warmed);
    table(
        "Hits",
        &[
            "Server",
            "CPU per hit, µs",
            "Range",
            "Against an L1 hit",
            "Requests/s",
            "p99 flat out, ms",
            "p50 at 20,000/s, ms",
            "p99 at 20,000/s, ms",
        ],
    );
    for ((name, results), paced) in names.iter().zip(&flat_out).zip(paced) {
        let [least, most] = [0.0, 1.0].map(|share| percentile(results.iter().map(|round| round.cpu_us), share));
        let (per_second, p99) =
            (median(results.iter().map(|round| round.per_second)), median(results.iter().map(|round| round.p99_ms)));
        row!(
            name,
            format!("{:.1}", cpu(results)),
            format!("{least:.1}–{most:.1}"),
            times(cpu(results) / cpu(&flat_out[0])),
            format!("{per_second:.0}"),
            format!("{p99:.2}"),
            format!("{:.3}", median(paced.iter().map(|[p50, _]| *p50))),
            format!("{:.2}", median(paced.iter().map(|[_, p99]| *p99)))
        );
    }
    chart::write(names.into_iter().zip(flat_out.iter().map(|results| cpu(results))).collect());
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
    let results = interleave(&targets, rounds(7), Target::pinned_round);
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
