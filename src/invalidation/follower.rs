//! Follows the log into the tag index, and lets callers wait until it has caught up.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::thread::ThreadId;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{FineTimer, Invalidation, LogError, LogStore, Position, Replayed, TagIndex, WalPoint};

/// However many callers wait, polls keep this far apart on average: 4,000 a second.
const POLL_SPACING: Duration = Duration::from_micros(250);
/// After a lull, this much time's worth of polls may run back to back.
const SPACING_WINDOW: Duration = Duration::from_millis(10);
/// News from the store brings the next poll forward by at most this.
const EARLY_BY: Duration = Duration::from_millis(25);
const RETRY_EVERY: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(3);
const KEPT_WAL_POINTS: usize = 4096;

/// Hears of each record before the poll that brought it is reported done.
pub trait Listener: Send + Sync {
    /// `restarted` says that records may have been missed before this one.
    fn heard(&self, invalidation: &Invalidation, restarted: bool);
}

#[derive(Clone, Copy)]
struct Progress {
    /// The number of the last poll that succeeded.
    poll: u64,
    failed: bool,
    cursor: Option<Position>,
    /// When the last successful poll began.
    current_as_of: Instant,
}

/// Callers who wait for one poll, and learn here whether it succeeded.
type Group = Arc<SetOnce<bool>>;

pub struct Log {
    store: Arc<dyn LogStore>,
    index: TagIndex,
    polls_begun: AtomicU64,
    /// The highest poll that a caller waits for.
    poll_wanted: AtomicU64,
    /// How many callers have asked for a poll since the last began.
    waiting: AtomicU32,
    has_caught_up: AtomicBool,
    wake: Notify,
    /// For each thread, its latest group and the poll that this waits for. Callers join until that begins.
    gathering: Mutex<HashMap<ThreadId, (u64, Group)>>,
    progress: watch::Sender<Progress>,
    wal_points: Mutex<VecDeque<(Position, WalPoint)>>,
}

impl Log {
    pub fn new(store: Arc<dyn LogStore>, index: TagIndex) -> Self {
        let progress = Progress { poll: 0, failed: false, cursor: None, current_as_of: Instant::now() };
        Self {
            store,
            index,
            polls_begun: AtomicU64::new(0),
            poll_wanted: AtomicU64::new(0),
            waiting: AtomicU32::new(0),
            has_caught_up: false.into(),
            wake: Notify::new(),
            gathering: Mutex::default(),
            progress: watch::Sender::new(progress),
            wal_points: Mutex::default(),
        }
    }

    pub fn index(&self) -> &TagIndex {
        &self.index
    }

    pub fn position(&self) -> Option<Position> {
        self.progress.borrow().cursor
    }

    pub fn is_reachable(&self) -> bool {
        !self.progress.borrow().failed
    }

    pub fn has_caught_up(&self) -> bool {
        self.has_caught_up.load(Ordering::Relaxed)
    }

    /// See [`LogStore::turnover`].
    pub fn turnover(&self) -> f64 {
        self.store.turnover()
    }

    /// The newest position whose writes a standby has, as far as recent polls tell.
    pub fn position_on(&self, standby: Replayed) -> Option<Position> {
        self.wal_points.lock().iter().rfind(|(_, point)| standby.has_reached(*point)).map(|(position, _)| *position)
    }

    /// The age of the newest invalidation that this instance could have missed.
    pub fn lag(&self) -> Duration {
        self.progress.borrow().current_as_of.elapsed()
    }

    /// When this returns `Ok`, the invalidation is in the log and applied here.
    pub async fn invalidate(self: &Arc<Self>, invalidation: &Invalidation) -> Result<(), LogError> {
        self.store.append(invalidation).await?;
        let applied_here = self.index.apply_here(invalidation);
        // Reading it back applies it once more. Let that pass, or it would hit the next load.
        if self.confirm().await {
            self.index.set_read_back(applied_here);
        }
        Ok(())
    }

    /// Waits for a poll that begins after this call, and says whether it succeeded.
    ///
    /// A thread's callers gather into a group, and one task asks for all of them. That makes
    /// fewer polls, and spares a system call for each caller to be woken from another thread.
    pub async fn confirm(self: &Arc<Self>) -> bool {
        if !self.is_reachable() {
            return false;
        }
        self.waiting.fetch_add(1, Ordering::Relaxed);
        let wanted = self.polls_begun.load(Ordering::SeqCst) + 1;
        let group = match self.gathering.lock().entry(std::thread::current().id()).or_default() {
            (poll, group) if *poll == wanted && group.get().is_none() => group.clone(),
            latest => {
                *latest = (wanted, Group::default());
                let (log, told) = (self.clone(), latest.1.clone());
                tokio::spawn(async move {
                    // The thread's other requests that are ready join first.
                    tokio::task::yield_now().await;
                    let _ = told.set(log.wait_for_poll(wanted).await);
                });
                latest.1.clone()
            }
        };
        *group.wait().await
    }

    async fn wait_for_poll(&self, wanted: u64) -> bool {
        if self.poll_wanted.fetch_max(wanted, Ordering::SeqCst) < wanted {
            self.wake.notify_one();
        }
        let mut progress = self.progress.subscribe();
        let done = timeout(LONGEST_WAIT, progress.wait_for(|progress| progress.poll >= wanted || progress.failed));
        matches!(done.await, Ok(Ok(progress)) if !progress.failed)
    }

