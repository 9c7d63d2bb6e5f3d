//! One instance's stream as a store of the log.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use parking_lot::Mutex;
use sqlx::Row;
use sqlx::postgres::PgRow;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::backlog::{Backlog, Snapshot};
use super::decoder::{Decoder, MESSAGE_PREFIX};
use super::inbox::Inbox;
use super::rows::Watched;
use super::stream::Stream;
use super::{Broken, IDENTITY, OPEN_TRANSACTIONS, StreamStatus};
use crate::diagnosis::Diagnosis;
use crate::invalidation::{Invalidation, LogError, LogStore, Page, Position, Tag};
use crate::postgres::{Connector, Error, JobConnection};
use crate::route::RouteTable;
use crate::watch::capture::ChangeLog;
use crate::watch::capture::appender::{Appender, BEGIN, DEADLINE, tag_list};
use crate::watch::capture::shapes::{MOMENT, Shapes};

/// How long a poll waits for someone else to flush the WAL.
const GRACE: Duration = Duration::from_millis(1);
/// On average, a commit starts a poll no sooner than this after the last. After a lull it does at once.
const NEWS_SPACING: Duration = Duration::from_millis(2);
const NEWS_SPACING_PER_RECORD: Duration = Duration::from_micros(500);
const NEWS_WINDOW: Duration = Duration::from_millis(25);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(2);

struct Follower {
    connection: JobConnection,
    shapes: Shapes,
}

pub struct WalLog {
    pub connector: Arc<Connector>,
    routes: Arc<ArcSwap<RouteTable>>,
    pub max_retained: u64,
    /// Locked while an inbox is opened, so that none misses a change of it.
    watched: Mutex<Arc<Watched>>,
    /// The running stream's, or why there is none.
    inbox: watch::Sender<Result<Arc<Inbox>, String>>,
    status: Mutex<StreamStatus>,
    follower: tokio::sync::Mutex<Follower>,
    appender: Appender,
    news_not_before: Mutex<Instant>,
    pub waits_for_transactions: Notify,
}

/// What the server said at the start of a poll.
struct ServerState {
    snapshot: Snapshot,
    /// Read after the snapshot, so every commit that it sees ends at or before this.
    inserted: u64,
    identity: String,
}

impl ServerState {
    fn sql() -> String {
        format!(
            "{MOMENT}, pg_current_snapshot()::text as snapshot, (pg_current_wal_insert_lsn() - '0/0')::int8 as inserted, \
             {IDENTITY} as identity"
        )
    }

    fn of(row: &PgRow) -> Result<Self, Error> {
        Ok(Self {
            snapshot: Snapshot::parse(row.try_get("snapshot")?).ok_or(sqlx::Error::Decode("not a snapshot".into()))?,
            inserted: row.try_get::<i64, _>("inserted")?.cast_unsigned(),
            identity: row.try_get("identity")?,
        })
    }
}

impl WalLog {
    pub fn new(connector: Arc<Connector>, routes: Arc<ArcSwap<RouteTable>>, max_retained: u64) -> Self {
        let shapes = Shapes::of(routes.load_full(), ServerState::sql(), None);
        Self {
            connector,
            routes,
            max_retained,
            watched: Mutex::default(),
            inbox: watch::Sender::new(Err("it has not started".into())),
            status: Mutex::new(StreamStatus { max_retained_bytes: max_retained, ..StreamStatus::default() }),
            follower: Follower { connection: JobConnection::new(DEADLINE), shapes }.into(),
            appender: Appender::new(),
            waits_for_transactions: Notify::new(),
            news_not_before: Mutex::new(Instant::now()),
        }
    }

    /// Keeps a stream running. Each new one begins with a gap.
    async fn keep_streaming(self: Arc<Self>) {
        let mut pause = FIRST_RETRY;
        loop {
            let began = Instant::now();
            let cause = Stream::run(&self).await.to_string();
            if self.inbox.send_replace(Err(cause.clone())).err().as_ref() != Some(&cause) {
                tracing::warn!(
                    cause,
                    help = "if this lasts, `levee check` names the remedy",
                    "the WAL is not being streamed"
                );
            }
            self.note_survey(0, 0);
            pause = if began.elapsed() > LONGEST_RETRY { FIRST_RETRY } else { (pause * 2).min(LONGEST_RETRY) };
            sleep(pause).await;
        }
    }

    pub fn open_inbox(&self, identity: String, start: u64) -> Arc<Inbox> {
        let (watched, epoch) = (self.watched.lock(), xxhash_rust::xxh3::xxh3_64(identity.as_bytes()));
        let inbox = Arc::new(Inbox::new(identity, Decoder::new(watched.clone()), Backlog::new(epoch, start)));
        self.inbox.send_modify(|current| *current = Ok(inbox.clone()));
        self.status.lock().starts += 1;
        inbox
    }

