//! L1: entries in this process's memory, bounded in bytes.

mod shortcuts;

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::quality::RandomState;
use moka::Expiry;
use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use prometheus::IntCounter;

pub use shortcuts::Hint;

use super::Entry;
use crate::config::{Eviction, L1Settings};
use crate::route::{Key, Policy};

/// What an entry costs beyond its key, body and tags: our structs, moka's, and the allocator's
/// rounding. `scripts/bench memory` checks it against the resident size.
const ENTRY_OVERHEAD: usize = 760;

/// From then on an entry may get a shortcut. TinyLFU counts a key's popularity only up to 15.
const HOT_AFTER_HITS: u8 = 16;
/// One hit in this many still goes through moka, which would otherwise think the entry unused.
const SAMPLE_ONE_IN: u8 = 32;
/// So does an entry's first hit in each round. A round lasts until about this part of L1 is filled anew,
/// or until `end_round`.
const ROUNDS_PER_FILL: u64 = 8;
/// An entry is in use for this many rounds after a hit.
const ROUNDS_IN_USE: u8 = 10;

#[derive(Clone)]
struct Slot {
    entry: Arc<Entry>,
    stay: Duration,
    /// Only moka knows when an `l1_ttl` is over.
    may_have_shortcut: bool,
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

pub struct L1 {
    /// `None` when L1 is off.
    cache: Option<moka::sync::Cache<Key, Slot, RandomState>>,
    hasher: RandomState,
    /// Counts the bytes that were put, and a round's worth for each that was ended.
    clock: AtomicU64,
    /// A round is two to this power in bytes.
    round_bits: u32,
}

impl L1 {
    pub fn new(L1Settings { size: bytes, eviction }: L1Settings, evictions: IntCounter) -> Self {
        let builder = moka::sync::Cache::builder()
            .eviction_policy(match eviction {
                Eviction::Lru => EvictionPolicy::lru(),
                Eviction::TinyLfu => EvictionPolicy::tiny_lfu(),
            })
            .max_capacity(bytes)
            .weigher(|key: &Key, slot: &Slot| weight(key, &slot.entry))
            .expire_after(Stay)
            .eviction_listener(move |_, slot, cause| {
                slot.entry.leave_l1();
                if cause == RemovalCause::Size {
                    evictions.inc();
                }
            });
        Self {
            cache: (bytes > 0).then(|| builder.build_with_hasher(RandomState::default())),
            hasher: RandomState::default(),
            clock: AtomicU64::new(0),
            round_bits: (bytes / ROUNDS_PER_FILL).max(1).ilog2(),
        }
    }

    pub fn capacity(&self) -> u64 {
        self.cache.as_ref().and_then(|cache| cache.policy().max_capacity()).unwrap_or(0)
    }

    /// For a key, or for a URL that always has the same key.
    pub fn hint(&self, key_or_url: &[u8]) -> Hint {
        Hint(self.hasher.hash_one(key_or_url))
    }

    pub fn get(&self, key: &[u8], hint: Hint) -> Option<Arc<Entry>> {
        let cache = self.cache.as_ref()?;
        let is_sampled = fastrand::u8(..SAMPLE_ONE_IN) == 0;
        let round = self.round();
        if !is_sampled
            && let Some(entry) = hint.get(key)
            && entry.l1_round.load(Ordering::Relaxed) == round
        {
            return Some(entry);
        }
        let Slot { entry, may_have_shortcut, .. } = cache.get(key)?;
        entry.l1_round.store(round, Ordering::Relaxed);
        if entry.count_hit_up_to(HOT_AFTER_HITS) && is_sampled && may_have_shortcut {
            hint.set(key, &entry);
        }
        Some(entry)
    }

    /// Like `get`, but a miss does not count toward the key's popularity a second time.
    pub fn peek(&self, key: &Key) -> Option<Arc<Entry>> {
        Some(self.cache.as_ref().filter(|cache| cache.contains_key(key))?.get(key)?.entry)
    }

    /// Keeps the entry unless a later read is there. If an older one slips past this check,
    /// its stamp still judges it.
    pub fn put(&self, key: &Key, entry: &Arc<Entry>, policy: &Policy) {
        let Some(cache) = &self.cache else { return };
        if self
            .peek(key)
            .is_some_and(|held| held.timing.read_at > entry.timing.read_at && held.stamp() >= entry.stamp())
        {
            return;
        }
        self.clock.fetch_add(weight(key, entry).into(), Ordering::Relaxed);
        entry.l1_round.store(self.round(), Ordering::Relaxed);
        match entry.useful_for(policy).min(policy.l1_ttl.unwrap_or(Duration::MAX)) {
            Duration::ZERO => cache.invalidate(key),
            stay => cache
                .insert(key.clone(), Slot { entry: entry.clone(), stay, may_have_shortcut: policy.l1_ttl.is_none() }),
        }
    }

    fn round(&self) -> u8 {
        (self.clock.load(Ordering::Relaxed) >> self.round_bits) as u8
    }

    pub fn end_round(&self) {
        self.clock.fetch_add(1 << self.round_bits, Ordering::Relaxed);
    }

