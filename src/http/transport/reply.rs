//! What a handler gives the server: a response now, or one to wait for.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::Response;

use super::peer::Waiting;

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
