//! The calls that append to the log.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::{Admin, JsonBody, Problem, resolve};
use crate::invalidation::{Invalidation, Tag};
use crate::route::{BadParam, Given, Route, RouteTable};
use crate::service::Service;

const MAX_TAGS: usize = 1000;

/// Exactly one of `path`, `route`, `tags` and `all`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct InvalidateRequest {
    /// A path with its query string. Reaches the entries for every value of the route's headers and claims.
    #[schema(example = "/albums/1")]
    path: Option<String>,
    /// A route's name: all its entries, or the one that `params` names.
    route: Option<String>,
    #[schema(value_type = Option<BTreeMap<String, serde_json::Value>>)]
    params: Option<BTreeMap<String, Box<RawValue>>>,
    #[schema(max_items = 1000)]
    tags: Option<Vec<String>>,
    all: Option<bool>,
    /// Only expire the entries, so that they may be served stale while they reload.
    #[serde(default)]
    soft: bool,
}

#[derive(Serialize, ToSchema)]
pub struct Invalidated {
    /// How many tags were appended. Entries are not counted; nothing walks over them.
    tags: usize,
    soft: bool,
}

/// Invalidate entries
#[utoipa::path(post, path = "/admin/invalidate", tag = "admin", request_body = InvalidateRequest, responses(
    (status = 200, description = "It is in the log and applied on this instance.", body = Invalidated),
    (status = 400, description = "The body or a parameter in it is not valid."),
    (status = 404, description = "No route has that path or name."),
    (status = 413, description = "The body is too large, or has too many tags."),
    (status = 503, description = "The log did not confirm it, or there is no room for the body. Send it again."),
))]
pub async fn invalidate(
    State(Admin { service, .. }): State<Admin>,
    JsonBody(request, _charge): JsonBody<InvalidateRequest>,
) -> Result<Json<Invalidated>, Problem> {
    let invalidation = Invalidation { tags: request.tags(&service.routes.load())?, soft: request.soft };
    let done = Invalidated { tags: invalidation.tags.len(), soft: invalidation.soft };
    append(service, invalidation).await?;
    service.metrics.invalidations().inc();
    Ok(Json(done))
}

#[derive(Serialize, ToSchema)]
pub struct Rebuilding {
    route: String,
}

/// Rebuild a route's Bloom filter on every instance
#[utoipa::path(post, path = "/admin/routes/{name}/bloom/rebuild", tag = "admin", params(("name" = String, Path)), responses(
    (status = 200, description = "Every instance will rebuild it, and uses the old one until then.", body = Rebuilding),
    (status = 404, description = "No route of that name has a Bloom guard."),
    (status = 503, description = "The log did not confirm it. Send it again."),
))]
pub async fn rebuild_bloom(
    State(Admin { service, .. }): State<Admin>,
    name: Result<Path<String>, PathRejection>,
) -> Result<Json<Rebuilding>, Problem> {
    let Path(route) = name.map_err(|_| Problem::no_route())?;
    if service.routes.load().named(&route).ok_or_else(Problem::no_route)?.bloom.is_none() {
        return Err(Problem::new(StatusCode::NOT_FOUND, "no_bloom_guard", "this route has no `bloom`"));
    }
    append(service, Invalidation { tags: vec![Tag::rebuild(&route)], soft: false }).await?;
    Ok(Json(Rebuilding { route }))
}

async fn append(service: &Service, invalidation: Invalidation) -> Result<(), Problem> {
    service.cache.log.invalidate(&invalidation).await.map_err(|error| {
        tracing::warn!(%error, "the log did not take an invalidation");
        Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "log_unavailable",
            "the log did not confirm the invalidation; send it again",
        )
    })
}

impl InvalidateRequest {
    fn tags(&self, routes: &RouteTable) -> Result<Vec<Tag>, Problem> {
        match (&self.path, &self.route, &self.params, &self.tags, self.all.unwrap_or(false)) {
            (Some(url), None, None, None, false) => {
                // Other instances may have entries, and without its types we cannot name one.
                let found = url.split('?').next().and_then(|path| routes.at(path));
                if let Some((route, _)) = found.filter(|(route, _)| !route.has_compiled) {
                    return Ok(vec![Tag::route(&route.name)]);
                }
                let (route, key) = resolve(routes, url, None)?;
                Ok(route.url_tags(&key.to_key().values()))
            }
            (None, Some(name), params, None, false) => {
                let route = routes.named(name).ok_or_else(Problem::no_route)?;
                params.as_ref().filter(|_| route.has_compiled).map_or(Ok(vec![Tag::route(name)]), |params| {
                    Ok(entry_tags(route, params).map_err(|bad| BadParam { is_claim: false, ..bad })?)
                })
            }
            (None, None, None, Some(tags), false) => match tags.len() {
                0 => Err(Problem::bad_request("`tags` is empty")),
                1..=MAX_TAGS => Ok(tags.iter().map(|name| Tag::named(name)).collect()),
                _ => Err(Problem::new(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "body_too_large",
                    format!("`tags` has more than {MAX_TAGS} items"),
                )),
            },
            (None, None, None, None, true) => Ok(vec![Tag::ALL]),
            _ => Err(Problem::bad_request(
                "give exactly one of `path`, `route` (with `params` or without), `tags` and `\"all\": true`",
            )),
        }
    }
}

fn entry_tags(route: &Route, params: &BTreeMap<String, Box<RawValue>>) -> Result<Vec<Tag>, BadParam> {
    let mut given = Given::new();
    for (name, json) in params {
        let index = (route.params.iter().position(|param| param.name == *name))
            .ok_or_else(|| BadParam::new(name, "is not a parameter of this route"))?;
        let items =
            serde_json::from_str::<Vec<&RawValue>>(json.get()).ok().filter(|_| route.params[index].kind.is_array());
        // A number is taken as it was written, since a float could not hold all its digits.
        let texts = items.unwrap_or(vec![json]).into_iter().filter(|item| item.get() != "null");
        given.extend(
            texts.map(|item| (index, serde_json::from_str::<String>(item.get()).map_or(item.get().into(), Into::into))),
        );
    }
    let names_a_variant = given.iter().any(|(index, _)| route.params[*index].is_outside_url());
    let key = route.bind_given(&given, |param| param.is_outside_url() && !names_a_variant)?.to_key();
    Ok(if names_a_variant { vec![route.variant_tag(&key.values())] } else { route.url_tags(&key.values()) })
}
