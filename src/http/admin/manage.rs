//! Warming and reloading.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use futures_util::StreamExt;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use utoipa::ToSchema;

use super::{Admin, JsonBody, Problem, resolve};
use crate::cache::Failure;
use crate::service::{FailedReload, Reloaded, Service};

const MAX_PATHS: usize = 10_000;
/// Few, so that warming leaves turns for reloads and refreshes.
const WARM_AT_ONCE: usize = 4;
const WARM_FOR: Duration = Duration::from_secs(60);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct WarmRequest {
    /// Paths with their query strings. Header parameters are taken from this request's headers.
    #[schema(max_items = 10000)]
    paths: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Warmed {
    /// Paths whose answer, a row or its absence, is now cached.
    warmed: usize,
    failed: Vec<WarmFailure>,
}

#[derive(Serialize, ToSchema)]
pub struct WarmFailure {
    path: String,
    code: String,
    detail: String,
}

/// Load entries ahead of their callers, within the budget
#[utoipa::path(post, path = "/admin/warm", tag = "admin", request_body = WarmRequest, responses(
    (status = 200, description = "Every path was tried, or 60 seconds have passed.", body = Warmed),
    (status = 400, description = "The body is not valid."),
    (status = 413, description = "The body is too large, or has too many paths."),
    (status = 503, description = "This instance has not started yet, or has no room for the body."),
))]
pub async fn warm(
    State(Admin { service, .. }): State<Admin>,
    headers: HeaderMap,
    JsonBody(request, _charge): JsonBody<WarmRequest>,
) -> Result<Json<Warmed>, Problem> {
    let (count, deadline, headers) = (request.paths.len(), Instant::now() + WARM_FOR, &headers);
    if count > MAX_PATHS {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "body_too_large",
            format!("`paths` has more than {MAX_PATHS} items"),
        ));
    }
    let attempts = futures_util::stream::iter(request.paths).map(|path| async move {
        let Problem { code, detail, .. } = warm_one(service, &path, headers, deadline).await.err()?;
        Some(WarmFailure { path, code: code.into(), detail })
    });
    let failed: Vec<WarmFailure> = attempts.buffered(WARM_AT_ONCE).filter_map(std::future::ready).collect().await;
    Ok(Json(Warmed { warmed: count - failed.len(), failed }))
}

async fn warm_one(service: &Service, url: &str, headers: &HeaderMap, deadline: Instant) -> Result<(), Problem> {
    let routes = service.routes.load_full();
    let (route, key) = resolve(&routes, url, Some((headers, None)))?;
    if !route.policy.caches() {
        return Err(Problem::bad_request("this route is not cached"));
    }
    while Instant::now() < deadline {
        match service.cache.warm(route, key.to_key()).await {
            Err(Failure::Overloaded | Failure::Postponed) => sleep(Duration::from_millis(100)).await,
            other => return Ok(other?),
        }
    }
    Err(Failure::Overloaded.into())
}

/// Read the config file again, like SIGHUP
#[utoipa::path(post, path = "/admin/reload", tag = "admin", responses(
    (status = 200, description = "The file's routes and credentials are in use.", body = Reloaded),
    (status = 400, description = "The file has mistakes. Nothing changed."),
    (status = 503, description = "Postgres cannot be asked, or a changed route waits for a lock. Nothing changed."),
))]
pub async fn reload(State(Admin { service, .. }): State<Admin>) -> Result<Json<Reloaded>, Problem> {
    service.reload().await.map(Json).map_err(|FailedReload { causes, is_transient }| {
        let detail = format!("{}. The log and `levee check` say more.", causes.join("; "));
        if is_transient {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "database_unavailable", detail)
        } else {
            Problem::new(StatusCode::BAD_REQUEST, "bad_config", detail)
        }
    })
}
