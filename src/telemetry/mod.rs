//! Counters, logs and traces. Of ours, it imports only the HTTP client.

mod logs;
mod metrics;
mod requests;
mod route_metrics;
mod traces;

pub use logs::init_logs;
pub use metrics::{Metrics, Readings};
pub use requests::{AnsweredBy, LATENCY_BOUNDS, add_one};
pub use route_metrics::{RouteFigures, RouteMetrics};
pub use traces::{Span, TraceParent, Tracer};
