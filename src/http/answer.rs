//! Turns what the cache gives into a response.

use std::sync::Arc;

use axum::body::Body;
use axum::response::IntoResponse;
use http::header::{AGE, CACHE_CONTROL, CACHE_STATUS, CONTENT_ENCODING, CONTENT_TYPE, ETAG, VARY};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::Response;
use super::problem::Problem;
use super::request::Wishes;
use crate::cache::{Answer, Content, Encoding, Entry, Failure, Freshness, Source, Verdict};
use crate::route::Route;
use crate::telemetry::AnsweredBy;

const JSON: HeaderValue = HeaderValue::from_static("application/json");

/// `spare` is the request's header map, whose memory the response takes over.
pub fn respond(
    route: &Route,
    result: Result<Answer, Failure>,
    wishes: &Wishes,
    spare: HeaderMap,
) -> (Response, AnsweredBy) {
    let (response, answered_by, cache_status) = match (result, &route.fallback) {
        (Ok(Answer::Entry { entry, source, verdict }), _) => {
            return from_entry(route, &entry, source, verdict, wishes, spare);
        }
        (Ok(Answer::Denied), _) => (no_row(route), AnsweredBy::Bloom, "levee; hit; detail=bloom"),
        (Err(failure), Some(fallback)) if failure.is_outage() && !wishes.is_strict => {
            let headers = [(CONTENT_TYPE, JSON), (CACHE_CONTROL, HeaderValue::from_static("no-store"))];
            ((headers, Body::from(fallback.clone())).into_response(), AnsweredBy::Fallback, "levee; detail=fallback")
        }
        (Err(failure), _) => {
            (Problem::from(failure).into_response(), AnsweredBy::Database, "levee; fwd=uri-miss; detail=db")
        }
    };
    (with_status(response, HeaderValue::from_static(cache_status)), answered_by)
}

/// For a request that no tier was asked about.
pub fn refuse(problem: Problem) -> Response {
    with_status(problem.into_response(), HeaderValue::from_static("levee; detail=refused"))
}

fn with_status(mut response: Response, cache_status: HeaderValue) -> Response {
    response.headers_mut().insert(CACHE_STATUS, cache_status);
    response
}

fn no_row(route: &Route) -> Response {
    let mut response = Problem::no_row().into_response();
    response.headers_mut().insert(CACHE_CONTROL, route.headers.no_cache.clone());
    response.headers_mut().extend(route.headers.vary.clone().map(|vary| (VARY, vary)));
    response
}

fn from_entry(
    route: &Route,
    entry: &Arc<Entry>,
    source: Source,
    verdict: Verdict,
    wishes: &Wishes,
    spare: HeaderMap,
) -> (Response, AnsweredBy) {
    let (answered_by, cache_status) = match source {
        Source::L1 => (AnsweredBy::L1, hit_status(verdict.ttl, "; detail=l1")),
        Source::L2 => (AnsweredBy::L2, hit_status(verdict.ttl, "; detail=l2")),
        Source::Database { stored: true } => {
            (AnsweredBy::Database, HeaderValue::from_static("levee; fwd=uri-miss; stored; detail=db"))
        }
        Source::Database { stored: false } => {
            (AnsweredBy::Database, HeaderValue::from_static("levee; fwd=uri-miss; detail=db"))
        }
        Source::Collapsed => {
            (AnsweredBy::Database, HeaderValue::from_static("levee; fwd=uri-miss; collapsed; detail=db"))
        }
    };
    let is_fresh = verdict.freshness == Freshness::Fresh;
    let mut response = match &entry.content {
        Some(content) => found(route, content, is_fresh, wishes, spare),
        None => no_row(route),
    };
    if answered_by != AnsweredBy::Database {
        response.headers_mut().insert(AGE, verdict.age.into());
        if !is_fresh {
            route.metrics.stale.inc();
        }
    }
    (with_status(response, cache_status), answered_by)
}

fn hit_status(ttl: i64, detail: &str) -> HeaderValue {
    let mut text = smallvec::SmallVec::<[u8; 64]>::new();
    for part in ["levee; hit; ttl=", itoa::Buffer::new().format(ttl), detail] {
        text.extend_from_slice(part.as_bytes());
    }
    HeaderValue::from_bytes(&text).unwrap_or(HeaderValue::from_static("levee; hit"))
}

fn found(route: &Route, content: &Content, is_fresh: bool, wishes: &Wishes, mut headers: HeaderMap) -> Response {
    let encoded = wishes.encoding.and_then(|encoding| Some((encoding, content.encoded(encoding)?)));
    let form = encoded.map_or(&content.plain, |(_, form)| form);
    headers.clear();
    headers.insert(ETAG, form.etag.clone());
    headers
        .insert(CACHE_CONTROL, if is_fresh { &route.headers.cache_control } else { &route.headers.no_cache }.clone());
    if let Some(vary) =
        if content.compressed.is_some() { Some(&route.headers.vary_with_encoding) } else { route.headers.vary.as_ref() }
    {
        headers.insert(VARY, vary.clone());
    }
    let (status, body) = if wishes.already_has(&form.etag) {
        (StatusCode::NOT_MODIFIED, Body::empty())
    } else {
        headers.insert(CONTENT_TYPE, JSON);
        if let Some((encoding, _)) = encoded {
            headers.insert(
                CONTENT_ENCODING,
                HeaderValue::from_static(if encoding == Encoding::Gzip { "gzip" } else { "zstd" }),
            );
        }
        (StatusCode::OK, Body::from(form.body.clone()))
    };
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}
