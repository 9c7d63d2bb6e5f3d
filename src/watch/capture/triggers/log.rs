//! The log in Postgres, which also carries the database's own changes. Its logic is in `migrations/`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use async_trait::async_trait;
use sqlx::Row;
use sqlx::postgres::PgRow;
use tokio::sync::Mutex;

use crate::invalidation::sharing::{Duty, Source, View};
use crate::invalidation::{Aspect, Invalidation, LogError, LogStore, Page, Position, Record, Tag};
use crate::postgres::{Connector, Error, JobConnection, wal};
use crate::route::RouteTable;
use crate::watch::capture::ChangeLog;
use crate::watch::capture::appender::{Appender, BEGIN, DEADLINE, tag_list};
use crate::watch::capture::replication::SUBSCRIPTIONS;
use crate::watch::capture::shapes::{MOMENT, Shapes};

/// A crash begins a new epoch, so only a purge needs to wait for the disk.
const NO_WAIT: &str = "set local synchronous_commit = off";
const SERVER: &str =
    "concat('triggers ', extract(epoch from pg_postmaster_start_time()), current_database()) as server";
/// What `levee.trim` keeps.
const KEPT_POSITIONS: f64 = 500_000.0;

struct Poller {
    connection: JobConnection,
    /// A moment up to which every change is behind this cursor.
    read_up_to: Option<(String, Option<Position>)>,
    shapes: Shapes,
}

/// What a cut and the read after it gave.
struct Cut {
    moment: String,
    /// False if it was left out, because another instance had just made one.
    was_made: bool,
    page: Page,
}

pub struct PostgresLog {
    connector: Arc<Connector>,
    routes: Arc<ArcSwap<RouteTable>>,
    poller: Mutex<Poller>,
    appender: Appender,
    /// The last position that this instance has come to, by any way.
    reached: AtomicU64,
}

impl PostgresLog {
    pub fn new(connector: Arc<Connector>, routes: Arc<ArcSwap<RouteTable>>) -> Self {
        let poller = Poller {
            connection: JobConnection::new(DEADLINE),
            read_up_to: None,
            shapes: Shapes::of(routes.load_full(), format!("{MOMENT}, {SERVER}"), Some(SUBSCRIPTIONS)),
        };
        Self { connector, routes, poller: Mutex::new(poller), appender: Appender::new(), reached: 0.into() }
    }

    async fn poll(&self, cursor: Option<Position>, is_awaited: bool) -> Result<Page, Error> {
        let Poller { connection, read_up_to, shapes } = &mut *self.poller.lock().await;
        shapes.follow(&self.routes);
        let look = shapes.look(connection, &self.connector, is_awaited).await?;
        let is_read =
            read_up_to.as_ref().is_some_and(|(moment, at)| *moment == look.indicators.moment && *at == cursor);
        let mut page = Page::default();
        if !is_read || !look.to_review.is_empty() {
            let sql = cut_sql(cursor, is_awaited, &look.to_review, self.connector.has_standbys);
            let cut = Cut::of(&connection.run(&self.connector, &sql).await?)?;
            page = cut.page;
            let last = page.records.last().map(|record| record.position).or(cursor);
            self.note_position(last);
            *read_up_to = (cut.was_made && !page.has_more).then_some((cut.moment, last));
        }
        page.local = shapes.conclude(look);
        Ok(page)
    }

    fn note_position(&self, position: Option<Position>) {
        position.inspect(|position| self.reached.store(position.number, Ordering::Relaxed));
    }

    /// The record commits without waiting for a synchronous standby, since it holds the log's lock.
    /// A second transaction, which holds none, does the waiting.
    async fn append_durably(
        &self,
        connection: &mut JobConnection,
        invalidation: &Invalidation,
    ) -> Result<(), LogError> {
        let sql = format!(
            "{BEGIN}; select levee.append({}, {}); commit; {BEGIN}; select levee.beat()::text",
            tag_list(&invalidation.tags),
            invalidation.soft
        );
        let waiter: String = last(&connection.run(&self.connector, &sql).await?)?.try_get(0).map_err(Error::from)?;
        match connection.commit().await {
            Err(Error::NoAnswer) => {
                // Its backend would wait for as long as the standby is away, and use up a connection.
                let end = format!(
                    "select pg_terminate_backend(pid) from pg_stat_activity where backend_xid::text = '{waiter}'"
                );
                connection.run(&self.connector, &end).await?;
                Err(LogError("the commit was not confirmed in time; a synchronous standby may be away".into()))
            }
            other => Ok(other?),
        }
    }
}

