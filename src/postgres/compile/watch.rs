//! What a route watches: the analysis of its SQL, under the file's list and what is captured.

use super::definitions::{self, Doubt, Uses};
use super::installed::Reading;
use super::relations::{self, Relation};
use super::settings::SettingUses;
use super::types::ParamType;
use super::{Error, Report, Session, blind_spots, installed, params, witnesses};
use crate::config::{RouteSpec, WatchSpec};
use crate::postgres::quote;
use crate::route::{Bloom, EntrySql, Location, Param, Query, Recording, RowMatch, Tracked, Watch, WatchedRelation};
use crate::sql::{Analysis, Dependency, Facts, NotUnderstood, ParamFacts, Part, Plan, Statement, Values};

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
    pub is_installed: bool,
    /// Whether changes come from the WAL, and not from triggers.
    pub streams: bool,
}

/// What the file's list says of one relation.
pub enum Declared {
    Nothing,
    Whole,
    Rows(Vec<RowMatch>),
}

pub async fn compile(
    session: &mut Session,
    route: &Prepared<'_>,
    spec: &WatchSpec,
    query: &mut Query,
    report: &mut Report<'_>,
) -> Result<Watch, Error> {
    let inner: Vec<Statement> =
        route.relations.iter().flat_map(Relation::definitions).filter_map(|text| Statement::scan(text).ok()).collect();
    let statements: Vec<&Statement> = inner.iter().chain([&route.spec.statement]).collect();
    let mut uses = definitions::find(session, &statements, route.relations).await?;
    if route.setting_uses.are_all_declared && uses.doubts.get("current_setting") == Some(&Doubt::Changes) {
        uses.doubts.remove("current_setting");
    }
    blind_spots::warn(
        &[&statements[..], &Vec::from_iter(&uses.bodies)].concat(),
        route.relations,
        &uses,
        spec.place,
        report,
    );

    let declared: Vec<Declared> = route
        .relations
        .iter()
        .map(|relation| relations::declared(spec, relation, route.relations, route.params, report))
        .collect();
    let facts = facts(route, &uses);
    let analysis = Analysis::of(&params::numbered(&route.spec.statement), &facts);
    warn_of_narrow_lists(route, &declared, &analysis, spec, report);
    let mut plan = match (analysis, uses.doubts.iter().find(|(_, doubt)| **doubt == Doubt::Opaque)) {
        (_, Some((function, _))) => whole_tables(route, &format!("the function {function}() may read any of them")),
        (Err(NotUnderstood(why)), _) => whole_tables(route, &why),
        (Ok(analysis), None) => analysis.plan(),
    };
    follow_the_list(&mut plan, &declared);
    witnesses::vet(session, &mut plan, route.params.len(), route.cost).await?;

    let (indexes, mut watched): (Vec<usize>, Vec<WatchedRelation>) = (route.relations.iter().zip(declared).enumerate())
        .filter(|(_, (relation, _))| relation.takes_triggers() || !matches!(relation.kind, 'r' | 'p'))
        .map(|(index, (relation, declared))| (index, watched_relation(route, relation, declared, wanted(&plan, index))))
        .unzip();
    if route.streams {
        for Relation { name, .. } in route.relations.iter().filter(|relation| relation.has_unlogged_members) {
            report.error(
                spec.place,
                format!("watches {name}, which is unlogged or has an unlogged part, so its changes are not in the WAL"),
                "run `alter table ... set logged`, or use the triggers",
            );
        }
    }
    let mut definitions_value = None;
    if route.is_installed {
        let readings = installed::read(session, &watched, &uses.definitions).await?;
        for ((index, relation), reading) in indexes.into_iter().zip(&mut watched).zip(readings.relations) {
            let fit = if route.streams { fit_to_stream } else { fit_to_trigger };
            let recorded = fit(route, relation, &route.relations[index], reading);
            do_without_the_rest(&mut plan, index, &recorded);
        }
        query.for_entry = Some(entry_sql(query, &plan, &watched, readings.row_rules));
        definitions_value = readings.definitions;
    }
    let mut tracked: Vec<Tracked> = (plan.dependencies.drain(..))
        .map(|dependency| Tracked::new(route.relations[dependency.relation].name.clone(), dependency))
        .collect();
    tracked.sort_by(|one, other| one.table.cmp(&other.table));
    Ok(Watch::new(watched, tracked, plan, uses.definitions, definitions_value))
}

