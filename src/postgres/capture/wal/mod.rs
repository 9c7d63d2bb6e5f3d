//! The WAL as the log. Each instance streams `pgoutput` from a temporary slot, and a position is an LSN.
//!
//! `stream` reads, `decoder` and `rows` make tags, and `backlog` holds them until a poll's snapshot sees them.

mod backlog;
mod changes;
mod decoder;
mod inbox;
mod readiness;
mod rows;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use parking_lot::Mutex;
use sqlx::Row;
use sqlx::postgres::PgRow;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

pub use readiness::WalReadiness;

use super::log::{Appender, BEGIN, DEADLINE, tag_list};
use super::shapes::{MOMENT, Shapes};
use crate::invalidation::{Invalidation, LogError, LogStore, Page, Position, Tag};
use crate::postgres::{Connector, Error, JobConnection};
use crate::route::RouteTable;
use backlog::{Backlog, Snapshot};
use decoder::{Decoder, MESSAGE_PREFIX};
use inbox::Inbox;
use rows::Watched;
use stream::Stream;

/// `migrations/` has this name too.
pub const PUBLICATION: &str = "levee_wal_v1";
/// SQL for what an epoch is made from. It differs on another server, after a restart, and for a restored
/// or altered publication.
const IDENTITY: &str = "concat(extract(epoch from pg_postmaster_start_time()), current_database(), (select concat(' ', oid, ' \
                        ', xmin) from pg_publication where pubname = 'levee_wal_v1'))";
/// A stream's name is random, so only a wildcard can match it.
const WOULD_BE_SYNCHRONOUS: &str = "strpos(current_setting('synchronous_standby_names'), '*') > 0";
/// How long a poll waits for someone else to flush the WAL.
const GRACE: Duration = Duration::from_millis(1);
/// On average, a commit starts a poll no sooner than this after the last. After a lull it does at once.
const NEWS_SPACING: Duration = Duration::from_millis(2);
const NEWS_SPACING_PER_RECORD: Duration = Duration::from_micros(500);
const NEWS_WINDOW: Duration = Duration::from_millis(25);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(2);

/// Why a stream ended, or did not start.
#[derive(Debug, thiserror::Error)]
pub enum Broken {
    #[error(transparent)]
    Postgres(#[from] Error),
    #[error("the server sent what Levee cannot read")]
    Unreadable,
    #[error("it brought more than Levee can hold")]
    Overfull,
    #[error("the server or the publication has changed")]
    Outdated,
    #[error("the publication is missing; run `levee migrate`")]
    NoPublication,
    #[error("its slot kept more than log.max_retained_wal")]
    RetainsTooMuch,
    #[error("synchronous_standby_names has a *, so commits would take the stream for a standby")]
    WouldBeSynchronous,
}

impl From<sqlx::Error> for Broken {
    fn from(error: sqlx::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<tokio::time::error::Elapsed> for Broken {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Error::NoAnswer.into()
    }
}

#[derive(Clone, Default, serde::Serialize, utoipa::ToSchema)]
pub struct StreamStatus {
    pub streaming: bool,
    /// How many streams this instance has started.
    pub starts: u64,
    /// WAL that the server had flushed and the stream had not brought, half a second ago at most.
    pub lag_bytes: u64,
    /// WAL that the server keeps for this instance's slot.
    pub retained_bytes: u64,
    pub max_retained_bytes: u64,
}

struct Follower {
    connection: JobConnection,
    shapes: Shapes,
}

pub struct WalLog {
    connector: Arc<Connector>,
    routes: Arc<ArcSwap<RouteTable>>,
    max_retained: u64,
    /// Locked while an inbox is opened, so that none misses a change of it.
    watched: Mutex<Arc<Watched>>,
    /// The running stream's, or why there is none.
    inbox: watch::Sender<Result<Arc<Inbox>, String>>,
    status: Mutex<StreamStatus>,
    follower: tokio::sync::Mutex<Follower>,
    appender: Appender,
    news_not_before: Mutex<Instant>,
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
        let shapes = Shapes::of(routes.load_full(), ServerState::sql());
        Self {
            connector,
            routes,
            max_retained,
            watched: Mutex::default(),
            inbox: watch::Sender::new(Err("it has not started".into())),
            status: Mutex::new(StreamStatus { max_retained_bytes: max_retained, ..StreamStatus::default() }),
            follower: Follower { connection: JobConnection::new(DEADLINE), shapes }.into(),
            appender: Appender::new(),
            news_not_before: Mutex::new(Instant::now()),
        }
    }

    /// Keeps a stream running. Each new one begins with a gap.
    pub async fn keep_streaming(&self) {
        let mut pause = FIRST_RETRY;
        loop {
            let began = Instant::now();
            let cause = Stream::run(self).await.to_string();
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

    pub async fn wait_until_streaming(&self) {
        // The sender is ours, so this cannot fail.
        let _ = self.inbox.subscribe().wait_for(Result::is_ok).await;
    }

    /// Call this before the routes are served. It returns the tags to invalidate here at once, since
    /// the changes that this instance has applied lack what the new routes depend on.
    pub fn watch(&self, routes: &RouteTable) -> Vec<Tag> {
        let mut watched = self.watched.lock();
        let earlier = std::mem::replace(&mut *watched, Arc::new(Watched::by(routes)));
        let grown = watched.grown_since(&earlier);
        if let Ok(inbox) = &*self.inbox.borrow() {
            let (decoder, backlog) = &mut *inbox.contents.lock();
            decoder.watch(watched.clone(), &grown);
            backlog.outdate(&grown);
        }
        grown.into_iter().flat_map(|table| [table, table.in_bulk()]).collect()
    }

    pub fn status(&self) -> StreamStatus {
        let streaming = self.inbox.borrow().is_ok();
        StreamStatus { streaming, ..self.status.lock().clone() }
    }

    fn open_inbox(&self, identity: String, start: u64) -> Arc<Inbox> {
        let (watched, epoch) = (self.watched.lock(), xxhash_rust::xxh3::xxh3_64(identity.as_bytes()));
        let inbox = Arc::new(Inbox::new(identity, Decoder::new(watched.clone()), Backlog::new(epoch, start)));
        self.inbox.send_modify(|current| *current = Ok(inbox.clone()));
        self.status.lock().starts += 1;
        inbox
    }

    fn note_survey(&self, flushed: u64, retained: u64) {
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
