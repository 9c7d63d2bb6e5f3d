//! The body of a stream: its paths' events, heartbeats, and its end.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use hyper::body::{Body, Frame};
use tokio::time::{Instant, Sleep, sleep};

use super::Subscriber;
use super::event::Event;
use super::path::{Step, refusal};
use crate::http::transport::Peer;
use crate::service::Admitted;

/// Well under the minute after which most proxies give up.
const HEARTBEAT_EVERY: Duration = Duration::from_secs(15);

pub struct EventStream {
    subscriber: Arc<Subscriber>,
    peer: Arc<Peer>,
    steps: BoxStream<'static, Step>,
    sending: Option<Event>,
    /// For the next heartbeat, or the token's end if that is sooner.
    timer: Pin<Box<Sleep>>,
    _admitted: Admitted<'static>,
}

impl EventStream {
    pub fn new(
        subscriber: Arc<Subscriber>,
        peer: Arc<Peer>,
        steps: BoxStream<'static, Step>,
        admitted: Admitted<'static>,
    ) -> Self {
        let timer = Box::pin(sleep(pause(&subscriber, subscriber.time_left().unwrap_or_default())));
        Self { subscriber, peer, steps, sending: None, timer, _admitted: admitted }
    }

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<Option<Event>> {
        let event = match self.steps.poll_next_unpin(context) {
            Poll::Ready(None) => return Poll::Ready(None),
            Poll::Ready(Some(Step::End(event))) => return Poll::Ready(self.end_with(event)),
            Poll::Ready(Some(Step::Send(event))) => event,
            Poll::Pending => {
                ready!(self.timer.as_mut().poll(context));
                Event::heartbeat()
            }
        };
        // The token is checked again before anything leaves, however long the client has kept it waiting.
        let time_left = match self.subscriber.time_left() {
            Ok(time_left) => time_left,
            Err(problem) => return Poll::Ready(self.end_with(Some(refusal(&problem, None)))),
        };
        if self.timer.is_elapsed() {
            self.timer.as_mut().reset(Instant::now() + pause(&self.subscriber, time_left));
        }
        Poll::Ready(Some(event))
    }

    fn end_with(&mut self, event: Option<Event>) -> Option<Event> {
        self.steps = stream::empty().boxed();
        event
    }
}

/// A connection that sends nothing for `idle_timeout` is closed, and one whose client does not read should be.
fn pause(subscriber: &Subscriber, time_left: Duration) -> Duration {
    HEARTBEAT_EVERY.min(subscriber.exchange.service.config.server.idle_timeout / 3).min(time_left)
}

impl Body for EventStream {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let stream = self.get_mut();
        loop {
            if let Some(piece) = stream.sending.as_mut().and_then(Event::next) {
                stream.peer.note_progress();
                return Poll::Ready(Some(Ok(Frame::data(piece))));
            }
            stream.sending = None;
            let Some(event) = ready!(stream.poll_event(context)) else { return Poll::Ready(None) };
            stream.sending = Some(event);
        }
    }
}
