//! What a route watches: the analysis of its SQL, under the file's list and what is captured.

use std::collections::BTreeSet;

use super::capture::{Capture, FOR_ANOTHER_ROLES_TABLE, installed, shapes};
use super::catalog::blind_spots::{self, BlindSpot, Kind};
use super::catalog::relations::{self, Relation};
use super::catalog::{Resolution, overloads};
use super::list::{self, Declared};
use super::{dependencies, essentials, witnesses};
use crate::config::{Report, RouteSpec, WatchSpec, suggest};
use crate::diagnosis::Diagnosis;
use crate::postgres::compile::types::ParamType;
use crate::postgres::{Error, Session, quote};
use crate::route::plan::{Part, Plan};
use crate::route::{
    Bloom, EntrySql, Param, Query, Reason, Recording, State, Tracked, Watch, WatchedRelation, WitnessUse,
};

/// What is known of a route once its statement is prepared, resolved and planned.
pub struct Prepared<'a> {
    pub spec: &'a RouteSpec,
    pub params: &'a [Param],
    pub types: &'a [ParamType],
    /// Those that preparing it has locked.
    pub read: &'a [u32],
    /// Those, and the ones that its `watch` list names.
    pub relations: &'a [Relation],
    pub resolution: &'a Resolution,
    pub bloom: Option<&'a Bloom>,
    /// The planner's estimate.
    pub cost: f64,
    /// Why the log cannot be kept in Postgres.
    pub obstacle: Option<&'a Diagnosis>,
    /// Whether the schema `levee` is of an earlier release.
    pub has_outdated_schema: bool,
    pub capture: &'a dyn Capture,
}

pub async fn compile(
    session: &mut Session,
    route: &Prepared<'_>,
    spec: &WatchSpec,
    query: &mut Query,
    report: &mut Report<'_>,
) -> Result<(Watch, Vec<Reason>), Error> {
    let found = route.resolution;
    let own_ids = route.relations.iter().map(|relation| relation.id);
    let ids = BTreeSet::from_iter(own_ids.chain(found.read_by_functions.keys().copied()));
    // Together, since a function's view decides which of a table's policies are needed.
    let has_more = ids.len() > route.relations.len();
    let with_more = if has_more { relations::load(session, &Vec::from_iter(ids)).await? } else { Vec::new() };
    let all = Vec::from_iter(if has_more { &with_more } else { route.relations });

    let declared = |relation: &&Relation| list::declared(spec, relation, route.relations, route.params, report);
    let declared = Vec::from_iter(all.iter().map(declared));
    let (mut plan, mut reasons) = dependencies::of(route, &all, &declared);
    witnesses::vet(session, &mut plan, route.params.len(), route.cost).await?;

    let (indexes, mut watched): (Vec<usize>, Vec<WatchedRelation>) = (all.iter().zip(declared).enumerate())
        .filter(|(_, (relation, _))| relation.takes_triggers() || !matches!(relation.kind, 'r' | 'p'))
        .map(|(index, (relation, declared))| (index, watched_relation(route, relation, declared, wanted(&plan, index))))
        .unzip();
    for Diagnosis { cause, help } in route.relations.iter().filter_map(|relation| route.capture.refusal(relation)) {
        report.error(spec.place, cause, help);
    }
    let mut spots = found.blind_spots.clone();
    spots.extend(all.iter().filter_map(|relation| blind_spot(route, relation, Kind::of(relation)?)));
    let (mut definitions_value, mut essentials) = (0, None);
    if let Some(Diagnosis { cause, help }) = route.obstacle {
        reasons.push((State::Unwatched, Diagnosis::new(format!("cannot be watched, because {cause}"), help)));
    } else {
        let readings = installed::read(session, &watched, &found.definitions).await?;
        for ((index, relation), reading) in indexes.iter().copied().zip(&mut watched).zip(readings.relations) {
            relation.shape = reading.shape;
            match relation.is_table.then(|| route.capture.fit(relation, all[index], reading)).flatten() {
                Some((State::Unwatched, why)) if relation.is_optional => {
                    spots.extend(blind_spot(route, all[index], uncaptured(route, all[index], why)));
                    plan.dependencies.retain(|dependency| dependency.relation != index);
                }
                other => reasons.extend(other),
            }
            do_without_the_rest(&mut plan, index, &relation.recorded);
        }
        query.for_entry = Some(entry_sql(query, &plan, &watched, readings.row_rules));
        definitions_value = readings.definitions ^ overloads::number(&found.overloads, &found.definitions);
        if !route.has_outdated_schema {
            let relations = Vec::from_iter(indexes.iter().map(|index| (*index, all[*index])).zip(&watched));
            essentials = Some(essentials::read(session, route, &plan, &relations).await?);
        }
    }
    query.forgets_plans = found.outdates_plans;
    reasons.extend(blind_spots::reasons(&spots, &route.spec.trust));
    warn_of_unused_trust(route, report);

    let witness_use = WitnessUse::new(&plan, query.for_entry.as_ref().map_or("", |sql| &sql.checked));
    let tracked =
        plan.dependencies.drain(..).map(|dependency| Tracked::new(all[dependency.relation].name.clone(), dependency));
    let mut tracked = Vec::from_iter(tracked);
    tracked.sort_by(|one, other| one.table.cmp(&other.table));
    let definitions = found.definitions.clone();
    Ok((
        Watch {
            relations: watched,
            tracked,
            plan,
            witness_use,
            definitions,
            definitions_value,
            essentials,
            ..Watch::default()
        },
        reasons,
    ))
}

