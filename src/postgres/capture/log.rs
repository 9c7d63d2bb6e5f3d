//! The log in Postgres, which also carries the database's own changes.
//! Its logic is in `migrations/`; this side calls it and watches the schema.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use sqlx::Row;
use sqlx::postgres::PgRow;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::triggers;
use crate::invalidation::{Invalidation, LogError, LogStore, Page, Position, Record, Tag};
use crate::postgres::connect::Sql;
use crate::postgres::{Connector, Error, JobConnection};
use crate::route::{Route, RouteTable, Sight};

const DEADLINE: Duration = Duration::from_millis(1500);
/// How often the watched relations' shapes are read when no strict read asks for it.
const SHAPES_EVERY: Duration = Duration::from_millis(250);

/// A cut of a long backlog may outlast our patience, but it must be allowed to finish.
const BEGIN: &str =
    "begin isolation level read committed read write; set local lock_timeout = '1s'; set local statement_timeout = 0";
/// The same twice means that nothing has committed in between.
const MOMENT: &str = "select pg_current_snapshot()::text || pg_postmaster_start_time()::text as moment";

struct Follower {
    connection: JobConnection,
    /// A moment up to which every change is behind this cursor.
    read_up_to: Option<(String, Option<Position>)>,
    /// Whether the last two polls saw the same moment, so that the next may ask only for that.
    is_idle: bool,
    shapes: Shapes,
}

/// The shapes that the routes expect, ready to be compared.
struct Shapes {
    routes: Arc<RouteTable>,
    sql: String,
    /// A route, the index of one of its relations in the answer, and the shape expected there.
    expected: Vec<(Arc<Route>, usize, Option<i64>)>,
    checked: Option<(String, Instant)>,
}

pub struct PostgresLog {
    connector: Arc<Connector>,
    routes: Arc<ArcSwap<RouteTable>>,
    follower: Mutex<Follower>,
    appender: Mutex<JobConnection>,
}

impl PostgresLog {
    pub fn new(connector: Arc<Connector>, routes: Arc<ArcSwap<RouteTable>>) -> Self {
        let follower = Follower {
            connection: JobConnection::new(DEADLINE),
            read_up_to: None,
            is_idle: false,
            shapes: Shapes::of(routes.load_full()),
        };
        Self { connector, routes, follower: Mutex::new(follower), appender: Mutex::new(JobConnection::new(DEADLINE)) }
    }

    async fn poll(&self, cursor: Option<Position>, thorough: bool) -> Result<Page, Error> {
        let follower = &mut *self.follower.lock().await;
        if !Arc::ptr_eq(&follower.shapes.routes, &self.routes.load()) {
            follower.shapes = Shapes::of(self.routes.load_full());
        }
        let shapes = &mut follower.shapes;
        let shapes_are_due = !shapes.expected.is_empty()
            && (thorough || shapes.checked.as_ref().is_none_or(|(_, at)| at.elapsed() > SHAPES_EVERY));
        let is_read =
            |moment: &str| follower.read_up_to.as_ref().is_some_and(|read| (&*read.0, read.1) == (moment, cursor));
        if follower.is_idle {
            let rows = follower.connection.send(&self.connector, Sql::Frequent(MOMENT)).await?;
            let moment: &str = nth(&rows, 0)?.try_get(0)?;
            if is_read(moment)
                && (!shapes_are_due || shapes.checked.as_ref().is_some_and(|(checked, _)| checked == moment))
            {
                return Ok(Page::default());
            }
        }

        // A crash begins a new epoch, so a cut need not wait for the disk. Records are read
        // after its commit, and after its lock is released.
        let at = cursor.map_or("null, null".into(), |at| format!("'{}', {}", at.epoch.cast_signed(), at.number));
        let shapes_sql = if shapes_are_due { &shapes.sql } else { "null" };
        let sql = format!(
            "{BEGIN}; set local synchronous_commit = off; {MOMENT}; select levee.cut({at}, {thorough}); commit; \
             select {shapes_sql}; select * from levee.read({at})"
        );
        let rows = follower.connection.run(&self.connector, &sql).await?;
        let moment: String = nth(&rows, 0)?.try_get(0)?;
        let mut page = Page::default();
        for row in rows.iter().skip(3) {
            let position = Position {
                epoch: row.try_get::<i64, _>("epoch")?.cast_unsigned(),
                number: row.try_get::<i64, _>("position")?.cast_unsigned(),
            };
            let tags = row.try_get::<Vec<i64>, _>("tags")?.into_iter().map(|tag| Tag(tag.cast_unsigned())).collect();
            page.records.push(Record { position, invalidation: Invalidation { tags, soft: row.try_get("soft")? } });
            (page.has_gap, page.has_more) = (row.try_get("has_gap")?, row.try_get("has_more")?);
        }
        if shapes_are_due {
            page.local = shapes.compare(&nth(&rows, 2)?.try_get::<Vec<Option<i64>>, _>(0)?);
            shapes.checked = Some((moment.clone(), Instant::now()));
        }
        follower.is_idle = is_read(&moment);
        let is_complete = nth(&rows, 1)?.try_get(0)? && !page.has_more;
        follower.read_up_to =
            is_complete.then(|| (moment, page.records.last().map(|record| record.position).or(cursor)));
        Ok(page)
    }
}

