//! One key's feed: loads the entry whenever it may have changed, and tells the subscribers.
//!
//! Its loads are ordinary background loads, so the fleet lock and the budget apply.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::StatusCode;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Signal, Update};
use crate::cache::guard::Polled;
use crate::cache::pending::Outcome;
use crate::cache::{Answer, Cache, Entry, Failure, Freshness, Source, Timing};
use crate::invalidation::{Registration, Stamp, Standing, Tags};
use crate::route::{Key, Route, RouteTable, Witnesses};

/// From the start of one load to that of the next. The changes in between are merged.
const PAUSE: Duration = Duration::from_millis(50);
/// The same for loads that only an expiry starts.
const PAUSE_BETWEEN_EXPIRIES: Duration = Duration::from_millis(500);
/// While another instance loads the entry. It doubles up to `PAUSE`.
const FIRST_LOOK_AGAIN: Duration = Duration::from_millis(1);
/// The wait after a failure doubles up to this.
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// The longest wait once the rows behind an error may have changed.
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
/// All feeds together hold as much as L1 may, or this if that is more.
const LEAST_ROOM: u64 = 16 << 20;
/// For a route that follows a schema change. Most come back with their entries, which spares a load of each.
const LONGEST_COMPILE: Duration = Duration::from_secs(2);

pub struct Feed<'a> {
    cache: &'a Arc<Cache>,
    routes: &'a ArcSwap<RouteTable>,
    route: Arc<Route>,
    key: Key,
    updates: watch::Sender<Option<Update>>,
    signal: Arc<Signal>,
    registration: Registration<'a>,
    /// The last that was loaded. It is held even if L1 lets it go.
    entry: Option<Arc<Entry>>,
    held_bytes: u64,
    began_at: Instant,
    ended_at: Instant,
    /// The wait after the last load, if that failed.
    retry_in: Option<Duration>,
    is_in_outage: bool,
}

