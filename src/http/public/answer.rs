//! Turns what the cache gives into a response.

use std::sync::Arc;

use axum::response::IntoResponse;
use http::header::{
    AGE, CACHE_CONTROL, CACHE_STATUS, CONTENT_ENCODING, CONTENT_TYPE, ETAG, VARY, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::body::PublicBody;
use super::outcome::Outcome;
use crate::cache::{Entry, Freshness, Source};
use crate::http::problem::Problem;
use crate::http::request::RequestOptions;
use crate::route::Route;

pub type PublicResponse = http::Response<PublicBody>;

const JSON: HeaderValue = HeaderValue::from_static("application/json");
const NOT_CACHED: HeaderValue = HeaderValue::from_static("levee; fwd=uri-miss; detail=db");

/// Fills in `response`, which starts as an empty 200.
pub fn respond(response: &mut PublicResponse, route: &Route, outcome: Outcome, options: &RequestOptions) {
    let fixed = HeaderValue::from_static;
    let cache_status = match outcome {
        Outcome::Entry(entry, source, verdict) => {
            from_entry(response, route, entry, verdict.freshness == Freshness::Fresh, options);
            let mut hit = |detail: &str| {
                response.headers_mut().insert(AGE, joined([itoa::Buffer::new().format(verdict.age)]));
                joined(["levee; hit; ttl=", itoa::Buffer::new().format(verdict.ttl), detail])
            };
            match source {
                Source::L1 => hit("; detail=l1"),
                Source::L2 => hit("; detail=l2"),
                Source::Database { stored: true } => fixed("levee; fwd=uri-miss; stored; detail=db"),
                Source::Database { stored: false } => NOT_CACHED,
                Source::Collapsed => fixed("levee; fwd=uri-miss; collapsed; detail=db"),
            }
        }
        Outcome::Denied => {
            from_status(response, route, StatusCode::NOT_FOUND);
            fixed("levee; hit; detail=bloom")
        }
        Outcome::Concealed(status) => {
            from_status(response, route, status);
            NOT_CACHED
        }
        Outcome::Fallback(body) => {
            *response.body_mut() = PublicBody::Other(body.into());
            name_type(response.headers_mut(), route);
            response.headers_mut().insert(CACHE_CONTROL, fixed("no-store"));
            fixed("levee; detail=fallback")
        }
        Outcome::Failed(problem) => {
            from_problem(response, problem);
            NOT_CACHED
        }
    };
    response.headers_mut().insert(CACHE_STATUS, cache_status);
}

/// For a request that no tier was asked about.
pub fn refuse(problem: Problem) -> PublicResponse {
    let mut response = problem.into_response().map(PublicBody::Other);
    response.headers_mut().insert(CACHE_STATUS, HeaderValue::from_static("levee; detail=refused"));
    response
}

/// An empty 200 that takes over the memory of the request's headers.
pub fn blank(request_headers: &mut HeaderMap) -> PublicResponse {
    let mut response = PublicResponse::new(PublicBody::EMPTY);
    request_headers.clear();
    std::mem::swap(response.headers_mut(), request_headers);
    response
}

fn from_problem(response: &mut PublicResponse, problem: Problem) {
    let (head, body) = problem.into_response().into_parts();
    (*response.status_mut(), *response.body_mut()) = (head.status, PublicBody::Other(body));
    response.headers_mut().extend(head.headers);
}

/// A browser must not take a user's upload for a page.
fn name_type(headers: &mut HeaderMap, route: &Route) {
    headers.insert(CONTENT_TYPE, route.content_type.clone().unwrap_or(JSON));
    if route.content_type.is_some() {
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    }
}

fn from_status(response: &mut PublicResponse, route: &Route, status: StatusCode) {
    from_problem(response, Problem::of_status(status));
    response.headers_mut().insert(CACHE_CONTROL, route.headers.no_cache.clone());
    response.headers_mut().extend(route.headers.vary.clone().map(|vary| (VARY, vary)));
}

fn from_entry(
    response: &mut PublicResponse,
    route: &Route,
    entry: Arc<Entry>,
    is_fresh: bool,
    options: &RequestOptions,
) {
    let content = match &entry.content {
        Ok(content) => content,
        Err(status) => return from_status(response, route, *status),
    };
    let is_compressed = content.compressed.is_some();
    let encoding = options.encoding.filter(|_| is_compressed);
    let (etag, fixed, headers) = (content.etag(encoding), &route.headers, response.headers_mut());
    let is_unchanged = options.already_has(etag.as_bytes());
    headers.insert(ETAG, etag);
    headers.insert(CACHE_CONTROL, if is_fresh { &fixed.cache_control } else { &fixed.no_cache }.clone());
    if let Some(vary) = if is_compressed { Some(&fixed.vary_with_encoding) } else { fixed.vary.as_ref() } {
        headers.insert(VARY, vary.clone());
    }
    if is_unchanged {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        return;
    }
    name_type(headers, route);
    if let Some(encoding) = encoding {
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static(encoding.name()));
    }
    *response.body_mut() = PublicBody::of(entry, encoding);
}

/// For our own short values: a number has at most 20 characters, and the words fewer than 28.
fn joined<const N: usize>(parts: [&str; N]) -> HeaderValue {
    let (mut text, mut length) = ([0; 48], 0);
    for part in parts {
        text[length..length + part.len()].copy_from_slice(part.as_bytes());
        length += part.len();
    }
    HeaderValue::from_bytes(&text[..length]).unwrap_or(HeaderValue::from_static("0"))
}
