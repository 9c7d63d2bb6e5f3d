//! Metrics, logs, traces, hot keys and advice.

mod advice;
mod hot_keys;
mod logs;
mod metrics;
mod requests;
mod route_metrics;
mod traces;

pub use advice::{Advice, advise};
pub use hot_keys::{HotKey, HotKeys};
pub use logs::init_logs;
pub use metrics::Metrics;
pub use requests::{AnsweredBy, LATENCY_BOUNDS};
pub use route_metrics::{RouteFigures, RouteMetrics};
pub use traces::{Span, TraceParent, Tracer};
