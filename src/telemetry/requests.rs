//! Counts of requests and their latency. Each thread has its own, and a reader adds them up,
//! so that a hit writes to no memory that another core writes to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use prometheus::proto::{Bucket, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use thread_local::ThreadLocal;

use super::metrics::Readings;

pub const LATENCY_BOUNDS: [f64; 14] =
    [0.000_01, 0.000_025, 0.000_1, 0.000_25, 0.001, 0.002_5, 0.01, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

static STATUSES: [StatusCode; 11] = [
    StatusCode::OK,
    StatusCode::NOT_MODIFIED,
    StatusCode::NOT_FOUND,
    StatusCode::BAD_REQUEST,
    StatusCode::UNAUTHORIZED,
    StatusCode::FORBIDDEN,
    StatusCode::METHOD_NOT_ALLOWED,
    StatusCode::PAYLOAD_TOO_LARGE,
    StatusCode::INTERNAL_SERVER_ERROR,
    StatusCode::SERVICE_UNAVAILABLE,
    StatusCode::GATEWAY_TIMEOUT,
];
const SOURCES: [&str; 6] = ["l1", "l2", "db", "bloom", "fallback", "refused"];
/// Alerts divide by these, so they exist from the start.
const ALWAYS_LISTED: [(&str, u16); 5] = [("l1", 200), ("l2", 200), ("db", 200), ("db", 500), ("db", 503)];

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

/// Aligned, so that no two threads' tallies share a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Tally {
    answers: [[AtomicU64; STATUSES.len()]; SOURCES.len()],
    /// The last is for what took longer than every bound.
    latencies: [AtomicU64; LATENCY_BOUNDS.len() + 1],
    /// The bits of an `f64`, as is the next.
    seconds: AtomicU64,
    miss_seconds: AtomicU64,
}

/// One route's.
#[derive(Default)]
pub struct Requests {
    tallies: ThreadLocal<Tally>,
    /// By source and status, for the 4xx that only a route's `errors` can give.
    rare: Mutex<BTreeMap<(usize, u16), u64>>,
}

impl Requests {
    pub fn count(&self, source: AnsweredBy, status: u16, took: Duration) {
        let (tally, seconds) = (self.tallies.get_or_default(), took.as_secs_f64());
        let add_time = |cell: &AtomicU64| cell.store((as_seconds(cell) + seconds).to_bits(), Ordering::Relaxed);
        match STATUSES.iter().position(|known| *known == status) {
            Some(column) => add_one(&tally.answers[source as usize][column]),
            None => *self.rare.lock().entry((source as usize, status)).or_default() += 1,
        }
        add_one(&tally.latencies[LATENCY_BOUNDS.iter().take_while(|bound| seconds > **bound).count()]);
        add_time(&tally.seconds);
        if source == AnsweredBy::Database {
            add_time(&tally.miss_seconds);
        }
    }

    /// The count for every source and status.
    pub fn answers(&self) -> impl Iterator<Item = (&'static str, u16, u64)> {
        let usual = SOURCES.into_iter().enumerate().flat_map(move |(row, source)| {
            (STATUSES.iter().map(StatusCode::as_u16).enumerate())
                .map(move |(column, status)| (source, status, self.total(|tally| &tally.answers[row][column])))
        });
        usual.chain(self.rare.lock().clone().into_iter().map(|((row, status), count)| (SOURCES[row], status, count)))
    }

    /// Requests at or under each of [`LATENCY_BOUNDS`], then all of them.
    pub fn latency_counts(&self) -> [u64; LATENCY_BOUNDS.len() + 1] {
        let mut so_far = 0;
        std::array::from_fn(|bucket| {
            so_far += self.total(|tally| &tally.latencies[bucket]);
            so_far
        })
    }

    pub fn miss_seconds(&self) -> f64 {
        self.total_seconds(|tally| &tally.miss_seconds)
    }

    fn total(&self, cell: impl Fn(&Tally) -> &AtomicU64) -> u64 {
        self.tallies.iter().map(|tally| cell(tally).load(Ordering::Relaxed)).sum()
    }

    /// `sum` would give -0 for no threads.
    fn total_seconds(&self, cell: impl Fn(&Tally) -> &AtomicU64) -> f64 {
        self.tallies.iter().fold(0.0, |total, tally| total + as_seconds(cell(tally)))
    }

