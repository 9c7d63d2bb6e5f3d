//! A database, an L2 and a log that do what the schedule says, when it says.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::cache::*;
use crate::invalidation::*;
use crate::route::plan::{Dependency, Part, Values};
use crate::route::*;

pub const KEYS: usize = 2;
pub const OWNERS: usize = 2;

/// Calls that have seen their state and wait to be let go: `true` to succeed, `false` to fail.
#[derive(Default)]
pub struct Held(Mutex<Vec<oneshot::Sender<bool>>>);

impl Held {
    async fn wait(&self) -> bool {
        let (release, released) = oneshot::channel();
        self.0.lock().push(release);
        released.await.unwrap_or(false)
    }

    pub fn release(&self, which: usize, succeeds: bool) {
        let mut held = self.0.lock();
        if let Some(index) = which.checked_rem(held.len()) {
            let _ = held.remove(index).send(succeeds);
        }
    }
}

/// An item joined to its owner, whom a witness names.
pub fn joined_route(policy: Policy) -> Route {
    let dependency = |relation: usize, values: Values| Dependency {
        covers: vec![vec![Part::equal("id", values)]],
        ..Dependency::whole(relation, "")
    };
    let tracked = [("item", Values::Param(0)), ("owner", Values::Witness(0))].into_iter().enumerate().map(
        |(relation, (name, values))| {
            Tracked::new(RelationName { schema: "s".into(), name: name.into() }, dependency(relation, values))
        },
    );
    let mut route = crate::testing::route(policy);
    route.watch = Some(Watch { tracked: tracked.collect(), ..Watch::default() });
    route.query.for_entry = Some(EntrySql { checked: "".into(), witnessed: Some("".into()) });
    route
}

/// What a trigger would record.
pub fn change_to(table: &str, id: usize) -> Vec<Tag> {
    vec![Tag::table(table), Tag::column(table, "id").row(&id.to_string())]
}

/// Each answer is a version number, which rises with its item and with that item's owner.
#[derive(Default)]
pub struct Database {
    pub versions: Mutex<[u64; KEYS]>,
    pub owners: Mutex<[usize; KEYS]>,
    pub queries: Held,
}

#[async_trait]
impl Origin for Database {
    fn is_available(&self) -> bool {
        true
    }

    async fn query(
        &self,
        _: &Route,
        key: &Key,
        _: Want,
        _: &Urgency,
        sending: &mut (dyn FnMut() + Send),
    ) -> Result<Loaded, Failure> {
        sending();
        let item: usize = key.values()[0].as_ref().unwrap()[0].parse().unwrap();
        let (version, mut owner) = (self.versions.lock()[item], KeyBuffer::default());
        owner.push_value(&self.owners.lock()[item].to_string());
        owner.end_values();
        let loaded = Loaded {
            body: Ok(version.to_string().into()),
            witnesses: Witnesses(owner.bytes().to_vec().into()),
            may_be_kept: true,
            age: Duration::ZERO,
        };
        self.queries.wait().await.then_some(loaded).ok_or(Failure::Unavailable)
    }

    async fn count_keys(&self, _: &Bloom) -> Result<u64, String> {
        Err("the simulated route has no guard".into())
    }

    async fn scan_keys(&self, _: &Bloom, _: &mut (dyn for<'a> FnMut(&'a str) + Send)) -> Result<(), String> {
        Err("the simulated route has no guard".into())
    }
}

#[derive(Default)]
pub struct SharedTier {
    entries: Mutex<HashMap<Key, SharedEntry>>,
    locks: Mutex<HashMap<Key, Bid>>,
    ever_written: Mutex<Vec<(Key, SharedEntry)>>,
}

impl SharedTier {
    pub fn lose_everything(&self) {
        self.entries.lock().clear();
        self.locks.lock().clear();
    }

    pub fn resurrect(&self, which: usize) {
        let written = self.ever_written.lock();
        self.entries.lock().extend(which.checked_rem(written.len()).map(|index| written[index].clone()));
    }
}

#[async_trait]
impl L2 for SharedTier {
    async fn get(&self, key: &Key) -> Result<Option<SharedEntry>, L2Down> {
        Ok(self.entries.lock().get(key).cloned())
    }

    async fn position(&self, key: &Key) -> Result<Option<Position>, L2Down> {
        Ok(self.entries.lock().get(key).map(|entry| entry.position))
    }

    /// The worst that a copy can be: the oldest entry of the key.
    async fn get_copy(&self, key: &Key, _: u8) -> Result<Option<SharedEntry>, L2Down> {
        Ok(self.ever_written.lock().iter().find(|(written, _)| written == key).map(|(_, entry)| entry.clone()))
    }

    async fn put_copies(&self, _: &Key, _: u8, _: &SharedEntry, _: Duration) {}

    async fn lock(
        &self,
        key: &Key,
        bid: Bid,
        displace: Option<Bid>,
        _: Duration,
    ) -> Result<(Bid, Option<SharedEntry>), L2Down> {
        let mut locks = self.locks.lock();
        let holder = locks.entry(key.clone()).or_insert(bid);
        if Some(*holder) == displace {
            *holder = bid;
        }
        Ok((*holder, self.entries.lock().get(key).cloned()))
    }

    async fn finish(&self, key: &Key, bid: Bid, entry: Option<(SharedEntry, Duration)>) -> Result<(), L2Down> {
        self.locks.lock().retain(|_, holder| *holder != bid);
        if let Some((entry, _)) = entry {
            self.entries.lock().insert(key.clone(), entry.clone());
            self.ever_written.lock().push((key.clone(), entry));
        }
        Ok(())
    }
}

/// One instance's view of a log that can be swapped for an empty one.
pub struct SlowLog {
    pub log: Arc<Mutex<Arc<MemoryLog>>>,
    pub polls: Held,
}

#[async_trait]
impl LogStore for SlowLog {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError> {
        let log = self.log.lock().clone();
        log.append(invalidation).await
    }

    async fn read_after(&self, cursor: Option<Position>, waiting: u32) -> Result<Page, LogError> {
        let log = self.log.lock().clone();
        let page = log.read_after(cursor, waiting).await?;
        self.polls.wait().await.then_some(page).ok_or(LogError("cut off".into()))
    }
}
