//! The metrics that are read from the status when they are asked for.

use prometheus::Result;

use super::Service;
use super::status::{RouteStatus, Status};
use crate::cache::{FilterStatus, Following};
use crate::diagnosis::summary;
use crate::invalidation::sharing::Role;
use crate::postgres::{StandbyState, StandbyStatus};
use crate::route::State;
use crate::telemetry::Readings;
use crate::valkey::{NodeInfo, NodeStatus};
use crate::watch::capture::StreamStatus;

/// A name, its help, and how to read it.
type Metric<T> = (&'static str, &'static str, fn(&T) -> f64);

#[rustfmt::skip]
const INSTANCE: &[Metric<Status>] = &[
    ("levee_l1_entries", "Entries in L1.", |it| it.l1.entries as f64),
    ("levee_l1_size_bytes", "Memory that L1's entries take.", |it| it.l1.bytes as f64),
    ("levee_l1_max_bytes", "The setting l1.size.", |it| it.l1.max_bytes as f64),
    ("levee_budget_queries_per_second", "This instance's share of the budget; 0 is unlimited.", |it| it.budget.share),
    ("levee_budget_queued", "Queries that wait for the budget or a connection.", |it| it.budget.queued as f64),
    ("levee_fleet_instances", "Instances among which the budget is divided.", |it| it.budget.instances.into()),
    ("levee_db_connections_in_use", "Connections that are running a route query.", |it| it.budget.connections_in_use as f64),
    ("levee_config_reload_failed", "1 if the last reload of the config file failed.", |it| it.failed_reload.is_some().into()),
    ("levee_subscribers", "What counts against server.max_subscribers.", |it| it.live.subscribers as f64),
    ("levee_max_subscribers", "The setting server.max_subscribers.total.", |it| it.live.max_subscribers as f64),
    ("levee_log_lag_seconds", "Time since the last successful poll of the log began.", |it| it.log.lag_seconds),
];
#[rustfmt::skip]
const STREAM: &[Metric<StreamStatus>] = &[
    ("levee_wal_streams_total", "Streams of the WAL that were started.", |it| it.starts as f64),
    ("levee_wal_streaming", "1 while a stream runs here, or this instance follows the reader's.", |it| it.streaming.into()),
    ("levee_wal_lag_bytes", "Flushed WAL that the stream has not brought.", |it| it.lag_bytes as f64),
    ("levee_wal_retained_bytes", "WAL that the server keeps for this instance's slot.", |it| it.retained_bytes as f64),
    ("levee_wal_max_retained_bytes", "The setting log.max_retained_wal.", |it| it.max_retained_bytes as f64),
];
#[rustfmt::skip]
const STANDBY: &[Metric<StandbyStatus>] = &[
    ("levee_standby_serving", "1 while the standby takes loads.", |it| (it.state == StandbyState::Serving && !it.breaker_open).into()),
    ("levee_standby_breaker_open", "1 while the standby's breaker is open.", |it| it.breaker_open.into()),
    ("levee_standby_lag_seconds", "Age of the oldest write that the standby has not replayed.", |it| it.lag_seconds),
    ("levee_standby_lag_bytes", "WAL that the primary has flushed and the standby has not replayed.", |it| it.lag_bytes as f64),
];
const ROUTE: &[Metric<RouteStatus>] =
    &[("levee_route_ttl_seconds", "The route's ttl; 0 if it is not cached.", |it| it.ttl_seconds)];
