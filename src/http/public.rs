//! The public port. Routes are answered here, ahead of the axum router,
//! so that a hit is done without an await or a boxed future.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::time::SystemTime;

use axum::Router;
use axum::body::{Body, HttpBody};
use futures_util::TryFutureExt;
use futures_util::future::{BoxFuture, Either};
use http::header::{ALLOW, CONTENT_LENGTH};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use tokio::time::Instant;
use tower::{Layer, ServiceExt, service_fn};

use super::answer::{PublicResponse, blank, refuse, respond};
use super::body::PublicBody;
use super::problem::Problem;
use super::request::{REQUEST_ID, Wishes};
use super::{Listener, docs, rate_limit};
use crate::cache::{Answer, Failure};
use crate::route::{Allow, KeyBuffer, Route};
use crate::service::Service;
use crate::telemetry::{AnsweredBy, Span};

pub async fn serve_public(listener: &Listener, service: &'static Service) {
    let routes = Routes { service, others: Box::leak(Box::new(docs::router(service))) };
    match service.config.server.rate_limit.and_then(|limit| rate_limit::layer(service, limit)) {
        Some(limiter) => {
            let limited = limiter.layer(service_fn(move |request| {
                routes.answer(request).map_ok(|response| response.map(PublicBody::boxed))
            }));
            listener.serve(move |peer, request| limited.clone().oneshot(rate_limit::with_peer(peer, request))).await;
        }
        None => listener.serve(move |_, request| routes.answer(request)).await,
    }
}

#[derive(Clone, Copy)]
struct Routes {
    service: &'static Service,
    others: &'static Router,
}

type Reply = Either<Ready<Result<PublicResponse, Infallible>>, BoxFuture<'static, Result<PublicResponse, Infallible>>>;

/// A request that has found its route.
struct Exchange {
    service: &'static Service,
    arrived: Instant,
    wishes: Wishes,
}

impl Routes {
    fn answer(self, mut request: Request<Incoming>) -> Reply {
        let at_once = |response| Either::Left(ready(Ok(response)));
        let (service, arrived) = (self.service, Instant::now());
        let mut wishes = Wishes::read(&request);
        if let Some(problem) = wishes.past_a_limit() {
            service.metrics.refused("too_large").inc();
            return at_once(finished(refuse(problem), wishes));
        }
        if !service.has_started() {
            return at_once(finished(refuse(Problem::starting()), wishes));
        }
        let routes = service.routes.load();
        let Some((route, segments)) = routes.at(request.uri().path()) else {
            let other = self.others.clone().oneshot(request.map(|_| Body::empty()));
            return Either::Right(Box::pin(other.map_ok(|response| finished(response.map(PublicBody::Other), wishes))));
        };
        wishes.is_strict = route.watch.is_some() && (wishes.is_strict || route.policy.strict);
        let exchange = Exchange { service, arrived, wishes };
        let key = match admit(service, route, &segments, &request) {
            Ok(key) => key,
            Err(problem) => return at_once(exchange.refuse(route, problem)),
        };
        drop(segments);
        service.hot_keys.observe(route, key.bytes());

        let mut expired = None;
        if !exchange.wishes.is_strict {
            match service.cache.read_l1(route, key.bytes(), arrived) {
                Ok(hit) => return at_once(exchange.answer(route, Ok(hit), request.headers_mut())),
                Err(entry) => expired = entry,
            }
        }
        let (route, key, mut headers) = (route.clone(), key.to_key(), std::mem::take(request.headers_mut()));
        Either::Right(Box::pin(async move {
            let result = match exchange.wishes.is_strict {
                true => service.cache.read_strict(&route, key).await,
                false => service.cache.read_miss(&route, key, expired).await,
            };
            Ok(exchange.answer(&route, result, &mut headers))
        }))
    }
}

/// Everything that is checked before any tier is touched.
fn admit(
    service: &Service,
    route: &Route,
    segments: &[&str],
    request: &Request<Incoming>,
) -> Result<KeyBuffer, Problem> {
    if request.method() != Method::GET && request.method() != Method::HEAD {
        return Err(Problem::wrong_method());
    }
    if route.policy.allow != Allow::Public {
        let credentials = service.credentials.load();
        let key = credentials
            .api_key(request.headers())
            .ok_or_else(|| Problem::unauthorized("send an API key as `Authorization: Bearer <key>`"))?;
        if matches!(&route.policy.allow, Allow::Keys(allowed) if !allowed.iter().any(|name| name == key)) {
            return Err(Problem::new(StatusCode::FORBIDDEN, "forbidden", "this API key may not call this route"));
        }
    }
    route.bind(segments, request.uri().query().unwrap_or_default(), request.headers()).map_err(|bad| {
        if bad.type_may_be_outdated {
            route.suspect();
        }
        bad.into()
    })
}

impl Exchange {
    fn refuse(self, route: &Route, problem: Problem) -> PublicResponse {
        let mut response = refuse(problem);
        if response.status() == StatusCode::METHOD_NOT_ALLOWED {
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        }
        self.record(route, response.status(), AnsweredBy::Refused);
        finished(response, self.wishes)
    }

    fn answer(self, route: &Route, result: Result<Answer, Failure>, request_headers: &mut HeaderMap) -> PublicResponse {
        let mut response = blank(request_headers);
        let answered_by = respond(&mut response, route, result, &self.wishes);
        self.record(route, response.status(), answered_by);
        finished(response, self.wishes)
    }

    fn record(&self, route: &Route, status: StatusCode, answered_by: AnsweredBy) {
        let (took, status, source) = (self.arrived.elapsed(), status.as_u16(), answered_by.label());
        route.metrics.count_request(answered_by, status, took);
        let Wishes { request_id, trace, is_head, .. } = &self.wishes;
        let request_id = || request_id.to_str().unwrap_or_default();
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

#[inline(always)]
fn finished(mut response: PublicResponse, wishes: Wishes) -> PublicResponse {
    response.headers_mut().insert(REQUEST_ID, wishes.request_id);
    if wishes.is_head
        && let Some(length @ 1..) = std::mem::replace(response.body_mut(), PublicBody::EMPTY).size_hint().exact()
    {
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    response
}