/// Records are read after the cut's commit, when its lock is free again. Only standbys need the WAL's position,
/// which a server may refuse to tell.
fn cut_sql(cursor: Option<Position>, is_awaited: bool, to_review: &[u32], has_standbys: bool) -> String {
    let at = cursor.map_or("null, null".into(), |at| format!("'{}', {}", at.epoch.cast_signed(), at.number));
    let reviews: String = to_review.iter().map(|table| format!("select levee.review({table}); ")).collect();
    let (own_xid, point) = match has_standbys {
        true => ("select pg_current_xact_id_if_assigned()::text::int8 as own_xid; ", format!("select {}", wal::POINT)),
        false => ("", String::new()),
    };
    format!(
        "{BEGIN}; {NO_WAIT}; {MOMENT}; select levee.cut({at}, {is_awaited}) as was_made; {reviews}{own_xid}commit; select * \
         from levee.read({at}); {point}"
    )
}

impl Cut {
    fn of(rows: &[PgRow]) -> Result<Self, Error> {
        let having = |column: &'static str| rows.iter().filter(move |row| row.try_column(column).is_ok());
        let only = |column: &'static str| having(column).next().ok_or(sqlx::Error::RowNotFound);
        let mut page = Page::default();
        for row in having("position") {
            let position = Position {
                epoch: row.try_get::<i64, _>("epoch")?.cast_unsigned(),
                number: row.try_get::<i64, _>("position")?.cast_unsigned(),
            };
            let tags = row.try_get::<Vec<i64>, _>("tags")?.into_iter().map(|tag| Tag(tag.cast_unsigned())).collect();
            let tags = without_needless_bulk(tags);
            page.records.push(Record::in_order(position, Invalidation { tags, soft: row.try_get("soft")? }));
            (page.has_gap, page.has_more) = (row.try_get("has_gap")?, row.try_get("has_more")?);
        }
        if let Some((row, last)) = having("xid_bound").next().zip(page.records.last()) {
            // A standby need not wait for the record itself, whose commit is not flushed at once.
            let (own_xid, mut point) = (only("own_xid")?.try_get::<Option<i64>, _>(0)?, wal::point(row)?);
            point.xid_bound -= u64::from(own_xid.is_some_and(|xid| xid.cast_unsigned() + 1 == point.xid_bound));
            page.wal_points.push((last.position, point));
        }
        Ok(Self { moment: only("moment")?.try_get(0)?, was_made: only("was_made")?.try_get(0)?, page })
    }
}

/// `levee.merged_tags` adds bulk changes for the sake of earlier releases.
fn without_needless_bulk(mut tags: Vec<Tag>) -> Vec<Tag> {
    let tables = tags.iter().map(|tag| tag.with(Aspect::DETAILED)).filter(|table| table.family() == 0);
    let needless = BTreeSet::from_iter(tables.map(Tag::in_bulk));
    if !needless.is_empty() {
        tags.retain(|tag| !needless.contains(tag));
    }
    tags
}

fn last(rows: &[PgRow]) -> Result<&PgRow, Error> {
    Ok(rows.last().ok_or(sqlx::Error::RowNotFound)?)
}

#[async_trait]
impl LogStore for PostgresLog {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError> {
        let mut appender = self.appender.take_turn().await?;
        self.append_durably(&mut appender, invalidation).await
    }

    async fn read_after(&self, cursor: Option<Position>, waiting: u32) -> Result<Page, LogError> {
        Ok(self.poll(cursor, waiting > 0).await?)
    }

    fn turnover(&self) -> f64 {
        self.reached.load(Ordering::Relaxed) as f64 / KEPT_POSITIONS
    }
}

#[async_trait]
impl Source for PostgresLog {
    fn keeps_history(&self) -> bool {
        true
    }

    async fn look(&self, is_awaited: bool) -> Result<Option<Page>, LogError> {
        let Poller { connection, shapes, .. } = &mut *self.poller.lock().await;
        shapes.follow(&self.routes);
        let look = shapes.look(connection, &self.connector, is_awaited).await?;
        Ok(look.to_review.is_empty().then(|| Page { local: shapes.conclude(look), ..Page::default() }))
    }

    async fn view(&self) -> Option<View> {
        let Poller { connection, shapes, .. } = &*self.poller.lock().await;
        shapes.view(&self.routes).filter(|_| connection.is_current(&self.connector))
    }

    fn assign(&self, _: Duty, position: Option<Position>) {
        self.note_position(position);
    }
}

#[async_trait]
impl ChangeLog for PostgresLog {
    async fn trim(&self, connection: &mut JobConnection) -> Result<(), Error> {
        connection.run(&self.connector, &format!("{BEGIN}; {NO_WAIT}; select levee.trim(); commit")).await.map(drop)
    }
}
