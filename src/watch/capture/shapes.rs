//! Notices the changes that fire no trigger, at a cost that does not grow with the schema.
//!
//! Each relation has a shape, and each route a number for its types, functions and roles. Reading
//! them all is slow. So a poll first asks whether Postgres has had to plan a statement again that
//! names every watched relation, and whether one number for all the routes' definitions has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arc_swap::ArcSwap;
use sqlx::Row;
use sqlx::postgres::PgRow;
use tokio::time::Instant;

use super::replication::SUBSCRIPTIONS;
use crate::invalidation::Tag;
use crate::postgres::{Connector, Error, JobConnection, Sql, quote};
use crate::route::{Definitions, Route, RouteTable};
use crate::watch::catalog::relations::Relation;

/// The same twice means that nothing has committed in between.
pub const MOMENT: &str = "select pg_current_snapshot()::text || pg_postmaster_start_time()::text as moment";
/// How often the shapes are read though no indicator has changed: behind a pooler, and while a capture is missing.
const READ_EVERY: Duration = Duration::from_millis(250);

/// SQL for the relation's shape, in a query on [`SUBSCRIPTIONS`]. It is NULL if the relation is gone, or its changes
/// are not captured. `capture` is the last argument of `levee.shape_of`.
pub fn call(Relation { name, id, .. }: &Relation, capture: &str) -> String {
    let (schema, name) = (quote::literal(&name.schema), quote::literal(&name.name));
    format!(
        "levee.shape_of({schema}, {name}, {capture}) # hashtext(concat(pg_table_is_visible({id}), current_schemas(false)))"
    )
}

pub fn definitions_call(definitions: &Definitions) -> String {
    let Definitions { types, functions, calls, roles, has_text_search } = definitions;
    format!(
        "levee.definitions({}, {}::name[], {}, {has_text_search})",
        quote::ids(types),
        quote::list(functions.union(calls)),
        quote::ids(roles)
    )
}

/// The cheap indicators of change.
#[derive(Clone, PartialEq)]
pub struct Indicators {
    pub moment: String,
    /// Differs when the statement was planned again. `None` behind a pooler, which keeps no plan.
    plan_id: Option<String>,
    definitions: Option<String>,
}

/// What a poll found, to be acted on once all of it has succeeded.
pub struct Look {
    pub indicators: Indicators,
    /// With all the columns of the opening statement.
    pub row: PgRow,
    shapes: Option<Vec<Option<i64>>>,
    /// The partitioned tables whose partitions the log should review.
    pub to_review: Vec<u32>,
}

pub struct Shapes {
    routes: Arc<RouteTable>,
    /// What each poll begins with: [`MOMENT`], and whatever else the store selects.
    opening_sql: Arc<str>,
    /// A query for one more value whose change calls for a reading.
    own_indicator: Option<&'static str>,
    shapes_sql: String,
    /// A route, the index of one of its numbers in the answer, and the value expected there.
    expected: Vec<(Arc<Route>, usize, Option<i64>)>,
    /// Names the watched relations and their partitions.
    indicators_sql: Arc<str>,
    definitions_sql: Option<Arc<str>>,
    /// The indicators at the last poll, and at the last reading of the shapes.
    latest: Option<Indicators>,
    read: Option<(Indicators, Instant)>,
    /// Whether a table was found without its capture, whose return need not make Postgres plan anew.
    awaits_capture: bool,
}

impl Shapes {
    pub fn of(routes: Arc<RouteTable>, opening_sql: impl Into<Arc<str>>, own_indicator: Option<&'static str>) -> Self {
        let (mut calls, mut indexes, mut expected) = (Vec::new(), BTreeMap::new(), Vec::new());
        let (mut all_definitions, mut ids, mut hideable) = (Definitions::default(), BTreeSet::new(), BTreeSet::new());
        for (route, watch) in routes.all().iter().filter_map(|route| Some((route, route.watch.as_ref()?))) {
            let shapes = watch.relations.iter().map(|relation| (relation.shape_sql.clone(), relation.shape));
            let definitions = watch.definitions_value.map(|value| (definitions_call(&watch.definitions), Some(value)));
            for (call, value) in shapes.chain(definitions) {
                let index = *indexes.entry(call).or_insert_with_key(|call| {
                    calls.push(call.clone());
                    calls.len() - 1
                });
                expected.push((route.clone(), index, value));
            }
            all_definitions.add(&watch.definitions);
            ids.extend(watch.relations.iter().map(|relation| relation.id));
            hideable
                .extend(watch.relations.iter().filter(|relation| relation.can_be_hidden).map(|relation| relation.id));
        }
        let shapes_sql = format!(
            "set local jit = off; select array[{}]::int8[] as shapes, array(select distinct member::int8 from \
             unnest({ids}) root, levee.tree(root) order by 1) as members, array(select oid::int8 from pg_class where oid \
             = any ({ids}) and relkind = 'p') as partitioned from ({SUBSCRIPTIONS}) applied",
            calls.join(", "),
            ids = quote::ids(&ids)
        );
        let mut numbers = Vec::new();
        if all_definitions != Definitions::default() {
            numbers.push(definitions_call(&all_definitions));
        }
        if !hideable.is_empty() {
            let ids = quote::ids(&hideable);
            numbers.push(format!("(select count(*) from unnest({ids}) id where not pg_table_is_visible(id))"));
        }
        numbers.extend(own_indicator.filter(|_| !ids.is_empty()).map(|query| format!("({query})")));
        let definitions_sql = (!numbers.is_empty()).then(|| format!("select row({})::text", numbers.join(", ")).into());
        let opening_sql = opening_sql.into();
        let indicators_sql = indicators_sql(&opening_sql, &ids);
        Self {
            routes,
            opening_sql,
            own_indicator,
            shapes_sql,
            expected,
            indicators_sql,
            definitions_sql,
            latest: None,
            read: None,
            awaits_capture: false,
        }
    }

