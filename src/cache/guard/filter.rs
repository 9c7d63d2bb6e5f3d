//! A Bloom filter of row tags that knows how full it is.

use std::sync::atomic::{AtomicU64, Ordering};

use fastbloom::AtomicBloomFilter;

use crate::invalidation::{Stamp, Tag};

/// A table that needs a larger filter goes unguarded.
const MAX_BYTES: f64 = (1u64 << 30) as f64;

pub struct Filter {
    bits: AtomicBloomFilter,
    capacity: u64,
    members: AtomicU64,
    /// What had been applied when the scan began.
    pub stamp: Stamp,
}

impl Filter {
    /// Sized for `keys` and a quarter more.
    pub fn new(keys: u64, false_positives: f64, stamp: Stamp) -> Result<Self, String> {
        let capacity = keys + keys / 4 + 1024;
        if capacity as f64 * -false_positives.ln() / std::f64::consts::LN_2.powi(2) / 8.0 > MAX_BYTES {
            return Err(format!("a filter for {keys} keys would take more than 1 GiB; raise false_positives"));
        }
        let bits = AtomicBloomFilter::with_false_pos(false_positives).expected_items(capacity as usize);
        Ok(Self { bits, capacity, members: AtomicU64::new(0), stamp })
    }

    pub fn insert(&self, row: Tag) {
        if !self.bits.insert(&row.0) {
            self.members.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn may_contain(&self, row: Tag) -> bool {
        self.bits.contains(&row.0)
    }

    pub fn members(&self) -> u64 {
        self.members.load(Ordering::Relaxed)
    }

    /// Above 1, false positives exceed what was asked for.
    pub fn fill(&self) -> f64 {
        self.members() as f64 / self.capacity as f64
    }

    pub fn bytes(&self) -> u64 {
        self.bits.num_bits() as u64 / 8
    }
}