fn uncaptured(route: &Prepared<'_>, table: &Relation, why: Diagnosis) -> Kind {
    let name = table.name.to_string();
    match route.capture.refusal(table) {
        Some(refusal) => Kind::Uncapturable(name, refusal.help),
        None if table.is_another_roles => Kind::Uncapturable(name, FOR_ANOTHER_ROLES_TABLE.into()),
        None => Kind::Uncaptured(name, why.help),
    }
}

/// `None` if only functions that the user trusts read the relation, and nothing else could be done.
fn blind_spot(route: &Prepared<'_>, relation: &Relation, kind: Kind) -> Option<BlindSpot> {
    match route.resolution.read_by_functions.get(&relation.id).filter(|_| !route.read.contains(&relation.id)) {
        Some(used) if used.is_trusted && !matches!(kind, Kind::Uncaptured(..)) => None,
        reader => Some(BlindSpot { within: reader.map(|used| used.function.clone()), kind }),
    }
}

fn warn_of_unused_trust(Prepared { spec, resolution, .. }: &Prepared<'_>, report: &mut Report<'_>) {
    let Some(place) = spec.trust_place else { return };
    for name in spec.trust.iter().filter(|name| !resolution.trusted.contains(*name)) {
        let help = suggest(name, resolution.facts.own_functions.iter().map(String::as_str));
        report.warn(place, format!("trusts `{name}`, which it does not call"), help);
    }
}

fn wanted(plan: &Plan, relation: usize) -> Recording {
    let mut wanted = Recording::default();
    for dependency in plan.dependencies.iter().filter(|dependency| dependency.relation == relation) {
        wanted.keys.extend(dependency.parts().flat_map(Part::keys));
        wanted.tells_aspects |= dependency.columns.is_some();
        wanted.columns.extend(dependency.columns.iter().flatten().cloned());
    }
    wanted
}

fn watched_relation(
    route: &Prepared<'_>,
    relation: &Relation,
    declared: Declared,
    mut wanted: Recording,
) -> WatchedRelation {
    let rows = if let Declared::Rows(rows) = declared { rows } else { Vec::new() };
    let guarded = route.bloom.filter(|bloom| bloom.table == relation.name).map(|bloom| &bloom.key);
    let named_keys = BTreeSet::from_iter(rows.iter().chain(guarded).map(|rows| rows.column.clone()));
    wanted.keys.extend(named_keys.clone());
    let is_table = relation.takes_triggers();
    WatchedRelation {
        id: relation.id,
        name: relation.name.clone(),
        is_table,
        is_optional: route.relations.iter().all(|own| own.id != relation.id),
        is_refused: route.capture.refusal(relation).is_some(),
        shape_sql: if is_table {
            route.capture.shape_sql(relation, None)
        } else {
            shapes::call(relation, "null", None)
        },
        can_be_hidden: relation.can_be_hidden,
        rows,
        named_keys,
        wanted,
        ..WatchedRelation::default()
    }
}

fn do_without_the_rest(plan: &mut Plan, relation: usize, recorded: &Recording) {
    for dependency in plan.dependencies.iter_mut().filter(|dependency| dependency.relation == relation) {
        dependency.refuse("its key is not captured until `levee migrate` has run", |part| {
            part.keys().iter().any(|key| !recorded.keys.contains(key))
        });
        dependency.columns.take_if(|columns| !recorded.columns.is_superset(columns) || !recorded.tells_aspects);
    }
}

fn entry_sql(query: &Query, plan: &Plan, watched: &[WatchedRelation], row_rules: i64) -> EntrySql {
    let ids = quote::regclasses(watched.iter().map(|relation| &relation.id));
    let checked = format!(
        "{} union all select null where levee.row_rules_as_planned(variadic {ids}) <> '{row_rules}'",
        query.sql
    );
    let in_use = plan.witnesses_in_use();
    let witnessed = (!in_use.is_empty()).then(|| format!("{checked} union all ({})", plan.witness_sql(&in_use)).into());
    EntrySql { checked: checked.into(), witnessed }
}
