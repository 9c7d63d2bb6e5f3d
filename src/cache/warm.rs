//! Loads an entry ahead of its callers, as background work.

use std::sync::Arc;

use super::flights::{Boarding, Need, Outcome};
use super::guard::Polled;
use super::{Cache, Failure};
use crate::route::{Key, Route};

impl Cache {
    /// After `Postponed` or `Overloaded`, a later try may work.
    pub async fn warm(self: &Arc<Self>, route: &Arc<Route>, key: Key) -> Result<(), Failure> {
        let tags = route.tags(&key, None);
        if self.guards.screen(route, &key, &tags, Polled::NotYet).await.denies() {
            return Ok(());
        }
        let flight = match self.board(route, key.clone(), tags, Need::Reload) {
            Boarding::Started(flight) | Boarding::Joined(flight) => flight,
            Boarding::Full => return Err(Failure::Postponed),
        };
        match flight.outcome().await {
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
