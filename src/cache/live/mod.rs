//! Subscriptions to live routes. All subscribers of a key share one feed, which keeps its entry loaded.
//!
//! A subscriber holds no queue. It is told that there is an update, and takes the newest when it has room.

mod feed;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::{Answer, Cache, Entry, Failure};
use crate::route::{Key, Route, RouteTable};
use feed::Feed;

/// For each route. A change to thousands of keys then waits here, and not in Valkey's locks and the budget's queue.
const LOADS_AT_ONCE: usize = 32;

/// What a GET would give.
pub type Update = Result<Answer, Failure>;

/// How a feed is woken.
#[derive(Default)]
struct Signal {
    notify: Arc<Notify>,
    /// Whether it is to take the cache's entry even though its own is current.
    wants_load: AtomicBool,
}

struct Listed {
    route: String,
    /// `None` until its first load has ended.
    updates: watch::Sender<Option<Update>>,
    signal: Arc<Signal>,
}

#[derive(Default)]
pub struct Feeds {
    by_key: Mutex<HashMap<Key, Listed>>,
    turns_by_route: Mutex<HashMap<String, Arc<Semaphore>>>,
    /// Of the bodies that feeds hold.
    held_bytes: AtomicU64,
    closed: CancellationToken,
}

pub struct Subscription {
    updates: watch::Receiver<Option<Update>>,
    signal: Arc<Signal>,
}

#[derive(Default, Clone, Copy, serde::Serialize, utoipa::ToSchema)]
pub struct Following {
    /// Each path of a batch is one.
    pub subscribers: usize,
    /// The entries that they follow.
    pub keys: usize,
}

impl Signal {
    fn ask_for_load(&self) {
        self.wants_load.store(true, Ordering::Release);
        self.notify.notify_one();
    }
}

impl Cache {
    /// `routes` is where the feed finds the route again after a reload.
    pub fn subscribe(
        self: &Arc<Self>,
        routes: &Arc<ArcSwap<RouteTable>>,
        route: &Arc<Route>,
        key: &Key,
    ) -> Subscription {
        let mut by_key = self.feeds.by_key.lock();
        if let Some(Listed { updates, signal, .. }) = by_key.get(key) {
            return Subscription { updates: updates.subscribe(), signal: signal.clone() };
        }
        let ((sender, updates), signal) = (watch::channel(None), Arc::<Signal>::default());
        by_key
            .insert(key.clone(), Listed { route: route.name.clone(), updates: sender.clone(), signal: signal.clone() });
        drop(by_key);
        tokio::spawn(Feed::run(self.clone(), routes.clone(), route.clone(), key.clone(), sender, signal.clone()));
        Subscription { updates, signal }
    }
}

impl Feeds {
    /// Ends every feed, also those that begin later.
    pub fn close(&self) {
        self.closed.cancel();
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    pub fn by_route(&self) -> HashMap<String, Following> {
        let mut counts = HashMap::<String, Following>::default();
        for listed in self.by_key.lock().values() {
            let following = counts.entry(listed.route.clone()).or_default();
            following.subscribers += listed.updates.receiver_count();
            following.keys += 1;
        }
        counts
    }

    /// A load at the end of a `ttl` can find what no change announced, and subscribers must get that too.
    pub(super) fn hear_of_load(&self, key: &Key, loaded: &Entry) {
        let differs = |listed: &&Listed| match &*listed.updates.borrow() {
            Some(Ok(Answer::Entry { entry, .. })) => !entry.has_same_answer(loaded),
            other => other.is_some(),
        };
        self.by_key.lock().get(key).filter(differs).inspect(|listed| listed.signal.ask_for_load());
    }

    fn turns(&self, route: &str) -> Arc<Semaphore> {
        self.turns_by_route.lock().entry(route.into()).or_insert_with(|| Semaphore::new(LOADS_AT_ONCE).into()).clone()
    }
}

impl Subscription {
    /// The newest update, once there is one that this has not seen. `None` when the feed has ended.
    pub async fn next(&mut self) -> Option<Update> {
        loop {
            self.updates.changed().await.ok()?;
            if let Some(update) = &*self.updates.borrow_and_update() {
                return Some(update.clone());
            }
        }
    }

    /// Counts the update that the feed already has as not seen.
    pub fn rewind(&mut self) {
        self.updates.mark_changed();
    }

    /// Makes the feed send an update as soon as it has a fresh entry.
    pub fn ask_for_update(&self) {
        self.signal.ask_for_load();
    }
}
