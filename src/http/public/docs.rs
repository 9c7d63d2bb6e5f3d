//! The public port's own paths: the OpenAPI document, and Swagger UI from inside the binary.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::response::{Html, IntoResponse};
use axum::routing::get;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use parking_lot::Mutex;

use crate::http::problem::Problem;
use crate::http::{Response, public_document};
use crate::route::RouteTable;
use crate::service::Service;

/// The document, and the routes that it was made from.
type Rendered = Arc<Mutex<Option<(Arc<RouteTable>, bytes::Bytes)>>>;

pub fn router(service: &'static Service) -> Router {
    Router::new()
        .route("/openapi.json", get(document))
        .route("/docs", get(Html(include_str!("docs.html"))))
        .route("/docs/{file}", get(asset))
        .fallback(async move |uri: http::Uri| no_route(&service.routes.load(), uri.path()))
        .method_not_allowed_fallback(async || Problem::wrong_method())
        .with_state((service, Rendered::default()))
}

fn no_route(routes: &RouteTable, path: &str) -> Problem {
    let nearly = path.strip_suffix('/').map_or_else(|| format!("{path}/"), str::to_owned);
    let mut problem = Problem::no_route();
    if let Some((route, _)) = routes.at(&nearly) {
        problem.detail = format!("no route has this path; {} differs only by a slash at the end", route.path);
    }
    problem
}

async fn document(State((service, rendered)): State<(&'static Service, Rendered)>) -> Result<Response, Problem> {
    let (routes, mut rendered) = (service.routes.load_full(), rendered.lock());
    let json = match &*rendered {
        Some((from, json)) if Arc::ptr_eq(from, &routes) => json.clone(),
        _ => {
            let json = public_document(routes.all()).to_json().map_err(|_| Problem::internal())?;
            rendered.insert((routes, json.into())).1.clone()
        }
    };
    Ok(([(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-cache")], json).into_response())
}

async fn asset(file: Result<Path<String>, axum::extract::rejection::PathRejection>) -> Result<Response, Problem> {
    let Path(file) = file
        .ok()
        .filter(|file| matches!(file.as_str(), "swagger-ui.css" | "swagger-ui-bundle.js"))
        .ok_or_else(Problem::no_route)?;
    let found = utoipa_swagger_ui::serve(&file, Arc::default()).ok().flatten().ok_or_else(Problem::internal)?;
    Ok((
        [(CONTENT_TYPE, format!("{}; charset=utf-8", found.content_type)), (CACHE_CONTROL, "max-age=3600".into())],
        found.bytes,
    )
        .into_response())
}