impl Feed<'_> {
    /// Until nobody subscribes, the route no longer has this key, or the instance stops.
    pub async fn run(
        cache: Arc<Cache>,
        routes: Arc<ArcSwap<RouteTable>>,
        route: Arc<Route>,
        key: Key,
        updates: watch::Sender<Option<Update>>,
        signal: Arc<Signal>,
    ) {
        let (registration, now) = (cache.index().wakers.register(signal.notify.clone()), Instant::now());
        let mut feed = Feed {
            cache: &cache,
            routes: &routes,
            route,
            key: key.clone(),
            updates: updates.clone(),
            signal,
            registration,
            entry: None,
            held_bytes: 0,
            began_at: now,
            ended_at: now,
            retry_in: None,
            is_in_outage: false,
        };
        let abandoned = async {
            loop {
                updates.closed().await;
                // Subscribers join under this lock.
                let mut by_key = cache.feeds.by_key.lock();
                if updates.receiver_count() == 0 {
                    return drop(by_key.remove(&key));
                }
            }
        };
        tokio::select! {
            biased;
            () = cache.feeds.closed.cancelled() => {}
            () = abandoned => {}
            () = feed.follow() => {}
        }
    }

    async fn follow(&mut self) {
        loop {
            let mut state_changes = self.route.state.changes();
            if !self.has_present_route() {
                // Boxed, as the load is, so that a feed that waits takes little memory.
                if !Box::pin(self.move_to_present_route()).await {
                    return;
                }
                continue;
            }
            let due_at = self.due_at();
            if due_at.is_some_and(|at| at <= Instant::now()) {
                Box::pin(self.update()).await;
                continue;
            }
            tokio::select! {
                () = self.signal.notify.notified() => {}
                _ = state_changes.changed() => {}
                () = sleep_until(due_at.unwrap_or(self.began_at)), if due_at.is_some() => {}
            }
        }
    }

    fn fits(&self, route: &Route) -> bool {
        route.policy.live && route.has_compiled && self.key.bytes().starts_with(route.key_prefix())
    }

    fn has_present_route(&self) -> bool {
        let is_served = self.routes.load().named(&self.route.name).is_some_and(|it| Arc::ptr_eq(it, &self.route));
        is_served && self.fits(&self.route)
    }

    /// Says whether the route that now has the name has this key too.
    async fn move_to_present_route(&mut self) -> bool {
        let mut state_changes = self.route.state.changes();
        let present = || self.routes.load().named(&self.route.name).cloned();
        let replaced = state_changes.wait_for(|()| present().is_none_or(|route| !Arc::ptr_eq(&route, &self.route)));
        let _ = timeout(LONGEST_COMPILE, replaced).await;
        let Some(route) = present().filter(|route| self.fits(route)) else { return false };
        self.route = route;
        // Subscribers must be admitted to the new route.
        self.updates.send_modify(|_| ());
        true
    }

    /// `None` while only a change can make a load worthwhile.
    fn due_at(&self) -> Option<Instant> {
        let Some(entry) = &self.entry else { return Some(self.ended_at + self.retry_in.unwrap_or_default()) };
        let has_cause =
            self.signal.wants_load.load(Ordering::Acquire) || entry.standing(self.cache.index()) != Standing::Current;
        match self.retry_in {
            Some(wait) if has_cause && !self.is_in_outage => Some(self.ended_at + wait.min(PAUSE_AFTER_ERROR)),
            Some(wait) => Some(self.ended_at + wait),
            // An entry without its witnesses is dropped by writes to any row.
            None if has_cause && entry.content.is_err() && self.lacks_witnesses(entry) => {
                Some(self.began_at + PAUSE_AFTER_ERROR)
            }
            None if has_cause => Some(self.began_at + PAUSE),
            None if self.route.state.get().vouches() => None,
            None => {
                let expires_at = Instant::now().checked_add(self.cache.judge(&self.route, entry).remaining)?;
                Some(expires_at.max(self.began_at + PAUSE_BETWEEN_EXPIRIES))
            }
        }
    }

    fn lacks_witnesses(&self, entry: &Entry) -> bool {
        self.route.errors.is_some() && self.route.has_witnesses() && entry.witnesses.0.is_empty()
    }

    async fn update(&mut self) {
        let turns = self.cache.feeds.turns(&self.route.name);
        let turn = turns.acquire().await;
        self.signal.wants_load.store(false, Ordering::Release);
        self.began_at = Instant::now();
        let stamp = self.cache.index().applied();
        let update = self.load().await.and_then(|answer| self.make_room_for(answer));
        drop(turn);
        self.ended_at = Instant::now();
        self.is_in_outage = update.as_ref().is_err_and(Failure::is_outage);
        self.retry_in = self.longest_retry(&update).map(|longest| (self.retry_in.unwrap_or(PAUSE) * 2).min(longest));
        let entry = match &update {
            Ok(Answer::Entry { entry, .. }) => entry.clone(),
            Ok(Answer::Denied) => self.without_body(self.route.guard_tags(&self.key), stamp),
            Err(failure) if self.is_in_outage => return self.report_outage(failure.clone()),
            Err(_) => self.without_body(self.route.tags(&self.key, Some(&Witnesses::default())), stamp),
        };
        if entry.content.is_err() {
            self.hold_bytes(0);
        }
        self.registration.follow(&entry.tags);
        self.entry = Some(entry);
        self.updates.send_replace(Some(update));
    }

    /// `None` unless it must be loaded again even if nothing changes.
    fn longest_retry(&self, update: &Update) -> Option<Duration> {
        match update {
            // Unless a change has overtaken it, its tags do not say when it ends.
            Ok(Answer::Entry { entry, source: Source::Database { stored: false }, .. }) => {
                (entry.standing(self.cache.index()) != Standing::Dropped).then_some(LONGEST_RETRY)
            }
            Ok(_) => None,
            // These cost the database nothing.
            Err(Failure::Unavailable | Failure::Overloaded | Failure::Postponed) => Some(PAUSE_AFTER_ERROR),
            Err(_) => Some(LONGEST_RETRY),
        }
    }

    fn make_room_for(&mut self, answer: Answer) -> Update {
        let Answer::Entry { entry, .. } = &answer else { return Ok(answer) };
        let bytes = entry.content.as_ref().map_or(0, |content| content.size() as u64);
        if self.hold_bytes(bytes) { Ok(answer) } else { Err(Failure::NoRoomToFollow) }
    }

    /// In place of those that it holds. Says whether there was room.
    fn hold_bytes(&mut self, bytes: u64) -> bool {
        let room = self.cache.l1.capacity().max(LEAST_ROOM);
        let exchange = |total: u64| Some(total - self.held_bytes + bytes).filter(|total| *total <= room);
        let has_room = self.cache.feeds.held_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, exchange).is_ok();
        if has_room {
            self.held_bytes = bytes;
        }
        has_room
    }

    async fn load(&self) -> Update {
        let Self { cache, route, key, .. } = self;
        let is_strict = route.policy.strict && route.state.get().vouches();
        // The last query may have seen a commit that no poll has brought, and that an entry in L2 lacks.
        let may_go_back = self.entry.is_some() && cache.log.lag() > self.ended_at.elapsed();
        let has_polled = (is_strict || may_go_back) && cache.log.confirm().await;
        if is_strict && !has_polled {
            return Err(Failure::Unavailable);
        }
        if route.bloom.is_some()
            && cache.guards.screen(route, key, &route.tags(key, None), Polled::NotYet).await.denies()
        {
            return Ok(Answer::Denied);
        }
        let mut pause = FIRST_LOOK_AGAIN;
        loop {
            match cache.load_in_background(route, key).await {
                Outcome::Loaded(entry, source) => {
                    return Ok(Answer::Entry { verdict: cache.judge(route, &entry), entry, source });
                }
                Outcome::Failed(failed) => return Err(failed.cause),
                Outcome::Skipped => sleep(pause).await,
            }
            pause = (pause * 2).min(PAUSE);
        }
    }

    /// For an answer that has no entry in the cache, to tell when it may have changed.
    fn without_body(&self, tags: Tags, stamp: Stamp) -> Arc<Entry> {
        let timing =
            Timing { read_at: self.began_at, life: self.route.policy.longest_life(false), load_time: Duration::ZERO };
        Arc::new(Entry::new(Err(StatusCode::NOT_FOUND), timing, tags, stamp))
    }

    /// Subscribers hear of it only where a GET would not get the answer that they have.
    fn report_outage(&self, failure: Failure) {
        let Self { cache, route, .. } = self;
        let may_stand_in = |entry: &Arc<Entry>| {
            let is_right = route.state.get().vouches() && entry.standing(cache.index()) == Standing::Current;
            is_right || (!route.policy.strict && cache.judge(route, entry).freshness != Freshness::Unusable)
        };
        // A spent budget only makes the update late.
        let is_only_late = matches!(failure, Failure::Postponed | Failure::Overloaded);
        if !is_only_late && !self.entry.as_ref().is_some_and(may_stand_in) {
            self.updates.send_replace(Some(Err(failure)));
        }
    }
}

/// With its last sender gone, the subscribers learn that the feed has ended.
impl Drop for Feed<'_> {
    fn drop(&mut self) {
        self.hold_bytes(0);
        let mut by_key = self.cache.feeds.by_key.lock();
        if by_key.get(&self.key).is_some_and(|listed| listed.updates.same_channel(&self.updates)) {
            by_key.remove(&self.key);
        }
    }
}
