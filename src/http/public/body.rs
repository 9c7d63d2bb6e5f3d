//! The public port's response body.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use hyper::body::{Body, Frame, SizeHint};

use crate::cache::{Encoding, Entry};

/// An entry is sent straight from the cache, with no allocation and no second reference count.
pub enum PublicBody {
    Entry(Option<Chunk>),
    Other(axum::body::Body),
}

pub enum Chunk {
    /// hyper asks many times how much is left.
    Entry {
        entry: Arc<Entry>,
        encoding: Option<Encoding>,
        left: usize,
    },
    Other(Bytes),
}

impl PublicBody {
    pub const EMPTY: Self = Self::Entry(None);

    pub fn of(entry: Arc<Entry>, encoding: Option<Encoding>) -> Self {
        let left = body_of(&entry, encoding).len();
        Self::Entry(Some(Chunk::Entry { entry, encoding, left }))
    }

    /// For layers that know only axum's body.
    pub fn boxed(self) -> axum::body::Body {
        match self {
            Self::Entry(Some(Chunk::Entry { entry, encoding, .. })) => {
                entry.content.as_ref().map(|content| content.body(encoding).clone()).unwrap_or_default().into()
            }
            Self::Entry(_) => axum::body::Body::empty(),
            Self::Other(body) => body,
        }
    }
}

fn body_of(entry: &Entry, encoding: Option<Encoding>) -> &[u8] {
    entry.content.as_ref().map_or(&[], |content| content.body(encoding))
}

impl Body for PublicBody {
    type Data = Chunk;
    type Error = axum::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Chunk>, axum::Error>>> {
        match self.get_mut() {
            Self::Entry(chunk) => Poll::Ready(chunk.take().map(|chunk| Ok(Frame::data(chunk)))),
            Self::Other(body) => Pin::new(body).poll_frame(context).map_ok(|frame| frame.map_data(Chunk::Other)),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Entry(chunk) => chunk.is_none(),
            Self::Other(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Entry(chunk) => SizeHint::with_exact(chunk.as_ref().map_or(0, Chunk::remaining) as u64),
            Self::Other(body) => body.size_hint(),
        }
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        match self {
            Self::Entry { left, .. } => *left,
            Self::Other(bytes) => bytes.len(),
        }
    }

    fn chunk(&self) -> &[u8] {
        match self {
            Self::Entry { entry, encoding, left } => {
                let body = body_of(entry, *encoding);
                &body[body.len() - left..]
            }
            Self::Other(bytes) => bytes,
        }
    }

    fn advance(&mut self, count: usize) {
        match self {
            Self::Entry { left, .. } => *left = left.saturating_sub(count),
            Self::Other(bytes) => bytes.advance(count),
        }
    }
}
