//! Compares a sample of hits with the database.

use std::sync::Arc;
use std::time::Duration;

use super::{Cache, Entry, Urgency, Want};
use crate::invalidation::{Invalidation, Standing};
use crate::route::{Key, Route};

/// Further samples are skipped while this many are being compared.
pub const AT_ONCE: usize = 8;

/// Time for an application that has just committed to send its own purge.
const PURGE_GRACE: Duration = Duration::from_millis(250);

impl Cache {
    pub(super) fn verify_later(self: &Arc<Self>, route: &Arc<Route>, key: Key, entry: &Arc<Entry>) {
        let Ok(permit) = self.verifications.clone().try_acquire_owned() else { return };
        let (cache, route, entry) = (self.clone(), route.clone(), entry.clone());
        tokio::spawn(async move {
            cache.verify(&route, &key, &entry).await;
            drop(permit);
        });
    }

    async fn verify(&self, route: &Route, key: &Key, entry: &Entry) {
        let Ok(actual) = self.origin.query(route, key, Want::Answer, &Urgency::new(false), &mut || ()).await else {
            return;
        };
        let differs = actual.body.as_ref() != entry.content.as_ref().map(|content| &content.plain);
        if differs && route.watch.is_none() {
            tokio::time::sleep(PURGE_GRACE).await;
        }
        // A poll that begins now brings every change that the query saw. If none of them
        // names this entry, it is wrong and nothing is on its way to fix it.
        if differs
            && self.log.confirm().await
            && let Some(purge) = self.drop_if_current(route, key, entry)
        {
            route.metrics.verify_mismatches.inc();
            tracing::warn!(route = route.name, "a cached answer differs from the database; dropping it");
            if let Err(error) = self.log.invalidate(&purge).await {
                tracing::warn!(route = route.name, %error, "other instances were not told of the mismatch");
            }
        }
        route.metrics.verifications.inc();
    }

    /// Of several threads that find the same entry wrong, only one gets the purge to report.
    fn drop_if_current(&self, route: &Route, key: &Key, entry: &Entry) -> Option<Invalidation> {
        let _alone = self.dropping_mismatch.lock();
        (entry.standing(self.index()) == Standing::Current).then(|| {
            let purge = Invalidation { tags: vec![route.variant_tag(&key.values())], soft: false };
            self.index().apply_here(&purge);
            purge
        })
    }
}