    pub fn note_survey(&self, flushed: u64, retained: u64) {
        let lag = self.inbox.borrow().as_ref().map_or(0, |inbox| flushed.saturating_sub(inbox.streamed()));
        let mut status = self.status.lock();
        (status.lag_bytes, status.retained_bytes) = (lag, retained);
    }

    fn running_inbox(&self) -> Result<Arc<Inbox>, LogError> {
        self.inbox.borrow().clone().map_err(|cause| LogError(format!("the WAL is not being streamed: {cause}")))
    }

    /// Under many writes, a poll that takes many at once costs the server least.
    fn put_off_news(&self, records: usize) {
        let (mut not_before, now) = (self.news_not_before.lock(), Instant::now());
        let pause = NEWS_SPACING + NEWS_SPACING_PER_RECORD * records.min(1000) as u32;
        *not_before = (*not_before + pause).clamp(now - NEWS_WINDOW, now + NEWS_WINDOW);
    }

    /// Only flushed WAL is streamed. An asynchronous commit is visible before that, and an idle server
    /// may never flush as far as `inserted`. A commit of our own makes it.
    async fn flush(&self, inserted: u64, connection: &mut JobConnection) -> Result<(), Error> {
        let sql = format!(
            "{BEGIN}; set local synchronous_commit = local; select pg_logical_emit_message(true, '{MESSAGE_PREFIX}', '') \
             where pg_current_wal_flush_lsn() - '0/0' < {inserted}; commit"
        );
        connection.run(&self.connector, &sql).await.map(drop)
    }
}

#[async_trait]
impl LogStore for WalLog {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError> {
        let sql = format!(
            "{BEGIN}; set local synchronous_commit = local; select levee.broadcast({}, {}); commit",
            tag_list(&invalidation.tags),
            invalidation.soft
        );
        self.appender.take_turn().await?.run(&self.connector, &sql).await?;
        Ok(())
    }

    /// A stream is read once, from its start, so it needs no cursor.
    async fn read_after(&self, _: Option<Position>, is_awaited: bool) -> Result<Page, LogError> {
        let Follower { connection, shapes } = &mut *self.follower.lock().await;
        // Taken first, so that the snapshot is no older than the stream.
        let inbox = self.running_inbox()?;
        shapes.follow(&self.routes);
        let look = shapes.look(connection, &self.connector, is_awaited).await?;
        let ServerState { snapshot, inserted, identity } = ServerState::of(&look.row)?;
        if identity != inbox.identity {
            // Either connection may be the one that leads to the wrong server.
            inbox.dismissed.notify_one();
            *connection = JobConnection::new(DEADLINE);
            return Err(LogError(Broken::Outdated.to_string()));
        }
        inbox.contents.lock().1.aim_for(&snapshot, inserted);
        if !inbox.meets_goal_within(GRACE).await {
            self.flush(inserted, connection).await?;
            inbox.meets_goal_within(DEADLINE).await;
        }
        let (_, backlog) = &mut *inbox.contents.lock();
        let (has_gap, is_behind) = (!backlog.has_begun(), !backlog.has_met_goal());
        let records = backlog.release(snapshot);
        self.put_off_news(records.len());
        Ok(Page { records, has_gap, has_more: false, is_behind, local: shapes.conclude(look) })
    }

    async fn news(&self) {
        match self.running_inbox() {
            Ok(inbox) => inbox.wait_until(Backlog::has_tags).await,
            Err(_) => return std::future::pending().await,
        }
        let not_before = *self.news_not_before.lock();
        if not_before > Instant::now() {
            sleep_until(not_before).await;
        }
    }
}

#[async_trait]
impl ChangeLog for WalLog {
    async fn start(self: Arc<Self>) {
        tokio::spawn(self.clone().keep_streaming());
        let mut inbox = self.inbox.subscribe();
        tokio::select! {
            // The sender is ours, so this cannot fail.
            _ = inbox.wait_for(Result::is_ok) => {}
            () = self.waits_for_transactions.notified() => {}
        }
    }

    fn delay(&self) -> Option<Diagnosis> {
        let cause = "hears of no change until the transactions that were open at this instance's start have ended";
        (self.status.lock().starts == 0)
            .then(|| Diagnosis::new(cause, format!("wait for them, or end them; {OPEN_TRANSACTIONS}")))
    }

    /// The changes that this instance has applied lack what the new routes depend on.
    fn adopt(&self, routes: &RouteTable) -> Vec<Tag> {
        let mut watched = self.watched.lock();
        let earlier = std::mem::replace(&mut *watched, Arc::new(Watched::by(routes)));
        let missed = watched.missed_by(&earlier);
        if let Ok(inbox) = &*self.inbox.borrow() {
            let (decoder, backlog) = &mut *inbox.contents.lock();
            decoder.watch(watched.clone(), &missed);
            backlog.outdate(&missed);
        }
        missed
    }

    fn stream_status(&self) -> Option<StreamStatus> {
        let streaming = self.inbox.borrow().is_ok();
        Some(StreamStatus { streaming, ..self.status.lock().clone() })
    }
}