#[rustfmt::skip]
const WATCHED_ROUTE: &[Metric<RouteStatus>] = &[
    ("levee_watch_broken", "1 while a table that the route watches lacks its trigger, or is not published.", |it| it.watch_broken.into()),
];
const LIVE_ROUTE: &[Metric<Following>] = &[
    ("levee_live_subscribers", "Streams, and paths of batches, that follow the route.", |it| it.subscribers as f64),
    ("levee_live_keys", "The entries that they follow.", |it| it.keys as f64),
];
const FILTER: &[Metric<FilterStatus>] = &[
    ("levee_bloom_ready", "0 while the filter lets everything through.", |it| it.ready.into()),
    ("levee_bloom_fill_ratio", "Keys in the filter as a share of what it was sized for.", |it| it.fill),
    ("levee_bloom_size_bytes", "Memory that the filter takes.", |it| it.bytes as f64),
];
#[rustfmt::skip]
const NODE: &[Metric<NodeStatus>] = &[
    ("levee_valkey_commands_total", "Commands that this instance sent for entries and their locks.", |it| it.commands as f64),
    ("levee_valkey_bytes_total", "Bytes of keys and values in those commands and their answers.", |it| it.bytes as f64),
];
#[rustfmt::skip]
const NODE_INFO: &[Metric<NodeInfo>] = &[
    ("levee_valkey_memory_used_bytes", "The server's used_memory.", |it| it.used_memory as f64),
    ("levee_valkey_memory_max_bytes", "The server's maxmemory; 0 is unlimited.", |it| it.max_memory as f64),
    ("levee_valkey_fragmentation_ratio", "The server's mem_fragmentation_ratio.", |it| it.fragmentation),
    ("levee_valkey_clients", "The server's connected_clients.", |it| it.clients as f64),
    ("levee_valkey_evicted_keys_total", "The server's evicted_keys.", |it| it.evicted_keys as f64),
    ("levee_valkey_connections_received_total", "The server's total_connections_received.", |it| it.connections_received as f64),
];

impl Service {
    pub fn render_metrics(&self, open_connections: usize) -> Result<String> {
        let status = self.status();
        let routes = status.routes.iter().map(|route| ([route.name.as_str()], route));
        let nodes = status.l2.iter().flatten().map(|node| ([node.address.as_str()], node));
        let breakers = [(["postgres"], status.breakers.postgres_open), (["valkey"], status.breakers.valkey_open)];
        self.metrics.render(|out| {
            let help = "1 while calls to the backend, or to any of its shards, are refused.";
            out.gauges("levee_breaker_open", help, ["backend"], breakers.map(|(label, open)| (label, open.into())))?;
            let help = "Open connections on the public port.";
            out.gauges("levee_client_connections", help, [], [([], open_connections as f64)])?;
            add_states(out, &status.routes)?;
            add(out, INSTANCE, [], [([], &status)].into_iter())?;
            add(out, STREAM, [], status.log.stream.iter().map(|stream| ([], stream)))?;
            let roles = status
                .log
                .sharing
                .iter()
                .flat_map(|it| Role::ALL.map(|role| ([role.name()], (it.role == role).into())));
            out.gauges(
                "levee_log_role",
                "1 for this instance's part in reading the database's changes.",
                ["role"],
                roles,
            )?;
            add(out, STANDBY, ["standby"], status.standbys.iter().map(|standby| ([&*standby.address], standby)))?;
            add(out, ROUTE, ["route"], routes.clone())?;
            add(out, WATCHED_ROUTE, ["route"], routes.clone().filter(|(_, route)| !route.watches.is_empty()))?;
            let live = routes.clone().filter_map(|(label, route)| Some((label, route.live.as_ref()?)));
            add(out, LIVE_ROUTE, ["route"], live)?;
            add(out, FILTER, ["route"], routes.filter_map(|(label, route)| Some((label, route.bloom.as_ref()?))))?;
            add(out, NODE, ["node"], nodes.clone())?;
            add(out, NODE_INFO, ["node"], nodes.filter_map(|(label, node)| Some((label, node.info.as_ref()?))))
        })
    }
}

fn add_states(out: &Readings, routes: &[RouteStatus]) -> Result<()> {
    let states = routes
        .iter()
        .flat_map(|route| State::ALL.map(|state| ([&*route.name, state.name()], (route.state == state).into())));
    out.gauges("levee_route_state", "1 for the route's present state.", ["route", "state"], states)?;
    let reasons = routes.iter().filter_map(|route| {
        Some(([&route.name, route.state.name(), summary(route.reason.as_ref()?), route.remedy.as_ref()?], 1.0))
    });
    let labels = ["route", "state", "reason", "remedy"];
    out.gauges("levee_route_state_reason", "Why a route is not `serving`, and what to do.", labels, reasons)
}

fn add<'a, T: 'a, const N: usize>(
    out: &Readings,
    metrics: &[Metric<T>],
    labels: [&str; N],
    subjects: impl Iterator<Item = ([&'a str; N], &'a T)> + Clone,
) -> Result<()> {
    metrics.iter().try_for_each(|(name, help, read)| {
        let values = subjects.clone().map(|(labels, subject)| (labels, read(subject)));
        if name.ends_with("_total") {
            out.counters(name, help, labels, values)
        } else {
            out.gauges(name, help, labels, values)
        }
    })
}
