//! What the instance can say of itself: for `/admin/status` and `/admin/advice`.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde::Serialize;
use utoipa::ToSchema;

use super::advice::{Advice, advise};
use super::{FailedReload, Service};
use crate::cache::{FilterStatus, Following, Origin};
use crate::config::LogStoreKind;
use crate::invalidation::sharing::SharingStatus;
use crate::postgres::{BudgetStatus, StandbyStatus};
use crate::route::{Route, RouteTable, State, Watch};
use crate::telemetry::{LATENCY_BOUNDS, RouteFigures};
use crate::valkey::NodeStatus;
use crate::watch::capture::StreamStatus;

#[derive(Serialize, ToSchema)]
pub struct Status {
    pub version: String,
    pub ready: bool,
    pub uptime_seconds: f64,
    /// Missing unless the last reload of the config file failed.
    pub failed_reload: Option<FailedReload>,
    pub l1: L1Status,
    /// Each Valkey primary, as of two seconds ago at most. Missing if there is no `[valkey]`.
    pub l2: Option<Vec<NodeStatus>>,
    /// One for each of `postgres.replicas`.
    pub standbys: Vec<StandbyStatus>,
    pub breakers: Breakers,
    pub budget: BudgetStatus,
    pub log: LogStatus,
    pub live: LiveStatus,
    /// In seconds, for each route's `latency_counts`.
    pub latency_bounds: Vec<f64>,
    pub routes: Vec<RouteStatus>,
}

#[derive(Serialize, ToSchema)]
pub struct L1Status {
    pub entries: u64,
    pub bytes: u64,
    pub max_bytes: u64,
}

#[derive(Serialize, ToSchema)]
pub struct LiveStatus {
    /// What counts against `max_subscribers`.
    pub subscribers: usize,
    pub max_subscribers: usize,
}

#[derive(Serialize, ToSchema)]
pub struct Breakers {
    pub postgres_open: bool,
    /// True if that of any primary is.
    pub valkey_open: bool,
}

#[derive(Serialize, ToSchema)]
pub struct LogStatus {
    pub store: LogStoreKind,
    pub reachable: bool,
    pub epoch: Option<String>,
    /// Text, because it can exceed what a JSON number holds exactly.
    pub position: Option<String>,
    /// Time since the last successful poll began.
    pub lag_seconds: f64,
    /// Only with the store `wal`.
    pub stream: Option<StreamStatus>,
    /// Only while `log.share` is in effect.
    pub sharing: Option<SharingStatus>,
}

#[derive(Serialize, ToSchema)]
pub struct RouteStatus {
    pub name: String,
    pub path: String,
    pub state: State,
    /// Why it is in that state, and what to do. Missing while it is `serving`.
    pub reason: Option<String>,
    pub remedy: Option<String>,
    pub ttl_seconds: f64,
    pub strict: bool,
    /// Missing unless the route is `live`.
    pub live: Option<Following>,
    /// The tables and rows whose changes invalidate it.
    pub watches: Vec<String>,
    /// True if a trigger is missing or disabled, or a table is not published.
    pub watch_broken: bool,
    pub bloom: Option<FilterStatus>,
    pub figures: RouteFigures,
}

fn figures(table: &RouteTable) -> Vec<(&Route, RouteFigures)> {
    table.all().iter().map(|route| (&**route, route.metrics.figures())).collect()
}

impl Service {
    pub fn status(&self) -> Status {
        let following = self.cache.feeds.by_route();
        let status_of = |route: &Arc<Route>| self.status_of(route, following.get(&route.name).copied());
        let routes = Vec::from_iter(self.routes.load().all().iter().map(status_of));
        let ((entries, bytes), log) = (self.cache.l1.usage(), &self.cache.log);
        let stream = self.changes.as_ref().and_then(|changes| changes.stream_status());
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            failed_reload: self.failed_reload.lock().clone(),
            ready: self.is_ready(),
            uptime_seconds: self.started_at.elapsed().as_secs_f64(),
            l1: L1Status { entries, bytes, max_bytes: self.config.l1.size },
            l2: self.valkey.as_ref().map(|_| self.valkey_nodes.load().to_vec()),
            standbys: self.database.standbys.status(),
            breakers: Breakers {
                postgres_open: !self.database.is_available(),
                valkey_open: self.valkey.as_ref().is_some_and(|valkey| valkey.has_open_breaker()),
            },
            budget: self.database.admission.status(),
            log: LogStatus {
                store: self.config.log.store,
                reachable: log.is_reachable(),
                epoch: log.position().map(|position| format!("{:016x}", position.epoch)),
                position: log.position().map(|position| position.number.to_string()),
                lag_seconds: log.lag().as_secs_f64(),
                stream: stream.map(|stream| StreamStatus { streaming: stream.streaming || self.follows(), ..stream }),
                sharing: self.shared_log.as_ref().map(|shared| shared.status()),
            },
            live: LiveStatus { subscribers: self.subscribers.count(), max_subscribers: self.subscribers.max },
            latency_bounds: LATENCY_BOUNDS.into(),
            routes,
        }
    }

    fn status_of(&self, route: &Route, following: Option<Following>) -> RouteStatus {
        let (state, why) = route.state.reason();
        let why = Some(why).filter(|_| state != State::Serving);
        let is_broken = |watch: &Watch| {
            state == State::Unwatched || (!state.fits_schema() && watch.has_lost_capture.load(Ordering::Relaxed))
        };
        RouteStatus {
            name: route.name.clone(),
            path: route.path.to_string(),
            state,
            reason: why.as_ref().map(|why| format!("it {}", why.cause)),
            remedy: why.map(|why| why.help),
            ttl_seconds: route.policy.ttl.as_secs_f64(),
            strict: route.policy.strict,
            live: route.policy.live.then(|| following.unwrap_or_default()),
            watches: route.describe_watch(),
            watch_broken: route.watch.as_ref().is_some_and(is_broken),
            bloom: self.cache.guards.status(route),
            figures: route.metrics.figures(),
        }
    }

    pub async fn advice(&self) -> Vec<Advice> {
        let nodes = match &self.valkey {
            Some(valkey) => valkey.survey().await,
            None => Vec::new(),
        };
        advise(&figures(&self.routes.load()), &self.hot_keys.top(), &nodes)
    }
}
