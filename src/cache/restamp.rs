//! Moves the stamps of the entries in use up in L2, before they fall out of the history that a new instance gets.
//!
//! An entry that is current at a position is as good as one that was loaded there.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::HashMap;
use futures_util::future::join_all;
use tokio::time::sleep;

use super::{Bid, Cache, Entry, L2};
use crate::invalidation::{Stamp, Standing};
use crate::route::{Key, Route, RouteTable};

const TICK: Duration = Duration::from_millis(100);
/// As parts of the history's length. No stamp gets older than the two together, and the time that a sweep takes.
const SWEEP_EVERY: f64 = 0.25;
const OLDEST_KEPT: f64 = 0.25;
const SAMPLE_EVERY: f64 = OLDEST_KEPT / 8.0;
/// The most recently used come first.
const MOST_ENTRIES: usize = 100_000;
const AT_ONCE: usize = 64;
const PAUSE: Duration = Duration::from_millis(5);

impl Cache {
    /// Runs for the life of the process.
    pub async fn keep_restamping(self: &Arc<Self>, routes: &ArcSwap<RouteTable>) {
        let Some(l2) = self.l2.as_deref() else { return };
        let (mut swept_at, mut samples) = (self.log.turnover(), VecDeque::<(f64, Stamp)>::new());
        loop {
            let (turnover, applied) = (self.log.turnover(), self.index().applied());
            samples.retain(|(at, _)| (0.0..=OLDEST_KEPT).contains(&(turnover - at)));
            if samples.back().is_none_or(|(at, _)| turnover - at > SAMPLE_EVERY) {
                samples.push_back((turnover, applied));
            }
            if (turnover - swept_at).abs() > SWEEP_EVERY {
                swept_at = turnover;
                self.sweep(l2, &routes.load_full(), samples.front().map_or(applied, |(_, stamp)| *stamp)).await;
            }
            sleep(TICK).await;
        }
    }

    async fn sweep(self: &Arc<Self>, l2: &dyn L2, routes: &RouteTable, oldest_kept: Stamp) {
        let cache = self.clone();
        let Ok(in_use) = tokio::task::spawn_blocking(move || cache.l1.in_use(MOST_ENTRIES)).await else { return };
        // An entry of the first release has other tags, and no witnesses.
        let routes = routes.all().iter().filter(|route| route.former.is_none());
        let by_prefix = HashMap::from_iter(routes.map(|route| (*route.key_prefix(), route)));
        for some in in_use.chunks(AT_ONCE) {
            let restamp = |(key, entry): &(Key, Weak<Entry>)| {
                let route = by_prefix.get(key.bytes().first_chunk()?)?;
                Some(self.restamp(l2, route, route.shared_key(key), entry.upgrade()?, oldest_kept))
            };
            join_all(Vec::from_iter(some.iter().filter_map(restamp))).await;
            sleep(PAUSE).await;
        }
    }

    /// A call that fails is counted, and the next sweep tries again.
    pub(super) async fn restamp(&self, l2: &dyn L2, route: &Route, key: Key, entry: Arc<Entry>, oldest_kept: Stamp) {
        let index = self.index();
        let is_current = || route.state.get().is_captured() && entry.standing(index) == Standing::Current;
        if !is_current() {
            return;
        }
        let Ok(stored) = l2.position(&key).await else { return };
        if stored.and_then(|position| index.stamp_of(position)) >= Some(oldest_kept) || !is_current() {
            return;
        }
        let keep = entry.useful_for(&route.policy);
        let Some(position) = index.position_of(entry.stamp()).filter(|_| !keep.is_zero()) else { return };
        // The bid holds no lock, so it frees none.
        if l2
            .finish(&key, Bid { token: fastrand::u64(..), position }, Some((entry.shared(position), keep)))
            .await
            .is_ok()
        {
            route.metrics.restamps.inc();
        }
    }
}
