//! The loads that are running, so that callers of one key share one of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::{Entry, Failure, Source, Urgency};
use crate::invalidation::{Stamp, Standing, TagIndex, Tags};
use crate::route::Key;

/// Loads outlive their callers, so the limit on connections does not bound them.
const MAX_PENDING: usize = 65_536;

/// What a load is for, which decides what it may settle for.
#[derive(Clone)]
pub enum Need {
    /// A caller waits, and takes an entry that may be served while it is refreshed.
    Servable,
    /// A strict caller waits.
    Fresh,
    /// This entry is to be replaced, and nobody waits.
    Refresh(Arc<Entry>),
    /// The entry was invalidated or is to be warmed, and nobody waits.
    Reload,
}

#[derive(Clone)]
pub enum Outcome {
    Loaded(Arc<Entry>, Source),
    Failed(LoadFailure),
    /// A refresh that another instance is already doing.
    Skipped,
}

#[derive(Clone)]
pub struct LoadFailure {
    pub cause: Failure,
    pub expired_in_l2: Option<Arc<Entry>>,
}

impl From<Failure> for LoadFailure {
    fn from(cause: Failure) -> Self {
        Self { cause, expired_in_l2: None }
    }
}

pub struct PendingLoad {
    pub key: Key,
    pub tags: Tags,
    pub need: Need,
    pub urgency: Urgency,
    /// The result will reflect every invalidation up to this.
    stamp: AtomicU64,
    outcome: SetOnce<Outcome>,
}

impl PendingLoad {
    /// A query that is not yet sent will see all that any joiner could know of.
    pub const UNSENT: Stamp = Stamp(u64::MAX);

    pub fn new(key: Key, tags: Tags, need: Need, stamp: Stamp) -> Self {
        let urgency = Urgency::new(!matches!(need, Need::Refresh(_) | Need::Reload));
        Self { key, tags, need, urgency, stamp: AtomicU64::new(stamp.0), outcome: SetOnce::new() }
    }

    pub fn set_stamp(&self, stamp: Stamp) {
        self.stamp.store(stamp.0, Ordering::SeqCst);
    }

    pub fn is_queued_in_background(&self) -> bool {
        !self.urgency.is_urgent() && Stamp(self.stamp.load(Ordering::SeqCst)) == Self::UNSENT
    }

    pub async fn outcome(&self) -> Outcome {
        self.outcome.wait().await.clone()
    }

    /// Without the check on the stamp:
    ///   A: sends its query, and reads the old row
    ///   B: updates the row, purges, gets its 200, asks again, and joins A
    fn serves(&self, need: &Need, index: &TagIndex) -> bool {
        let stamp = Stamp(self.stamp.load(Ordering::SeqCst));
        let standing = index.standing(&self.tags, stamp);
        match need {
            // Under constant writes, refreshes of a slow query would otherwise pile up.
            Need::Refresh(_) => standing != Standing::Dropped,
            Need::Fresh if matches!(self.need, Need::Servable) && stamp != Self::UNSENT => false,
            _ => standing == Standing::Current,
        }
    }
}

#[derive(Default)]
pub struct PendingLoads(Mutex<HashMap<Key, Arc<PendingLoad>>>);

pub enum Joining {
    Joined(Arc<PendingLoad>),
    /// The caller must run it.
    Started(Arc<PendingLoad>),
    Full,
}

impl PendingLoads {
    pub fn join_or_start(&self, new: PendingLoad, index: &TagIndex) -> Joining {
        let mut loads = self.0.lock();
        if let Some(running) = loads.get(&new.key).filter(|running| running.serves(&new.need, index)) {
            if new.urgency.is_urgent() {
                running.urgency.raise();
            }
            return Joining::Joined(running.clone());
        }
        if loads.len() >= MAX_PENDING {
            return Joining::Full;
        }
        let pending = Arc::new(new);
        loads.insert(pending.key.clone(), pending.clone());
        Joining::Started(pending)
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.0.lock().contains_key(key)
    }

    /// Hands the outcome to all who wait. Only the first call counts.
    pub fn finish(&self, pending: &Arc<PendingLoad>, outcome: Outcome) {
        if pending.outcome.initialized() {
            return;
        }
        let mut loads = self.0.lock();
        if loads.get(&pending.key).is_some_and(|listed| Arc::ptr_eq(listed, pending)) {
            loads.remove(&pending.key);
        }
        drop(loads);
        let _ = pending.outcome.set(outcome);
    }
}
