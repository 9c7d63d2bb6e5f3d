//! What a route watches: the analysis of its SQL, under the file's list and what is captured.

use std::collections::BTreeSet;

use super::analysis::{Analysis, Facts, ParamFacts};
use super::capture::{Capture, FOR_ANOTHER_ROLES_TABLE, installed, shapes};
use super::catalog::blind_spots::{self, BlindSpot, Kind};
use super::catalog::relations::{self, Relation};
use super::catalog::{Resolution, overloads};
use super::list::{self, Declared};
use super::witnesses;
use crate::config::{Report, RouteSpec, WatchSpec, suggest};
use crate::diagnosis::Diagnosis;
use crate::postgres::compile::params;
use crate::postgres::compile::types::ParamType;
use crate::postgres::{Error, Session, quote};
use crate::route::plan::{Dependency, Part, Plan};
use crate::route::{
    Bloom, EntrySql, Location, Param, Query, Reason, Recording, State, Tracked, Watch, WatchedRelation,
};
use crate::sql::parse::NotUnderstood;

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
    let is_new = |id: &&u32| route.relations.iter().all(|relation| relation.id != **id);
    let others = Vec::from_iter(found.read_by_functions.keys().filter(is_new).copied());
    let others = if others.is_empty() { Vec::new() } else { relations::load(session, &others).await? };
    let all = Vec::from_iter(route.relations.iter().chain(&others));

    let declared = |relation: &&Relation| list::declared(spec, relation, route.relations, route.params, report);
    let declared = Vec::from_iter(all.iter().map(declared));
    let (mut plan, mut reasons) = analyse(route, &all, &declared);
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
    let mut definitions_value = 0;
    if let Some(Diagnosis { cause, help }) = route.obstacle {
        reasons.push((State::Unwatched, Diagnosis::new(format!("cannot be watched, because {cause}"), help)));
    } else {
        let readings = installed::read(session, &watched, &found.definitions).await?;
        for ((index, relation), reading) in indexes.into_iter().zip(&mut watched).zip(readings.relations) {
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
    }
    query.forgets_plans = found.outdates_plans;
    reasons.extend(blind_spots::reasons(&spots, &route.spec.trust));
    warn_of_unused_trust(route, report);

    let tracked =
        plan.dependencies.drain(..).map(|dependency| Tracked::new(all[dependency.relation].name.clone(), dependency));
    let mut tracked = Vec::from_iter(tracked);
    tracked.sort_by(|one, other| one.table.cmp(&other.table));
    let definitions = found.definitions.clone();
    Ok((Watch { relations: watched, tracked, plan, definitions, definitions_value, ..Watch::default() }, reasons))
}

/// What the answer depends on, and the tables of which the list names fewer rows than that.
fn analyse(route: &Prepared<'_>, all: &[&Relation], declared: &[Declared]) -> (Plan, Vec<Reason>) {
    let (found, facts) = (route.resolution, facts(route));
    let analysis = found.statement.as_ref().map(|statement| Analysis::of(statement, &facts));
    let mut plan = match (&analysis, &found.unresolved) {
        (Some(Ok(analysis)), None) => analysis.plan(),
        (_, Some(NotUnderstood(why))) | (Some(Err(NotUnderstood(why))), None) => {
            let tables = (0..all.len()).filter(|index| all[*index].takes_triggers());
            Plan { dependencies: tables.map(|index| Dependency::whole(index, why)).collect(), ..Plan::default() }
        }
        (None, None) => Plan::default(),
    };
    let mut reasons = Vec::new();
    for (index, relation) in all.iter().enumerate().filter(|(_, relation)| relation.takes_triggers()) {
        let reader = found.read_by_functions.get(&relation.id);
        if let Some((function, _)) = reader {
            plan.dependencies.retain(|dependency| dependency.relation != index);
            plan.dependencies.push(Dependency::whole(index, &format!("the function {function}() reads it")));
        }
        let Declared::Rows(rows) = &declared[index] else { continue };
        let matches: Vec<(&str, usize)> = rows.iter().map(|rows| (rows.column.as_str(), rows.param)).collect();
        let is_proven =
            !route.read.contains(&relation.id) || matches!(&analysis, Some(Ok(it)) if it.proves(index, &matches));
        if !is_proven || reader.is_some_and(|(_, is_trusted)| !is_trusted) {
            let cause = format!("watches fewer rows of {} than Levee can show to be enough", relation.name);
            reasons.push((
                State::Partial,
                Diagnosis::new(cause, "for strict hits, take the table out of the `watch` list"),
            ));
        }
    }
    list::apply(&mut plan, declared);
    (plan, reasons)
}

fn facts(route: &Prepared<'_>) -> Facts {
    let param = |(index, param): (usize, &Param)| ParamFacts {
        class: param.kind.class(),
        is_array: param.kind.is_array(),
        sql: params::bound(index, route.types),
        setting: param.setting.clone(),
        is_identity: param.setting.is_some() || matches!(param.location, Location::Claim(_)),
    };
    let relation = |relation: &Relation| relation.facts(&route.resolution.columns, route.read.contains(&relation.id));
    Facts {
        relations: route.relations.iter().map(relation).collect(),
        params: route.params.iter().enumerate().map(param).collect(),
        ..route.resolution.facts.clone()
    }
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
        Some((_, true)) if !matches!(kind, Kind::Uncaptured(..)) => None,
        reader => Some(BlindSpot { within: reader.map(|(function, _)| function.clone()), kind }),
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
        wanted
            .keys
            .extend(dependency.covers.iter().flatten().chain(&dependency.within).filter_map(Part::column).cloned());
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
        shape_sql: if is_table { route.capture.shape_sql(relation) } else { shapes::call(relation, "null") },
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
            part.column().is_some_and(|key| !recorded.keys.contains(key))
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
