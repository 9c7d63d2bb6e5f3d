//! The read path: L1, the Bloom guard, one shared load, and what to do when that fails.

mod content;
mod entry;
mod explain;
mod flights;
mod freshness;
mod guard;
mod l1;
mod load;
#[cfg(test)]
mod simulation;
mod tiers;
mod verify;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub use content::{Content, Digest, Encoding};
pub use entry::Entry;
pub use explain::Explanation;
use flights::{Boarding, Flight, Flights, Need, Outcome};
pub use freshness::{Freshness, Timing, Verdict};
pub use guard::{FilterStatus, Guards};
pub use l1::{Hint, L1};
use load::Load;
pub use tiers::{Claim, Failure, L2, L2Down, Origin, SharedEntry, Urgency};

use crate::invalidation::{Log, TagIndex, Tags};
use crate::route::{Key, Route, Sight};

/// How a request got its answer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Source {
    L1,
    L2,
    Database {
        stored: bool,
    },
    /// From the database, by another caller's load.
    Collapsed,
}

pub enum Answer {
    Entry {
        entry: Arc<Entry>,
        source: Source,
        verdict: Verdict,
    },
    /// The Bloom guard knows that there is no such row.
    Denied,
}

pub struct Cache {
    pub l1: L1,
    pub log: Arc<Log>,
    pub guards: Guards,
    l2: Option<Arc<dyn L2>>,
    origin: Arc<dyn Origin>,
    flights: Flights,
    verifications: Arc<Semaphore>,
    dropping_mismatch: Mutex<()>,
}

impl Cache {
    pub fn new(l1: L1, l2: Option<Arc<dyn L2>>, origin: Arc<dyn Origin>, log: Arc<Log>) -> Self {
        let guards = Guards::new(origin.clone(), log.clone());
        Self {
            l1,
            log,
            guards,
            l2,
            origin,
            flights: Flights::default(),
            verifications: Arc::new(Semaphore::new(verify::AT_ONCE)),
            dropping_mismatch: Mutex::default(),
        }
    }

    /// The first step of a plain read, which is all that a hit needs. It never waits.
    /// A miss gives back the expired entry, if there is one, for [`Cache::read_miss`].
    pub fn read_l1(
        self: &Arc<Self>,
        route: &Arc<Route>,
        key: &[u8],
        hint: Hint,
        now: Instant,
    ) -> Result<Answer, Option<Arc<Entry>>> {
        match self.l1_up_to(Freshness::StaleWhileRevalidate, route, key, hint, now) {
            Ok(answer) if needs_confirming(route, &answer) => Err(None),
            other => other,
        }
    }

    /// The rest of a plain read.
    pub async fn read_miss(
        self: &Arc<Self>,
        route: &Arc<Route>,
        key: Key,
        expired: Option<Arc<Entry>>,
    ) -> Result<Answer, Failure> {
        if !route.policy.caches() {
            return self.read_uncached(route, key).await;
        }
        let result = match self.read_through(route, &key, Need::Servable, false).await {
            Ok(answer) if needs_confirming(route, &answer) => match self.log.confirm().await {
                true => self.read_through(route, &key, Need::Servable, true).await,
                false => return self.read_uncached(route, key).await.or(Ok(answer)),
            },
            other => other,
        };
        let (failure, expired_in_l2) = match result {
            Err((failure, expired_in_l2)) if failure.is_outage() => (failure, expired_in_l2),
            other => return other.map_err(|(failure, _)| failure),
        };
        // Judged only now, since a purge may have come during the wait.
        let stand_ins = [(expired_in_l2, Source::L2), (expired, Source::L1)].into_iter();
        let (entry, source, verdict) = stand_ins
            .filter_map(|(entry, source)| entry.map(|entry| (entry.clone(), source, self.judge(route, &entry))))
            .filter(|(_, _, verdict)| verdict.freshness != Freshness::Unusable)
            .max_by_key(|(_, _, verdict)| verdict.ttl)
            .ok_or(failure)?;
        Ok(Answer::Entry { entry, source, verdict })
    }

    /// Reflects all that was committed before the call, or fails.
    pub async fn read_strict(self: &Arc<Self>, route: &Arc<Route>, key: Key, hint: Hint) -> Result<Answer, Failure> {
        if !route.policy.caches() {
            return self.read_uncached(route, key).await;
        }
        match (self.log.confirm().await, route.sight()) {
            (true, Some(Sight::Clear)) => {}
            (true, Some(Sight::Outdated)) => return self.read_uncached(route, key).await,
            _ => return Err(Failure::Unconfirmed),
        }
        match self.l1_up_to(Freshness::Fresh, route, key.bytes(), hint, Instant::now()) {
            Ok(answer) => Ok(answer),
            Err(_) => self.read_through(route, &key, Need::Fresh, true).await.map_err(|(failure, _)| failure),
        }
    }

