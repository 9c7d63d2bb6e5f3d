//! The metrics, each beside its help text. Those of routes are in `route_metrics.rs` and `requests.rs`.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{
    Counter, CounterVec, GaugeVec, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry, TextEncoder,
};

use super::LATENCY_BOUNDS;
use super::requests::RequestsByRoute;

pub struct Metrics {
    pub(super) requests: RequestsByRoute,
    pub(super) query_seconds: HistogramVec,
    counters: Mutex<BTreeMap<&'static str, IntCounterVec>>,
}

/// Figures that are read from their owners when metrics are asked for.
pub struct Readings(Registry);

impl Readings {
    pub fn gauges<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        values: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) -> prometheus::Result<()> {
        let family = register(&self.0, GaugeVec::new(Opts::new(name, help), &labels))?;
        values.into_iter().for_each(|(labels, value)| family.with_label_values(&labels).set(value));
        Ok(())
    }

    pub fn counters<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        values: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) -> prometheus::Result<()> {
        let family = register(&self.0, CounterVec::new(Opts::new(name, help), &labels))?;
        values.into_iter().for_each(|(labels, value)| Counter::inc_by(&family.with_label_values(&labels), value));
        Ok(())
    }
}

fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    collector: prometheus::Result<C>,
) -> prometheus::Result<C> {
    let collector = collector?;
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let options =
            HistogramOpts::new("levee_db_query_duration_seconds", "Time that Postgres took to answer a route query.");
        let query_seconds = HistogramVec::new(options.buckets(LATENCY_BOUNDS.into()), &["route"])?;
        let metrics = Self { requests: RequestsByRoute::default(), query_seconds, counters: Mutex::default() };
        // These are listed from the start.
        _ = ["postgres", "valkey", "client"].map(|peer| metrics.connections_opened(peer));
        _ = ["rate_limit", "connection_limit", "too_large", "body_memory", "subscriber_limit"]
            .map(|reason| metrics.refused(reason));
        _ = (["ok", "error"].map(|outcome| metrics.key_fetches(outcome)), metrics.invalidations());
        Ok(metrics)
    }

    /// Makes it on first use. That takes a lock, so keep the result where speed matters.
    fn family(&self, name: &'static str, labels: &[&str], help: &str) -> IntCounterVec {
        let make = || IntCounterVec::new(Opts::new(name, help), labels).expect("the names are constants");
        self.counters.lock().entry(name).or_insert_with(make).clone()
    }

    pub(super) fn counter<const N: usize>(
        &self,
        name: &'static str,
        labels: [(&str, &str); N],
        help: &str,
    ) -> IntCounter {
        self.family(name, &labels.map(|(label, _)| label), help).with_label_values(&labels.map(|(_, value)| value))
    }

    pub fn connections_opened(&self, peer: &str) -> IntCounter {
        let help = "Connections opened to Postgres and Valkey, and accepted from clients.";
        self.counter("levee_connections_opened_total", [("peer", peer)], help)
    }

    pub fn refused(&self, reason: &str) -> IntCounter {
        let help = "Requests and connections refused before they reached a route.";
        self.counter("levee_refused_total", [("reason", reason)], help)
    }

    pub fn key_fetches(&self, outcome: &str) -> IntCounter {
        self.counter("levee_jwt_key_fetches_total", [("outcome", outcome)], "Reads of the keys that verify tokens.")
    }

    pub fn valkey_errors(&self) -> IntCounterVec {
        self.family("levee_valkey_errors_total", &["reason"], "Calls to Valkey that failed or were refused.")
    }

    pub fn standby_loads(&self, standby: &str, outcome: &str) -> IntCounter {
        let help = "Loads that were offered to a standby. The primary takes those that it was behind for, or failed.";
        self.counter("levee_standby_loads_total", [("standby", standby), ("outcome", outcome)], help)
    }

    pub fn relay_holes(&self) -> IntCounter {
        self.counter("levee_relay_holes_total", [], "Times that a message of the reader's came without the one before.")
    }

    pub fn relay_unreadable(&self) -> IntCounter {
        self.counter("levee_relay_unreadable_total", [], "Items of the relay that were damaged or of another version.")
    }

    pub fn l1_evictions(&self) -> IntCounter {
        self.counter("levee_l1_evictions_total", [], "Entries that L1 dropped or declined for lack of room.")
    }

    pub fn invalidations(&self) -> IntCounter {
        self.counter("levee_invalidations_total", [], "Admin invalidations that this instance put in the log.")
    }

    pub fn render(&self, read: impl FnOnce(&Readings) -> prometheus::Result<()>) -> prometheus::Result<String> {
        let readings = Readings(Registry::new());
        read(&readings)?;
        self.requests.read(&readings)?;
        register(&readings.0, Ok(self.query_seconds.clone()))?;
        self.counters.lock().values().try_for_each(|family| readings.0.register(Box::new(family.clone())))?;
        TextEncoder::new().encode_to_string(&[Vec::from_iter(self.requests.latency()), readings.0.gather()].concat())
    }
}
