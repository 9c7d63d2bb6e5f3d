//! One load: L2, the fleet lock, the database, and back into both tiers.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use tokio::time::{Instant, sleep};

use super::freshness::{self, Freshness};
use super::pending::{LoadFailure, Need, Outcome, PendingLoad};
use super::tiers::{Bid, L2, L2Down, Loaded, SharedEntry, Want};
use super::{Cache, Content, Entry, Failure, Source, Timing};
use crate::invalidation::{Culprit, Stamp, Standing};
use crate::route::{Key, Route, Witnesses};

/// The fleet lock outlives a killed holder by at most this. A live one renews it.
const LEASE: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(4);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
/// An entry that went through L2 has its time off by this much at most.
const CLOCK_SLACK: Duration = Duration::from_millis(1);
/// Compressing more than this would hold up the hits that share the thread.
const COMPRESS_INLINE_BYTES: usize = 8 << 10;

/// When and with what knowledge a query was sent.
#[derive(Clone, Copy)]
struct Sent {
    at: Instant,
    stamp: Stamp,
}

pub struct Load {
    cache: Arc<Cache>,
    route: Arc<Route>,
    pending: Arc<PendingLoad>,
    shared_key: Key,
    /// From L2, in case the database cannot be asked.
    expired: Option<Arc<Entry>>,
    /// The entry that this load replaces, from either tier.
    previous: Option<Arc<Entry>>,
}

enum Turn {
    Done(Outcome),
    /// Query, and then tell L2 under this bid.
    Ours(Option<Bid>),
}

impl Load {
    /// Runs in its own task, so that it outlives the caller who started it.
    pub fn spawn(cache: Arc<Cache>, route: Arc<Route>, pending: Arc<PendingLoad>) {
        let shared_key = route.shared_key(&pending.key);
        let mut load = Self { cache, route, pending, shared_key, expired: None, previous: None };
        tokio::spawn(async move {
            let outcome = load.run().await;
            load.finish(outcome);
        });
    }

    async fn run(&mut self) -> Outcome {
        // The previous load may have finished between the caller's miss and this one's start.
        self.previous = self.cache.l1.peek(&self.pending.key);
        if let Some(entry) = self.previous.as_ref().filter(|entry| self.settles_for(entry)) {
            return Outcome::Loaded(entry.clone(), Source::L1);
        }
        let l2 = self.cache.l2.clone();
        let Some(l2) = l2.as_deref() else {
            return self.query().await.0;
        };
        let bid = match self.wait_for_turn(l2).await {
            Ok(Turn::Done(outcome)) => return outcome,
            Ok(Turn::Ours(Some(bid))) => bid,
            Ok(Turn::Ours(None)) | Err(L2Down) => return Box::pin(self.query()).await.0,
        };
        // Boxed, so that an L2 hit does not pay for the size of this future.
        Box::pin(self.query_under_lock(l2, bid)).await
    }

    fn finish(&self, outcome: Outcome) {
        if let Need::Refresh(old) = &self.pending.need {
            let failed = matches!(outcome, Outcome::Failed(..));
            old.allow_refresh_in(if failed { Duration::from_secs(1) } else { LONGEST_PAUSE });
        }
        if self.route.policy.live
            && !matches!(self.pending.need, Need::Reload)
            && let Outcome::Loaded(entry, Source::L2 | Source::Database { stored: true }) = &outcome
        {
            self.cache.feeds.hear_of_load(&self.pending.key, entry);
        }
        self.cache.loads.finish(&self.pending, outcome);
    }

    fn settles_for(&self, entry: &Entry) -> bool {
        let freshness = self.cache.judge(&self.route, entry).freshness;
        match &self.pending.need {
            Need::Servable => freshness <= Freshness::StaleWhileRevalidate,
            Need::Fresh | Need::Reload => freshness == Freshness::Fresh,
            Need::Refresh(old) => {
                let is_newer = entry.timing.read_at > old.timing.read_at + CLOCK_SLACK
                    || old.standing(self.cache.index()) != Standing::Current;
                freshness == Freshness::Fresh && is_newer
            }
        }
    }

    fn entry(&self, content: Result<Content, StatusCode>, witnesses: Witnesses, timing: Timing, stamp: Stamp) -> Entry {
        let PendingLoad { key, tags, .. } = &*self.pending;
        let tags = if self.route.has_witnesses() { self.route.tags(key, Some(&witnesses)) } else { tags.clone() };
        let mut entry = Entry::new(content, timing, tags, stamp);
        entry.witnesses = witnesses;
        entry.predecessor = self.previous.as_ref().and_then(|old| {
            self.cache.index().culprit(&old.tags, old.stamp()).map(Box::new).or_else(|| old.predecessor.clone())
        });
        entry
    }

