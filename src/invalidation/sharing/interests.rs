//! Interests travel by their digests, and the relay keeps their texts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Interest, Relay};
use crate::invalidation::LogError;

/// A relay that has lost a text gets it back within this.
const KEEP_EVERY: Duration = Duration::from_secs(2);
/// A member's interest is served for this long after it was last listed, since the relay may lose the list.
const SERVED_FOR: Duration = Duration::from_secs(10);
/// Past this many, the texts that are known are fetched again. A reader serves half as many.
const MOST_KNOWN: usize = 64;

pub struct Interests {
    server: u64,
    relay: Arc<dyn Relay>,
    /// With when each was asked for. `None` if the relay lacked it.
    known: Mutex<BTreeMap<u64, (Option<Interest>, Instant)>>,
    kept_at: Mutex<BTreeMap<u64, Instant>>,
    listed_at: Mutex<BTreeMap<u64, Instant>>,
}

impl Interests {
    pub fn new(server: u64, relay: Arc<dyn Relay>) -> Self {
        Self { server, relay, known: Mutex::default(), kept_at: Mutex::default(), listed_at: Mutex::default() }
    }

    pub async fn keep(&self, interest: &Interest) -> Result<(), LogError> {
        self.kept_at.lock().retain(|_, at| at.elapsed() < KEEP_EVERY);
        if interest.digest != 0 && !self.kept_at.lock().contains_key(&interest.digest) {
            self.remember(interest.digest, Some(interest.clone()));
            self.relay.keep_interest(self.server, interest).await?;
            self.kept_at.lock().insert(interest.digest, Instant::now());
        }
        Ok(())
    }

    pub async fn find(&self, digest: u64) -> Result<Option<Interest>, LogError> {
        let known = self.known.lock().get(&digest).cloned();
        match known {
            _ if digest == 0 => Ok(None),
            Some((found, asked_at)) if found.is_some() || asked_at.elapsed() < KEEP_EVERY / 4 => Ok(found),
            _ => {
                let text = self.relay.interest(self.server, digest).await?;
                let found = text.map(Interest::of).filter(|interest| interest.digest == digest);
                self.remember(digest, found.clone());
                Ok(found)
            }
        }
    }

    /// Those of these members, and of any that were listed a moment ago.
    pub async fn of_members(&self, digests: impl Iterator<Item = u64>) -> Result<Vec<Interest>, LogError> {
        let wanted = {
            let mut listed_at = self.listed_at.lock();
            listed_at.extend(digests.map(|digest| (digest, Instant::now())));
            listed_at.retain(|_, at| at.elapsed() < SERVED_FOR);
            Vec::from_iter(listed_at.keys().copied().take(MOST_KNOWN / 2))
        };
        let mut interests = Vec::new();
        for digest in wanted {
            interests.extend(self.find(digest).await?);
        }
        Ok(interests)
    }

    fn remember(&self, digest: u64, interest: Option<Interest>) {
        let mut known = self.known.lock();
        if known.len() >= MOST_KNOWN {
            known.clear();
        }
        known.insert(digest, (interest, Instant::now()));
    }
}
