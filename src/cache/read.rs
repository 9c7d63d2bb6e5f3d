//! The read path: L1, the Bloom guard, one shared load, and what to do when that fails.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use tokio::time::Instant;

use super::guard::Polled;
use super::load::Load;
use super::pending::{Joining, LoadFailure, Need, Outcome, PendingLoad};
use super::{Cache, Content, Entry, Failure, Freshness, Hint, Timing, Urgency, Verdict, Want, freshness};
use crate::invalidation::{Stamp, Standing, Tags};
use crate::route::{Key, Route};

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

#[derive(Clone)]
pub enum Answer {
    Entry {
        entry: Arc<Entry>,
        source: Source,
        verdict: Verdict,
    },
    /// The Bloom guard knows that there is no such row.
    Denied,
}

/// What L1 has for a request.
pub enum Lookup {
    Hit(Answer),
    /// With the expired entry, if there is one.
    Miss(Option<Arc<Entry>>),
}

/// What a request accepts.
pub enum Demand {
    /// It has missed L1. The expired entry may stand in during an outage.
    Plain { expired: Option<Arc<Entry>> },
    /// All that was committed before it arrived, or an error.
    Strict(Hint),
    /// The same, after a poll that began since it arrived and that it shares with others.
    StrictAfterPoll { hint: Hint, has_succeeded: bool },
}

impl Cache {
    /// All that a plain hit needs. It never waits.
    pub fn hit(self: &Arc<Self>, route: &Arc<Route>, key: &[u8], hint: Hint, now: Instant) -> Lookup {
        match self.look_in_l1(Freshness::StaleWhileRevalidate, route, key, hint, now) {
            Lookup::Hit(answer) if may_hide_a_new_row(route, &answer) => Lookup::Miss(None),
            other => other,
        }
    }

    /// Every read but a plain hit.
    pub async fn read(self: &Arc<Self>, route: &Arc<Route>, key: Key, demand: Demand) -> Result<Answer, Failure> {
        if !route.policy.caches() {
            return self.ask_database(route, key).await;
        }
        let expired_in_l1 = match demand {
            Demand::Plain { expired } => expired,
            Demand::Strict(hint) => {
                let has_polled = route.state.get().vouches() && self.log.confirm().await;
                return self.read_strictly(route, key, hint, has_polled).await;
            }
            Demand::StrictAfterPoll { hint, has_succeeded } => {
                return self.read_strictly(route, key, hint, has_succeeded).await;
            }
        };

        let mut loaded = self.load(route, &key, Need::Servable, Polled::NotYet).await;
        if loaded.as_ref().is_ok_and(|answer| may_hide_a_new_row(route, answer)) {
            // The poll may have put the entry out of reach.
            if !self.log.confirm().await || !key.bytes().starts_with(route.key_prefix()) {
                return self.ask_database(route, key).await.or(loaded.map_err(|failed| failed.cause));
            }
            loaded = self.load(route, &key, Need::Servable, Polled::SinceArrival).await;
        }
        loaded.or_else(|failed| self.stand_in(route, failed, expired_in_l1))
    }

    /// Where Levee cannot vouch for an entry, a strict read is a query. The poll may have changed the route's state.
    async fn read_strictly(
        self: &Arc<Self>,
        route: &Arc<Route>,
        key: Key,
        hint: Hint,
        has_polled: bool,
    ) -> Result<Answer, Failure> {
        if !has_polled || !route.state.get().vouches() {
            let (body, has_joined) = self.share_query(route, key).await?;
            return Ok(
                self.unstored(body, if has_joined { Source::Collapsed } else { Source::Database { stored: false } })
            );
        }
        if let Lookup::Hit(answer) = self.look_in_l1(Freshness::Fresh, route, key.bytes(), hint, Instant::now()) {
            return Ok(answer);
        }
        self.load(route, &key, Need::Fresh, Polled::SinceArrival).await.map_err(|failed| failed.cause)
    }

