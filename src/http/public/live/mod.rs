//! Live routes: a request that stays open, and gets each new answer as a server-sent event.

mod event;
mod path;
mod request;
mod stream;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::body::Body;
use futures_util::stream::{StreamExt, iter, select_all};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use path::{Path, Step, refusal};
pub use request::{EVENT_STREAM, TOKEN_PARAM, asks_for_events, token_in_query};
use stream::EventStream;

use super::answer::{PublicResponse, refuse};
use super::batch::{Paths, locate};
use super::body::PublicBody;
use super::exchange::Exchange;
use super::{Routes, access, admit};
use crate::http::problem::Problem;
use crate::http::request::{MAX_URL_BYTES, REQUEST_ID};
use crate::http::transport::Peer;
use crate::route::{Allow, Key, Route};
use crate::service::{Admitted, Caller, TooMany};
use crate::telemetry::AnsweredBy;

/// The request behind a stream, which is judged again whenever the routes or the keys may have changed.
struct Subscriber {
    exchange: Exchange,
    headers: HeaderMap,
    last_event_id: Option<[u8; 34]>,
    /// For the request's id in logs and traces.
    response_headers: HeaderMap,
    /// Whether any of its routes asks who calls.
    needs_credentials: AtomicBool,
}

/// With the route, if the path has one.
type Refused = (Problem, Option<Arc<Route>>);

