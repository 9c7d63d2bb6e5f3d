//! Of the repeated strict reads whose true answer had not changed, the share that came from the cache.

use std::collections::HashMap;
use std::path::PathBuf;

use fastrand::Rng;

use super::misses;
use super::workload::{Workload, evenly, skewed};
use crate::report::table;
use crate::row;
use crate::support::Config;

const STEPS: usize = 30_000;

#[derive(Default, Clone, Copy)]
struct Tally {
    unchanged: usize,
    kept: usize,
    wrong: usize,
}

pub fn on_folders(folders: &[PathBuf]) {
    table(
        "Kept, with one write in ten steps",
        &["Workload", "Route", "Unchanged reads", "Kept", "Wrong", "Kept by the last release"],
    );
    for folder in folders {
        let [now, before] = [Config::current, Config::released].map(|release| {
            let workload = Workload::load(folder);
            (replay(&workload, release(workload.watched())), workload.name, workload.reads)
        });
        let (tallies, name, reads) = now;
        for ((route, now), before) in reads.iter().map(String::as_str).chain(["All"]).zip(tallies).zip(before.0) {
            let share = |tally: Tally| format!("{:.1}%", tally.kept as f64 * 100.0 / tally.unchanged as f64);
            row!(name, route, now.unchanged, share(now), now.wrong, share(before));
        }
    }
    misses::with_and_without_witnesses(folders);
}

/// A tally for each kind of read, and then one for all.
fn replay(workload: &Workload, config: Config) -> Vec<Tally> {
    let (cached, truth) = (config.migrate().serve(), workload.unwatched().set("defaults.ttl", "'0s'").serve());
    let (mut reader, mut checker, mut writer) = (cached.client(), truth.client(), workload.postgres.session());
    let (mut random, mut last, mut tallies) =
        (Rng::with_seed(1), HashMap::new(), vec![Tally::default(); workload.reads.len() + 1]);
    for _ in 0..STEPS {
        if random.u8(..10) == 0 {
            writer.run(&evenly(&workload.writes[random.usize(..workload.writes.len())], &mut random));
            continue;
        }
        let kind = random.usize(..workload.reads.len());
        let path = skewed(&workload.reads[kind], &mut random);
        let (reply, expected) = (reader.get_with(&path, &[("cache-control", "no-cache")]), checker.get(&path));
        assert!(expected.status < 500, "{path}: {}", expected.text());
        let is_unchanged = last.insert(path, expected.body.clone()).is_some_and(|before| before == expected.body);
        for index in [kind, workload.reads.len()] {
            tallies[index].wrong += usize::from(reply.body != expected.body);
            tallies[index].unchanged += usize::from(is_unchanged);
            tallies[index].kept += usize::from(is_unchanged && reply.source() == "l1");
        }
    }
    tallies
}