fn nth(rows: &[PgRow], index: usize) -> Result<&PgRow, Error> {
    Ok(rows.get(index).ok_or(sqlx::Error::RowNotFound)?)
}

impl Shapes {
    fn of(routes: Arc<RouteTable>) -> Self {
        let (mut calls, mut indexes, mut expected) = (Vec::new(), BTreeMap::new(), Vec::new());
        for route in routes.all() {
            for relation in route.watch.iter().flat_map(|watch| &watch.relations) {
                let index = *indexes.entry(triggers::shape_call(relation)).or_insert_with_key(|call| {
                    calls.push(call.clone());
                    calls.len() - 1
                });
                expected.push((route.clone(), index, relation.shape));
            }
        }
        Self { routes, sql: format!("array[{}]", calls.join(", ")), expected, checked: None }
    }

    /// Marks the routes whose relations have changed, and returns their tags.
    fn compare(&self, found: &[Option<i64>]) -> Vec<Tag> {
        let mut tags = Vec::new();
        for (route, index, expected) in &self.expected {
            let shape = found.get(*index).copied().flatten();
            let Some(watch) = route.watch.as_ref().filter(|_| shape != *expected) else { continue };
            route.suspect();
            if watch.degrade(if shape.is_some() { Sight::Outdated } else { Sight::Blind }) {
                tags.push(Tag::route(&route.name));
                if shape.is_none() {
                    tracing::error!(
                        route = route.name,
                        "a watched table is gone, or its trigger is missing or disabled; strict reads are refused \
                         until `levee migrate` has run"
                    );
                }
            }
        }
        tags
    }
}

#[async_trait]
impl LogStore for PostgresLog {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError> {
        let tags: Vec<String> = invalidation.tags.iter().map(|tag| tag.0.cast_signed().to_string()).collect();
        let sql = format!("{BEGIN}; select levee.append('{{{}}}', {}); commit", tags.join(","), invalidation.soft);
        let mut appender = timeout(DEADLINE, self.appender.lock())
            .await
            .map_err(|_| LogError("too many invalidations are waiting".into()))?;
        appender.run(&self.connector, &sql).await.map(drop).map_err(|error| LogError(error.to_string()))
    }

    async fn read_after(&self, cursor: Option<Position>, thorough: bool) -> Result<Page, LogError> {
        self.poll(cursor, thorough).await.map_err(|error| LogError(error.to_string()))
    }
}

pub async fn trim_log(connection: &mut JobConnection, connector: &Connector) -> Result<(), Error> {
    connection
        .run(connector, &format!("{BEGIN}; set local synchronous_commit = off; select levee.trim(); commit"))
        .await
        .map(drop)
}
