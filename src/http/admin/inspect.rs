//! The calls that only look.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use http::HeaderMap;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::{Admin, Problem, resolve};
use crate::cache::Explanation;
use crate::route::Claim;
use crate::service::{Advice, HotKey, Status};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct EntryQuery {
    /// A path with its query string. Header parameters are taken from this request's headers.
    #[param(example = "/albums/1")]
    path: String,
    /// For a route that reads claims: a token's, as a JSON object.
    claims: Option<String>,
}

/// Explain one entry
#[utoipa::path(get, path = "/admin/entry", tag = "admin", params(EntryQuery), responses(
    (status = 200, description = "Where it is, and why it is or is not current.", body = Explanation),
    (status = 400, description = "The path or a parameter in it is not valid."),
    (status = 404, description = "No route has that path."),
    (status = 503, description = "The route has not compiled yet."),
))]
pub async fn entry(
    State(Admin { service, .. }): State<Admin>,
    headers: HeaderMap,
    query: Result<Query<EntryQuery>, QueryRejection>,
) -> Result<Json<Explanation>, Problem> {
    let Query(EntryQuery { path, claims }) = query.map_err(|_| {
        Problem::bad_request("give `path`, with any & in it encoded as %26, and at most `claims` besides")
    })?;
    let routes = service.routes.load_full();
    let claims =
        claims.map(RawValue::from_string).transpose().map_err(|_| Problem::bad_request("`claims` is not JSON"))?;
    let claims = claims.and_then(|json| Claim::read(&json));
    let (route, key) = resolve(&routes, &path, Some((&headers, claims.as_ref())))?;
    Ok(Json(service.cache.explain(route, &key.to_key()).await))
}

/// This instance's tiers, breakers, budget, log and routes
#[utoipa::path(get, path = "/admin/status", tag = "admin", responses(
    (status = 200, description = "Counts are since this instance started.", body = Status),
))]
pub async fn status(State(Admin { service, .. }): State<Admin>) -> Json<Status> {
    Json(service.status())
}

#[derive(Serialize, ToSchema)]
pub struct HotKeyList {
    /// The most requested first.
    keys: Vec<HotKey>,
}

/// The most requested keys on this instance
#[utoipa::path(get, path = "/admin/hot-keys", tag = "admin", responses(
    (status = 200, description = "Up to 20, estimated from a sample.", body = HotKeyList),
))]
pub async fn hot_keys(State(Admin { service, .. }): State<Admin>) -> Json<HotKeyList> {
    Json(HotKeyList { keys: service.hot_keys.top() })
}

#[derive(Serialize, ToSchema)]
pub struct AdviceList {
    advice: Vec<Advice>,
}

/// Routes and Valkey settings that work against you
#[utoipa::path(get, path = "/admin/advice", tag = "admin", responses(
    (status = 200, description = "From this instance's counts since it started.", body = AdviceList),
))]
pub async fn advice(State(Admin { service, .. }): State<Admin>) -> Json<AdviceList> {
    Json(AdviceList { advice: service.advice().await })
}