    fn l1_up_to(
        self: &Arc<Self>,
        worst: Freshness,
        route: &Arc<Route>,
        key: &[u8],
        hint: Hint,
        now: Instant,
    ) -> Result<Answer, Option<Arc<Entry>>> {
        let entry = route.policy.caches().then(|| self.l1.get(key, hint)).flatten().ok_or(None)?;
        let verdict = entry.judge(self.index(), &route.policy, now);
        if verdict.freshness > worst {
            return Err(Some(entry));
        }
        self.after_hit(route, key, &entry, verdict);
        Ok(Answer::Entry { entry, source: Source::L1, verdict })
    }

    /// `confirmed` says that a poll has begun and ended since the request arrived.
    async fn read_through(
        self: &Arc<Self>,
        route: &Arc<Route>,
        key: &Key,
        need: Need,
        confirmed: bool,
    ) -> Result<Answer, (Failure, Option<Arc<Entry>>)> {
        let tags = route.tags(key);
        let screening = self.guards.screen(route, key, &tags, confirmed).await;
        if screening.denies() {
            return Ok(Answer::Denied);
        }
        loop {
            let (flight, joined) =
                self.board(route, key.clone(), tags.clone(), need.clone()).ok_or((Failure::Overloaded, None))?;
            route.metrics.collapsed.inc_by(joined.into());
            let (entry, source) = match flight.outcome().await {
                Outcome::Loaded(entry, Source::Database { .. }) if joined => (entry, Source::Collapsed),
                Outcome::Loaded(entry, source) => (entry, source),
                Outcome::Failed(failure, expired) => return Err((failure, expired)),
                // We joined a refresh just as it gave up. The next load is urgent from its start.
                Outcome::Skipped => continue,
            };
            // The load was current when we joined, so its result is ours whatever came since.
            let verdict = self.judge(route, &entry);
            match source {
                Source::L1 | Source::L2 => self.after_hit(route, key.bytes(), &entry, verdict),
                _ => {
                    route.metrics.bloom_false_positives.inc_by((screening.matched() && entry.content.is_none()).into())
                }
            }
            return Ok(Answer::Entry { entry, source, verdict });
        }
    }

    /// Shares nothing with other callers: a running query may be older than this request.
    async fn read_uncached(self: &Arc<Self>, route: &Arc<Route>, key: Key) -> Result<Answer, Failure> {
        if route.bloom.is_some() && self.guards.screen(route, &key, &route.tags(&key), false).await.denies() {
            return Ok(Answer::Denied);
        }
        let (origin, route) = (self.origin.clone(), route.clone());
        // In a task, because a query that is dropped midway would cost its connection.
        let query = tokio::spawn(async move { origin.query(&route, &key, &Urgency::new(true), &mut || ()).await });
        let body = query.await.map_err(|_| Failure::Unavailable)??;
        let timing = Timing { read_at: Instant::now(), life: Duration::ZERO, load_time: Duration::ZERO };
        let entry =
            Arc::new(Entry::new(body.map(Content::uncompressed), timing, Tags::default(), self.index().applied()));
        let verdict = Verdict { freshness: Freshness::Fresh, remaining: Duration::ZERO, ttl: 0, age: 0 };
        Ok(Answer::Entry { entry, source: Source::Database { stored: false }, verdict })
    }

    /// Starts the background work that a hit may call for.
    fn after_hit(self: &Arc<Self>, route: &Arc<Route>, key: &[u8], entry: &Arc<Entry>, verdict: Verdict) {
        let policy = &route.policy;
        let is_fresh = verdict.freshness == Freshness::Fresh;
        if (!is_fresh || freshness::refreshes_early(&entry.timing, policy, verdict.remaining, fastrand::f64))
            && entry.claim_refresh()
        {
            match self.board(route, Key::from(key), entry.tags.clone(), Need::Refresh(entry.clone())) {
                Some((_, false)) => route.metrics.refreshes.inc(),
                _ => entry.allow_refresh_in(Duration::from_millis(10)),
            }
        }
        if policy.verify > 0.0 && is_fresh && fastrand::f64() < policy.verify {
            self.verify_later(route, Key::from(key), entry);
        }
    }

    /// Joins or starts a load, and says whether it joined.
    fn board(self: &Arc<Self>, route: &Arc<Route>, key: Key, tags: Tags, need: Need) -> Option<(Arc<Flight>, bool)> {
        match self.flights.board(Flight::new(key, tags, need, self.index().applied()), self.index()) {
            Boarding::Joined(flight) => Some((flight, true)),
            Boarding::Started(flight) => {
                Load::spawn(self.clone(), route.clone(), flight.clone());
                Some((flight, false))
            }
            Boarding::Full => None,
        }
    }

    fn index(&self) -> &TagIndex {
        self.log.index()
    }

    fn judge(&self, route: &Route, entry: &Entry) -> Verdict {
        entry.judge(self.index(), &route.policy, Instant::now())
    }
}

/// A guarded, watched route never denies a committed row, so a 404 that was read before the
/// request arrived waits for a poll, just as the filter's "no" does.
fn needs_confirming(route: &Route, answer: &Answer) -> bool {
    let Answer::Entry { entry, source, .. } = answer else { return false };
    entry.content.is_none()
        && !matches!(source, Source::Database { .. })
        && route.bloom.is_some()
        && route.watch.is_some()
}