    fn histogram(&self, route: &str) -> Metric {
        let [bounded @ .., all] = self.latency_counts();
        let bucket = |(bound, count): (f64, u64)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(count);
            bucket
        };
        let mut histogram = Histogram::default();
        histogram.set_bucket(LATENCY_BOUNDS.into_iter().zip(bounded).map(bucket).collect());
        histogram.set_sample_count(all);
        histogram.set_sample_sum(self.total_seconds(|tally| &tally.seconds));
        let mut label = LabelPair::default();
        label.set_name("route".into());
        label.set_value(route.into());
        let mut metric = Metric::from_label(vec![label]);
        metric.set_histogram(histogram);
        metric
    }
}

fn as_seconds(cell: &AtomicU64) -> f64 {
    f64::from_bits(cell.load(Ordering::Relaxed))
}

/// By name, so that a route that is compiled again keeps its counts.
#[derive(Default)]
pub struct RequestsByRoute(Mutex<BTreeMap<String, Arc<Requests>>>);

impl RequestsByRoute {
    pub fn of(&self, route: &str) -> Arc<Requests> {
        self.0.lock().entry(route.to_owned()).or_default().clone()
    }

    pub fn read(&self, readings: &Readings) -> prometheus::Result<()> {
        let routes = self.0.lock();
        let answers = Vec::from_iter(routes.iter().flat_map(|(route, requests)| {
            (requests.answers())
                .filter(|(source, status, count)| *count > 0 || ALWAYS_LISTED.contains(&(source, *status)))
                .map(|(source, status, count)| (route.as_str(), source, status.to_string(), count as f64))
        }));
        readings.counters(
            "levee_requests_total",
            "Requests, by what answered them.",
            ["route", "source", "status"],
            answers.iter().map(|(route, source, status, count)| ([*route, *source, status], *count)),
        )?;
        readings.counters(
            "levee_miss_seconds_total",
            "Time that callers waited for answers from the database.",
            ["route"],
            routes.iter().map(|(route, requests)| ([route.as_str()], requests.miss_seconds())),
        )
    }

    /// `None` before the routes are compiled, since a family may not be empty.
    pub fn latency(&self) -> Option<MetricFamily> {
        let mut family = MetricFamily::default();
        family.set_name("levee_request_duration_seconds".into());
        family.set_help("Time from a parsed request to a finished answer.".into());
        family.set_field_type(MetricType::HISTOGRAM);
        family.set_metric(self.0.lock().iter().map(|(route, requests)| requests.histogram(route)).collect());
        (!family.get_metric().is_empty()).then_some(family)
    }
}

/// For a count that only the calling thread writes, which spares it a locked instruction.
pub fn add_one(count: &AtomicU64) {
    count.store(count.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::telemetry::Metrics;

    #[test]
    fn the_threads_counts_add_up_and_outlive_a_recompiled_route() {
        let (metrics, all_started) = (Metrics::new().unwrap(), std::sync::Barrier::new(4));
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    let requests = metrics.route("item").requests;
                    requests.count(AnsweredBy::Database, 504, Duration::from_secs(11));
                    all_started.wait();
                    (0..10_000).for_each(|_| requests.count(AnsweredBy::L1, 304, Duration::from_millis(250)));
                });
            }
        });
        let text = metrics.render(|_| Ok(())).unwrap();
        for line in [
            r#"levee_requests_total{route="item",source="l1",status="304"} 40000"#,
            r#"levee_requests_total{route="item",source="db",status="504"} 4"#,
            r#"levee_requests_total{route="item",source="db",status="503"} 0"#,
            r#"levee_request_duration_seconds_bucket{route="item",le="0.1"} 0"#,
            r#"levee_request_duration_seconds_bucket{route="item",le="0.25"} 40000"#,
            r#"levee_request_duration_seconds_bucket{route="item",le="10"} 40000"#,
            r#"levee_request_duration_seconds_bucket{route="item",le="+Inf"} 40004"#,
            r#"levee_request_duration_seconds_sum{route="item"} 10044"#,
            r#"levee_miss_seconds_total{route="item"} 44"#,
        ] {
            assert!(text.lines().any(|found| found == line), "{line} is not in {text}");
        }
    }
}
