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
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::replication::SUBSCRIPTIONS;
use crate::invalidation::Tag;
use crate::invalidation::sharing::View;
use crate::postgres::{Connector, Error, JobConnection, Sql, quote};
use crate::route::{Definitions, Route, RouteTable};
use crate::watch::catalog::overloads::{self, Overload};
use crate::watch::catalog::relations::Relation;

/// The same twice means that nothing has committed in between.
pub const MOMENT: &str = "select pg_current_snapshot()::text || pg_postmaster_start_time()::text as moment";
/// How often the shapes are read though no indicator has changed: behind a pooler, and while a capture is missing.
const READ_EVERY: Duration = Duration::from_millis(250);

/// SQL for the relation's shape, in a query on [`SUBSCRIPTIONS`]. It is NULL if the relation is gone, or its changes
/// are not captured. `capture` is as for `levee.shape_of`. With `columns`, by their numbers, no others count.
pub fn call(Relation { name, id, kind, .. }: &Relation, capture: &str, columns: Option<&BTreeSet<i32>>) -> String {
    let columns = columns.map_or(String::new(), |numbers| format!(", '{numbers:?}'"));
    let (schema, name) = (quote::literal(&name.schema), quote::literal(&name.name));
    // Either kind of refresh writes a materialized view's row anew.
    let refreshed = if *kind == 'm' {
        format!(" # (select xmin::text::int8 from pg_class where oid = {id})")
    } else {
        String::new()
    };
    format!(
        "levee.shape_of({schema}, {name}, {capture}{columns}) # hashtext(concat(pg_table_is_visible({id}), current_schemas(false))){refreshed}"
    )
}

/// SQL for the part of the definitions' number that the schema `levee` works out. `overloads` has the rest.
pub fn definitions_call(Definitions { types, functions, calls, roles, has_text_search, .. }: &Definitions) -> String {
    if types.is_empty() && functions.is_empty() && calls.is_empty() && roles.is_empty() && !has_text_search {
        return "0".into();
    }
    let (types, names, roles) = (quote::ids(types), quote::list(functions.union(calls)), quote::ids(roles));
    format!("levee.definitions({types}, {names}::name[], {roles}, {has_text_search})")
}

/// The cheap indicators of change.
#[derive(Clone, PartialEq)]
pub struct Indicators {
    pub moment: String,
    server: String,
    /// Differs when the statement was planned again. `None` behind a pooler, which keeps no plan.
    plan_id: Option<String>,
    definitions: Option<String>,
}

/// What a poll found, to be acted on once all of it has succeeded.
pub struct Look {
    pub indicators: Indicators,
    /// With all the columns of the opening statement.
    pub row: PgRow,
    shapes: Option<Found>,
    /// The partitioned tables whose partitions the log should review.
    pub to_review: Vec<u32>,
}

/// What a reading of the shapes gave.
struct Found {
    shapes: Vec<Option<i64>>,
    overloads: Vec<Overload>,
    /// Of all that, with the questions and the routes.
    digest: u64,
}

pub struct Shapes {
    routes: Arc<RouteTable>,
    /// What each poll begins with: [`MOMENT`], a `server`, and whatever else the store selects.
    opening_sql: Arc<str>,
    /// A query for one more value whose change calls for a reading.
    own_indicator: Option<&'static str>,
    shapes_sql: String,
    /// A route, and the indexes in the answer of its relations' shapes and of its definitions' number.
    expected: Vec<(Arc<Route>, Vec<usize>, usize)>,
    /// Names the watched relations and their partitions.
    indicators_sql: Arc<str>,
    definitions_sql: Option<Arc<str>>,
    /// The indicators at the last poll, and at the last reading of the shapes.
    latest: Option<Indicators>,
    read: Option<(Indicators, Instant)>,
    /// That of the last reading.
    digest: u64,
    /// Whether a table was found without its capture, whose return need not make Postgres plan anew.
    awaits_capture: bool,
}