    fn entry_from_l2(&self, shared: Option<SharedEntry>) -> Option<Entry> {
        let SharedEntry { content, witnesses, timing, position } = shared?;
        Some(self.entry(content, witnesses, timing, self.cache.index().stamp_of(position)?))
    }

    /// Takes what L2 had, if that is good enough.
    fn adopt(&mut self, entry: Option<Entry>) -> Option<Outcome> {
        let entry = Arc::new(entry?);
        if !self.settles_for(&entry) {
            self.previous.get_or_insert_with(|| entry.clone());
            self.expired = Some(entry);
            return None;
        }
        self.cache.l1.put(&self.pending.key, &entry, &self.route.policy);
        Some(Outcome::Loaded(entry, Source::L2))
    }

    /// A copy, and then the entry itself. A copy that was of no use is written again.
    async fn look_in_l2(&mut self, l2: &dyn L2) -> Result<Option<Outcome>, L2Down> {
        let copies = self.route.policy.l2_copies;
        if copies == 1 {
            return Ok(self.adopt(self.entry_from_l2(l2.get(&self.shared_key).await?)));
        }
        let copy = l2.get_copy(&self.shared_key, copies).await.unwrap_or_default();
        if let Some(outcome) = self.adopt(self.entry_from_l2(copy)) {
            return Ok(Some(outcome));
        }
        let shared = l2.get(&self.shared_key).await?;
        let outcome = self.adopt(self.entry_from_l2(shared.clone()));
        if let (Some(Outcome::Loaded(entry, _)), Some(shared)) = (&outcome, shared) {
            l2.put_copies(&self.shared_key, copies, &shared, entry.useful_for(&self.route.policy)).await;
        }
        Ok(outcome)
    }

