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

    /// Ready when the kernel has all that was written so far.
    fn poll_sent(&self, context: &mut Context<'_>) -> Poll<Result<()>> {
        outbox::send_now();
        self.recipient.poll_caught_up(context)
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
            ready!(self.poll_sent(context))?;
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
        ready!(self.poll_sent(context))?;
        Poll::Ready(Ok(shutdown(self.recipient.stream(), Shutdown::Write)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    #[tokio::test]
    async fn an_idle_task_is_woken_to_send_what_the_kernel_refused() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let accepted = listener.accept().await.unwrap().0.into_std().unwrap();
        let (posted, filled) = tokio::sync::oneshot::channel();
        tokio::spawn(async move {
            let (mut filler, mut length) = (accepted.try_clone().unwrap(), 0);
            let mut socket = Socket::adopt(accepted).await.unwrap();
            while let Ok(written) = std::io::Write::write(&mut filler, &[0; 4096]) {
                length += written;
            }
            socket.write_all(&[1; LARGEST_POSTED]).await.unwrap();
            // Told by a task that runs after the outbox's.
            tokio::spawn(async move { posted.send(length).unwrap() });
            poll_fn(|context| {
                let _ = Pin::new(&mut socket).poll_flush(context);
                Poll::<()>::Pending
            })
            .await;
        });
        let mut received = vec![0; filled.await.unwrap() + LARGEST_POSTED];
        tokio::time::timeout(Duration::from_secs(20), client.read_exact(&mut received)).await.unwrap().unwrap();
        assert!(received.ends_with(&[1; LARGEST_POSTED]));
    }
}
