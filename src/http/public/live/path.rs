//! One path of a stream: its first answer, and then each that differs from the last.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::time::Instant;

use super::Subscriber;
use super::event::Event;
use crate::cache::{Answer, Freshness, Subscription, Update};
use crate::http::problem::Problem;
use crate::http::public::outcome::Outcome;
use crate::http::public::part::Part;
use crate::invalidation::{Stamp, Standing};
use crate::route::{Key, Route};
use crate::telemetry::AnsweredBy;

/// What tells one answer from another: its status and its ETag.
pub type Version = (u16, Option<[u8; 34]>);

pub struct Path {
    subscriber: Arc<Subscriber>,
    url: Box<str>,
    /// Its place in a batch.
    index: Option<usize>,
    route: Arc<Route>,
    key: Key,
    has_begun: bool,
    subscription: Option<Subscription>,
    /// What the client has.
    sent: Option<Version>,
    /// What had been applied when the subscription took over.
    since: Stamp,
}

pub enum Step {
    Send(Event),
    /// The whole stream ends, and a client that reconnects gets whatever holds then.
    End(Option<Event>),
}

impl Path {
    pub fn new(subscriber: Arc<Subscriber>, url: &str, index: Option<usize>, route: Arc<Route>, key: Key) -> Self {
        let sent = subscriber.last_event_id.filter(|_| index.is_none()).map(|etag| (200, Some(etag)));
        Self {
            subscriber,
            url: url.into(),
            index,
            route,
            key,
            has_begun: false,
            subscription: None,
            sent,
            since: Stamp(0),
        }
    }

    /// It is polled only while the socket has room, so it takes the answer that is the newest then.
    pub fn steps(self) -> BoxStream<'static, Step> {
        let next = |mut path: Self| async { Some((path.step().await?, path)) };
        stream::unfold(self, next).boxed()
    }

    /// `None` once a route that is not live has answered.
    async fn step(&mut self) -> Option<Step> {
        if !std::mem::replace(&mut self.has_begun, true) {
            // A client that does not read can put this off until after a reload.
            if !self.route.state.get().fits_schema() || self.route.watch.is_none() {
                match self.subscriber.admit(&self.url) {
                    Ok(admitted) => (self.route, self.key) = admitted,
                    Err((problem, _)) => return Some(Step::End(Some(refusal(&problem, self.index)))),
                }
            }
            // Boxed, so that a subscriber that waits does not carry the room for a read.
            return Some(Step::Send(Box::pin(self.first_event()).await));
        }
        loop {
            let subscription = self.subscription.as_mut()?;
            let update = subscription.next().await;
            let is_replaced = !self.route.state.get().fits_schema();
            if update.is_none() || is_replaced {
                match self.admit_again(update.is_some()) {
                    Ok(true) => {}
                    Ok(false) => continue,
                    Err(problem) => return Some(Step::End(problem.map(|problem| refusal(&problem, self.index)))),
                }
            }
            let Some(update) = update.filter(|update| !self.may_predate(update)) else { continue };
            let (outcome, source) = Outcome::of(update, &self.route, self.route.policy.strict);
            let part = Part::of(&outcome, source, &self.route);
            if self.sent.replace((part.status, part.etag)) != Some((part.status, part.etag)) {
                self.route.metrics.events.inc();
                return Some(Step::Send(Event::of(part, self.index)));
            }
        }
    }

    /// The feed replaces such an entry anyway. Were it sent:
    ///   feed: sends its query, and reads a member's rows
    ///   the member is removed, subscribes, and is told that there are none
    ///   feed: sends the rows
    fn may_predate(&self, update: &Update) -> bool {
        let Ok(Answer::Entry { entry, .. }) = update else { return false };
        let index = self.subscriber.exchange.service.cache.log.index();
        entry.stamp() < self.since && entry.standing(index) != Standing::Current
    }

    /// The first answer is a GET's. The subscription begins before it, so no change falls between the two.
    async fn first_event(&mut self) -> Event {
        let Self { subscriber, url, index, route, key, .. } = &*self;
        let (exchange, cache) = (&subscriber.exchange, &subscriber.exchange.service.cache);
        let mut subscription = route.policy.live.then(|| cache.subscribe(&exchange.service.routes, route, key));
        let is_strict = exchange.is_strict(route);
        // The read will be a query, and the feed's first entry may be older than that.
        if let Some(subscription) = subscription.as_mut().filter(|_| is_strict && !route.state.get().vouches()) {
            subscription.rewind();
            let _ = tokio::time::timeout(route.policy.timeout, subscription.next()).await;
        }
        let result = match exchange.look_up(route, key.bytes(), cache.l1.hint(url.as_bytes()), Instant::now()) {
            Ok(answer) => Ok(answer),
            Err(demand) => cache.read(route, key.clone(), demand).await,
        };
        subscription.iter().filter(|_| !is_fresh(&result)).for_each(Subscription::ask_for_update);

        let (outcome, source) = Outcome::of(result, route, is_strict);
        let part = Part::of(&outcome, source, route);
        let version = (part.status, part.etag);
        let part = if index.is_some() { part.unless_known(&exchange.options.known_digests()) } else { part };
        exchange.record(route, part.status, source, exchange.arrived.elapsed(), &subscriber.response_headers);
        let event = if self.sent == Some(version) {
            // Some proxies and clients pass on no headers until the body begins.
            Event::heartbeat()
        } else {
            route.metrics.events.inc();
            Event::of(part, *index)
        };
        (self.since, self.subscription, self.sent) = (cache.log.index().applied(), subscription, Some(version));
        event
    }

    /// After a reload or a schema change, the request may mean another key, or be refused.
    /// Says whether the subscription stays.
    fn admit_again(&mut self, has_feed: bool) -> Result<bool, Option<Problem>> {
        let service = self.subscriber.exchange.service;
        if service.cache.feeds.is_closed() {
            return Err(None);
        }
        let (route, key) = self.subscriber.admit(&self.url).map_err(|(problem, _)| Some(problem))?;
        if !route.policy.live {
            return Err(None);
        }
        let stays = has_feed && key == self.key;
        if !stays {
            self.since = service.cache.log.index().applied();
            self.subscription.insert(service.cache.subscribe(&service.routes, &route, &key)).rewind();
        }
        (self.route, self.key) = (route, key);
        Ok(stays)
    }
}

pub fn refusal(problem: &Problem, index: Option<usize>) -> Event {
    Event::of(Part::of_problem(problem, AnsweredBy::Refused), index)
}

fn is_fresh(update: &Update) -> bool {
    match update {
        Ok(Answer::Entry { verdict, .. }) => verdict.freshness == Freshness::Fresh,
        Ok(Answer::Denied) => true,
        Err(_) => false,
    }
}
