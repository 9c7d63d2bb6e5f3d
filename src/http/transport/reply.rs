//! What a handler gives the server: a response now, or one to wait for.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::Response;

use crate::telemetry::add_one;

pub enum Reply<B> {
    Now(Option<Response<B>>),
    Later(BoxFuture<'static, Result<Response<B>, Infallible>>, Option<Waiting>),
}

impl<B> Reply<B> {
    pub fn now(response: Response<B>) -> Self {
        Self::Now(Some(response))
    }

    pub fn later(response: impl Future<Output = Result<Response<B>, Infallible>> + Send + 'static) -> Self {
        Self::Later(Box::pin(response), None)
    }
}

impl<B: Unpin> Future for Reply<B> {
    type Output = Result<Response<B>, Infallible>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match self.get_mut() {
            Self::Now(response) => response.take().map_or(Poll::Pending, |response| Poll::Ready(Ok(response))),
            Self::Later(response, _) => response.as_mut().poll(context),
        }
    }
}

/// Requests begun and answered on one connection. Only its own thread writes these.
#[derive(Default)]
pub struct Activity {
    begun: AtomicU64,
    ended: AtomicU64,
}

/// Ends its request when dropped.
pub struct Waiting(Arc<Activity>);

impl Activity {
    pub fn track<B>(self: &Arc<Self>, reply: &mut Reply<B>) {
        add_one(&self.begun);
        match reply {
            Reply::Now(_) => add_one(&self.ended),
            Reply::Later(_, waiting) => *waiting = Some(Waiting(self.clone())),
        }
    }

    pub fn begun_and_ended(&self) -> (u64, u64) {
        (self.begun.load(Ordering::Relaxed), self.ended.load(Ordering::Relaxed))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        add_one(&self.0.ended);
    }
}
