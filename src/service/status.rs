//! What the instance can say of itself: for `/admin/status` and `/admin/advice`.

use serde::Serialize;
use utoipa::ToSchema;

use super::Service;
use super::advice::{Advice, advise};
use crate::cache::{FilterStatus, Origin};
use crate::config::LogStoreKind;
use crate::postgres::BudgetStatus;
use crate::route::{Route, RouteTable, Sight};
use crate::telemetry::{LATENCY_BOUNDS, RouteFigures};
use crate::valkey::NodeStatus;
use crate::watch::capture::StreamStatus;

#[derive(Serialize, ToSchema)]
pub struct Status {
    pub version: String,
    pub ready: bool,
    pub uptime_seconds: f64,
    pub l1: L1Status,
    /// Each Valkey primary, as of two seconds ago at most. Missing if there is no `[valkey]`.
    pub l2: Option<Vec<NodeStatus>>,
    pub breakers: Breakers,
    pub budget: BudgetStatus,
    pub log: LogStatus,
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
}

#[derive(Serialize, ToSchema)]
pub struct RouteStatus {
    pub name: String,
    pub path: String,
    pub ttl_seconds: f64,
    pub strict: bool,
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
        let routes = (figures(&self.routes.load()).into_iter())
            .map(|(route, figures)| RouteStatus {
                name: route.name.clone(),
                path: route.path.to_string(),
                ttl_seconds: route.policy.ttl.as_secs_f64(),
                strict: route.policy.strict,
                watches: route.describe_watch(),
                watch_broken: route.sight() == Some(Sight::Blind),
                bloom: self.cache.guards.status(route),
                figures,
            })
            .collect();
        let ((entries, bytes), log) = (self.cache.l1.usage(), &self.cache.log);
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            ready: self.is_ready(),
            uptime_seconds: self.started_at.elapsed().as_secs_f64(),
            l1: L1Status { entries, bytes, max_bytes: self.config.l1.size },
            l2: self.valkey.as_ref().map(|_| self.valkey_nodes.load().to_vec()),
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
                stream: self.changes.as_ref().and_then(|changes| changes.stream_status()),
            },
            latency_bounds: LATENCY_BOUNDS.into(),
            routes,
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