fn facts(route: &Prepared<'_>, uses: &Uses) -> Facts {
    let param = |(index, param): (usize, &Param)| ParamFacts {
        class: relations::class_of(&param.kind),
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

/// The list decides the rows of the tables that it names. The analysis still knows their columns.
fn follow_the_list(plan: &mut Plan, declared: &[Declared]) {
    for (relation, declared) in declared.iter().enumerate() {
        let mut listed = Dependency::whole(relation, "the `watch` list names the whole table");
        match declared {
            Declared::Nothing => continue,
            Declared::Whole => {}
            Declared::Rows(rows) => {
                // NULL usually means "do not filter", so such an entry depends on every row.
                let parts = |rows: &RowMatch| {
                    [
                        Part::Rows { column: rows.column.clone(), values: Values::Param(rows.param) },
                        Part::UnlessNull(rows.param),
                    ]
                };
                listed.covers = vec![rows.iter().flat_map(parts).collect()];
                let own = plan.dependencies.iter().filter(|dependency| dependency.relation == relation);
                let read: Option<Vec<_>> = own.map(|dependency| dependency.columns.clone()).collect();
                let keys = rows.iter().map(|rows| rows.column.clone());
                listed.columns =
                    read.filter(|sets| !sets.is_empty()).map(|sets| sets.into_iter().flatten().chain(keys).collect());
            }
        }
        plan.dependencies.retain(|dependency| dependency.relation != relation);
        plan.dependencies.push(listed);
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
    wanted: Recording,
) -> WatchedRelation {
    let mut watched = WatchedRelation {
        id: relation.id,
        name: relation.name.clone(),
        is_table: relation.takes_triggers(),
        is_streamed: route.streams,
        members: Vec::new(),
        can_be_hidden: relation.can_be_hidden,
        rows: if let Declared::Rows(rows) = declared { rows } else { Vec::new() },
        wanted,
        is_coarse: false,
        shape: None,
    };
    let named: Vec<String> = named_keys(route, &watched).cloned().collect();
    watched.wanted.keys.extend(named);
    watched
}

/// The columns that the file's `watch` and `bloom` name.
fn named_keys<'a>(route: &'a Prepared<'_>, relation: &'a WatchedRelation) -> impl Iterator<Item = &'a String> {
    let guarded = route.bloom.filter(|bloom| bloom.table == relation.name).map(|bloom| &bloom.key);
    relation.rows.iter().chain(guarded).map(|rows| &rows.column)
}

/// Returns what the trigger records.
fn fit_to_trigger(
    route: &Prepared<'_>,
    watched: &mut WatchedRelation,
    relation: &Relation,
    reading: Reading,
) -> Recording {
    let Reading { shape, recorded, .. } = reading;
    // What the file asks for is never done without.
    watched.shape = shape.filter(|_| named_keys(route, watched).all(|key| recorded.keys.contains(key)));
    let exists = |name: &String| relation.columns.iter().any(|column| column.name == *name);
    watched.is_coarse =
        !recorded.includes(&watched.wanted) || !recorded.keys.iter().chain(&recorded.columns).all(exists);
    recorded
}

/// Returns what the stream tells. A key that it lacks makes every change table-wide, so only the file can ask for one.
fn fit_to_stream(
    route: &Prepared<'_>,
    watched: &mut WatchedRelation,
    relation: &Relation,
    reading: Reading,
) -> Recording {
    let named: Vec<String> = named_keys(route, watched).cloned().collect();
    watched.wanted.keys.retain(|key| named.contains(key) || !relation.unstreamed_columns.contains(key));
    watched.is_coarse = !reading.has_whole_old_rows && watched.wanted != Recording::default();
    (watched.shape, watched.members) = (reading.shape, reading.members);
    watched.wanted.clone()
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