    pub async fn follow(&self, poll_every: Duration, listener: &dyn Listener, mut timer: FineTimer) {
        let mut not_before = Instant::now();
        loop {
            let began = Instant::now();
            if !self.poll(listener).await {
                sleep(RETRY_EVERY).await;
                continue;
            }
            not_before = (not_before + POLL_SPACING).max(began - SPACING_WINDOW);
            let pause = not_before.saturating_duration_since(Instant::now());
            if !pause.is_zero() {
                timer.sleep(pause).await;
            }
            while !self.is_poll_wanted() && began.elapsed() < poll_every {
                let news = async {
                    self.store.news().await;
                    if poll_every > EARLY_BY {
                        sleep_until(began + poll_every - EARLY_BY).await;
                    }
                };
                tokio::select! {
                    () = self.wake.notified() => {}
                    () = news => break,
                    () = self.store.due() => break,
                    () = sleep_until(began + poll_every) => {}
                }
            }
        }
    }

    fn is_poll_wanted(&self) -> bool {
        self.poll_wanted.load(Ordering::SeqCst) > self.progress.borrow().poll
    }

    /// Reads and applies all that the log holds. Only one task may call this.
    pub async fn poll(&self, listener: &dyn Listener) -> bool {
        let mut progress = *self.progress.borrow();
        let began = Instant::now();
        // A caller takes its number from `polls_begun` and announces it a moment later. A poll
        // that began in between did not know that it was awaited, so it must not count for anyone:
        // only polls that somebody asked for take a new number.
        let is_awaited = self.is_poll_wanted();
        let number = self.polls_begun.fetch_add(is_awaited.into(), Ordering::SeqCst) + 1;
        let waiting = if is_awaited { self.waiting.swap(0, Ordering::Relaxed).max(1) } else { 0 };
        let outcome = self.catch_up(&mut progress.cursor, waiting, listener).await;
        match (&outcome, progress.failed) {
            (Err(error), false) => tracing::warn!(%error, "the log is unreachable; no invalidation arrives"),
            (Ok(_), true) => tracing::info!("the log is reachable again"),
            _ => {}
        }
        progress.failed = outcome.is_err();
        if let Ok(age) = outcome {
            progress.current_as_of = began.checked_sub(age).unwrap_or(began);
            progress.poll = if is_awaited { number } else { progress.poll };
        }
        self.progress.send_replace(progress);
        outcome.is_ok()
    }

    /// Returns the last page's age.
    async fn catch_up(
        &self,
        cursor: &mut Option<Position>,
        waiting: u32,
        listener: &dyn Listener,
    ) -> Result<Duration, LogError> {
        // The history that the first poll brings may span many epochs, and nothing is cached yet.
        let (began, has_caught_up_before) = (self.index.applied(), self.has_caught_up());
        // What was applied here so far counts as read back after this poll, so it must bring all there is.
        let waiting = waiting.max(self.index.has_unread().into());
        loop {
            let page = self.store.read_after(*cursor, waiting).await?;
            if page.has_gap && page.records.is_empty() {
                return Err(LogError("the log was emptied while it was read".into()));
            }
            for (index, record) in page.records.iter().enumerate() {
                let follows = index > 0 || !page.has_gap;
                let restarted = self.index.apply(record, follows);
                if restarted && has_caught_up_before {
                    tracing::warn!(
                        epoch = record.position.epoch,
                        "the log has a gap or a new epoch; all that is cached has expired"
                    );
                }
                listener.heard(&record.invalidation, restarted);
                *cursor = Some(record.position);
            }
            if !page.local.is_empty() {
                self.index.apply_here(&Invalidation { tags: page.local, soft: false });
            }
            self.keep_wal_points(page.wal_points);
            if let Some(failure) = page.failure {
                return Err(failure);
            }
            if !page.has_more {
                self.index.set_caught_up(began);
                self.has_caught_up.store(true, Ordering::Relaxed);
                return Ok(page.age);
            }
        }
    }

    fn keep_wal_points(&self, points: Vec<(Position, WalPoint)>) {
        let mut kept = self.wal_points.lock();
        kept.extend(points);
        let surplus = kept.len().saturating_sub(KEPT_WAL_POINTS);
        kept.drain(..surplus);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::invalidation::{MemoryLog, Page, Standing, Tag, Tags};

    /// Stores a record at once, and acknowledges it when told to.
    struct SlowToAcknowledge(MemoryLog, Notify);

    #[async_trait::async_trait]
    impl LogStore for SlowToAcknowledge {
        async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError> {
            self.0.append(invalidation).await?;
            self.1.notified().await;
            Ok(())
        }

        async fn read_after(&self, cursor: Option<Position>, waiting: u32) -> Result<Page, LogError> {
            self.0.read_after(cursor, waiting).await
        }
    }

    impl Listener for () {
        fn heard(&self, _: &Invalidation, _: bool) {}
    }

    #[tokio::test(start_paused = true)]
    async fn a_purge_that_a_poll_brings_first_does_not_outdate_entries_loaded_after_it() {
        let store = Arc::new(SlowToAcknowledge(MemoryLog::new(7), Notify::new()));
        let log = Arc::new(Log::new(store.clone(), TagIndex::new(256)));
        let follower = log.clone();
        tokio::spawn(async move { follower.follow(Duration::from_millis(1), &(), FineTimer::default()).await });
        let (purge, position) = (Invalidation { tags: vec![Tag::ALL], soft: true }, Position { epoch: 7, number: 1 });
        let acknowledge_after_a_poll = async {
            while log.position() != Some(position) {
                sleep(Duration::from_millis(1)).await;
            }
            store.1.notify_one();
        };
        tokio::join!(log.invalidate(&purge), acknowledge_after_a_poll).0.unwrap();
        let stamp = log.index().stamp_of(position).unwrap();
        assert_eq!(log.index().standing(&Tags::named(purge.tags), stamp), Standing::Current);
    }
}