    /// Up to `most` entries, the most recently used first. It reads all of L1, and counts as no use.
    pub fn in_use(&self, most: usize) -> Vec<(Key, Weak<Entry>)> {
        let (round, mut by_age) = (self.round(), vec![Vec::new(); ROUNDS_IN_USE.into()]);
        let mut count = 0;
        for (key, Slot { entry, .. }) in self.cache.iter().flatten() {
            // An entry that is used meanwhile can be a round ahead.
            let age = round.wrapping_add(1).wrapping_sub(entry.l1_round.load(Ordering::Relaxed)).saturating_sub(1);
            let Some(same_age) = by_age.get_mut(usize::from(age)) else { continue };
            same_age.push((Key::clone(&key), Arc::downgrade(&entry)));
            count += 1;
            if count > most {
                by_age.iter_mut().rev().find_map(Vec::pop);
            }
        }
        by_age.concat()
    }

    /// Entries and bytes. Also lets moka free what has expired while no request came.
    pub fn usage(&self) -> (u64, u64) {
        self.cache.as_ref().map_or((0, 0), |cache| {
            cache.run_pending_tasks();
            (cache.entry_count(), cache.weighted_size())
        })
    }
}

fn weight(key: &Key, entry: &Entry) -> u32 {
    let body = entry.content.as_ref().map_or(0, |content| content.size());
    let bytes = ENTRY_OVERHEAD + key.bytes().len() + body + entry.tags.size() + entry.witnesses.0.len();
    bytes.try_into().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Timing;
    use crate::invalidation::{Stamp, Tags};

    fn empty() -> L1 {
        L1::new(L1Settings::of(1 << 20), IntCounter::new("evictions", "unused").unwrap())
    }

    fn entry(life: u64) -> Arc<Entry> {
        let timing =
            Timing { read_at: tokio::time::Instant::now(), life: Duration::from_secs(life), load_time: Duration::ZERO };
        Arc::new(Entry::new(Err(http::StatusCode::NOT_FOUND), timing, Tags::default(), Stamp(0)))
    }

    #[test]
    fn a_hot_entry_that_is_replaced_or_removed_is_not_reached_by_its_shortcut() {
        let (l1, key, policy) = (empty(), Key::from(&[1; 20][..]), Policy::default());
        let (hint, kept_alive) = (l1.hint(key.bytes()), [entry(60), entry(60)]);
        for current in &kept_alive {
            l1.put(&key, current, &policy);
            assert!((0..1000).all(|_| Arc::ptr_eq(&l1.get(key.bytes(), hint).unwrap(), current)));
            assert!(hint.get(key.bytes()).is_some());
        }
        l1.put(&key, &entry(0), &policy);
        assert!((0..100).all(|_| l1.get(key.bytes(), hint).is_none()));
    }

    #[test]
    fn hits_through_a_shortcut_keep_an_entry_while_new_keys_pour_in() {
        let (l1, hot, policy) = (empty(), Key::from(&[1; 20][..]), Policy::default());
        let hint = l1.hint(hot.bytes());
        l1.put(&hot, &entry(60), &policy);
        assert!((0..1000).all(|_| l1.get(hot.bytes(), hint).is_some()));
        for round in 0..100u32 {
            // Over a third of L1 each time.
            (0..500).for_each(|n| l1.put(&Key::from(&(round * 500 + n).to_be_bytes()[..]), &entry(60), &policy));
            l1.usage();
            assert!(l1.get(hot.bytes(), hint).is_some(), "{round}");
        }
    }

    #[test]
    fn the_entries_in_use_are_those_with_a_recent_hit_and_the_latest_come_first() {
        let (l1, keys) = (empty(), [1, 2, 3].map(|byte| Key::from(&[byte; 20][..])));
        let hit = |key: &Key| (0..1000).for_each(|_| _ = l1.get(key.bytes(), l1.hint(key.bytes())));
        let in_use = |most| Vec::from_iter(l1.in_use(most).into_iter().map(|(key, _)| key.bytes()[0]));
        keys.iter().for_each(|key| l1.put(key, &entry(60), &Policy::default()));
        hit(&keys[2]);
        (1..ROUNDS_IN_USE).for_each(|_| l1.end_round());
        hit(&keys[1]);
        assert_eq!((in_use(3).len(), in_use(1)), (3, vec![2]));
        l1.end_round();
        l1.get(keys[2].bytes(), l1.hint(keys[2].bytes()));
        assert_eq!(in_use(3), [3, 2]);
    }

    /// As after a reload that changes a route's SQL.
    #[test]
    fn keys_that_share_a_hint_never_get_each_others_entry() {
        let l1 = empty();
        let (hint, held) = (l1.hint(b"/items/1"), [1, 2].map(|byte| (Key::from(&[byte; 20][..]), entry(60))));
        held.iter().for_each(|(key, entry)| l1.put(key, entry, &Policy::default()));
        for (key, entry) in &held {
            assert!((0..1000).all(|_| Arc::ptr_eq(&l1.get(key.bytes(), hint).unwrap(), entry)));
            assert!(hint.get(key.bytes()).is_some());
        }
    }
}
