//! The public port. Routes are answered here, ahead of the axum router,
//! so that a hit is done without an await or a boxed future.

mod answer;
mod body;
mod cors;
mod docs;
mod rate_limit;

use std::time::SystemTime;

use axum::Router;
use axum::body::{Body, HttpBody};
use futures_util::TryFutureExt;
use http::header::{ALLOW, CONTENT_LENGTH};
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use tokio::time::Instant;
use tower::{ServiceBuilder, ServiceExt};

use answer::{PublicResponse, blank, refuse, respond};
use body::PublicBody;

use super::problem::Problem;
use super::request::{REQUEST_ID, Wishes};
use super::transport::{Listener, Reply, RequestBodies};
use crate::cache::{Answer, Demand, Failure, Lookup};
use crate::route::{Allow, KeyBuffer, Route};
use crate::service::Service;
use crate::telemetry::{AnsweredBy, Span};

pub async fn serve_public(listener: &Listener, service: &'static Service) {
    let routes = Routes { service, others: Box::leak(Box::new(docs::router(service))) };
    let settings = &service.config.server;
    let limiter = settings.rate_limit.and_then(|limit| rate_limit::layer(service, limit));
    if limiter.is_none() && settings.cors.is_none() {
        return listener.serve(RequestBodies::Dropped, move |_, request| routes.answer(request)).await;
    }
    let layered = ServiceBuilder::new()
        .option_layer(settings.cors.as_ref().map(cors::layer))
        .option_layer(limiter)
        .service_fn(move |request| routes.answer(request).map_ok(|response| response.map(PublicBody::boxed)));
    let answer = move |peer, request: Request<Incoming>| {
        let is_head = request.method() == Method::HEAD;
        let answered = layered.clone().oneshot(rate_limit::with_peer(peer, request.map(drop)));
        Reply::later(answered.map_ok(move |mut response| {
            if is_head {
                drop_body(&mut response, Body::empty());
            }
            response
        }))
    };
    listener.serve(RequestBodies::Dropped, answer).await;
}

/// Over HTTP/2, hyper would send the body of an answer to HEAD.
fn drop_body<B: HttpBody>(response: &mut http::Response<B>, empty: B) {
    if let Some(length @ 1..) = std::mem::replace(response.body_mut(), empty).size_hint().exact() {
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
}

#[derive(Clone, Copy)]
struct Routes {
    service: &'static Service,
    others: &'static Router,
}

/// A request that is being answered.
struct Exchange {
    service: &'static Service,
    arrived: Instant,
    wishes: Wishes,
}

impl Routes {
    fn answer<B>(self, mut request: Request<B>) -> Reply<PublicBody> {
        let (service, l1) = (self.service, &self.service.cache.l1);
        // The prefetches are spread out, so that each has other work to hide behind.
        let mut hint = l1.hint(request.uri().path_and_query().map_or("", PathAndQuery::as_str).as_bytes());
        hint.prefetch_shortcut();
        let mut exchange = Exchange { service, arrived: Instant::now(), wishes: Wishes::read(&request) };
        if let Some(problem) = exchange.wishes.past_a_limit() {
            service.metrics.refused("too_large").inc();
            return Reply::now(exchange.finished(refuse(problem)));
        }
        if !service.has_started() {
            return Reply::now(exchange.finished(refuse(Problem::starting())));
        }
        let routes = service.routes.load();
        let Some((route, segments)) = routes.at(request.uri().path()) else {
            let other = self.others.clone().oneshot(request.map(|_| Body::empty()));
            return Reply::later(other.map_ok(move |response| exchange.finished(response.map(PublicBody::Other))));
        };
        hint.prefetch_entry();
        let key = match admit(service, route, &segments, &request) {
            Ok(key) => key,
            Err(problem) => return Reply::now(exchange.refuse(route, problem)),
        };
        drop(segments);
        // With header parameters, one URL has many keys.
        if route.headers.vary.is_some() {
            hint = l1.hint(key.bytes());
        }
        let asks_for_strict = exchange.wishes.is_strict && route.policy.strict_on_request;
        exchange.wishes.is_strict = route.watch.is_some() && (asks_for_strict || route.policy.strict);
        service.hot_keys.observe(route, key.bytes());
        let mut response = blank(request.headers_mut());
        response.headers_mut().insert(REQUEST_ID, exchange.wishes.request_id());

        let demand = if exchange.wishes.is_strict {
            Demand::Strict(hint)
        } else {
            match service.cache.hit(route, key.bytes(), hint, exchange.arrived) {
                Lookup::Hit(answer) => {
                    exchange.answer(&mut response, route, Ok(answer));
                    return Reply::now(response);
                }
                Lookup::Miss(expired) => Demand::Plain { expired },
            }
        };
        let (route, key) = (route.clone(), key.to_key());
        Reply::later(async move {
            let result = service.cache.read(&route, key, demand).await;
            exchange.answer(&mut response, &route, result);
            Ok(response)
        })
    }
}

/// Everything that is checked before any tier is touched.
fn admit<B>(service: &Service, route: &Route, segments: &[&str], request: &Request<B>) -> Result<KeyBuffer, Problem> {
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
    fn refuse(&self, route: &Route, problem: Problem) -> PublicResponse {
        let mut response = self.finished(refuse(problem));
        if response.status() == StatusCode::METHOD_NOT_ALLOWED {
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        }
        self.record(route, &response, AnsweredBy::Refused);
        response
    }

    fn answer(&self, response: &mut PublicResponse, route: &Route, result: Result<Answer, Failure>) {
        let answered_by = respond(response, route, result, &self.wishes);
        self.record(route, response, answered_by);
        self.fit_to_method(response);
    }

    /// For a response that did not begin as a blank one.
    fn finished(&self, mut response: PublicResponse) -> PublicResponse {
        response.headers_mut().insert(REQUEST_ID, self.wishes.request_id());
        self.fit_to_method(&mut response);
        response
    }

    fn fit_to_method(&self, response: &mut PublicResponse) {
        if self.wishes.is_head {
            drop_body(response, PublicBody::EMPTY);
        }
    }

    fn record(&self, route: &Route, response: &PublicResponse, answered_by: AnsweredBy) {
        let (took, status, source) = (self.arrived.elapsed(), response.status().as_u16(), answered_by.label());
        route.metrics.requests.count(answered_by, status, took);
        let Wishes { trace, is_head, .. } = &self.wishes;
        let request_id = || response.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()).unwrap_or_default();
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
