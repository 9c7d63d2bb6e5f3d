//! `on_change = "reload"`: loads the entries in recent use again as soon as they are invalidated.
//!
//! It only starts ordinary loads early. What may be served is judged as for any other route.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::pending::Outcome;
use super::{Cache, Entry, Failure};
use crate::invalidation::{Stamp, Standing, TagIndex, Tags};
use crate::route::{Key, OnChange, Route, RouteTable};

const RECENT: Duration = Duration::from_secs(60);
const REPORT_USE_EVERY: Duration = Duration::from_secs(1);
const MAX_REPORTS: usize = 4096;
/// For keys and their tags. Past it, further keys behave as with `"drop"`.
const MAX_BYTES: usize = 8 << 20;
const BYTES_PER_KEY: usize = 400;
const AT_ONCE: usize = 64;
/// Between two reloads of a key. It doubles with each that nobody reads.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const SWEEP_EVERY: Duration = Duration::from_millis(10);
/// Sweeps take at most one part in this many of the thread's time.
const SWEEP_SHARE: u32 = 20;

struct Use {
    route: Arc<Route>,
    key: Key,
    entry: Arc<Entry>,
}

/// How requests tell the reloader what is in use.
pub struct Uses {
    sender: mpsc::Sender<Use>,
    receiver: Mutex<Option<mpsc::Receiver<Use>>>,
}

impl Uses {
    pub fn new() -> Self {
        let (sender, receiver) = mpsc::channel(MAX_REPORTS);
        Self { sender, receiver: Mutex::new(Some(receiver)) }
    }

    /// Never waits. A report that finds no room is made again by a later hit.
    pub fn report(&self, route: &Arc<Route>, key: &[u8], entry: &Arc<Entry>) {
        if route.policy.on_change == OnChange::Reload
            && entry.claim_report_of_use(REPORT_USE_EVERY)
            && self.sender.try_send(Use { route: route.clone(), key: key.into(), entry: entry.clone() }).is_err()
        {
            route.metrics.reloads_forgone.inc();
        }
    }
}

/// Holds no body, which is L1's to keep or drop.
struct InUse {
    route: Arc<Route>,
    tags: Tags,
    stamp: Stamp,
    used_at: Instant,
    /// `None` while a reload runs.
    idle_since: Option<Instant>,
    pause: Duration,
}

#[derive(Default)]
struct Ledger {
    keys: HashMap<Key, InUse>,
    bytes: usize,
}

fn weight(key: &Key, tags: &Tags) -> usize {
    BYTES_PER_KEY + key.bytes().len() + tags.size()
}

impl Ledger {
    fn note(&mut self, Use { route, key, entry }: Use) {
        let now = Instant::now();
        if let Some(held) = self.keys.get_mut(&key) {
            (held.used_at, held.pause) = (now, held.pause.min(FIRST_PAUSE));
            return self.follow(&key, &entry);
        }
        let weight = weight(&key, &entry.tags);
        if self.bytes + weight > MAX_BYTES {
            return route.metrics.reloads_forgone.inc();
        }
        self.bytes += weight;
        let (tags, stamp) = (entry.tags.clone(), entry.stamp());
        self.keys.insert(key, InUse { route, tags, stamp, used_at: now, idle_since: Some(now), pause: Duration::ZERO });
    }

    /// A later read may have other witnesses, and so other tags.
    fn follow(&mut self, key: &Key, entry: &Entry) {
        if let Some(held) = self.keys.get_mut(key).filter(|held| held.stamp < entry.stamp()) {
            self.bytes = self.bytes + entry.tags.size() - held.tags.size();
            (held.tags, held.stamp) = (entry.tags.clone(), entry.stamp());
        }
    }

    fn finish(&mut self, key: &Key, outcome: Outcome) {
        let Some(held) = self.keys.get_mut(key) else { return };
        held.idle_since = Some(Instant::now());
        match outcome {
            Outcome::Loaded(entry, _) => self.follow(key, &entry),
            // Another instance is at it. The next try finds its result in L2.
            Outcome::Skipped => held.pause = (held.pause / 2).max(FIRST_PAUSE / 2),
            Outcome::Failed(_) => {}
        }
    }

    /// Forgets what is no longer in use, and returns up to `room` keys to reload now: those that have waited longest.
    fn sweep(&mut self, index: &TagIndex, room: usize) -> Vec<(Arc<Route>, Key)> {
        let (now, applied, mut due) = (Instant::now(), index.applied(), Vec::new());
        self.keys.retain(|key, held| {
            let Some(idle_since) = held.idle_since else { return true };
            if now - held.used_at > RECENT || self.bytes > MAX_BYTES {
                self.bytes -= weight(key, &held.tags);
                return false;
            }
            if held.stamp >= applied || now - idle_since < held.pause {
                return true;
            }
            if index.standing(&held.tags, held.stamp) == Standing::Current {
                held.stamp = applied;
            } else {
                due.push((idle_since, key.clone()));
            }
            true
        });
        if due.len() > room {
            due.select_nth_unstable_by_key(room, |(idle_since, _)| *idle_since);
        }
        let start = |(_, key): (Instant, Key)| {
            let held = self.keys.get_mut(&key)?;
            (held.idle_since, held.pause) = (None, (held.pause * 2).clamp(FIRST_PAUSE, RECENT));
            Some((held.route.clone(), key))
        };
        due.into_iter().take(room).filter_map(start).collect()
    }
}

