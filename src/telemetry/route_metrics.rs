//! One route's metrics, with their labels already looked up, so that a hit only adds.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::Duration;

use prometheus::core::{Collector, Metric};
use prometheus::{Counter, Histogram, IntCounter, IntCounterVec};

use super::Metrics;
use super::logs::Throttle;

pub const LATENCY_BOUNDS: [f64; 14] =
    [0.000_01, 0.000_025, 0.000_1, 0.000_25, 0.001, 0.002_5, 0.01, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

const STATUSES: [u16; 10] = [200, 304, 404, 400, 401, 403, 405, 500, 503, 504];
const SOURCES: [&str; 6] = ["l1", "l2", "db", "bloom", "fallback", "refused"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum AnsweredBy {
    L1,
    L2,
    Database,
    Bloom,
    Fallback,
    /// No tier was asked.
    Refused,
}

impl AnsweredBy {
    pub fn label(self) -> &'static str {
        SOURCES[self as usize]
    }
}

pub struct RouteMetrics {
    route: String,
    family: IntCounterVec,
    requests: [[OnceLock<IntCounter>; STATUSES.len()]; SOURCES.len()],
    request_seconds: Histogram,
    miss_seconds: Counter,
    pub stale: IntCounter,
    /// ok, error, timeout, unavailable.
    pub queries: [IntCounter; 4],
    pub query_seconds: Histogram,
    pub collapsed: IntCounter,
    pub refreshes: IntCounter,
    /// unchanged, changed, invalidated.
    pub reloads: [IntCounter; 3],
    pub shed: IntCounter,
    pub bloom_false_positives: IntCounter,
    pub verifications: IntCounter,
    pub verify_mismatches: IntCounter,
    pub query_log: Throttle,
    pub request_log: Throttle,
}

/// A route's counts since this instance started.
#[derive(Default, serde::Serialize, utoipa::ToSchema)]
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
    pub reloads_unchanged: u64,
    pub reloads_changed: u64,
    pub reloads_invalidated: u64,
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
        let route = [name];
        let metrics = RouteMetrics {
            route: name.to_owned(),
            family: self.requests.clone(),
            requests: Default::default(),
            request_seconds: self.request_seconds.with_label_values(&route),
            miss_seconds: self.miss_seconds.with_label_values(&route),
            stale: self.stale.with_label_values(&route),
            queries: ["ok", "error", "timeout", "unavailable"]
                .map(|outcome| self.queries.with_label_values(&[name, outcome])),
            query_seconds: self.query_seconds.with_label_values(&route),
            collapsed: self.collapsed.with_label_values(&route),
            refreshes: self.refreshes.with_label_values(&route),
            reloads: ["unchanged", "changed", "invalidated"]
                .map(|reason| self.reloads.with_label_values(&[name, reason])),
            shed: self.shed.with_label_values(&route),
            bloom_false_positives: self.bloom_false_positives.with_label_values(&route),
            verifications: self.verifications.with_label_values(&route),
            verify_mismatches: self.verify_mismatches.with_label_values(&route),
            query_log: Throttle::default(),
            request_log: Throttle::default(),
        };
        // Alerts divide by these, so they exist from the start.
        for (source, status) in [
            (AnsweredBy::L1, 200),
            (AnsweredBy::L2, 200),
            (AnsweredBy::Database, 200),
            (AnsweredBy::Database, 500),
            (AnsweredBy::Database, 503),
        ] {
            metrics.counter(source, status);
        }
        metrics
    }

    /// The figures of each named route.
    pub fn figures(&self, routes: &[&RouteMetrics]) -> Vec<RouteFigures> {
        let mut figures: BTreeMap<&str, RouteFigures> =
            routes.iter().map(|route| (route.route.as_str(), route.figures())).collect();
        // From the family and not the route's own handles, which start anew when it is recompiled.
        for metric in self.requests.collect().iter().flat_map(|family| family.get_metric()) {
            let [route, source, status] = metric.get_label() else { continue };
            let Some(figures) = figures.get_mut(route.value()) else { continue };
            let count = metric.get_counter().get_value() as u64;
            *figures.requests.entry(source.value().to_owned()).or_default() += count;
            figures.errors += if status.value().starts_with('5') { count } else { 0 };
        }
        (routes.iter())
            .map(|route| {
                let figures = figures.remove(route.route.as_str()).unwrap_or_default();
                RouteFigures {
                    mean_miss_seconds: route.miss_seconds.get() / figures.from("db").max(1) as f64,
                    ..figures
                }
            })
            .collect()
    }
}

impl RouteFigures {
    pub fn from(&self, source: &str) -> u64 {
        self.requests.get(source).copied().unwrap_or(0)
    }
}

impl RouteMetrics {
    pub fn count_request(&self, source: AnsweredBy, status: u16, took: Duration) {
        if let Some(counter) = self.counter(source, status) {
            counter.inc();
        }
        self.request_seconds.observe(took.as_secs_f64());
        if source == AnsweredBy::Database {
            self.miss_seconds.inc_by(took.as_secs_f64());
        }
    }

    fn counter(&self, source: AnsweredBy, status: u16) -> Option<&IntCounter> {
        let cell = &self.requests[source as usize][STATUSES.iter().position(|known| *known == status)?];
        Some(cell.get_or_init(|| self.family.with_label_values(&[&self.route, source.label(), &status.to_string()])))
    }

    fn figures(&self) -> RouteFigures {
        let latency = self.request_seconds.metric();
        let latency = latency.get_histogram();
        let [reloads_unchanged, reloads_changed, reloads_invalidated] = self.reloads.each_ref().map(IntCounter::get);
        RouteFigures {
            requests: SOURCES.iter().map(|source| ((*source).to_owned(), 0)).collect(),
            stale: self.stale.get(),
            queries: self.queries.iter().map(IntCounter::get).sum(),
            collapsed: self.collapsed.get(),
            refreshes: self.refreshes.get(),
            shed: self.shed.get(),
            reloads_unchanged,
            reloads_changed,
            reloads_invalidated,
            verifications: self.verifications.get(),
            verify_mismatches: self.verify_mismatches.get(),
            mean_query_seconds: self.query_seconds.get_sample_sum()
                / self.query_seconds.get_sample_count().max(1) as f64,
            latency_counts: latency
                .get_bucket()
                .iter()
                .map(|bucket| bucket.cumulative_count())
                .chain([latency.get_sample_count()])
                .collect(),
            ..RouteFigures::default()
        }
    }
}
