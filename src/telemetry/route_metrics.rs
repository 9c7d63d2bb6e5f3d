//! One route's metrics, with their labels already looked up, so that a hit only adds.

use std::collections::BTreeMap;
use std::sync::Arc;

use prometheus::{Histogram, IntCounter};

use super::Metrics;
use super::logs::Throttle;
use super::requests::Requests;

pub struct RouteMetrics {
    pub requests: Arc<Requests>,
    pub stale: IntCounter,
    /// ok, error, timeout, unavailable.
    pub queries: [IntCounter; 5],
    pub query_seconds: Histogram,
    pub collapsed: IntCounter,
    pub refreshes: IntCounter,
    /// unchanged, changed, invalidated.
    pub replacements: [IntCounter; 3],
    pub reloads_forgone: IntCounter,
    pub restamps: IntCounter,
    pub events: IntCounter,
    pub needless_drops: IntCounter,
    pub witness_failures: IntCounter,
    pub witnesses_dropped: IntCounter,
    pub shed: IntCounter,
    pub postponed: IntCounter,
    pub bloom_false_positives: IntCounter,
    pub verifications: IntCounter,
    pub verify_mismatches: IntCounter,
    pub query_log: Throttle,
    pub request_log: Throttle,
}

/// A route's counts since this instance started.
#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct RouteFigures {
    /// By what answered them: l1, l2, db, bloom, fallback or refused.
    pub requests: BTreeMap<String, u64>,
    /// Answers with a status of 500 or above.
    pub errors: u64,
    pub stale: u64,
    pub queries: u64,
    pub collapsed: u64,
    pub refreshes: u64,
    pub shed: u64,
    /// Sent to subscribers.
    pub events: u64,
    pub reloads_unchanged: u64,
    pub reloads_changed: u64,
    pub reloads_invalidated: u64,
    /// Those of the invalidated that a write dropped, and that came back the same.
    pub needless_drops: u64,
    pub verifications: u64,
    pub verify_mismatches: u64,
    pub mean_query_seconds: f64,
    /// What a caller waited for an answer from the database.
    pub mean_miss_seconds: f64,
    /// Requests at or under each of `latency_bounds`, then all of them.
    pub latency_counts: Vec<u64>,
}

impl Metrics {
    pub fn route(&self, name: &str) -> RouteMetrics {
        let counter = |metric: &'static str, help: &str| self.counter(metric, [("route", name)], help);
        RouteMetrics {
            requests: self.requests.of(name),
            stale: counter("levee_stale_answers_total", "Answers given from an expired entry."),
            queries: ["ok", "error", "timeout", "unavailable", "bad_parameter"].map(|outcome| {
                let help = "Route queries that the budget let through.";
                self.counter("levee_db_queries_total", [("route", name), ("outcome", outcome)], help)
            }),
            query_seconds: self.query_seconds.with_label_values(&[name]),
            collapsed: counter("levee_loads_collapsed_total", "Requests that joined another caller's load."),
            refreshes: counter("levee_loads_refreshed_total", "Loads started behind a hit, or by a change."),
            replacements: ["unchanged", "changed", "invalidated"].map(|reason| {
                let help = "Queries that replaced an entry: invalidated, or expired and found changed or unchanged.";
                self.counter("levee_reloads_total", [("route", name), ("reason", reason)], help)
            }),
            reloads_forgone: counter("levee_reloads_forgone_total", "Uses of a key with no room to remember them."),
            restamps: counter("levee_l2_restamps_total", "Entries in use that were stored again with a newer stamp."),
            events: counter("levee_live_events_total", "Events sent to subscribers."),
            needless_drops: counter("levee_needless_drops_total", "Entries that a write dropped, and came back alike."),
            witness_failures: counter("levee_witness_failures_total", "Loads that failed with their witnesses."),
            witnesses_dropped: counter("levee_witnesses_dropped_total", "Witnesses given up for a while as too slow."),
            shed: counter("levee_shed_total", "Callers' queries that the budget or the connections refused."),
            postponed: counter("levee_postponed_total", "Background queries that gave up waiting."),
            bloom_false_positives: counter("levee_bloom_false_positives_total", "Keys let through that had no row."),
            verifications: counter("levee_verifications_total", "Hits compared with the database."),
            verify_mismatches: counter("levee_verify_mismatches_total", "Hits that differed from the database."),
            query_log: Throttle::default(),
            request_log: Throttle::default(),
        }
    }
}

impl RouteFigures {
    pub fn from(&self, source: &str) -> u64 {
        self.requests.get(source).copied().unwrap_or(0)
    }
}

impl RouteMetrics {
    pub fn figures(&self) -> RouteFigures {
        let (mut requests, mut errors) = (BTreeMap::<String, u64>::new(), 0);
        for (source, status, count) in self.requests.answers() {
            *requests.entry(source.to_owned()).or_default() += count;
            errors += if status >= 500 { count } else { 0 };
        }
        let [reloads_unchanged, reloads_changed, reloads_invalidated] =
            self.replacements.each_ref().map(IntCounter::get);
        RouteFigures {
            mean_miss_seconds: self.requests.miss_seconds()
                / requests.get("db").map_or(1, |misses| 1.max(*misses)) as f64,
            requests,
            errors,
            stale: self.stale.get(),
            queries: self.queries.iter().map(IntCounter::get).sum(),
            collapsed: self.collapsed.get(),
            refreshes: self.refreshes.get(),
            shed: self.shed.get(),
            events: self.events.get(),
            reloads_unchanged,
            reloads_changed,
            reloads_invalidated,
            needless_drops: self.needless_drops.get(),
            verifications: self.verifications.get(),
            verify_mismatches: self.verify_mismatches.get(),
            mean_query_seconds: self.query_seconds.get_sample_sum()
                / self.query_seconds.get_sample_count().max(1) as f64,
            latency_counts: self.requests.latency_counts().into(),
        }
    }
}