impl Cache {
    /// Runs for the life of the process.
    pub async fn keep_reloading(self: &Arc<Self>, routes: &ArcSwap<RouteTable>) {
        let Some(mut uses) = self.uses.receiver.lock().take() else { return };
        let (mut ledger, mut running, mut next_sweep) = (Ledger::default(), FuturesUnordered::new(), Instant::now());
        loop {
            tokio::select! {
                Some(used) = uses.recv() => ledger.note(used),
                Some((key, outcome)) = running.next() => ledger.finish(&key, outcome),
                () = sleep_until(next_sweep), if !ledger.keys.is_empty() => {
                    let began = Instant::now();
                    for (route, key) in ledger.sweep(self.index(), AT_ONCE - running.len()) {
                        running.push(self.reload(routes.load().named(&route.name).cloned(), key));
                    }
                    next_sweep = began + SWEEP_EVERY.max(began.elapsed() * SWEEP_SHARE);
                }
                else => return,
            }
        }
    }

    /// `route` is the one that has the name now, which may be another than the key was made for.
    async fn reload(self: &Arc<Self>, route: Option<Arc<Route>>, key: Key) -> (Key, Outcome) {
        let is_wanted = |route: &Arc<Route>| {
            route.policy.on_change == OnChange::Reload
                && route.policy.caches()
                && key.bytes().starts_with(route.key_prefix())
        };
        let Some(route) = route.filter(is_wanted) else { return (key, Outcome::Failed(Failure::Unavailable.into())) };
        let outcome = self.load_in_background(&route, &key).await;
        (key, outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Timing;
    use crate::invalidation::{Invalidation, Tag};
    use crate::route::Policy;

    fn used(route: &Arc<Route>, id: usize) -> Use {
        let key = route.bind(&[&id.to_string()], "", &Default::default(), None).unwrap().to_key();
        let timing = Timing { read_at: Instant::now(), life: RECENT, load_time: Duration::ZERO };
        let entry = Entry::new(Err(http::StatusCode::NOT_FOUND), timing, route.tags(&key, None), Stamp(0));
        Use { route: route.clone(), entry: Arc::new(entry), key }
    }

    /// Over this many seconds, of a key that is invalidated all the time.
    async fn reloads(seconds: u32, is_read: bool) -> (usize, Ledger) {
        let (route, index) = (Arc::new(crate::testing::route(Policy::default())), TagIndex::new(64));
        let (mut ledger, mut count) = (Ledger::default(), 0);
        for step in 0..seconds * 100 {
            if is_read || step == 0 {
                ledger.note(used(&route, 1));
            }
            index.apply_here(&Invalidation { tags: vec![Tag::ALL], soft: false });
            for (_, key) in ledger.sweep(&index, 1) {
                ledger.finish(&key, Outcome::Loaded(used(&route, 1).entry, crate::cache::Source::L2));
                count += 1;
            }
            tokio::time::advance(SWEEP_EVERY).await;
        }
        (count, ledger)
    }

    #[tokio::test(start_paused = true)]
    async fn a_key_that_is_always_written_reloads_ten_times_a_second_and_ever_more_rarely_if_nobody_reads_it() {
        assert_eq!(reloads(3, true).await.0, 30);
        let (count, ledger) = reloads(70, false).await;
        assert_eq!((count, ledger.keys.len(), ledger.bytes), (10, 0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn when_more_are_due_than_there_is_room_for_they_take_turns() {
        let (route, index) = (Arc::new(crate::testing::route(Policy::default())), TagIndex::new(64));
        let (mut ledger, mut reloaded) = (Ledger::default(), std::collections::HashSet::new());
        index.apply_here(&Invalidation { tags: vec![Tag::ALL], soft: false });
        for _ in 0..10 {
            (0..20).for_each(|id| ledger.note(used(&route, id)));
            tokio::time::advance(FIRST_PAUSE * 2).await;
            for (_, key) in ledger.sweep(&index, 2) {
                ledger.finish(&key, Outcome::Skipped);
                reloaded.insert(key);
            }
        }
        assert_eq!(reloaded.len(), 20);
    }

    #[tokio::test]
    async fn keys_past_the_bound_are_counted_and_not_held() {
        let (route, mut ledger) = (Arc::new(crate::testing::route(Policy::default())), Ledger::default());
        (0..30_000).for_each(|id| ledger.note(used(&route, id)));
        assert!(ledger.bytes <= MAX_BYTES && ledger.keys.len() > 15_000);
        assert_eq!(ledger.keys.len() as u64 + route.metrics.reloads_forgone.get(), 30_000);
    }
}