    fn look_in_l1(
        self: &Arc<Self>,
        worst: Freshness,
        route: &Arc<Route>,
        key: &[u8],
        hint: Hint,
        now: Instant,
    ) -> Lookup {
        if !route.policy.caches() {
            return Lookup::Miss(None);
        }
        let Some(entry) = self.l1.get(key, hint) else { return Lookup::Miss(None) };
        let verdict = entry.judge(self.index(), route.present_policy(), now);
        if verdict.freshness > worst {
            return Lookup::Miss(Some(entry));
        }
        self.after_hit(route, key, &entry, verdict);
        self.uses.report(route, key, &entry);
        Lookup::Hit(Answer::Entry { entry, source: Source::L1, verdict })
    }

    /// The guard, and then the one load that all callers of the key share.
    async fn load(
        self: &Arc<Self>,
        route: &Arc<Route>,
        key: &Key,
        need: Need,
        polled: Polled,
    ) -> Result<Answer, LoadFailure> {
        let tags = route.tags(key, None);
        let screening = self.guards.screen(route, key, &tags, polled).await;
        if screening.denies() {
            return Ok(Answer::Denied);
        }
        let (arrived_at, mut has_waited_in_vain) = (self.index().applied(), false);
        loop {
            let (pending, has_joined) = match self.join_or_start(route, key.clone(), tags.clone(), need.clone()) {
                Joining::Started(pending) => (pending, false),
                Joining::Joined(pending) => (pending, true),
                Joining::Full => return Err(Failure::Overloaded.into()),
            };
            if has_joined {
                route.metrics.collapsed.inc();
            }
            let outcome = pending.outcome().await;
            if has_joined && route.has_witnesses() && !has_waited_in_vain && self.may_predate(&outcome, arrived_at) {
                // The next load begins after we came, so its result is ours whatever comes since.
                has_waited_in_vain = true;
                continue;
            }
            let (entry, source) = match outcome {
                Outcome::Loaded(entry, Source::Database { .. }) if has_joined => (entry, Source::Collapsed),
                Outcome::Loaded(entry, source) => (entry, source),
                // We joined a background load just as it gave up. The next load is urgent from its start.
                Outcome::Skipped | Outcome::Failed(LoadFailure { cause: Failure::Postponed, .. }) => continue,
                Outcome::Failed(failed) => return Err(failed),
            };
            let verdict = self.judge(route, &entry);
            if matches!(source, Source::L1 | Source::L2) {
                self.after_hit(route, key.bytes(), &entry, verdict);
            } else if screening.matched() && entry.content.is_err() {
                route.metrics.bloom_false_positives.inc();
            }
            self.uses.report(route, key.bytes(), &entry);
            return Ok(Answer::Entry { entry, source, verdict });
        }
    }

    /// What a load depends on through its witnesses is unknown to whoever joins it:
    ///   A: sends its query, and reads the article and its author
    ///   B: renames the author, sees that commit applied, and joins A
    fn may_predate(&self, outcome: &Outcome, arrived_at: Stamp) -> bool {
        match outcome {
            Outcome::Loaded(entry, _) => {
                entry.stamp() < arrived_at && entry.standing(self.index()) != Standing::Current
            }
            // The rows that made it fail may have changed since.
            Outcome::Failed(failed) => !failed.cause.is_outage(),
            Outcome::Skipped => false,
        }
    }

    /// In an outage, the better expired entry. Judged only now, since a purge may have come during the wait.
    fn stand_in(
        &self,
        route: &Route,
        failed: LoadFailure,
        expired_in_l1: Option<Arc<Entry>>,
    ) -> Result<Answer, Failure> {
        if !failed.cause.is_outage() {
            return Err(failed.cause);
        }
        let (entry, source, verdict) = [(failed.expired_in_l2, Source::L2), (expired_in_l1, Source::L1)]
            .into_iter()
            .filter_map(|(entry, source)| entry.map(|entry| (entry.clone(), source, self.judge(route, &entry))))
            .filter(|(_, _, verdict)| verdict.freshness != Freshness::Unusable)
            .max_by_key(|(_, _, verdict)| verdict.ttl)
            .ok_or(failed.cause)?;
        Ok(Answer::Entry { entry, source, verdict })
    }

