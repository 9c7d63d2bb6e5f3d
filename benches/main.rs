//! The benchmarks. Run them with `scripts/bench`; `docs/performance.md` explains each.

#[path = "../tests/support/mod.rs"]
pub mod support;

mod captures;
mod changes;
mod chart;
mod defences;
mod fleet;
mod hits;
mod live;
mod load;
mod memory;
mod migrations;
mod outages;
mod paced;
mod peers;
mod precision;
mod report;
mod starts;
mod throughput;
mod tokens;
mod trace;
mod workload;

const BENCHMARKS: &[(&str, fn())] = &[
    ("hits", hits::beside_peers),
    ("connections", hits::on_new_connections),
    ("live", live::ten_thousand_subscribers),
    ("latency", hits::at_a_fixed_rate),
    ("scale", hits::at_scale),
    ("tokens", tokens::cost_of_a_hit),
    ("throughput", throughput::beside_pgbench),
    ("freshness", changes::commit_to_fresh),
    ("strict", changes::a_million_strict_reads),
    ("writes", changes::cost_to_writers),
    ("keys", changes::cost_of_key_columns),
    ("migrate", migrations::beside_writers),
    ("wal-writers", captures::cost_to_writers),
    ("wal-reads", captures::reads_after_writes),
    ("wal-cuts", captures::strict_reads_across_cuts),
    ("wal-large", captures::a_large_transaction),
    ("fleet-cost", fleet::cost_to_the_primary),
    ("fleet-freshness", fleet::commit_to_fresh),
    ("fleet-deploys", fleet::warm_deploys),
    ("fleet-standby", fleet::misses_on_a_standby),
    ("fleet-faults", fleet::strict_reads_across_faults),
    ("precision", precision::all),
    ("jobs", precision::routine_jobs),
    ("slow-witness", precision::with_a_slow_witness),
    ("schemas", precision::strict_reads_at_scale),
    ("start", starts::of_500_routes),
    ("bloom", defences::bloom_size),
    ("penetration", defences::penetration),
    ("hot-key", defences::hot_key),
    ("avalanche", defences::avalanche),
    ("outages", outages::timings),
    ("memory", memory::under_churn),
    ("bodies", memory::of_unfinished_bodies),
];

const USUAL: [&str; 2] = ["hits", "connections"];

fn main() {
    // Cargo adds `--bench`, and without it only wants to know that this builds.
    let Some(arguments) = std::env::args()
        .any(|word| word == "--bench")
        .then(|| std::env::args().skip(1).filter(|word| word != "--bench").collect::<Vec<String>>())
    else {
        return;
    };
    match arguments.split_first().map(|(first, rest)| (first.as_str(), rest)) {
        Some(("trace", files)) => return files.iter().for_each(|file| trace::replay(file)),
        Some(("kept", folders)) => return precision::on_folders(&Vec::from_iter(folders.iter().map(Into::into))),
        _ => {}
    }
    let names: Vec<&str> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = arguments.iter().find(|word| *word != "all" && !names.contains(&word.as_str())) {
        eprintln!(
            "unknown benchmark `{unknown}`; choose `all`, `trace FILE...`, `kept FOLDER...`, or any of: {}",
            names.join(", ")
        );
        std::process::exit(2);
    }
    for (name, run) in BENCHMARKS.iter().copied() {
        if arguments.iter().any(|word| word == name || word == "all") || (arguments.is_empty() && USUAL.contains(&name))
        {
            run();
        }
    }
}
