//! What must stay the same across a schema change for a route's entries to stay right.

use std::collections::BTreeSet;

use super::Prepared;
use super::capture::replication::SUBSCRIPTIONS;
use super::catalog::relations::Relation;
use crate::postgres::{Error, Session};
use crate::route::plan::Plan;
use crate::route::{Essentials, WatchedRelation};

/// Each relation comes with its index in the plan.
pub async fn read(
    session: &mut Session,
    route: &Prepared<'_>,
    plan: &Plan,
    relations: &[((usize, &Relation), &WatchedRelation)],
) -> Result<Essentials, Error> {
    let shape = |((index, relation), watched): &((usize, &Relation), &WatchedRelation)| match columns_read(
        route, plan, *index, relation,
    )
    .filter(|_| watched.is_table)
    {
        Some(columns) => route.capture.shape_sql(relation, Some(&columns)),
        None => format!("'{}'", watched.shape.unwrap_or(0)),
    };
    let shapes = Vec::from_iter(relations.iter().map(shape)).join(", ");
    let shapes: Vec<Option<i64>> =
        session.json(format!("select to_json(array[{shapes}]::int8[])::text from ({SUBSCRIPTIONS}) applied")).await?;
    // A new column can take over a name, or join a `*`. That shows in what Postgres prints.
    let functions = route.resolution.facts.functions.values().flatten().map(|function| &function.statements);
    let meaning = serde_json::json!([route.resolution.statement, Vec::from_iter(functions)]).to_string();
    Ok(Essentials {
        shapes: shapes.into_iter().map(|shape| shape.unwrap_or(0)).collect(),
        meaning: blake3::hash(meaning.as_bytes()),
    })
}

/// By their numbers. `None` if any may be read.
fn columns_read(route: &Prepared<'_>, plan: &Plan, index: usize, relation: &Relation) -> Option<BTreeSet<i32>> {
    let own = plan.dependencies.iter().filter(|dependency| dependency.relation == index);
    let sets = own.map(|dependency| dependency.columns.as_ref()).collect::<Option<Vec<_>>>()?;
    let named = [&route.resolution.columns, &route.resolution.columns_in_functions];
    let is_named = |number: i32| named.iter().any(|columns| columns.contains(&(relation.id, number)));
    // 0 is the whole row.
    if sets.is_empty() || is_named(0) {
        return None;
    }
    let read =
        relation.columns.iter().filter(|it| is_named(it.number) || sets.iter().any(|set| set.contains(&it.name)));
    Some(read.map(|column| column.number).collect())
}
