//! The calls that need no token.

use axum::extract::State;
use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;

use super::{Admin, Problem};

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", tag = "probes", responses(
    (status = 200, description = "It is.", body = String),
))]
pub async fn healthz() -> &'static str {
    "ok\n"
}

/// Whether to send it traffic
#[utoipa::path(get, path = "/readyz", tag = "probes", responses(
    (status = 200, description = "It is serving, whatever state its backends are in.", body = String),
    (status = 503, description = "It has not started yet, or is shutting down."),
))]
pub async fn readyz(State(Admin { service, .. }): State<Admin>) -> Result<&'static str, Problem> {
    service.is_ready().then_some("ready\n").ok_or_else(Problem::starting)
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "probes", responses(
    (status = 200, description = "In the text format.", body = String),
))]
pub async fn metrics(State(Admin { service, public }): State<Admin>) -> Result<impl IntoResponse, Problem> {
    let text = service.render_metrics(public.open_connections()).map_err(|_| Problem::internal())?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}
