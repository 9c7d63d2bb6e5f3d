//! A client's socket, whose writes let the thread's other ready connections go first.
//!
//! Under load a thread then reads a batch of requests and writes a batch of answers. Its peers
//! are woken less often, and the CPU's caches hold one kind of work at a time. With nothing else
//! ready, a write is delayed by one more poll.

use std::io::Result;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

pub struct Socket {
    stream: TcpStream,
    has_given_way: bool,
}

impl Socket {
    /// On the thread that will serve it.
    pub fn adopt(stream: std::net::TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self { stream: TcpStream::from_std(stream)?, has_given_way: false })
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<Result<usize>> {
        if !std::mem::replace(&mut self.has_given_way, true) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.has_given_way = written.is_pending();
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
