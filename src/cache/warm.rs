//! Loads an entry ahead of its callers, as background work.

use std::sync::Arc;

use super::guard::Polled;
use super::pending::{Joining, Need, Outcome};
use super::{Cache, Failure};
use crate::route::{Key, Route};

impl Cache {
    /// After `Postponed` or `Overloaded`, a later try may work.
    pub async fn warm(self: &Arc<Self>, route: &Arc<Route>, key: Key) -> Result<(), Failure> {
        let tags = route.tags(&key, None);
        if self.guards.screen(route, &key, &tags, Polled::NotYet).await.denies() {
            return Ok(());
        }
        let pending = match self.join_or_start(route, key.clone(), tags, Need::Reload) {
            Joining::Started(pending) | Joining::Joined(pending) => pending,
            Joining::Full => return Err(Failure::Postponed),
        };
        match pending.outcome().await {
            Outcome::Loaded(entry, _) => {
                self.uses.report(route, key.bytes(), &entry);
                Ok(())
            }
            // Another instance is loading it, and the next try finds its result in L2.
            Outcome::Skipped => Err(Failure::Postponed),
            Outcome::Failed(failed) => Err(failed.cause),
        }
    }
}
