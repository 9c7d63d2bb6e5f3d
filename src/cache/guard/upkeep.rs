//! Keeps one route's filter complete: builds it, feeds it from the log, and rebuilds it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::filter::Filter;
use crate::cache::Origin;
use crate::invalidation::{Invalidation, Log, Tag};
use crate::route::{Bloom, Route};

const SHORTEST_REST: Duration = Duration::from_millis(500);
const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Filters {
    live: Option<Arc<Filter>>,
    building: Option<Arc<Filter>>,
    builds: u64,
}

pub struct Guard {
    route: String,
    pub bloom: Bloom,
    /// Tags after which a filter may lack a value.
    spoilers: Vec<Tag>,
    rebuild_tag: Tag,
    filters: Mutex<Filters>,
    rebuild: Notify,
}

impl Guard {
    pub fn new(route: &Route, bloom: &Bloom) -> Self {
        let spoilers = match route.watch {
            Some(_) => vec![Tag::ANY_TABLE, Tag::bulk(&bloom.table.to_string()), bloom.key.column_tag],
            None => vec![Tag::ALL, Tag::route(&route.name)],
        };
        Self {
            route: route.name.clone(),
            bloom: bloom.clone(),
            spoilers,
            rebuild_tag: Tag::rebuild(&route.name),
            filters: Mutex::default(),
            rebuild: Notify::new(),
        }
    }

    pub fn live(&self) -> Option<Arc<Filter>> {
        self.filters.lock().live.clone()
    }

    pub fn builds(&self) -> u64 {
        self.filters.lock().builds
    }

    pub fn hear(&self, invalidation: &Invalidation, restarted: bool) {
        let mut filters = self.filters.lock();
        if restarted || invalidation.tags.iter().any(|tag| self.spoilers.contains(tag)) {
            (filters.live, filters.building) = (None, None);
            return self.rebuild.notify_one();
        }
        for row in invalidation.tags.iter().filter(|tag| tag.family() == self.bloom.key.column_tag.family()) {
            filters.live.iter().chain(&filters.building).for_each(|filter| filter.insert(*row));
        }
        let overfull = filters.building.is_none() && filters.live.as_ref().is_some_and(|filter| filter.fill() > 1.0);
        if overfull || invalidation.tags.contains(&self.rebuild_tag) {
            self.rebuild.notify_one();
        }
    }

    /// `turn` is shared by all guards, so that an instance scans one table at a time.
    pub async fn maintain(&self, origin: &dyn Origin, log: &Log, turn: &tokio::sync::Mutex<()>) {
        loop {
            let scanning = turn.lock().await;
            let began = Instant::now();
            let built = self.build(origin, log).await;
            drop(scanning);
            // However often bulk writes come, scans take at most a fifth of the time.
            let rest = SHORTEST_REST.max(began.elapsed() * 4);
            if let Err(error) = built {
                self.filters.lock().building = None;
                tracing::warn!(route = self.route, error, "the Bloom filter could not be built");
                sleep(rest.clamp(RETRY_AFTER, RETRY_AFTER * 12)).await;
                continue;
            }
            sleep(rest).await;
            let _ = timeout(self.bloom.rebuild_every.saturating_sub(rest), self.rebuild.notified()).await;
        }
    }

    /// The new filter listens before the scan takes its snapshot. A row that the scan misses
    /// was committed later, so its record is cut later still, and is heard.
    async fn build(&self, origin: &dyn Origin, log: &Log) -> Result<(), String> {
        let keys = origin.count_keys(&self.bloom).await?;
        let filter = Arc::new(Filter::new(keys, self.bloom.false_positives, log.index().applied())?);
        self.filters.lock().building = Some(filter.clone());
        let column = self.bloom.key.column_tag;
        origin.scan_keys(&self.bloom, &mut |value| filter.insert(column.row(value))).await?;
        let mut filters = self.filters.lock();
        if let Some(unspoiled) = filters.building.take() {
            tracing::info!(route = self.route, keys, bytes = unspoiled.bytes(), "Bloom filter built");
            if unspoiled.fill() > 1.0 {
                self.rebuild.notify_one();
            }
            filters.live = Some(unspoiled);
            filters.builds += 1;
        }
        Ok(())
    }
}
