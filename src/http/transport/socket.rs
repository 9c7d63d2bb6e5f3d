//! A client's socket. Small writes go through the thread's outbox, and large ones straight out.

use std::future::poll_fn;
use std::io::{IoSlice, Result};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustix::net::{Shutdown, shutdown};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;

use super::outbox::{self, Recipient};

/// Past this, the copy into the outbox would cost more than a batch saves.
const LARGEST_POSTED: usize = 8 << 10;

pub struct Socket {
    reader: OwnedReadHalf,
    recipient: Arc<Recipient>,
}

impl Socket {
    /// In the task that will serve it, which must stay on its thread and flush whenever it is woken.
    /// hyper does.
    pub async fn adopt(stream: std::net::TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        let (reader, writer) = TcpStream::from_std(stream)?.into_split();
        let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        Ok(Self { reader, recipient: Arc::new(Recipient::new(writer, task)) })
    }

    pub fn recipient(&self) -> Arc<Recipient> {
        self.recipient.clone()
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.reader).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<Result<usize>> {
        let length = parts.iter().map(|part| part.len()).sum();
        if length > LARGEST_POSTED {
            ready!(self.recipient.poll_all_sent(context))?;
            return self.recipient.poll_send(context, parts);
        }
        ready!(self.recipient.poll_caught_up(context))?;
        outbox::post(&self.recipient, parts);
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// Does not wait for the outbox, which wakes the task if the kernel leaves some over.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        self.recipient.poll_caught_up(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        ready!(self.recipient.poll_all_sent(context))?;
        Poll::Ready(Ok(shutdown(self.recipient.stream(), Shutdown::Write)?))
    }
}
