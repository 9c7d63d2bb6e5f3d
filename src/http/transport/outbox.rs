//! Each thread's answers that are finished and not yet sent.
//!
//! Under load a thread answers every request that is ready, then sends the batch. Clients are
//! woken less often, and pipelined answers share a packet. With nothing else ready, the batch
//! leaves at once.

use std::cell::RefCell;
use std::io::{ErrorKind, IoSlice, Result, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use rustix::net::{SendFlags, Shutdown, send, shutdown};
use tokio::io::unix::AsyncFd;

/// A batch leaves early when it is this large.
const BATCH_BYTES: usize = 32 << 10;

thread_local! {
    static OUTBOX: RefCell<Outbox> = RefCell::default();
}

#[derive(Default)]
struct Outbox {
    bytes: Vec<u8>,
    /// Each with the end of its part of `bytes`.
    recipients: Vec<(Arc<Recipient>, usize)>,
    is_scheduled: bool,
}

/// The sending half of a client's socket.
pub struct Recipient {
    pub stream: Arc<TcpStream>,
    /// Made when the connection first has to wait. One that is answered and closed at once never does.
    registration: OnceLock<AsyncFd<Arc<TcpStream>>>,
    /// The task that serves the connection.
    task: Waker,
    /// What the kernel did not take. Nothing is posted while it waits, so it holds one batch at most.
    backlog: Mutex<Vec<u8>>,
    is_behind: AtomicBool,
}

/// Sends these bytes when the tasks that are ready have run. The recipient must have caught up.
pub fn post(recipient: &Arc<Recipient>, parts: &[IoSlice<'_>]) {
    OUTBOX.with_borrow_mut(|outbox| {
        parts.iter().for_each(|part| outbox.bytes.extend_from_slice(part));
        match outbox.recipients.last_mut() {
            Some((last, end)) if Arc::ptr_eq(last, recipient) => *end = outbox.bytes.len(),
            _ => outbox.recipients.push((recipient.clone(), outbox.bytes.len())),
        }
        if outbox.bytes.len() >= BATCH_BYTES {
            outbox.send(None);
        } else if !std::mem::replace(&mut outbox.is_scheduled, true) {
            tokio::spawn(async {
                OUTBOX.with_borrow_mut(|outbox| {
                    outbox.is_scheduled = false;
                    outbox.send(None);
                });
            });
        }
    });
}

impl Outbox {
    fn send(&mut self, closing: Option<&Recipient>) {
        let mut start = 0;
        for (recipient, end) in self.recipients.drain(..) {
            let is_closing = closing.is_some_and(|closing| std::ptr::eq(closing, &*recipient));
            recipient.deliver(&self.bytes[start..end], if is_closing { SendFlags::MORE } else { SendFlags::empty() });
            start = end;
        }
        self.bytes.clear();
    }
}

impl Recipient {
    pub fn new(stream: Arc<TcpStream>, task: Waker) -> Self {
        Self { stream, registration: OnceLock::new(), task, backlog: Mutex::default(), is_behind: false.into() }
    }

    pub fn registration(&self) -> Option<&AsyncFd<Arc<TcpStream>>> {
        self.registration.get()
    }

    pub fn register(&self) -> Result<&AsyncFd<Arc<TcpStream>>> {
        if let Some(registration) = self.registration() {
            return Ok(registration);
        }
        #[expect(deprecated, reason = "its successor is unsafe, for descriptors that are not owned as this one is")]
        let registration = AsyncFd::new(self.stream.clone())?;
        Ok(self.registration.get_or_init(|| registration))
    }

    /// Ready when the kernel has all that was posted, for a next step that must not overtake it.
    pub fn poll_all_sent(&self, context: &mut Context<'_>) -> Poll<Result<()>> {
        OUTBOX.with_borrow_mut(|outbox| outbox.send(None));
        self.poll_caught_up(context)
    }

    /// The last answer and the end of the stream share a packet.
    pub fn poll_shutdown(&self, context: &mut Context<'_>) -> Poll<Result<()>> {
        OUTBOX.with_borrow_mut(|outbox| outbox.send(Some(self)));
        ready!(self.poll_caught_up(context))?;
        Poll::Ready(Ok(shutdown(&self.stream, Shutdown::Write)?))
    }

    /// Sends the backlog.
    pub fn poll_caught_up(&self, context: &mut Context<'_>) -> Poll<Result<()>> {
        if self.is_behind.load(Ordering::Relaxed) {
            let mut backlog = self.backlog.lock();
            while !backlog.is_empty() {
                let sent = ready!(self.poll_send(context, &[IoSlice::new(&backlog)]))?;
                backlog.drain(..sent);
            }
            backlog.shrink_to_fit();
            self.is_behind.store(false, Ordering::Relaxed);
        }
        Poll::Ready(Ok(()))
    }

    /// Writes to the socket itself.
    pub fn poll_send(&self, context: &mut Context<'_>, parts: &[IoSlice<'_>]) -> Poll<Result<usize>> {
        let write = || (&*self.stream).write_vectored(parts);
        if self.registration().is_none() {
            match write() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
        loop {
            if let Ok(result) = ready!(self.register()?.poll_write_ready(context))?.try_io(|_| write()) {
                return Poll::Ready(result);
            }
        }
    }

    /// After an error the bytes wait too, and the connection's task meets that error itself.
    fn deliver(&self, bytes: &[u8], flags: SendFlags) {
        let sent =
            if self.is_behind.load(Ordering::Relaxed) { 0 } else { send(&self.stream, bytes, flags).unwrap_or(0) };
        if sent < bytes.len() {
            self.backlog.lock().extend_from_slice(&bytes[sent..]);
            self.is_behind.store(true, Ordering::Relaxed);
            self.task.wake_by_ref();
        }
    }
}
