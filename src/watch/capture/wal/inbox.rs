//! What one stream has brought, shared between the task that reads it and the polls that wait for it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::backlog::Backlog;
use super::decoder::Decoder;

pub struct Inbox {
    /// That of the server and the publication when the stream began.
    pub identity: String,
    pub contents: Mutex<(Decoder, Backlog)>,
    pub arrived: Notify,
    /// Ends the stream.
    pub dismissed: Notify,
    /// Whether a poll waits for the stream.
    is_awaited: AtomicBool,
    awaited: Notify,
}

impl Inbox {
    pub fn new(identity: String, decoder: Decoder, backlog: Backlog) -> Self {
        Self {
            identity,
            contents: Mutex::new((decoder, backlog)),
            arrived: Notify::new(),
            dismissed: Notify::new(),
            is_awaited: false.into(),
            awaited: Notify::new(),
        }
    }

    pub fn streamed(&self) -> u64 {
        self.contents.lock().1.streamed()
    }

    pub async fn wait_until(&self, holds: impl Fn(&Backlog) -> bool) {
        loop {
            let arrived = self.arrived.notified();
            if holds(&self.contents.lock().1) {
                return;
            }
            arrived.await;
        }
    }

    pub async fn meets_goal_within(&self, limit: Duration) -> bool {
        if self.contents.lock().1.has_met_goal() {
            return true;
        }
        self.is_awaited.store(true, Ordering::SeqCst);
        self.awaited.notify_waiters();
        let has_met = timeout(limit, self.wait_until(Backlog::has_met_goal)).await.is_ok();
        self.is_awaited.store(false, Ordering::SeqCst);
        has_met
    }

    /// Pauses, but never keeps a poll waiting.
    pub async fn unless_awaited(&self, pause: impl Future<Output = ()>) {
        let awaited = self.awaited.notified();
        if !self.is_awaited.load(Ordering::SeqCst) {
            tokio::select! {
                () = pause => {}
                () = awaited => {}
            }
        }
    }
}