    /// Starts anew if other routes are served now.
    pub fn follow(&mut self, routes: &ArcSwap<RouteTable>) {
        if !Arc::ptr_eq(&self.routes, &routes.load()) {
            *self = Self::of(routes.load_full(), self.opening_sql.clone(), self.own_indicator);
        }
    }

    /// `is_awaited` says that a strict read waits.
    pub async fn look(
        &mut self,
        connection: &mut JobConnection,
        connector: &Connector,
        is_awaited: bool,
    ) -> Result<Look, Error> {
        let (indicators, row) = self.indicators(connection, connector).await?;
        if self.definitions_sql.is_some()
            && self.latest.as_ref().is_none_or(|latest| latest.definitions != indicators.definitions)
        {
            connector.outdate_plans();
        }
        if self.expected.is_empty() || !self.is_due(&indicators, is_awaited) {
            return Ok(Look { indicators, row, shapes: None, to_review: Vec::new() });
        }
        let found =
            connection.send(connector, Sql::Reading(&self.shapes_sql)).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
        let ids = |name: &str| Ok::<_, Error>(found.try_get::<Vec<i64>, _>(name)?.into_iter().map(|id| id as u32));
        // With other members it is another statement, so the next poll reads the shapes once more.
        self.indicators_sql = indicators_sql(&self.opening_sql, &ids("members")?.collect());
        Ok(Look { indicators, row, shapes: Some(found.try_get("shapes")?), to_review: ids("partitioned")?.collect() })
    }

    async fn indicators(
        &self,
        connection: &mut JobConnection,
        connector: &Connector,
    ) -> Result<(Indicators, PgRow), Error> {
        let keeps_plans = connection.was_direct() && !self.expected.is_empty();
        let sql = if keeps_plans { &self.indicators_sql } else { &self.opening_sql };
        let row = connection.send(connector, Sql::Frequent(sql)).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
        let mut indicators = Indicators { moment: row.try_get("moment")?, plan_id: None, definitions: None };
        if !keeps_plans {
            return Ok((indicators, row));
        }
        indicators.plan_id = row.try_get("plan_id")?;
        indicators.definitions = match (&self.latest, &self.definitions_sql) {
            (Some(latest), _) if latest.moment == indicators.moment && latest.plan_id == indicators.plan_id => {
                latest.definitions.clone()
            }
            (_, Some(sql)) => {
                let rows = connection.send(connector, Sql::Frequent(sql)).await?;
                rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0)?
            }
            (_, None) => None,
        };
        Ok((indicators, row))
    }

    fn is_due(&self, indicators: &Indicators, is_awaited: bool) -> bool {
        let Some((read, at)) = &self.read else { return true };
        let may_have_changed = indicators.moment != read.moment;
        let is_time = at.elapsed() > READ_EVERY;
        match indicators.plan_id {
            None => may_have_changed && (is_awaited || is_time),
            Some(_) => {
                indicators.plan_id != read.plan_id
                    || indicators.definitions != read.definitions
                    || (self.awaits_capture && may_have_changed && is_time)
            }
        }
    }

    /// Marks the routes that no longer fit the schema, and returns their tags.
    pub fn conclude(&mut self, look: Look) -> Vec<Tag> {
        self.latest = Some(look.indicators.clone());
        let Some(found) = look.shapes else { return Vec::new() };
        (self.read, self.awaits_capture) = (Some((look.indicators, Instant::now())), found.contains(&None));
        let mut tags = Vec::new();
        for (route, index, expected) in &self.expected {
            let shape = found.get(*index).copied().flatten();
            if let Some(watch) = route.watch.as_ref().filter(|_| shape != *expected) {
                watch.has_lost_capture.fetch_or(shape.is_none(), Ordering::Relaxed);
                if route.state.get().fits_schema() {
                    route.state.outdate();
                    tags.push(Tag::route(&route.name));
                }
            }
        }
        tags
    }
}

fn indicators_sql(opening_sql: &str, relations: &BTreeSet<u32>) -> Arc<str> {
    format!("{opening_sql}, levee.plan_id({}) as plan_id", quote::regclasses(relations)).into()
}