impl Shapes {
    pub fn of(routes: Arc<RouteTable>, opening_sql: impl Into<Arc<str>>, own_indicator: Option<&'static str>) -> Self {
        let (mut calls, mut indexes, mut expected) = (Vec::new(), BTreeMap::new(), Vec::new());
        let (mut all_definitions, mut ids, mut hideable) = (Definitions::default(), BTreeSet::new(), BTreeSet::new());
        for (route, watch) in routes.all().iter().filter_map(|route| Some((route, route.watch.as_ref()?))) {
            let mut index_of = |call: String| {
                *indexes.entry(call).or_insert_with_key(|call| {
                    calls.push(call.clone());
                    calls.len() - 1
                })
            };
            let shapes = watch.relations.iter().map(|relation| index_of(relation.shape_sql.clone())).collect();
            expected.push((route.clone(), shapes, index_of(definitions_call(&watch.definitions))));
            all_definitions.add(&watch.definitions);
            ids.extend(watch.relations.iter().map(|relation| relation.id));
            hideable
                .extend(watch.relations.iter().filter(|relation| relation.can_be_hidden).map(|relation| relation.id));
        }
        let shapes_sql = format!(
            "set local jit = off; select array[{}]::int8[] as shapes, array(select distinct member::int8 from \
             unnest({ids}) root, levee.tree(root) order by 1) as members, array(select oid::int8 from pg_class where oid \
             = any ({ids}) and relkind = 'p') as partitioned, ({}) as overloads from ({SUBSCRIPTIONS}) applied",
            calls.join(", "),
            overloads::sql(&all_definitions),
            ids = quote::ids(&ids)
        );
        let mut numbers =
            vec![definitions_call(&all_definitions), format!("({})", overloads::indicator_sql(&all_definitions))];
        if !hideable.is_empty() {
            let ids = quote::ids(&hideable);
            numbers.push(format!("(select count(*) from unnest({ids}) id where not pg_table_is_visible(id))"));
        }
        numbers.extend(own_indicator.filter(|_| !ids.is_empty()).map(|query| format!("({query})")));
        let definitions_sql =
            (!expected.is_empty()).then(|| format!("select row({})::text", numbers.join(", ")).into());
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
            digest: 0,
            awaits_capture: false,
        }
    }

    /// Starts anew if other routes are served now.
    pub fn follow(&mut self, routes: &ArcSwap<RouteTable>) {
        if !Arc::ptr_eq(&self.routes, &routes.load()) {
            *self = Self::of(routes.load_full(), self.opening_sql.clone(), self.own_indicator);
        }
    }

    /// Equal views mean that a look by either instance would find what the other's did.
    pub fn view(&self, routes: &ArcSwap<RouteTable>) -> Option<View> {
        let Indicators { server, definitions, .. } = self.latest.as_ref()?;
        let schema = xxh3_64_with_seed(definitions.as_deref().unwrap_or_default().as_bytes(), self.digest);
        Arc::ptr_eq(&self.routes, &routes.load()).then(|| View { server: xxh3_64(server.as_bytes()), schema })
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
        let (shapes, overloads): (Vec<Option<i64>>, &str) = (found.try_get("shapes")?, found.try_get("overloads")?);
        // Fingerprints include the role and the settings, on which the answers depend.
        let fingerprints = Vec::from_iter(self.expected.iter().map(|(route, ..)| route.fingerprint));
        let digest = xxh3_64(format!("{} {fingerprints:?} {shapes:?} {overloads}", self.shapes_sql).as_bytes());
        let overloads = serde_json::from_str(overloads).map_err(|error| sqlx::Error::Decode(error.into()))?;
        let (shapes, to_review) = (Some(Found { shapes, overloads, digest }), ids("partitioned")?.collect());
        Ok(Look { indicators, row, shapes, to_review })
    }

    async fn indicators(
        &self,
        connection: &mut JobConnection,
        connector: &Connector,
    ) -> Result<(Indicators, PgRow), Error> {
        let keeps_plans = connection.was_direct() && !self.expected.is_empty();
        let sql = if keeps_plans { &self.indicators_sql } else { &self.opening_sql };
        let row = connection.send(connector, Sql::Frequent(sql)).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
        let (moment, server) = (row.try_get("moment")?, row.try_get("server")?);
        let mut indicators = Indicators { moment, server, plan_id: None, definitions: None };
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
        let Some(Found { shapes: found, overloads, digest }) = look.shapes else { return Vec::new() };
        self.digest = digest;
        (self.read, self.awaits_capture) = (Some((look.indicators, Instant::now())), found.contains(&None));
        let mut tags = Vec::new();
        let number_at = |index: &usize| found.get(*index).copied().flatten();
        for (route, shapes, definitions) in &self.expected {
            let Some(watch) = &route.watch else { continue };
            let shapes = || watch.relations.iter().zip(shapes.iter().map(number_at));
            let definitions = number_at(definitions).map(|own| own ^ overloads::number(&overloads, &watch.definitions));
            if shapes().all(|(relation, shape)| shape == relation.shape) && definitions == Some(watch.definitions_value)
            {
                continue;
            }
            let is_lost = shapes().any(|(relation, shape)| shape.is_none() && !relation.is_optional);
            watch.has_lost_capture.store(is_lost, Ordering::Relaxed);
            if route.state.get().fits_schema() {
                route.state.outdate();
                // Otherwise its entries are only out of reach, until compiling it shows whether they still hold.
                let may_keep = definitions == Some(watch.definitions_value) && !is_lost;
                tags.extend((!may_keep).then(|| Tag::route(&route.name)));
            }
        }
        tags
    }
}

fn indicators_sql(opening_sql: &str, relations: &BTreeSet<u32>) -> Arc<str> {
    format!("{opening_sql}, levee.plan_id({}) as plan_id", quote::regclasses(relations)).into()
}
