//! What the instance can say of itself: for `/admin/status`, `/admin/advice` and `/metrics`.

use serde::Serialize;
use utoipa::ToSchema;

use super::Service;
use super::advice::{Advice, advise};
use crate::cache::{FilterStatus, Origin};
use crate::config::LogStoreKind;
use crate::postgres::{BudgetStatus, StreamStatus};
use crate::route::{Route, RouteTable, Sight};
use crate::telemetry::{LATENCY_BOUNDS, RouteFigures};
use crate::valkey::NodeStatus;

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
                stream: self.wal.as_ref().map(|wal| wal.status()),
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

    pub fn render_metrics(&self, open_connections: usize) -> prometheus::Result<String> {
        let Status { l1, l2, breakers, budget, log, routes, .. } = self.status();
        let flag = |is_set: bool| f64::from(u8::from(is_set));
        let filters = || routes.iter().filter_map(|route| Some(([route.name.as_str()], route.bloom.as_ref()?)));
        let watched = routes.iter().filter(|route| !route.watches.is_empty());
        let nodes = || l2.iter().flatten().map(|node| ([node.address.as_str()], node));
        let infos = || nodes().filter_map(|(label, node)| Some((label, node.info.as_ref()?)));
        self.metrics.render(|out| {
            out.gauge("levee_l1_entries", "Entries in L1.", l1.entries as f64)?;
            out.gauge("levee_l1_size_bytes", "Memory that L1's entries take.", l1.bytes as f64)?;
            out.gauge("levee_l1_max_bytes", "The setting l1.size.", l1.max_bytes as f64)?;
            out.gauges(
                "levee_breaker_open",
                "1 while calls to the backend, or to any of its shards, are refused.",
                ["backend"],
                [(["postgres"], flag(breakers.postgres_open)), (["valkey"], flag(breakers.valkey_open))],
            )?;
            out.gauge(
                "levee_budget_queries_per_second",
                "This instance's share of the budget; 0 is unlimited.",
                budget.share,
            )?;
            out.gauges(
                "levee_route_ttl_seconds",
                "The route's ttl; 0 if it is not cached.",
                ["route"],
                routes.iter().map(|route| ([route.name.as_str()], route.ttl_seconds)),
            )?;
            out.gauge(
                "levee_budget_queued",
                "Queries that wait for the budget or a connection.",
                budget.queued as f64,
            )?;
            out.gauge(
                "levee_fleet_instances",
                "Instances among which the budget is divided.",
                budget.instances.into(),
            )?;
            out.gauge(
                "levee_db_connections_in_use",
                "Connections that are running a route query.",
                budget.connections_in_use as f64,
            )?;
            out.gauge("levee_client_connections", "Open connections on the public port.", open_connections as f64)?;
            out.gauge(
                "levee_log_lag_seconds",
                "Time since the last successful poll of the log began.",
                log.lag_seconds,
            )?;
            let stream =
                |figure: fn(&StreamStatus) -> u64| log.stream.as_ref().map(|stream| ([], figure(stream) as f64));
            out.counters(
                "levee_wal_streams_total",
                "Streams of the WAL that were started.",
                [],
                stream(|it| it.starts),
            )?;
            out.gauges("levee_wal_streaming", "1 while a stream runs.", [], stream(|it| it.streaming.into()))?;
            out.gauges(
                "levee_wal_lag_bytes",
                "Flushed WAL that the stream has not brought.",
                [],
                stream(|it| it.lag_bytes),
            )?;
            out.gauges(
                "levee_wal_retained_bytes",
                "WAL that the server keeps for this instance's slot.",
                [],
                stream(|it| it.retained_bytes),
            )?;
            out.gauges(
                "levee_wal_max_retained_bytes",
                "The setting log.max_retained_wal.",
                [],
                stream(|it| it.max_retained_bytes),
            )?;
            out.gauges(
                "levee_watch_broken",
                "1 while a table that the route watches lacks its trigger, or is not published.",
                ["route"],
                watched.map(|route| ([route.name.as_str()], flag(route.watch_broken))),
            )?;
            out.gauges(
                "levee_bloom_ready",
                "0 while the filter lets everything through.",
                ["route"],
                filters().map(|(route, filter)| (route, flag(filter.ready))),
            )?;
            out.gauges(
                "levee_bloom_fill_ratio",
                "Keys in the filter as a share of what it was sized for.",
                ["route"],
                filters().map(|(route, filter)| (route, filter.fill)),
            )?;
            out.gauges(
                "levee_bloom_size_bytes",
                "Memory that the filter takes.",
                ["route"],
                filters().map(|(route, filter)| (route, filter.bytes as f64)),
            )?;
            out.counters(
                "levee_valkey_commands_total",
                "Commands that this instance sent for entries and their locks.",
                ["node"],
                nodes().map(|(label, node)| (label, node.commands as f64)),
            )?;
            out.counters(
                "levee_valkey_bytes_total",
                "Bytes of keys and values in those commands and their answers.",
                ["node"],
                nodes().map(|(label, node)| (label, node.bytes as f64)),
            )?;
            out.gauges(
                "levee_valkey_memory_used_bytes",
                "The server's used_memory.",
                ["node"],
                infos().map(|(node, info)| (node, info.used_memory as f64)),
            )?;
            out.gauges(
                "levee_valkey_memory_max_bytes",
                "The server's maxmemory; 0 is unlimited.",
                ["node"],
                infos().map(|(node, info)| (node, info.max_memory as f64)),
            )?;
            out.gauges(
                "levee_valkey_fragmentation_ratio",
                "The server's mem_fragmentation_ratio.",
                ["node"],
                infos().map(|(node, info)| (node, info.fragmentation)),
            )?;
            out.gauges(
                "levee_valkey_clients",
                "The server's connected_clients.",
                ["node"],
                infos().map(|(node, info)| (node, info.clients as f64)),
            )?;
            out.counters(
                "levee_valkey_evicted_keys_total",
                "The server's evicted_keys.",
                ["node"],
                infos().map(|(node, info)| (node, info.evicted_keys as f64)),
            )?;
            out.counters(
                "levee_valkey_connections_received_total",
                "The server's total_connections_received.",
                ["node"],
                infos().map(|(node, info)| (node, info.connections_received as f64)),
            )
        })
    }
}
