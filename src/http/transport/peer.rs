//! What a handler knows of a connection, and what the sweep for idle ones does.

use std::net::{IpAddr, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use socket2::SockRef;

use super::Reply;
use crate::telemetry::add_one;

/// What the kernel holds unsent for a stream of events. By default that can be megabytes of old ones.
const MOST_UNSENT_BYTES: u32 = 16 << 10;

pub struct Peer {
    pub address: IpAddr,
    socket: Weak<TcpStream>,
    /// Requests, counted by the connection's own thread alone.
    begun: AtomicU64,
    ended: AtomicU64,
}

/// Ends its request when dropped.
pub struct Waiting(Arc<Peer>);

impl Peer {
    pub(super) fn new(address: IpAddr, socket: &Arc<TcpStream>) -> Self {
        Self { address, socket: Arc::downgrade(socket), begun: 0.into(), ended: 0.into() }
    }

    pub(super) fn track<B>(self: &Arc<Self>, reply: &mut Reply<B>) {
        add_one(&self.begun);
        match reply {
            Reply::Now(_) => add_one(&self.ended),
            Reply::Later(_, waiting) => *waiting = Some(Waiting(self.clone())),
        }
    }

    pub(super) fn begun_and_ended(&self) -> (u64, u64) {
        (self.begun.load(Ordering::Relaxed), self.ended.load(Ordering::Relaxed))
    }

    /// For a stream that has had room for more. It counts as a request, so the connection is not idle.
    pub fn note_progress(&self) {
        add_one(&self.begun);
        add_one(&self.ended);
    }

    pub fn shorten_send_queue(&self) {
        let shorten = |socket: Arc<TcpStream>| SockRef::from(&*socket).set_tcp_notsent_lowat(MOST_UNSENT_BYTES);
        if let Some(Err(error)) = self.socket.upgrade().map(shorten) {
            tracing::debug!(%error, "a stream's socket keeps its long queue");
        }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        add_one(&self.0.ended);
    }
}
