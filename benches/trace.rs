//! Replays a trace of big-endian 32-bit keys, and sets L1's hit ratio beside LRU and the optimum.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::process::Command;

use crate::report::table;
use crate::row;
use crate::support::{Config, Postgres};
use crate::workload::pipeline;

pub fn replay(file: &str) {
    let bytes = match file.ends_with(".xz") {
        true => Command::new("xz").arg("-dc").arg(file).output().expect("xz is installed").stdout,
        false => std::fs::read(file).unwrap_or_default(),
    };
    let (keys, rest) = bytes.as_chunks::<4>();
    assert!(!keys.is_empty() && rest.is_empty(), "{file} is not a run of 32-bit keys");
    let keys: Vec<u32> = keys.iter().copied().map(u32::from_be_bytes).collect();
    let distinct = keys.iter().collect::<HashSet<_>>().len();

    // Keys of one length make entries of one weight, so a size in bytes is a number of entries.
    let path = |key: &u32| format!("/key/{key:08x}");
    let postgres = Postgres::start_for_load("");
    let config = Config::new(&postgres).one("/key/{key}", "select :key::text as key", "ttl = '1day'");
    let probe = config.serve();
    probe.get(&path(&0));
    let weight = probe.metric("levee_l1_size_bytes") as usize;
    drop(probe);

    let name = file.rsplit('/').next().unwrap();
    table(
        &format!("{name}: {} requests for {distinct} keys", keys.len()),
        &["Entries", "Levee's L1", "With `tinylfu`", "LRU", "Optimum"],
    );
    for size in [2, 10, 30].map(|percent| (distinct * percent / 100).max(1)) {
        let [usual, tiny_lfu] = ["'lru'", "'tinylfu'"].map(|eviction| {
            let (levee, mut hits) =
                (config.clone().set("l1.size", size * weight).set("l1.eviction", eviction).serve(), 0);
            pipeline(levee.port, keys.iter().map(path), |reply| hits += usize::from(reply.source() == "l1"));
            hits
        });
        let [levee, tiny_lfu, lru, optimum] = [usual, tiny_lfu, lru_hits(&keys, size), optimal_hits(&keys, size)]
            .map(|hits| format!("{:.1}%", hits as f64 * 100.0 / keys.len() as f64));
        row!(size, levee, tiny_lfu, lru, optimum);
    }
}

/// Keeps the `size` keys of highest worth. `worth` is given the index of a key's latest request.
fn simulate(keys: &[u32], size: usize, worth: impl Fn(usize) -> usize) -> usize {
    let (mut held, mut by_worth, mut hits) = (HashMap::new(), BTreeSet::new(), 0);
    for (index, key) in keys.iter().enumerate() {
        if let Some(old) = held.insert(key, worth(index)) {
            by_worth.remove(&(old, key));
            hits += 1;
        }
        by_worth.insert((worth(index), key));
        if held.len() > size {
            held.remove(by_worth.pop_first().unwrap().1);
        }
    }
    hits
}

fn lru_hits(keys: &[u32], size: usize) -> usize {
    simulate(keys, size, |index| index)
}

/// Bélády's rule: drop the key whose next request is furthest away.
fn optimal_hits(keys: &[u32], size: usize) -> usize {
    let (mut upcoming, mut next) = (HashMap::new(), vec![0; keys.len()]);
    for (index, key) in keys.iter().enumerate().rev() {
        next[index] = upcoming.insert(key, index).unwrap_or(keys.len());
    }
    simulate(keys, size, |index| keys.len() - next[index])
}