impl Subscriber {
    fn new(exchange: Exchange, headers: &HeaderMap) -> Arc<Self> {
        // The request's own values would keep the connection's whole buffer alive.
        let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone());
        Arc::new(Self {
            headers: headers.iter().map(|(name, value)| (name.clone(), copy(value))).collect(),
            last_event_id: request::last_event_id(headers),
            response_headers: HeaderMap::from_iter([(REQUEST_ID, exchange.options.request_id())]),
            needs_credentials: false.into(),
            exchange,
        })
    }

    fn admit(&self, url: &str) -> Result<(Arc<Route>, Key), Refused> {
        let (routes, credentials) = (self.exchange.service.routes.load(), self.exchange.service.credentials.load());
        let (route, segments, query) = locate(&routes, url).map_err(|problem| (problem, None))?;
        let identity = (&**credentials, credentials.caller(&self.headers));
        let key = admit(route, Some(&identity), &segments, query, &self.headers)
            .map_err(|denial| (denial.problem, Some(route.clone())))?;
        self.note(route);
        Ok((route.clone(), key.to_key()))
    }

    fn note(&self, route: &Route) {
        self.needs_credentials.fetch_or(route.policy.allow != Allow::Public, Ordering::Relaxed);
    }

    /// Until its token expires, or else why that no longer holds.
    fn time_left(&self) -> Result<Duration, Problem> {
        if !self.needs_credentials.load(Ordering::Relaxed) {
            return Ok(Duration::MAX);
        }
        let credentials = self.exchange.service.credentials.load();
        let caller = credentials.caller(&self.headers);
        access::check(&credentials, &caller, &Allow::AnyKeyOrToken).map_err(|denial| denial.problem)?;
        Ok(if let Caller::Token(token) = &caller { token.time_left() } else { Duration::MAX })
    }

    fn respond(&self, stream: EventStream) -> PublicResponse {
        let mut response = PublicResponse::new(PublicBody::Other(Body::new(stream)));
        *response.headers_mut() = self.response_headers.clone();
        // The last keeps nginx from holding events back.
        let fixed = [
            (CONTENT_TYPE, EVENT_STREAM),
            (CACHE_CONTROL, "no-store"),
            (HeaderName::from_static("x-accel-buffering"), "no"),
        ];
        response.headers_mut().extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

/// A subscriber holds its URL and its key, so one with a long list counts as several.
fn subscribers_for(url: &str) -> usize {
    url.len().div_ceil(MAX_URL_BYTES).max(1)
}

impl Routes {
    /// For a GET that has been admitted to the route.
    pub(super) fn stream_one(
        self,
        exchange: Exchange,
        peer: &Arc<Peer>,
        (url, headers): (&str, &HeaderMap),
        route: &Arc<Route>,
        key: Key,
    ) -> PublicResponse {
        let admitted = match self.count_in(&exchange, peer, headers, subscribers_for(url)) {
            Ok(admitted) => admitted,
            Err(response) => return *response,
        };
        let subscriber = Subscriber::new(exchange, headers);
        subscriber.note(route);
        let path = Path::new(subscriber.clone(), url, None, route.clone(), key);
        subscriber.respond(EventStream::new(subscriber.clone(), peer.clone(), path.steps(), admitted))
    }

    /// A path whose route is not live gets one event.
    pub(super) fn stream_batch(
        self,
        exchange: Exchange,
        peer: &Arc<Peer>,
        urls: &Paths,
        headers: &HeaderMap,
    ) -> PublicResponse {
        let admitted = match self.count_in(&exchange, peer, headers, urls.iter().map(subscribers_for).sum()) {
            Ok(admitted) => admitted,
            Err(response) => return *response,
        };
        let credentials = self.service.credentials.load();
        let caller = credentials.caller(headers);
        let limit = self.limiter.map(|limiter| (limiter, limiter.callers.account(&caller, peer.address, headers)));
        let (subscriber, mut paths, mut refusals) = (Subscriber::new(exchange, headers), Vec::new(), Vec::new());
        let mut follows_any = false;
        for (index, url) in urls.iter().enumerate() {
            let is_limited = index > 0 && limit.is_some_and(|(limiter, account)| limiter.charge(account).is_err());
            match if is_limited { Err((Problem::rate_limited(), None)) } else { subscriber.admit(url) } {
                Ok((route, key)) => {
                    follows_any |= route.policy.live;
                    paths.push(Path::new(subscriber.clone(), url, Some(index), route, key).steps());
                }
                Err((problem, route)) => {
                    let Subscriber { exchange, response_headers, .. } = &*subscriber;
                    let (status, took) = (problem.status, exchange.arrived.elapsed());
                    route.inspect(|route| exchange.record(route, status, AnsweredBy::Refused, took, response_headers));
                    refusals.push((index, problem));
                }
            }
        }
        // `EventSource` would reconnect for ever to a stream that ends at once.
        if !follows_any && !refusals.is_empty() {
            return subscriber.exchange.finished(refuse(refusals.swap_remove(0).1));
        }
        let refusals = iter(refusals).map(|(index, problem)| Step::Send(refusal(&problem, Some(index))));
        let steps = refusals.chain(select_all(paths)).boxed();
        subscriber.respond(EventStream::new(subscriber.clone(), peer.clone(), steps, admitted))
    }

    fn count_in(
        self,
        exchange: &Exchange,
        peer: &Peer,
        headers: &HeaderMap,
        count: usize,
    ) -> Result<Admitted<'static>, Box<PublicResponse>> {
        let credentials = self.service.credentials.load();
        let caller = self.callers.hash(&credentials.caller(headers), peer.address, headers);
        let admitted = self.service.subscribers.admit(caller, count).map_err(|too_many| {
            self.service.metrics.refused("subscriber_limit").inc();
            let (status, key, limit) = match too_many {
                TooMany::InAll => (StatusCode::SERVICE_UNAVAILABLE, "total", self.service.subscribers.max),
                TooMany::OfCaller => {
                    (StatusCode::TOO_MANY_REQUESTS, "per_caller", self.service.subscribers.max_per_caller)
                }
            };
            let detail = format!("{count} more would pass server.max_subscribers.{key}, which is {limit}");
            let mut response = exchange.finished(refuse(Problem::new(status, "too_many_subscribers", detail)));
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("5"));
            Box::new(response)
        })?;
        peer.shorten_send_queue();
        Ok(admitted)
    }
}