    async fn wait_for_turn(&mut self, l2: &dyn L2) -> Result<Turn, L2Down> {
        if let Some(outcome) = self.look_in_l2(l2).await? {
            return Ok(Turn::Done(outcome));
        }
        if let Some((former, key)) = self.route.former.as_ref().zip(self.route.former_key(&self.pending.key)) {
            let shared = l2.get(&key).await?.filter(|shared| shared.timing.read_at < former.checked_at);
            let mut entry = self.entry_from_l2(shared);
            entry.iter_mut().for_each(|entry| entry.tags = self.route.former_tags(&self.pending.key));
            if let Some(outcome) = self.adopt(entry) {
                return Ok(Turn::Done(outcome));
            }
        }
        let cache = self.cache.clone();
        let index = cache.index();
        let Some(position) = index.position_of(index.applied()).filter(|_| cache.origin.is_available()) else {
            return Ok(Turn::Ours(None));
        };
        let bid = Bid { token: fastrand::u64(..), position };
        let give_up_at = Instant::now() + self.route.policy.timeout;
        let (mut pause, mut displaced, mut first_holder) = (FIRST_PAUSE, None, None);
        loop {
            let (holder, shared) = l2.lock(&self.shared_key, bid, displaced, LEASE).await?;
            if let Some(outcome) = self.adopt(self.entry_from_l2(shared)) {
                if holder == bid {
                    let _ = l2.finish(&self.shared_key, bid, None).await;
                }
                return Ok(Turn::Done(outcome));
            }
            if holder == bid || Instant::now() >= give_up_at || !cache.origin.is_available() {
                return Ok(Turn::Ours(Some(bid)));
            }
            let stamp = index.stamp_of(holder.position);
            let standing = stamp.map_or(Standing::Dropped, |stamp| index.standing(&self.pending.tags, stamp));
            if !self.pending.urgency.is_urgent() && standing != Standing::Dropped {
                return Ok(Turn::Done(Outcome::Skipped));
            }
            // There is no use in waiting for a result that is already invalidated. With witnesses that
            // shows only once it has finished, so after one such wait we ask for ourselves.
            let has_waited_in_vain = self.route.has_witnesses() && *first_holder.get_or_insert(holder) != holder;
            if standing == Standing::Current && !has_waited_in_vain && !holder.gives_way() {
                displaced = None;
            } else if displaced != Some(holder) {
                displaced = Some(holder);
                continue;
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    async fn query_under_lock(&self, l2: &dyn L2, bid: Bid) -> Outcome {
        let key = &self.shared_key;
        let mut held = bid;
        let renew = async {
            loop {
                sleep(if self.pending.is_queued_in_background() { LONGEST_PAUSE } else { LEASE / 4 }).await;
                let wanted = if self.pending.is_queued_in_background() { bid.giving_way() } else { bid };
                let _ = l2.lock(key, wanted, Some(held), LEASE).await;
                held = wanted;
            }
        };
        let (outcome, stamp) = tokio::select! {
            biased;
            result = self.query() => result,
            never = renew => never,
        };
        let shared = match (&outcome, self.cache.index().position_of(stamp)) {
            // The schema may go back to what the route's fingerprint says, and this entry would not fit it.
            _ if !self.route.state.get().fits_schema() => None,
            (Outcome::Loaded(entry, Source::Database { stored: true }), Some(position)) => {
                Some((entry.shared(position), entry.useful_for(&self.route.policy)))
            }
            _ => None,
        };
        let copies = self.route.policy.l2_copies;
        let copied = async {
            if let Some((entry, keep)) = shared.as_ref().filter(|_| copies > 1) {
                l2.put_copies(key, copies, entry, *keep).await;
            }
        };
        let _ = tokio::join!(l2.finish(key, held, shared.clone()), copied);
        outcome
    }

    async fn query(&self) -> (Outcome, Stamp) {
        let (cache, route, pending) = (&self.cache, &self.route, &self.pending);
        let mut sent = Sent { at: Instant::now(), stamp: cache.index().applied() };
        pending.set_stamp(PendingLoad::UNSENT);
        // The stamp is noted before the query leaves. Were it noted after:
        //   A: reads the old row
        //   B: updates it and purges
        //   A: notes a stamp that includes the purge, and the old row looks current
        let mut sending = || {
            sent = Sent { at: Instant::now(), stamp: cache.index().applied() };
            pending.set_stamp(sent.stamp);
        };
        let Loaded { body, witnesses, may_be_kept, age } =
            match cache.origin.query(route, &pending.key, Want::Entry, &pending.urgency, &mut sending).await {
                Ok(loaded) => loaded,
                Err(cause) => {
                    return (Outcome::Failed(LoadFailure { cause, expired_in_l2: self.expired.clone() }), sent.stamp);
                }
            };
        let life = freshness::life(route.present_policy(), body.is_ok(), fastrand::f64());
        let timing =
            Timing { read_at: sent.at.checked_sub(age).unwrap_or(sent.at), life, load_time: sent.at.elapsed() };
        let entry = Arc::new(self.entry(finish_body(body).await, witnesses, timing, sent.stamp));
        self.count_replacement(&entry);
        let stored = may_be_kept && entry.standing(cache.index()) != Standing::Dropped;
        if stored {
            cache.l1.put(&pending.key, &entry, &route.policy);
        }
        (Outcome::Loaded(entry, Source::Database { stored }), sent.stamp)
    }

    /// Why entries are read again shows whether the route's ttl fits its data.
    fn count_replacement(&self, new: &Entry) {
        let Some(old) = &self.previous else { return };
        let [unchanged, changed, invalidated] = &self.route.metrics.replacements;
        match old.standing(self.cache.index()) {
            Standing::Current if old.has_same_answer(new) => unchanged.inc(),
            Standing::Current => changed.inc(),
            _ => {
                invalidated.inc();
                let is_a_change = |culprit: &Culprit| !old.tags.named.contains(&culprit.tag);
                if old.has_same_answer(new) && new.predecessor.as_deref().is_some_and(is_a_change) {
                    self.route.metrics.needless_drops.inc();
                }
            }
        }
    }
}

/// A load that panics or is cancelled must not leave its callers waiting.
impl Drop for Load {
    fn drop(&mut self) {
        self.cache.loads.finish(&self.pending, Outcome::Failed(Failure::Unavailable.into()));
    }
}

async fn finish_body(body: Result<Bytes, StatusCode>) -> Result<Content, StatusCode> {
    let body = body?;
    if body.len() <= COMPRESS_INLINE_BYTES {
        return Ok(Content::new(body));
    }
    let shared = body.clone();
    Ok(tokio::task::spawn_blocking(|| Content::new(shared)).await.unwrap_or_else(|_| Content::uncompressed(body)))
}