    /// Shares nothing with other callers: a running query may be older than this request.
    async fn ask_database(self: &Arc<Self>, route: &Arc<Route>, key: Key) -> Result<Answer, Failure> {
        if route.bloom.is_some()
            && self.guards.screen(route, &key, &route.tags(&key, None), Polled::NotYet).await.denies()
        {
            return Ok(Answer::Denied);
        }
        let (origin, route) = (self.origin.clone(), route.clone());
        // In a task, because a query that is dropped midway would cost its connection.
        let query =
            tokio::spawn(
                async move { origin.query(&route, &key, Want::Answer, &Urgency::new(true), &mut || ()).await },
            );
        Ok(self.unstored(query.await.map_err(|_| Failure::Unavailable)??.body, Source::Database { stored: false }))
    }

    fn unstored(&self, body: Result<Bytes, StatusCode>, source: Source) -> Answer {
        let timing = Timing { read_at: Instant::now(), life: Duration::ZERO, load_time: Duration::ZERO };
        let entry =
            Arc::new(Entry::new(body.map(Content::uncompressed), timing, Tags::default(), self.index().applied()));
        let verdict = Verdict { freshness: Freshness::Fresh, remaining: Duration::ZERO, ttl: 0, age: 0 };
        Answer::Entry { entry, source, verdict }
    }

    /// Starts the background work that a hit may call for.
    fn after_hit(self: &Arc<Self>, route: &Arc<Route>, key: &[u8], entry: &Arc<Entry>, verdict: Verdict) {
        let policy = &route.policy;
        let is_fresh = verdict.freshness == Freshness::Fresh;
        if (!is_fresh || freshness::refreshes_early(&entry.timing, policy, verdict.remaining, fastrand::f64))
            && entry.claim_refresh()
        {
            let key = Key::from(key);
            match self.join_or_start(route, key.clone(), route.tags(&key, None), Need::Refresh(entry.clone())) {
                Joining::Started(_) => route.metrics.refreshes.inc(),
                _ => entry.allow_refresh_in(Duration::from_millis(10)),
            }
        }
        if policy.verify > 0.0 && is_fresh && fastrand::f64() < policy.verify {
            self.verify_later(route, Key::from(key), entry);
        }
    }

    /// For an entry that was invalidated, and that no caller waits for.
    pub(super) async fn load_in_background(self: &Arc<Self>, route: &Arc<Route>, key: &Key) -> Outcome {
        match self.join_or_start(route, key.clone(), route.tags(key, None), Need::Reload) {
            Joining::Started(pending) => {
                route.metrics.refreshes.inc();
                pending.outcome().await
            }
            Joining::Joined(pending) => pending.outcome().await,
            Joining::Full => Outcome::Failed(Failure::Overloaded.into()),
        }
    }

    pub(super) fn join_or_start(self: &Arc<Self>, route: &Arc<Route>, key: Key, tags: Tags, need: Need) -> Joining {
        let joining = self.loads.join_or_start(PendingLoad::new(key, tags, need, self.index().applied()), self.index());
        if let Joining::Started(pending) = &joining {
            Load::spawn(self.clone(), route.clone(), pending.clone());
        }
        joining
    }
}

/// A guarded, watched route never denies a committed row, so a 404 that was read before the
/// request arrived waits for a poll, just as the filter's "no" does.
fn may_hide_a_new_row(route: &Route, answer: &Answer) -> bool {
    let Answer::Entry { entry, source, .. } = answer else { return false };
    entry.content.is_err()
        && !matches!(source, Source::Database { .. })
        && route.bloom.is_some()
        && route.watch.is_some()
}
