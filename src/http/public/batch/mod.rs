//! Many paths in one request. Each goes the way of a GET; only the answer's form differs.

mod paths;
mod room;
mod writer;

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::header::{ALLOW, AUTHORIZATION, CACHE_CONTROL, CONNECTION, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Version};
use smallvec::SmallVec;

pub use paths::{BatchRequest, MAX_PATHS, Paths};
use room::Room;
pub use writer::BatchPart;
use writer::Writer;

use super::access::lacking_keys;
use super::answer::{PublicResponse, refuse};
use super::body::PublicBody;
use super::exchange::Exchange;
use super::live::{asks_for_events, token_in_query};
use super::rate_limit::too_many_requests;
use super::{Routes, admit};
use crate::cache::{Demand, Hint};
use crate::http::json_body::{self, Charge, Sender};
use crate::http::problem::Problem;
use crate::http::request::{KnownDigests, MAX_URL_BYTES, REQUEST_ID, url_too_long};
use crate::http::transport::{Peer, Reply};
use crate::route::{Key, Route, RouteTable};
use crate::service::Caller;
use crate::telemetry::AnsweredBy;

pub const BATCH_PATH: &str = "/_batch";
/// Room that is set aside for each part, so that most answers are never moved.
const USUAL_PART_BYTES: usize = 640;
/// How many parts ahead an entry is fetched into the CPU's cache.
const LOOK_AHEAD: usize = 2;

/// A part that L1 could not answer at once.
struct Pending {
    /// Where it belongs in the JSON of the others.
    offset: usize,
    route: Arc<Route>,
    key: Key,
    demand: Demand,
}

struct Batch {
    exchange: Exchange,
    response_headers: HeaderMap,
    json: Vec<u8>,
    room: Room,
    known: KnownDigests,
    pending: Vec<Pending>,
}

impl Routes {
    pub(super) fn answer_batch(self, exchange: Exchange, peer: Arc<Peer>, request: Request<Body>) -> Reply<PublicBody> {
        let wants_events = request.method() != Method::HEAD && asks_for_events(request.headers(), None);
        let moved_token = wants_events.then(|| token_in_query(&request)).flatten();
        let (mut head, body) = request.into_parts();
        if let Some((url, token)) = moved_token {
            head.uri = url;
            head.headers.insert(AUTHORIZATION, token);
        }
        let credentials = self.service.credentials.load();
        let caller = credentials.caller(&head.headers);
        // This pays for the first part.
        if let Some(limiter) = self.limiter
            && let Err(wait) = limiter.charge(limiter.callers.account(&caller, peer.address, &head.headers))
        {
            return Reply::now(exchange.finished(too_many_requests(wait)));
        }
        if !matches!(head.method, Method::GET | Method::HEAD | Method::POST) {
            let mut response = exchange.finished(refuse(Problem::wrong_method()));
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD, POST"));
            return Reply::now(response);
        }
        let keys = lacking_keys(&credentials, &caller).and_then(|ring| ring.demand());
        let body = (head.method == Method::POST).then_some(body);
        let sender = match caller {
            Caller::ApiKey(_) | Caller::Token(_) => Sender::Known,
            Caller::Refused(_) | Caller::Unknown => Sender::Anonymous,
        };
        Reply::later(async move {
            let (paths, _charge) = match self.read_paths(&head, body, sender).await {
                Ok(read) => read,
                Err(problem) => {
                    let mut response = exchange.finished(refuse(problem));
                    // The rest of the body may still be on its way.
                    if head.method == Method::POST && head.version < Version::HTTP_2 {
                        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                    }
                    return Ok(response);
                }
            };
            if let Some(keys) = keys {
                keys.await;
            }
            let is_live =
                |url: &str| locate(&self.service.routes.load(), url).is_ok_and(|(route, ..)| route.policy.live);
            if wants_events && paths.iter().any(is_live) {
                return Ok(self.stream_batch(exchange, &peer, &paths, &head.headers));
            }
            let mut batch = Batch::new(exchange, paths.iter().len());
            self.answer_hits(&mut batch, &paths, peer.address, &head.headers);
            // The parts that wait have their keys, which the charge now stands for.
            drop(paths);
            Ok(batch.finish().await)
        })
    }

    async fn read_paths(self, head: &Parts, body: Option<Body>, sender: Sender) -> Result<(Paths, Charge), Problem> {
        match (body, head.uri.query().unwrap_or_default()) {
            (None, query) => Ok((Paths::of_query(query)?, Charge::new(sender))),
            (Some(body), "") => {
                let (request, charge) = json_body::read(head, body, sender, &self.service.metrics).await?;
                Ok((Paths::of_body(request)?, charge))
            }
            (Some(_), _) => Err(Problem::bad_request("a POST takes its paths in the body, and no query string")),
        }
    }

