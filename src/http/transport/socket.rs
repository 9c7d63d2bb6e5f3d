//! A client's socket. Small writes go through the thread's outbox, and large ones straight out.

use std::future::poll_fn;
use std::io::{IoSlice, Result};
use std::mem::MaybeUninit;
use std::net::TcpStream;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::outbox::{self, Recipient};

/// Past this, the copy into the outbox would cost more than a batch saves.
const LARGEST_POSTED: usize = 8 << 10;
const LARGEST_READ: usize = 8 << 10;

pub struct Socket {
    recipient: Arc<Recipient>,
    /// Whether the last read took all that the kernel had.
    is_drained: bool,
    has_ended: bool,
}

impl Socket {
    /// In the task that will serve it, which must stay on its thread and flush whenever it is woken.
    /// hyper does. If its first poll does not finish it, it must register the recipient and poll again.
    pub async fn adopt(stream: Arc<TcpStream>) -> Self {
        let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        Self { recipient: Arc::new(Recipient::new(stream, task)), is_drained: false, has_ended: false }
    }

    pub fn recipient(&self) -> Arc<Recipient> {
        self.recipient.clone()
    }
}

/// Returns how many bytes came, and whether there was room for more.
#[inline(never)]
fn receive(stream: &TcpStream, buffer: &mut ReadBuf<'_>) -> rustix::io::Result<(usize, bool)> {
    // Safe code cannot read into the caller's buffer without first zeroing all of it.
    let mut space = [MaybeUninit::uninit(); LARGEST_READ];
    let ((bytes, unused), _) = recv(stream, &mut space[..buffer.remaining().min(LARGEST_READ)], RecvFlags::empty())?;
    buffer.put_slice(bytes);
    Ok((bytes.len(), !unused.is_empty()))
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<Result<()>> {
        let Self { recipient, is_drained, has_ended } = &mut *self;
        loop {
            let readiness = match recipient.registration() {
                Some(registration) => Some(ready!(registration.poll_read_ready(context))?),
                None if *is_drained => return Poll::Pending,
                None => None,
            };
            let received = receive(&recipient.stream, buffer);
            *is_drained = matches!(received, Ok((1.., true)) | Err(Errno::AGAIN));
            *has_ended = received == Ok((0, true));
            if *is_drained && let Some(mut readiness) = readiness {
                readiness.clear_ready();
            }
            if !matches!(received, Err(Errno::AGAIN | Errno::INTR)) {
                return Poll::Ready(Ok(received.map(drop)?));
            }
        }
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
        // With nothing left to read, closing the socket does the same.
        if self.has_ended { self.recipient.poll_all_sent(context) } else { self.recipient.poll_shutdown(context) }
    }
}
