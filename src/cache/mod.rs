//! The cache and its tiers. `read.rs` is the way of a request through them.

mod content;
mod entry;
mod explain;
mod freshness;
mod guard;
mod l1;
mod live;
mod load;
mod pending;
mod queries;
mod read;
mod reloader;
mod restamp;
#[cfg(test)]
mod simulation;
mod tiers;
mod verify;
mod warm;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub use content::{Content, Digest, Encoding};
pub use entry::Entry;
pub use explain::Explanation;
pub use freshness::{Freshness, Timing, Verdict};
pub use guard::{FilterStatus, Guards};
pub use l1::{Hint, L1};
pub use live::{Feeds, Following, Subscription, Update};
use pending::PendingLoads;
pub use read::{Answer, Demand, Lookup, Source};
pub use tiers::{Bid, Failure, L2, L2Down, Loaded, Origin, SharedEntry, Urgency, Want};

use crate::invalidation::{Log, TagIndex};
use crate::route::Route;

pub struct Cache {
    pub l1: L1,
    pub log: Arc<Log>,
    pub guards: Guards,
    pub feeds: Feeds,
    l2: Option<Arc<dyn L2>>,
    origin: Arc<dyn Origin>,
    loads: PendingLoads,
    queries: queries::SharedQueries,
    uses: reloader::Uses,
    verifications: Arc<Semaphore>,
    dropping_mismatch: Mutex<()>,
}

impl Cache {
    pub fn new(l1: L1, l2: Option<Arc<dyn L2>>, origin: Arc<dyn Origin>, log: Arc<Log>) -> Self {
        let guards = Guards::new(origin.clone(), log.clone());
        Self {
            l1,
            log,
            guards,
            feeds: Feeds::default(),
            l2,
            origin,
            loads: PendingLoads::default(),
            queries: Default::default(),
            uses: reloader::Uses::new(),
            verifications: Arc::new(Semaphore::new(verify::AT_ONCE)),
            dropping_mismatch: Mutex::default(),
        }
    }

    fn index(&self) -> &TagIndex {
        self.log.index()
    }

    fn judge(&self, route: &Route, entry: &Entry) -> Verdict {
        entry.judge(self.index(), route.present_policy(), Instant::now())
    }
}
