//! Strict reads that no entry can answer. Those of one key share a query, as others share a poll.
//!
//! A caller joins only a query that has not been sent, since one that has may be older than the request.
//! Each key has one query running at most, and one waiting for it.

use std::collections::hash_map::Entry as Slot;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::{Cache, Failure, Urgency, Want};
use crate::route::{Key, Route};

/// Queries outlive their callers, so the limit on connections does not bound them.
const MAX_KEYS: usize = 65_536;

/// The callers of one query.
struct Group {
    route: Arc<Route>,
    result: SetOnce<Result<Result<Bytes, StatusCode>, Failure>>,
}

/// A key is listed while a task serves it, with the callers whose query has not been sent.
#[derive(Default)]
pub struct SharedQueries(Mutex<HashMap<Key, Option<Arc<Group>>>>);

/// Serves one key until nobody waits.
struct Server {
    cache: Arc<Cache>,
    key: Key,
    /// Those whose query is on its way. `None` once the key is off the list.
    serving: Option<Arc<Group>>,
}

impl Cache {
    /// Also says whether another caller had asked first.
    pub(super) async fn share_query(
        self: &Arc<Self>,
        route: &Arc<Route>,
        key: Key,
    ) -> Result<(Result<Bytes, StatusCode>, bool), Failure> {
        let new_group = || Arc::new(Group { route: route.clone(), result: SetOnce::new() });
        let (group, has_joined) = {
            let mut keys = self.queries.0.lock();
            let is_full = keys.len() >= MAX_KEYS;
            match keys.entry(key.clone()) {
                Slot::Occupied(mut listed) => {
                    let has_joined = listed.get().is_some();
                    (listed.get_mut().get_or_insert_with(new_group).clone(), has_joined)
                }
                Slot::Vacant(_) if is_full => return Err(Failure::Overloaded),
                Slot::Vacant(vacant) => {
                    let group = new_group();
                    vacant.insert(Some(group.clone()));
                    drop(keys);
                    tokio::spawn(Server { cache: self.clone(), key, serving: Some(group.clone()) }.run());
                    (group, false)
                }
            }
        };
        if has_joined {
            route.metrics.collapsed.inc();
        }
        Ok((group.result.wait().await.clone()?, has_joined))
    }
}

impl Server {
    async fn run(mut self) {
        while let Some(group) = self.serving.clone() {
            let mut close_group = || {
                if let Some(open) = self.cache.queries.0.lock().get_mut(&self.key) {
                    open.take_if(|open| Arc::ptr_eq(open, &group));
                }
            };
            let result = self
                .cache
                .origin
                .query(&group.route, &self.key, Want::Answer, &Urgency::new(true), &mut close_group)
                .await;
            // It may have failed unsent.
            close_group();
            let _ = group.result.set(result.map(|loaded| loaded.body));
            let mut keys = self.cache.queries.0.lock();
            self.serving = keys.get(&self.key).cloned().flatten();
            if self.serving.is_none() {
                keys.remove(&self.key);
            }
        }
    }
}

/// A task that panics or is cancelled must not leave its callers waiting.
impl Drop for Server {
    fn drop(&mut self) {
        let Some(serving) = self.serving.take() else { return };
        let waiting = self.cache.queries.0.lock().remove(&self.key).flatten();
        for group in waiting.into_iter().chain([serving]) {
            let _ = group.result.set(Err(Failure::Unavailable));
        }
    }
}
