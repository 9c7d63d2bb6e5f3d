//! A request that is being answered, and its account in metrics, logs and traces.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::HttpBody;
use http::header::{ALLOW, CONTENT_LENGTH};
use http::{HeaderMap, HeaderValue, StatusCode};
use tokio::time::Instant;

use super::answer::{PublicResponse, refuse, respond};
use super::body::PublicBody;
use super::outcome::Outcome;
use crate::cache::{Answer, Demand, Failure, Hint, Lookup};
use crate::http::problem::Problem;
use crate::http::request::{REQUEST_ID, RequestOptions};
use crate::route::Route;
use crate::service::Service;
use crate::telemetry::{AnsweredBy, Span};

pub struct Exchange {
    pub service: &'static Service,
    pub arrived: Instant,
    pub options: RequestOptions,
}

/// Over HTTP/2, hyper would send the body of an answer to HEAD.
fn drop_body(response: &mut PublicResponse) {
    if let Some(length @ 1..) = std::mem::replace(response.body_mut(), PublicBody::EMPTY).size_hint().exact() {
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
}

impl Exchange {
    pub fn is_strict(&self, route: &Route) -> bool {
        let is_asked_for = self.options.is_strict && route.policy.strict_on_request;
        route.watch.is_some() && (is_asked_for || route.policy.strict)
    }

    /// A hit, or else what to ask the cache for. `hint` is the URL's.
    #[inline(always)]
    pub fn look_up(&self, route: &Arc<Route>, key: &[u8], hint: Hint, now: Instant) -> Result<Answer, Demand> {
        let cache = &self.service.cache;
        // With header parameters or claims, one URL has many keys.
        let hint = if route.headers.vary.is_some() { cache.l1.hint(key) } else { hint };
        self.service.hot_keys.observe(route, key);
        if self.is_strict(route) {
            return Err(Demand::Strict(hint));
        }
        match cache.hit(route, key, hint, now) {
            Lookup::Hit(answer) => Ok(answer),
            Lookup::Miss(expired) => Err(Demand::Plain { expired }),
        }
    }

    pub fn refuse(&self, route: &Route, problem: Problem) -> PublicResponse {
        let mut response = self.finished(refuse(problem));
        if response.status() == StatusCode::METHOD_NOT_ALLOWED {
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        }
        self.record(route, response.status().as_u16(), AnsweredBy::Refused, self.arrived.elapsed(), response.headers());
        response
    }

    pub fn answer(&self, response: &mut PublicResponse, route: &Route, result: Result<Answer, Failure>) {
        let (outcome, answered_by) = Outcome::of(result, route, self.is_strict(route));
        respond(response, route, outcome, &self.options);
        self.record(route, response.status().as_u16(), answered_by, self.arrived.elapsed(), response.headers());
        self.fit_to_method(response);
    }

    /// For a response that did not begin as a blank one.
    pub fn finished(&self, mut response: PublicResponse) -> PublicResponse {
        response.headers_mut().insert(REQUEST_ID, self.options.request_id());
        self.fit_to_method(&mut response);
        response
    }

    pub fn fit_to_method(&self, response: &mut PublicResponse) {
        if self.options.is_head {
            drop_body(response);
        }
    }

    /// `headers` are the response's.
    pub fn record(&self, route: &Route, status: u16, answered_by: AnsweredBy, took: Duration, headers: &HeaderMap) {
        let source = answered_by.label();
        route.metrics.requests.count(answered_by, status, took);
        let RequestOptions { trace, is_head, .. } = &self.options;
        let request_id = || headers.get(REQUEST_ID).and_then(|id| id.to_str().ok()).unwrap_or_default();
        let trace_id = || trace.map(|trace| format!("{:032x}", trace.trace_id));
        if status >= 500 && route.metrics.request_log.allows() {
            tracing::warn!(
                route = route.name,
                status,
                request_id = request_id(),
                trace_id = trace_id(),
                "request failed"
            );
        }
        tracing::debug!(
            route = route.name,
            status,
            source,
            micros = took.as_micros() as u64,
            request_id = request_id(),
            trace_id = trace_id(),
            "request"
        );
        if let Some(tracer) = &self.service.tracer {
            let method = if *is_head { "HEAD" } else { "GET" };
            tracer.record(*trace, || Span {
                parent: *trace,
                route: route.name.clone(),
                path_template: route.path.to_string(),
                method,
                request_id: request_id().into(),
                source,
                status,
                ended: SystemTime::now(),
                took,
            });
        }
    }
}
