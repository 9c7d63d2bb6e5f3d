//! The public port. Routes are answered here, ahead of the axum router,
//! so that a hit is done without an await or a boxed future.

mod access;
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

use access::Denial;
use answer::{PublicResponse, blank, refuse, respond};
use body::PublicBody;

use super::problem::Problem;
use super::request::{REQUEST_ID, Wishes};
use super::transport::{Listener, Reply, RequestBodies};
use crate::cache::{Answer, Demand, Failure, Lookup};
use crate::route::{KeyBuffer, Route};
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

#[derive(Clone)]
struct HasWaitedForKeys;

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
            Err(Denial { problem, lacking }) => {
                let is_first_try = request.extensions().get::<HasWaitedForKeys>().is_none();
                let Some(keys) = lacking.filter(|_| is_first_try).and_then(|ring| ring.demand()) else {
                    return Reply::now(exchange.refuse(route, problem));
                };
                drop(segments);
                return self.answer_after(keys, request.map(drop));
            }
        };
        drop(segments);
        // With header parameters or claims, one URL has many keys.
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

    fn answer_after(
        self,
        keys: impl Future<Output = ()> + Send + 'static,
        mut request: Request<()>,
    ) -> Reply<PublicBody> {
        request.extensions_mut().insert(HasWaitedForKeys);
        Reply::later(async move {
            keys.await;
            self.answer(request).await
        })
    }
}

/// Everything that is checked before any tier is touched.
fn admit<B>(service: &Service, route: &Route, segments: &[&str], request: &Request<B>) -> Result<KeyBuffer, Denial> {
    if request.method() != Method::GET && request.method() != Method::HEAD {
        return Err(Problem::wrong_method().into());
    }
    let token = access::check(service, &route.policy.allow, request.headers())?;
    let claims = token.as_ref().map(|token| &token.claims);
    route.bind(segments, request.uri().query().unwrap_or_default(), request.headers(), claims).map_err(|bad| {
        if bad.type_may_be_outdated {
            route.suspect();
        }
        Problem::from(bad).into()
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
