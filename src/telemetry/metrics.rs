//! The metrics, each beside its help text. Those of requests are in `requests.rs`.

use prometheus::core::Collector;
use prometheus::{
    Counter, CounterVec, GaugeVec, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry, TextEncoder,
};

use super::LATENCY_BOUNDS;
use super::requests::RequestsByRoute;

pub struct Metrics {
    registry: Registry,
    pub(super) requests: RequestsByRoute,
    pub(super) stale: IntCounterVec,
    pub(super) queries: IntCounterVec,
    pub(super) query_seconds: HistogramVec,
    pub(super) collapsed: IntCounterVec,
    pub(super) refreshes: IntCounterVec,
    pub(super) replacements: IntCounterVec,
    pub(super) reloads_forgone: IntCounterVec,
    pub(super) needless_drops: IntCounterVec,
    pub(super) witness_failures: IntCounterVec,
    pub(super) shed: IntCounterVec,
    pub(super) postponed: IntCounterVec,
    pub(super) bloom_false_positives: IntCounterVec,
    pub(super) verifications: IntCounterVec,
    pub(super) verify_mismatches: IntCounterVec,
    connections_opened: IntCounterVec,
    refused: IntCounterVec,
    key_fetches: IntCounterVec,
    pub valkey_errors: IntCounterVec,
    pub l1_evictions: IntCounter,
    pub invalidations: IntCounter,
}

/// Figures that are read from their owners when metrics are asked for.
pub struct Readings(Registry);

impl Readings {
    pub fn gauge(&self, name: &str, help: &str, value: f64) -> prometheus::Result<()> {
        self.gauges(name, help, [], [([], value)])
    }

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
        let registry = Registry::new();
        let counters = |name: &str, labels: &[&str], help: &str| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let by_route = |name: &str, help: &str| counters(name, &["route"], help);
        let query_seconds =
            HistogramOpts::new("levee_db_query_duration_seconds", "Time that Postgres took to answer a route query.")
                .buckets(LATENCY_BOUNDS.into());
        let metrics = Self {
            requests: RequestsByRoute::default(),
            stale: by_route("levee_stale_answers_total", "Answers given from an expired entry.")?,
            queries: counters(
                "levee_db_queries_total",
                &["route", "outcome"],
                "Route queries that the budget let through.",
            )?,
            query_seconds: register(&registry, HistogramVec::new(query_seconds, &["route"]))?,
            collapsed: by_route("levee_loads_collapsed_total", "Requests that joined another caller's load.")?,
            refreshes: by_route("levee_loads_refreshed_total", "Loads started behind a hit, or by a change.")?,
            replacements: counters(
                "levee_reloads_total",
                &["route", "reason"],
                "Queries that replaced an entry: invalidated, or expired and found changed or unchanged.",
            )?,
            reloads_forgone: by_route(
                "levee_reloads_forgone_total",
                "Uses of a key that there was no room to remember for a reload.",
            )?,
            needless_drops: by_route(
                "levee_needless_drops_total",
                "Entries that a write dropped, and that came back the same.",
            )?,
            witness_failures: by_route(
                "levee_witness_failures_total",
                "Loads that failed or timed out with their witnesses.",
            )?,
            shed: by_route(
                "levee_shed_total",
                "Callers' queries not sent because the budget or the connections did not allow them in time.",
            )?,
            postponed: by_route(
                "levee_postponed_total",
                "Background queries not sent because their part of the budget or the connections was in use.",
            )?,
            bloom_false_positives: by_route(
                "levee_bloom_false_positives_total",
                "Keys that the filter let through and the database did not have.",
            )?,
            verifications: by_route("levee_verifications_total", "Hits compared with the database.")?,
            verify_mismatches: by_route(
                "levee_verify_mismatches_total",
                "Hits that differed from the database with no invalidation on its way.",
            )?,
            connections_opened: counters(
                "levee_connections_opened_total",
                &["peer"],
                "Connections opened to Postgres and Valkey, and accepted from clients.",
            )?,
            refused: counters(
                "levee_refused_total",
                &["reason"],
                "Requests and connections refused before they reached a route.",
            )?,
            key_fetches: counters(
                "levee_jwt_key_fetches_total",
                &["outcome"],
                "Reads of the keys that verify tokens.",
            )?,
            valkey_errors: counters(
                "levee_valkey_errors_total",
                &["reason"],
                "Calls to Valkey that failed or were refused.",
            )?,
            l1_evictions: register(
                &registry,
                IntCounter::new("levee_l1_evictions_total", "Entries that L1 dropped or declined for lack of room."),
            )?,
            invalidations: register(
                &registry,
                IntCounter::new("levee_invalidations_total", "Admin invalidations that this instance put in the log."),
            )?,
            registry,
        };
        for peer in ["postgres", "valkey", "client"] {
            metrics.connections_opened(peer);
        }
        for reason in ["rate_limit", "connection_limit", "too_large", "body_memory"] {
            metrics.refused(reason);
        }
        for outcome in ["ok", "error"] {
            metrics.key_fetches(outcome);
        }
        Ok(metrics)
    }

    pub fn connections_opened(&self, peer: &str) -> IntCounter {
        self.connections_opened.with_label_values(&[peer])
    }

    pub fn refused(&self, reason: &str) -> IntCounter {
        self.refused.with_label_values(&[reason])
    }

    pub fn key_fetches(&self, outcome: &str) -> IntCounter {
        self.key_fetches.with_label_values(&[outcome])
    }

    pub fn render(&self, read: impl FnOnce(&Readings) -> prometheus::Result<()>) -> prometheus::Result<String> {
        let readings = Readings(Registry::new());
        read(&readings)?;
        self.requests.read(&readings)?;
        let latency = Vec::from_iter(self.requests.latency());
        TextEncoder::new().encode_to_string(&[latency, self.registry.gather(), readings.0.gather()].concat())
    }
}
