//! The public port. Routes are answered here, ahead of the axum router,
//! so that a hit is done without an await or a boxed future.

mod access;
mod answer;
mod batch;
mod body;
mod cors;
mod docs;
mod exchange;
mod live;
mod outcome;
mod part;
mod rate_limit;

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::TryFutureExt;
use http::header::AUTHORIZATION;
use http::uri::PathAndQuery;
use http::{HeaderMap, Method, Request};
use hyper::body::Incoming;
use tokio::time::Instant;
use tower::{BoxError, Layer, ServiceExt, service_fn};

use access::Denial;
use answer::{blank, refuse};
pub use batch::{BATCH_PATH, BatchPart, BatchRequest, MAX_PATHS};
use body::PublicBody;
use exchange::Exchange;
pub use live::EVENT_STREAM;
use live::{TOKEN_PARAM, asks_for_events, token_in_query};
use rate_limit::{Callers, Limiter, too_many_requests};

use super::problem::Problem;
use super::request::{REQUEST_ID, RequestOptions};
use super::transport::{Listener, Peer, Reply, RequestBodies};
use crate::route::{Allow, KeyBuffer, Route};
use crate::service::{Caller, Credentials, Service};

pub async fn serve_public(listener: &Listener, service: &'static Service) {
    let settings = &service.config.server;
    let limiter = settings.rate_limit.and_then(|limit| Limiter::start(service, limit));
    let limiter = limiter.map(|limiter| &*Box::leak(Box::new(limiter)));
    let others = limiter.into_iter().fold(docs::router(service), |router, limiter| router.layer(limiter.layer()));
    let callers = Box::leak(Box::new(Callers::new(service)));
    let routes = Routes { service, limiter, callers, others: Box::leak(Box::new(others)) };
    let Some(cors) = settings.cors.as_ref().map(cors::layer) else {
        return listener.serve(RequestBodies::Dropped, move |peer, request| routes.answer(peer, request)).await;
    };
    let answer = move |peer: &Arc<Peer>, request: Request<Incoming>| {
        let peer = peer.clone();
        let inner = service_fn(move |request| routes.answer(&peer, request).map_ok(|it| it.map(PublicBody::boxed)));
        Reply::later(cors.layer(inner).oneshot(request))
    };
    listener.serve(RequestBodies::Dropped, answer).await;
}

#[derive(Clone, Copy)]
struct Routes {
    service: &'static Service,
    limiter: Option<&'static Limiter>,
    /// Tells subscribers apart. The limiter's own lets callers share an account when there are too many.
    callers: &'static Callers,
    others: &'static Router,
}

/// It has also been counted against its rate limit.
#[derive(Clone)]
struct HasWaitedForKeys;

/// Who calls, and what that was judged by.
type Identity<'a> = (&'a Credentials, Caller<'a>);

impl Routes {
    fn answer<B>(self, peer: &Arc<Peer>, mut request: Request<B>) -> Reply<PublicBody>
    where
        B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let (service, l1) = (self.service, &self.service.cache.l1);
        // The prefetches are spread out, so that each has other work to hide behind.
        let hint = l1.hint(request.uri().path_and_query().map_or("", PathAndQuery::as_str).as_bytes());
        hint.prefetch_shortcut();
        let exchange = Exchange { service, arrived: Instant::now(), options: RequestOptions::read(&request) };
        let routes = service.routes.load();
        if let Some(problem) = exchange.options.past_a_limit(|| routes.takes_long_lists_at(request.uri().path())) {
            service.metrics.refused("too_large").inc();
            return Reply::now(exchange.finished(refuse(problem)));
        }
        if !service.has_started() {
            return Reply::now(exchange.finished(refuse(Problem::starting())));
        }
        let Some((route, segments)) = routes.at(request.uri().path()) else {
            if request.uri().path() == BATCH_PATH {
                return self.answer_batch(exchange, peer.clone(), request.map(Body::new));
            }
            let other =
                self.others.clone().oneshot(rate_limit::with_peer(peer.address, request.map(|_| Body::empty())));
            return Reply::later(other.map_ok(move |response| exchange.finished(response.map(PublicBody::Other))));
        };
        hint.prefetch_entry();
        let is_stream = route.policy.live
            && request.method() == Method::GET
            && asks_for_events(request.headers(), route.content_type.as_ref());
        if is_stream
            && route.params.iter().all(|param| param.name != TOKEN_PARAM)
            && let Some((url, token)) = token_in_query(&request)
        {
            drop(segments);
            *request.uri_mut() = url;
            request.headers_mut().insert(AUTHORIZATION, token);
            return self.answer(peer, request);
        }
        let asks_who = self.limiter.is_some() || route.policy.allow != Allow::Public;
        let credentials = asks_who.then(|| service.credentials.load());
        let identity = credentials.as_ref().map(|known| (&***known, known.caller(request.headers())));
        let is_first_try = || request.extensions().get::<HasWaitedForKeys>().is_none();
        if let Some((limiter, (_, caller))) = self.limiter.zip(identity.as_ref())
            && is_first_try()
            && let Err(wait) = limiter.charge(limiter.callers.account(caller, peer.address, request.headers()))
        {
            return Reply::now(exchange.finished(too_many_requests(wait)));
        }
        let admitted = match *request.method() {
            Method::GET | Method::HEAD => {
                admit(route, identity.as_ref(), &segments, request.uri().query().unwrap_or_default(), request.headers())
            }
            _ => Err(Problem::wrong_method().into()),
        };
        drop(segments);
        let key = match admitted {
            Ok(key) => key,
            Err(Denial { problem, lacking }) => {
                let Some(keys) = lacking.filter(|_| is_first_try()).and_then(|ring| ring.demand()) else {
                    return Reply::now(exchange.refuse(route, problem));
                };
                return self.answer_after(keys, peer.clone(), request.map(|_| Body::empty()));
            }
        };
        if is_stream {
            let url = request.uri().path_and_query().map_or("", PathAndQuery::as_str);
            return Reply::now(self.stream_one(exchange, peer, (url, request.headers()), route, key.to_key()));
        }
        let mut response = blank(request.headers_mut());
        response.headers_mut().insert(REQUEST_ID, exchange.options.request_id());

        let demand = match exchange.look_up(route, key.bytes(), hint, exchange.arrived) {
            Ok(answer) => {
                exchange.answer(&mut response, route, Ok(answer));
                return Reply::now(response);
            }
            Err(demand) => demand,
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
        peer: Arc<Peer>,
        mut request: Request<Body>,
    ) -> Reply<PublicBody> {
        request.extensions_mut().insert(HasWaitedForKeys);
        Reply::later(async move {
            keys.await;
            self.answer(&peer, request).await
        })
    }
}

/// What is checked before any tier is touched. `identity` may be missing only for a public route.
fn admit(
    route: &Route,
    identity: Option<&Identity<'_>>,
    segments: &[&str],
    query: &str,
    headers: &HeaderMap,
) -> Result<KeyBuffer, Denial> {
    let claims = match identity {
        Some((credentials, caller)) => access::check(credentials, caller, &route.policy.allow)?,
        None if route.policy.allow == Allow::Public => None,
        None => return Err(Problem::internal().into()),
    };
    if !route.has_compiled {
        return Err(Problem::route_unavailable().into());
    }
    route.bind(segments, query, headers, claims).map_err(|bad| {
        if bad.type_may_be_outdated {
            route.state.request_check();
        }
        Problem::from(bad).into()
    })
}
