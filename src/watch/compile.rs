//! What a route watches: the analysis of its SQL, under the file's list and what is captured.

use std::collections::BTreeSet;

use super::analysis::{Analysis, Facts, ParamFacts};
use super::capture::{Capture, installed, shapes};
use super::catalog::blind_spots;
use super::catalog::definitions::{self, Doubt, Uses};
use super::catalog::relations::Relation;
use super::catalog::settings::SettingUses;
use super::list::{self, Declared};
use super::witnesses;
use crate::config::{Report, RouteSpec, WatchSpec};
use crate::diagnosis::Diagnosis;
use crate::postgres::compile::params;
use crate::postgres::compile::types::ParamType;
use crate::postgres::{Error, Session, quote};
use crate::route::plan::{Dependency, Part, Plan};
use crate::route::{
    Bloom, EntrySql, Location, Param, Query, Reason, Recording, State, Tracked, Watch, WatchedRelation,
};
use crate::sql::Statement;
use crate::sql::parse::NotUnderstood;

/// What is known of a route once its statement is prepared and planned.
pub struct Prepared<'a> {
    pub spec: &'a RouteSpec,
    pub params: &'a [Param],
    pub types: &'a [ParamType],
    pub relations: &'a [Relation],
    pub setting_uses: &'a SettingUses,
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
    let inner: Vec<Statement> =
        route.relations.iter().flat_map(Relation::definitions).filter_map(|text| Statement::scan(text).ok()).collect();
    let statements: Vec<&Statement> = inner.iter().chain([&route.spec.statement]).collect();
    let mut uses = definitions::find(session, &statements, route.relations).await?;
    if route.setting_uses.are_all_declared && uses.doubts.get("current_setting") == Some(&Doubt::Changes) {
        uses.doubts.remove("current_setting");
    }
    let mut reasons =
        blind_spots::find(&[&statements[..], &Vec::from_iter(&uses.bodies)].concat(), route.relations, &uses);

    let declared: Vec<Declared> = route
        .relations
        .iter()
        .map(|relation| list::declared(spec, relation, route.relations, route.params, report))
        .collect();
    let facts = facts(route, &uses);
    let analysis = Analysis::of(&params::numbered(&route.spec.statement), &facts);
    warn_of_narrow_lists(route, &declared, &analysis, spec, report);
    let mut plan = match (analysis, uses.doubts.iter().find(|(_, doubt)| **doubt == Doubt::Opaque)) {
        (_, Some((function, _))) => whole_tables(route, &format!("the function {function}() may read any of them")),
        (Err(NotUnderstood(why)), _) => whole_tables(route, &why),
        (Ok(analysis), None) => analysis.plan(),
    };
    list::apply(&mut plan, &declared);
    witnesses::vet(session, &mut plan, route.params.len(), route.cost).await?;

    let (indexes, mut watched): (Vec<usize>, Vec<WatchedRelation>) = (route.relations.iter().zip(declared).enumerate())
        .filter(|(_, (relation, _))| relation.takes_triggers() || !matches!(relation.kind, 'r' | 'p'))
        .map(|(index, (relation, declared))| (index, watched_relation(route, relation, declared, wanted(&plan, index))))
        .unzip();
    for Diagnosis { cause, help } in route.relations.iter().filter_map(|relation| route.capture.refusal(relation)) {
        report.error(spec.place, cause, help);
    }
    let mut definitions_value = None;
    if let Some(Diagnosis { cause, help }) = route.obstacle {
        reasons.push((State::Unwatched, Diagnosis::new(format!("cannot be watched, because {cause}"), help)));
    } else {
        let readings = installed::read(session, &watched, &uses.definitions).await?;
        for ((index, relation), reading) in indexes.into_iter().zip(&mut watched).zip(readings.relations) {
            if relation.is_table {
                reasons.extend(route.capture.fit(relation, &route.relations[index], reading));
            } else {
                relation.shape = reading.shape;
            }
            do_without_the_rest(&mut plan, index, &relation.recorded);
        }
        query.for_entry = Some(entry_sql(query, &plan, &watched, readings.row_rules));
        definitions_value = readings.definitions;
    }
    let mut tracked: Vec<Tracked> = (plan.dependencies.drain(..))
        .map(|dependency| Tracked::new(route.relations[dependency.relation].name.clone(), dependency))
        .collect();
    tracked.sort_by(|one, other| one.table.cmp(&other.table));
    let definitions = uses.definitions;
    Ok((Watch { relations: watched, tracked, plan, definitions, definitions_value, ..Watch::default() }, reasons))
}

fn facts(route: &Prepared<'_>, uses: &Uses) -> Facts {
    let param = |(index, param): (usize, &Param)| ParamFacts {
        class: param.kind.class(),
        is_array: param.kind.is_array(),
        sql: params::bound(index, route.types),
        setting: param.setting.clone(),
        is_identity: param.setting.is_some() || matches!(param.location, Location::Claim(_)),
    };
    Facts {
        relations: route.relations.iter().map(Relation::facts).collect(),
        params: route.params.iter().enumerate().map(param).collect(),
        plain_functions: route.setting_uses.plain_functions.clone(),
        ..uses.facts.clone()
    }
}

fn whole_tables(route: &Prepared<'_>, why: &str) -> Plan {
    let tables = route.relations.iter().enumerate().filter(|(_, relation)| relation.takes_triggers());
    Plan { dependencies: tables.map(|(index, _)| Dependency::whole(index, why)).collect(), ..Plan::default() }
}

fn warn_of_narrow_lists(
    route: &Prepared<'_>,
    declared: &[Declared],
    analysis: &Result<Analysis<'_>, NotUnderstood>,
    spec: &WatchSpec,
    report: &mut Report<'_>,
) {
    for (index, declared) in declared.iter().enumerate() {
        let Declared::Rows(rows) = declared else { continue };
        let matches: Vec<(&str, usize)> = rows.iter().map(|rows| (rows.column.as_str(), rows.param)).collect();
        if !analysis.as_ref().is_ok_and(|analysis| analysis.proves(index, &matches)) {
            report.warn(
                spec.place,
                format!("watches fewer rows of {} than Levee can show to be enough", route.relations[index].name),
                "unless you know that the SQL reads no others, take the table out of the list",
            );
        }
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