    /// Writes every part that needs no wait, and notes the others.
    fn answer_hits(self, batch: &mut Batch, paths: &Paths, peer: IpAddr, headers: &HeaderMap) {
        let Batch { exchange, response_headers, json, room, known, pending } = batch;
        let (cache, routes, credentials) =
            (&self.service.cache, self.service.routes.load(), self.service.credentials.load());
        let identity = (&**credentials, credentials.caller(headers));
        let limit = self.limiter.map(|limiter| (limiter, limiter.callers.account(&identity.1, peer, headers)));
        let hints: Vec<Hint> = paths.iter().map(|url| cache.l1.hint(url.as_bytes())).collect();
        hints.iter().for_each(|hint| hint.prefetch_shortcut());
        // Reading the clock for each part would be a tenth of its cost. A POST's body may have taken a while.
        let now = tokio::time::Instant::now();
        let took = now - exchange.arrived;

        for (index, url) in paths.iter().enumerate() {
            hints.get(index + LOOK_AHEAD).inspect(|hint| hint.prefetch_entry());
            let mut writer = Writer { json, room, known };
            let found = match limit {
                Some((limiter, account)) if index > 0 && limiter.charge(account).is_err() => {
                    Err(Problem::rate_limited())
                }
                _ => locate(&routes, url),
            };
            let (route, segments, query) = match found {
                Ok(found) => found,
                Err(problem) => {
                    writer.problem(&problem, AnsweredBy::Refused);
                    continue;
                }
            };
            let (status, by) = match admit(route, Some(&identity), &segments, query, headers) {
                Err(denial) => (writer.problem(&denial.problem, AnsweredBy::Refused), AnsweredBy::Refused),
                Ok(key) => match exchange.look_up(route, key.bytes(), hints[index], now) {
                    Ok(answer) => writer.answer(exchange, route, Ok(answer)),
                    Err(demand) => {
                        pending.push(Pending { offset: json.len(), route: route.clone(), key: key.to_key(), demand });
                        continue;
                    }
                },
            };
            exchange.record(route, status, by, took, response_headers);
        }
    }
}

/// A path's route, the text in that route's holes, and its query.
type Located<'a> = (&'a Arc<Route>, SmallVec<[&'a str; 4]>, &'a str);

#[inline]
pub fn locate<'a>(routes: &'a RouteTable, url: &'a str) -> Result<Located<'a>, Problem> {
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    if url.len() > MAX_URL_BYTES && !routes.takes_long_lists_at(path) {
        return Err(url_too_long());
    }
    let (route, segments) = routes.at(path).ok_or_else(Problem::no_route)?;
    Ok((route, segments, query))
}

impl Batch {
    fn new(exchange: Exchange, parts: usize) -> Self {
        let response_headers = HeaderMap::from_iter([
            (CONTENT_TYPE, HeaderValue::from_static("application/json")),
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
            (REQUEST_ID, exchange.options.request_id()),
        ]);
        let mut json = Vec::with_capacity(parts * USUAL_PART_BYTES);
        json.push(b'[');
        Self {
            known: exchange.options.known_digests(),
            exchange,
            response_headers,
            json,
            room: Room::default(),
            pending: Vec::new(),
        }
    }

    async fn finish(mut self) -> PublicResponse {
        if !self.pending.is_empty() {
            Box::pin(self.answer_pending()).await;
        }
        self.json.pop_if(|last| *last == b',');
        self.json.push(b']');
        let mut response = PublicResponse::new(PublicBody::Other(self.room.holding(self.json).into()));
        *response.headers_mut() = self.response_headers;
        self.exchange.fit_to_method(&mut response);
        response
    }

    /// All at once. Each is written as it comes, so that no more bodies are held than fit.
    async fn answer_pending(&mut self) {
        let Self { exchange, response_headers, json, room, known, pending } = self;
        let cache = &exchange.service.cache;
        let needs_poll = |Pending { demand, route, .. }: &Pending| {
            matches!(demand, Demand::Strict(_)) && route.policy.caches() && route.state.get().vouches()
        };
        let has_succeeded = pending.iter().any(needs_poll) && cache.log.confirm().await;
        let mut written: Vec<(usize, Vec<u8>)> = pending.iter().map(|part| (part.offset, Vec::new())).collect();
        let mut reads = FuturesUnordered::new();
        for (index, Pending { route, key, demand, .. }) in pending.drain(..).enumerate() {
            let demand = match demand {
                Demand::Strict(hint) => Demand::StrictAfterPoll { hint, has_succeeded },
                other => other,
            };
            reads.push(async move { (index, cache.read(&route, key, demand).await, route) });
        }
        while let Some((index, result, route)) = reads.next().await {
            let (status, by) = Writer { json: &mut written[index].1, room, known }.answer(exchange, &route, result);
            exchange.record(&route, status, by, exchange.arrived.elapsed(), response_headers);
        }

        let mut whole = Vec::with_capacity(json.len() + written.iter().map(|(_, part)| part.len()).sum::<usize>() + 1);
        let mut copied = 0;
        for (offset, part) in written {
            whole.extend_from_slice(&json[copied..offset]);
            whole.extend_from_slice(&part);
            copied = offset;
        }
        whole.extend_from_slice(&json[copied..]);
        *json = whole;
    }
}
