//! What a route's answer depends on: the analysis where it can be relied on, and whole tables elsewhere.

use std::collections::BTreeSet;

use super::Prepared;
use super::analysis::{Analysis, Facts, ParamFacts};
use super::catalog::relations::Relation;
use super::catalog::{Resolution, Use};
use super::list::{self, Declared};
use crate::diagnosis::Diagnosis;
use crate::postgres::compile::params;
use crate::route::plan::{Dependency, Plan};
use crate::route::{Location, Param, Reason, State};
use crate::sql::parse::NotUnderstood;

/// The reasons name the tables of which the `watch` list names fewer rows than can be shown to do.
pub fn of(route: &Prepared<'_>, all: &[&Relation], declared: &[Declared]) -> (Plan, Vec<Reason>) {
    let found = route.resolution;
    let (with_functions, without) = (facts(route, all, true), facts(route, all, false));
    let analyse = |facts| found.statement.as_ref().map(|statement| Analysis::of(statement, facts));
    // A function that is not understood must not cost the route's own tables their covers.
    let through =
        (!with_functions.functions.is_empty() && !found.has_unreadable_function).then(|| analyse(&with_functions));
    let (analysis, why_not_through) = match through.flatten() {
        Some(Ok(analysis)) => (Some(Ok(analysis)), None),
        Some(Err(NotUnderstood(why))) => (analyse(&without), Some(format!(", and {why}"))),
        None => (analyse(&without), Some(String::new())),
    };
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
        let used = found.read_by_functions.get(&relation.id);
        let unseen =
            used.filter(|used| !used.is_always_analysed || why_not_through.is_some() || found.unresolved.is_some());
        if let Some(Use { function, .. }) = unseen {
            let why = format!("the function {function}() reads it{}", why_not_through.as_deref().unwrap_or_default());
            plan.dependencies.retain(|dependency| dependency.relation != index);
            plan.dependencies.push(Dependency::whole(index, &why));
        }
        let Declared::Rows(rows) = &declared[index] else { continue };
        let matches: Vec<(&str, usize)> = rows.iter().map(|rows| (rows.column.as_str(), rows.param)).collect();
        let is_read = route.read.contains(&relation.id) || used.is_some_and(|used| used.is_ever_analysed);
        let is_proven = !is_read || matches!(&analysis, Some(Ok(it)) if it.proves(index, &matches));
        if !is_proven || unseen.is_some_and(|used| !used.is_trusted) {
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

fn facts(route: &Prepared<'_>, all: &[&Relation], has_functions: bool) -> Facts {
    let Resolution { columns, columns_in_functions, read_by_functions, facts, .. } = route.resolution;
    let param = |(index, param): (usize, &Param)| ParamFacts {
        name: param.name.clone(),
        class: param.kind.class(),
        is_array: param.kind.is_array(),
        sql: params::bound(index, route.types),
        setting: param.setting.clone(),
        is_identity: param.setting.is_some() || matches!(param.location, Location::Claim(_)),
    };
    let named =
        BTreeSet::from_iter(columns.iter().chain(columns_in_functions.iter().filter(|_| has_functions)).copied());
    let relation = |relation: &&Relation| {
        let is_in_function = read_by_functions.get(&relation.id).is_some_and(|used| used.is_ever_analysed);
        relation.facts(&named, route.read.contains(&relation.id) || (has_functions && is_in_function))
    };
    Facts {
        relations: all.iter().map(relation).collect(),
        params: route.params.iter().enumerate().map(param).collect(),
        functions: if has_functions { facts.functions.clone() } else { Default::default() },
        ..facts.clone()
    }
}
