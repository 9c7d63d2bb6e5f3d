//! L1: entries in this process's memory, bounded in bytes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::Expiry;
use moka::notification::RemovalCause;
use prometheus::IntCounter;

use super::Entry;
use crate::route::{Key, Policy};

/// What an entry costs beyond its key, body and tags: our structs, moka's, and the allocator's
/// rounding. `scripts/bench memory` checks it against the resident size.
const ENTRY_OVERHEAD: usize = 700;

#[derive(Clone)]
struct Slot {
    entry: Arc<Entry>,
    stay: Duration,
}

struct Stay;

impl Expiry<Key, Slot> for Stay {
    fn expire_after_create(&self, _: &Key, slot: &Slot, _: Instant) -> Option<Duration> {
        Some(slot.stay)
    }

    // By default, moka would keep the deadline of the entry that is replaced.
    fn expire_after_update(&self, _: &Key, slot: &Slot, _: Instant, _: Option<Duration>) -> Option<Duration> {
        Some(slot.stay)
    }
}

pub struct L1(Option<moka::sync::Cache<Key, Slot, foldhash::quality::RandomState>>);

impl L1 {
    pub fn new(bytes: u64, evictions: IntCounter) -> Self {
        Self((bytes > 0).then(|| {
            moka::sync::Cache::builder()
                .max_capacity(bytes)
                .weigher(|key: &Key, slot: &Slot| weight(key, &slot.entry))
                .expire_after(Stay)
                .eviction_listener(move |_, _, cause| evictions.inc_by(u64::from(cause == RemovalCause::Size)))
                .build_with_hasher(Default::default())
        }))
    }

    pub fn get(&self, key: &[u8]) -> Option<Arc<Entry>> {
        Some(self.0.as_ref()?.get(key)?.entry)
    }

    /// Like `get`, but a miss does not count toward the key's popularity a second time.
    pub fn peek(&self, key: &Key) -> Option<Arc<Entry>> {
        self.0.as_ref()?.contains_key(key).then(|| self.get(key.bytes()))?
    }

    /// Keeps the entry unless a later read is there. If an older one slips past this check,
    /// its stamp still judges it.
    pub fn put(&self, key: &Key, entry: &Arc<Entry>, policy: &Policy) {
        let Some(cache) = &self.0 else { return };
        if self
            .peek(key)
            .is_some_and(|held| held.timing.read_at > entry.timing.read_at && held.stamp() >= entry.stamp())
        {
            return;
        }
        match entry.useful_for(policy).min(policy.l1_ttl.unwrap_or(Duration::MAX)) {
            Duration::ZERO => cache.invalidate(key),
            stay => cache.insert(key.clone(), Slot { entry: entry.clone(), stay }),
        }
    }

    /// Entries and bytes. Also lets moka free what has expired while no request came.
    pub fn usage(&self) -> (u64, u64) {
        self.0.as_ref().map_or((0, 0), |cache| {
            cache.run_pending_tasks();
            (cache.entry_count(), cache.weighted_size())
        })
    }
}

fn weight(key: &Key, entry: &Entry) -> u32 {
    let body = entry.content.as_ref().map_or(0, |content| content.size());
    let bytes = ENTRY_OVERHEAD + key.bytes().len() + body + entry.tags.iter().len() * size_of::<u64>();
    bytes.try_into().unwrap_or(u32::MAX)
}
