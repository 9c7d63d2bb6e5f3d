//! One instance's stream as a store of the log.

mod duty;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use parking_lot::Mutex;
use sqlx::Row;
use sqlx::postgres::PgRow;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::backlog::{Backlog, Snapshot};
use super::decoder::{Decoder, MESSAGE_PREFIX};
use super::inbox::Inbox;
use super::interests::{Interests, Missed};
use super::slot::{self, StartPoint};
use super::{Broken, IDENTITY, OPEN_TRANSACTIONS, StreamStatus, epoch_of};
use crate::config::LogSettings;
use crate::diagnosis::Diagnosis;
use crate::invalidation::sharing::{Duty, Source};
use crate::invalidation::{Invalidation, LogError, LogStore, Page, Position, Record, Tag, WalPoint};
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

struct Poller {
    connection: JobConnection,
    shapes: Shapes,
}

pub struct WalLog {
    pub connector: Arc<Connector>,
    routes: Arc<ArcSwap<RouteTable>>,
    pub max_retained: u64,
    /// Whether other instances may want to go on from this one's slot.
    pub is_shared: bool,
    pub duty: watch::Sender<Duty>,
    pub start_point: Mutex<StartPoint>,
    /// Locked while an inbox is opened, so that none misses a change of it.
    interests: Mutex<Interests>,
    /// The running stream's, or why there is none. There is no cause until an attempt has failed.
    inbox: watch::Sender<Result<Arc<Inbox>, Option<String>>>,
    status: Mutex<StreamStatus>,
    poller: tokio::sync::Mutex<Poller>,
    appender: Appender,
    news_not_before: Mutex<Instant>,
    waits_for_transactions: watch::Sender<bool>,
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
             {IDENTITY} as server"
        )
    }

    fn of(row: &PgRow) -> Result<Self, Error> {
        Ok(Self {
            snapshot: Snapshot::parse(row.try_get("snapshot")?).ok_or(sqlx::Error::Decode("not a snapshot".into()))?,
            inserted: row.try_get::<i64, _>("inserted")?.cast_unsigned(),
            identity: row.try_get("server")?,
        })
    }
}

impl WalLog {
    pub fn new(connector: Arc<Connector>, routes: Arc<ArcSwap<RouteTable>>, settings: &LogSettings) -> Self {
        let (shapes, max_retained) =
            (Shapes::of(routes.load_full(), ServerState::sql(), None), settings.max_retained_wal);
        Self {
            connector,
            routes,
            max_retained,
            is_shared: settings.share,
            duty: watch::Sender::new(if settings.share { Duty::Rest } else { Duty::Read }),
            start_point: Mutex::default(),
            interests: Mutex::default(),
            inbox: watch::Sender::new(Err(None)),
            status: Mutex::new(StreamStatus { max_retained_bytes: max_retained, ..StreamStatus::default() }),
            poller: Poller { connection: JobConnection::new(DEADLINE), shapes }.into(),
            appender: Appender::new(),
            waits_for_transactions: watch::Sender::new(false),
            news_not_before: Mutex::new(Instant::now()),
        }
    }

    pub fn note_wait_for_transactions(&self) {
        self.waits_for_transactions.send_replace(true);
        self.inbox.send_modify(|inbox| *inbox = Err(None));
    }

    pub fn open_inbox(&self, identity: String, start: u64) -> Arc<Inbox> {
        let (interests, epoch) = (self.interests.lock(), epoch_of(&identity));
        let inbox = Arc::new(Inbox::new(identity, Decoder::new(interests.all()), Backlog::new(epoch, start)));
        self.inbox.send_modify(|current| *current = Ok(inbox.clone()));
        self.waits_for_transactions.send_replace(false);
        self.status.lock().starts += 1;
        inbox
    }

    pub fn note_survey(&self, flushed: u64, retained: u64) {
        let lag = self.inbox.borrow().as_ref().map_or(0, |inbox| flushed.saturating_sub(inbox.streamed()));
        let mut status = self.status.lock();
        (status.lag_bytes, status.retained_bytes) = (lag, retained);
    }

    fn running_inbox(&self) -> Result<Arc<Inbox>, LogError> {
        self.inbox
            .borrow()
            .clone()
            .map_err(|cause| LogError(not_streaming(cause.as_deref().unwrap_or("it has not started"))))
    }

    /// What the stream has brought so far lacks the `missed` tags.
    fn read_for(&self, interests: &Interests, missed: &[Tag]) {
        if let Ok(inbox) = &*self.inbox.borrow() {
            let (decoder, backlog) = &mut *inbox.contents.lock();
            decoder.watch(interests.all(), missed);
            backlog.outdate(missed);
        }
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

fn not_streaming(cause: &str) -> String {
    format!("the WAL is not being streamed: {cause}")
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
    async fn read_after(&self, _: Option<Position>, waiting: u32) -> Result<Page, LogError> {
        let Poller { connection, shapes } = &mut *self.poller.lock().await;
        // Taken first, so that the snapshot is no older than the stream.
        let inbox = self.running_inbox()?;
        shapes.follow(&self.routes);
        let look = shapes.look(connection, &self.connector, waiting > 0).await?;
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
        let (has_gap, has_met_goal) = (!backlog.has_begun(), backlog.has_met_goal());
        let xid_bound = snapshot.xmax;
        let records = backlog.release(snapshot);
        let point = |last: &Record| (last.position, WalPoint { inserted: last.reach, flushed: last.reach, xid_bound });
        self.put_off_news(records.len());
        if has_met_goal {
            self.start_point.lock().forget_attempts();
        }
        Ok(Page {
            wal_points: Vec::from_iter(records.last().map(point)),
            records,
            has_gap,
            failure: (!has_met_goal).then(|| LogError("it has more than could be read in time".into())),
            local: shapes.conclude(look),
            ..Page::default()
        })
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
    fn start(self: Arc<Self>) {
        tokio::spawn(self.keep_streaming());
    }

    async fn started(&self) {
        let mut waits = self.waits_for_transactions.subscribe();
        tokio::select! {
            () = self.ready() => {}
            _ = waits.wait_for(|waits| *waits) => {}
        }
    }

    async fn until_safe_to_replace(&self) -> Result<(), Error> {
        slot::until_spare_exists(&self.connector).await
    }

    fn delay(&self) -> Option<Diagnosis> {
        let cause = "hears of no change until the transactions that were open at this instance's start have ended";
        let is_waiting = *self.waits_for_transactions.borrow();
        is_waiting.then(|| Diagnosis::new(cause, format!("wait for them, or end them; {OPEN_TRANSACTIONS}")))
    }

    /// The changes that this instance has applied lack what the new routes depend on.
    fn adopt(&self, routes: &RouteTable) -> Vec<Tag> {
        let mut interests = self.interests.lock();
        let Missed { here, by_stream } = interests.set_own(routes);
        self.read_for(&interests, &by_stream);
        here
    }

    fn stream_status(&self) -> Option<StreamStatus> {
        let streaming = self.inbox.borrow().is_ok();
        Some(StreamStatus { streaming, ..self.status.lock().clone() })
    }
}
