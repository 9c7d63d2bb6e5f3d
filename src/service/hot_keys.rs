//! The most requested keys, from a sample, in bounded memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::route::{Key, Route};

/// When this many keys are counted, the less requested half is forgotten.
const MAX_KEYS: usize = 1024;
/// The sampling rate follows the traffic so as to take about this many a second.
const SAMPLES_PER_SECOND: f64 = 500.0;
/// What is left of a count after a second: a half-life of about 23 seconds.
const DECAY: f64 = 0.97;
const LISTED: usize = 20;

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct HotKey {
    pub route: String,
    /// Without header parameters and claims.
    pub path: String,
    /// Estimated, and weighted toward the last half minute.
    pub requests: u64,
    /// Its part of all requests to this instance.
    pub share: f64,
}

#[derive(Default)]
struct Counts {
    keys: HashMap<Key, (Arc<Route>, f64)>,
    total: f64,
    this_second: f64,
    samples_this_second: u32,
}

pub struct HotKeys {
    /// One request in this many is counted.
    one_in: AtomicU32,
    counts: Mutex<Counts>,
}

impl HotKeys {
    pub fn new() -> Self {
        Self { one_in: AtomicU32::new(1), counts: Mutex::default() }
    }

    /// Never waits: a sample that finds the counts busy is lost.
    pub fn observe(&self, route: &Arc<Route>, key: &[u8]) {
        let one_in = self.one_in.load(Ordering::Relaxed);
        if fastrand::u32(..one_in) != 0 {
            return;
        }
        let Some(mut counts) = self.counts.try_lock() else { return };
        let weight = f64::from(one_in);
        (counts.total, counts.this_second) = (counts.total + weight, counts.this_second + weight);
        counts.samples_this_second += 1;
        // A surge must not be sampled at a quiet second's rate.
        if counts.samples_this_second.is_multiple_of(2 * SAMPLES_PER_SECOND as u32) {
            self.one_in.store(one_in.saturating_mul(4), Ordering::Relaxed);
        }
        if let Some((_, count)) = counts.keys.get_mut(key) {
            *count += weight;
            return;
        }
        if counts.keys.len() >= MAX_KEYS {
            let mut all: Vec<f64> = counts.keys.values().map(|(_, count)| *count).collect();
            let median = *all.select_nth_unstable_by(MAX_KEYS / 2, f64::total_cmp).1;
            counts.keys.retain(|_, (_, count)| *count > median);
        }
        counts.keys.insert(Key::from(key), (route.clone(), weight));
    }

    /// To be called once a second.
    pub fn tick(&self) {
        let mut counts = self.counts.lock();
        self.one_in.store(((counts.this_second / SAMPLES_PER_SECOND) as u32).max(1), Ordering::Relaxed);
        (counts.total, counts.this_second, counts.samples_this_second) = (counts.total * DECAY, 0.0, 0);
        counts.keys.retain(|_, (_, count)| {
            *count *= DECAY;
            *count >= 0.5
        });
    }

    pub fn top(&self) -> Vec<HotKey> {
        let counts = self.counts.lock();
        let mut all: Vec<_> = counts.keys.iter().collect();
        all.sort_by(|(_, (_, a)), (_, (_, b))| b.total_cmp(a));
        (all.into_iter().take(LISTED))
            .map(|(key, (route, count))| HotKey {
                route: route.name.clone(),
                path: route.url(key),
                requests: count.round() as u64,
                share: count / counts.total,
            })
            .collect()
    }
}
