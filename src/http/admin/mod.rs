//! The admin port. Each call is registered together with its entry in the OpenAPI document.

mod inspect;
mod invalidate;
mod manage;
mod page;
mod probes;

use axum::body::Body;
use axum::extract::{FromRequest, Request, State};
use axum::middleware::{self, Next};
use axum::response::IntoResponse;
use serde::de::DeserializeOwned;
use tower::ServiceExt;
use utoipa::openapi::security::SecurityRequirement;
use utoipa::openapi::{ComponentsBuilder, InfoBuilder, OpenApi, OpenApiBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::json_body::{self, Charge, Sender};
use super::openapi::{bearer_scheme, problem_response};
use super::problem::Problem;
use super::request::{REQUEST_ID, RequestOptions};
use super::transport::{Reply, RequestBodies};
use super::{Listener, Response};
use crate::route::{BadParam, Claim, KeyBuffer, Route, RouteTable};
use crate::service::Service;

const TOKEN_SCHEME: &str = "admin_token";

#[derive(Clone, Copy)]
pub struct Admin {
    service: &'static Service,
    public: &'static Listener,
}

fn api() -> (axum::Router<Admin>, OpenApi) {
    let info = InfoBuilder::new()
        .title("Levee admin API")
        .version(env!("CARGO_PKG_VERSION"))
        .description(Some("Invalidation, inspection and probes, on the admin port."));
    let components =
        ComponentsBuilder::new().schema_from::<Problem>().security_scheme(TOKEN_SCHEME, bearer_scheme()).build();
    let (router, mut document) =
        OpenApiRouter::with_openapi(OpenApiBuilder::new().info(info).components(Some(components)).build())
            .routes(routes!(invalidate::invalidate))
            .routes(routes!(manage::warm))
            .routes(routes!(manage::reload))
            .routes(routes!(invalidate::rebuild_bloom))
            .routes(routes!(inspect::entry))
            .routes(routes!(inspect::status))
            .routes(routes!(inspect::hot_keys))
            .routes(routes!(inspect::advice))
            .routes(routes!(probes::healthz))
            .routes(routes!(probes::readyz))
            .routes(routes!(probes::metrics))
            .split_for_parts();
    for (path, item) in &mut document.paths.paths {
        for operation in [&mut item.get, &mut item.post].into_iter().flatten() {
            let responses = &mut operation.responses.responses;
            // A call declares its errors by status and description alone.
            for (_, response) in responses.iter_mut().filter(|(status, _)| status.as_str() >= "400") {
                if let utoipa::openapi::RefOr::T(declared) = response {
                    *response = problem_response(&declared.description).into();
                }
            }
            if needs_token(path) {
                responses.insert("401".into(), problem_response("No valid admin token.").into());
                operation.security = Some(vec![SecurityRequirement::new(TOKEN_SCHEME, [""; 0])]);
            }
        }
    }
    (router, document)
}

pub fn admin_document() -> OpenApi {
    api().1
}

pub async fn serve_admin(listener: &Listener, public: &'static Listener, service: &'static Service) {
    let admin = Admin { service, public };
    let router = (api().0.merge(page::router()))
        .fallback(async || Problem::no_route())
        .method_not_allowed_fallback(async || Problem::wrong_method())
        .layer(middleware::from_fn_with_state(admin, gate))
        .with_state(admin);
    listener
        .serve(RequestBodies::Kept, move |_, request| Reply::later(router.clone().oneshot(request.map(Body::new))))
        .await;
}

fn needs_token(path: &str) -> bool {
    path.starts_with("/admin/")
}

async fn gate(State(Admin { service, .. }): State<Admin>, request: Request, next: Next) -> Response {
    let options = RequestOptions::read(&request);
    let credentials = service.credentials.load_full();
    let refusal = options.past_a_limit(|| false).or_else(|| match needs_token(request.uri().path()) {
        true if !credentials.has_admin_token() => {
            Some(Problem::unauthorized("admin.token is not set, so the admin API refuses everyone"))
        }
        true if !credentials.is_admin(request.headers()) => {
            Some(Problem::unauthorized("send the admin token as `Authorization: Bearer <token>`"))
        }
        true if !service.has_started() && request.method() == http::Method::POST => Some(Problem::starting()),
        _ => None,
    });
    let mut response = match refusal {
        Some(problem) => problem.into_response(),
        None => next.run(request).await,
    };
    response.headers_mut().extend([
        (REQUEST_ID, options.request_id()),
        (http::header::CACHE_CONTROL, http::HeaderValue::from_static("no-store")),
    ]);
    response
}

/// A JSON body, whatever its Content-Type says: `curl -d` sends another.
pub struct JsonBody<T>(T, Charge);

impl<T: DeserializeOwned> FromRequest<Admin> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, admin: &Admin) -> Result<Self, Problem> {
        let (head, body) = request.into_parts();
        // Every call that takes a body is behind the gate.
        let (parsed, charge) = json_body::read(&head, body, Sender::Admin, &admin.service.metrics).await?;
        Ok(Self(parsed, charge))
    }
}

/// The route and key of a path with its query. Without `rest`, header parameters and claims are left out.
fn resolve<'a>(
    routes: &'a RouteTable,
    url: &str,
    rest: Option<(&http::HeaderMap, Option<&Claim>)>,
) -> Result<(&'a std::sync::Arc<Route>, KeyBuffer), Problem> {
    if !url.starts_with('/') {
        return Err(Problem::bad_request("`path` must start with /"));
    }
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let (route, segments) = routes.at(path).ok_or_else(Problem::no_route)?;
    if !route.has_compiled {
        return Err(Problem::route_unavailable());
    }
    let key = match rest {
        Some((headers, claims)) => route.bind(&segments, query, headers, claims),
        None => route.bind_url(&segments, query),
    };
    // Here a claim is the call's own input, and no reason to forbid it.
    Ok((
        route,
        key.map_err(|bad| {
            let help = if bad.is_claim { "; only `/admin/entry` takes claims, as JSON in `claims`" } else { "" };
            BadParam { is_claim: false, complaint: bad.complaint + help, ..bad }
        })?,
    ))
}
