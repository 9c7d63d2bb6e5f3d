//! What a hit costs: beside nginx and Varnish, and with many entries or routes.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::load::{Round, Target};
use crate::paced::Sample;
use crate::peers::Peer;
use crate::report::{median, ms, percentile, rounds, table, times};
use crate::support::{Config, Levee, Postgres, Process, Valkey};
use crate::workload::{WATCHED, database, routes, serve_on_first_core, warm};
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

pub fn beside_peers() {
    let (postgres, valkey) = (database(1000), Valkey::start());
    pin(&valkey.process, 1);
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

    let flat_out = interleave(&targets, rounds(15), |index| targets[index].pinned_round());
    table("Hits", &["Server", "CPU per hit, µs", "Range", "Against an L1 hit", "Requests/s", "p99, ms"]);
    for (name, results) in names.iter().zip(&flat_out) {
        let [least, most] = [0.0, 1.0].map(|share| percentile(results.iter().map(|round| round.cpu_us), share));
        let (per_second, p99) =
            (median(results.iter().map(|round| round.per_second)), median(results.iter().map(|round| round.p99_ms)));
        row!(
            name,
            format!("{:.1}", cpu(results)),
            format!("{least:.1}–{most:.1}"),
            times(cpu(results) / cpu(&flat_out[0])),
            format!("{per_second:.0}"),
            format!("{p99:.2}")
        );
    }
    chart::write(names.iter().copied().zip(flat_out.iter().map(|results| cpu(results))).collect());
    at_a_fixed_rate(names, targets, &postgres);
    assert_eq!(queries(), warmed);
}

/// The first target runs twice: with Postgres, whose log it polls, on the sender's core and on its own.
fn at_a_fixed_rate(mut names: Vec<&str>, mut targets: Vec<Target<'_>>, postgres: &Postgres) {
    names.insert(1, "The same, sharing its core with Postgres");
    targets.insert(1, targets[0]);
    let mut spinner = paced::keep_first_core_awake(&postgres.folder.path().join("spinner.log"));
    let results = interleave(&targets, rounds(61), |index| {
        pin(&postgres.process, usize::from(index != 1));
        let all = paced::round(&targets[index]);
        let microseconds = |sample: &Sample| sample.took.as_secs_f64() * 1e6;
        let undisturbed = || all.iter().filter(|sample| !sample.is_disturbed).map(microseconds);
        let left_out = 100.0 - 100.0 * undisturbed().count() as f64 / all.len() as f64;
        [
            percentile(undisturbed(), 0.5),
            percentile(undisturbed(), 0.99),
            left_out,
            percentile(all.iter().map(microseconds), 0.99),
        ]
    });
    assert!(!spinner.has_exited(), "{}", spinner.log());
    table(
        "At 20,000 requests a second",
        &["Server", "p50, µs", "p99, µs", "Rounds won by the first row", "Left out", "p99 with none left out, µs"],
    );
    for (index, (name, rounds)) in names.iter().zip(&results).enumerate() {
        let [p50, p99, left_out, p99_of_all] =
            [0, 1, 2, 3].map(|figure| median(rounds.iter().map(|round| round[figure])));
        let won = results[0].iter().zip(rounds).filter(|([_, first, ..], [_, this, ..])| first < this).count();
        row!(
            name,
            format!("{p50:.0}"),
            format!("{p99:.0}"),
            if index == 0 { String::new() } else { format!("{won} of {}", rounds.len()) },
            format!("{left_out:.1}%"),
            format!("{p99_of_all:.0}")
        );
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
