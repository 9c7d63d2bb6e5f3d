//! The Bloom guard: answers 404 for keys that no row has, without a query or an entry.

mod filter;
mod upkeep;

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use tokio_util::task::AbortOnDropHandle;

use super::Origin;
use crate::invalidation::{Invalidation, Listener, Log, Standing, Tags};
use crate::route::{Fingerprint, Key, Route, RouteTable};
use upkeep::Guard;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Screening {
    /// There is no filter that can be trusted.
    Unguarded,
    MayExist,
    Absent,
}

/// Whether a poll has begun and ended since a request arrived.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Polled {
    NotYet,
    SinceArrival,
}

impl Screening {
    pub fn denies(self) -> bool {
        self == Self::Absent
    }

    pub fn matched(self) -> bool {
        self == Self::MayExist
    }
}

#[derive(serde::Serialize, utoipa::ToSchema, Default)]
pub struct FilterStatus {
    /// False while the filter lets everything through.
    pub ready: bool,
    pub keys: u64,
    pub bytes: u64,
    /// Keys as a share of what the filter was sized for. Above 1 it is rebuilt.
    pub fill: f64,
    pub builds: u64,
}

struct Running {
    guard: Arc<Guard>,
    _upkeep: AbortOnDropHandle<()>,
}

pub struct Guards {
    /// By fingerprint: a filter is only good for the version of the schema that it was built on.
    running: RwLock<HashMap<Fingerprint, Running>>,
    origin: Arc<dyn Origin>,
    log: Arc<Log>,
    scan_turn: Arc<tokio::sync::Mutex<()>>,
}

impl Guards {
    pub fn new(origin: Arc<dyn Origin>, log: Arc<Log>) -> Self {
        Self { running: RwLock::default(), origin, log, scan_turn: Arc::default() }
    }

    /// Starts and stops guards to match the routes. An unchanged route keeps its filter.
    pub fn adopt(&self, routes: &RouteTable) {
        let mut running = self.running.write();
        let mut previous = std::mem::take(&mut *running);
        for (route, bloom) in routes.all().iter().filter_map(|route| Some((route, route.bloom.as_ref()?))) {
            let kept = previous.remove(&route.fingerprint).filter(|kept| kept.guard.bloom == *bloom);
            running.insert(route.fingerprint, kept.unwrap_or_else(|| self.start(Guard::new(route, bloom))));
        }
    }

    fn start(&self, guard: Guard) -> Running {
        let guard = Arc::new(guard);
        let (maintained, origin, log, turn) =
            (guard.clone(), self.origin.clone(), self.log.clone(), self.scan_turn.clone());
        let upkeep = tokio::spawn(async move { maintained.maintain(&*origin, &log, &turn).await });
        Running { guard, _upkeep: AbortOnDropHandle::new(upkeep) }
    }

    /// On a watched route a "no" counts only after a poll that began after the request:
    ///   A: inserts a row and commits
    ///   A: asks for it before the next poll has brought it
    pub async fn screen(&self, route: &Route, key: &Key, tags: &Tags, polled: Polled) -> Screening {
        let screening = self.ask(route, key, tags);
        if !screening.denies() || route.watch.is_none() || polled == Polled::SinceArrival {
            return screening;
        }
        if self.log.confirm().await { self.ask(route, key, tags) } else { Screening::Unguarded }
    }

    pub fn ask(&self, route: &Route, key: &Key, tags: &Tags) -> Screening {
        let asked = || {
            let rows = &route.bloom.as_ref()?.key;
            let filter = self.running.read().get(&route.fingerprint)?.guard.live()?;
            let trusted = match route.watch {
                Some(_) => route.state.get().is_captured(),
                // Nothing feeds this filter, so its "no" is like an entry that a purge can name.
                None => self.log.index().standing(tags, filter.stamp) == Standing::Current,
            };
            let values = key.values().swap_remove(rows.param).filter(|_| trusted)?;
            Some(values.iter().any(|value| filter.may_contain(rows.column_tag.row(route.printed(rows.param, value)))))
        };
        match asked() {
            Some(true) => Screening::MayExist,
            Some(false) => Screening::Absent,
            None => Screening::Unguarded,
        }
    }

    pub fn status(&self, route: &Route) -> Option<FilterStatus> {
        let guard = self.running.read().get(&route.fingerprint)?.guard.clone();
        let unbuilt = FilterStatus { builds: guard.builds(), ..FilterStatus::default() };
        Some(match guard.live() {
            Some(filter) => FilterStatus {
                ready: route.watch.is_none() || route.state.get().is_captured(),
                keys: filter.members(),
                bytes: filter.bytes(),
                fill: filter.fill(),
                ..unbuilt
            },
            None => unbuilt,
        })
    }
}

impl Listener for Guards {
    fn heard(&self, invalidation: &Invalidation, restarted: bool) {
        for running in self.running.read().values() {
            running.guard.hear(invalidation, restarted);
        }
    }
}
