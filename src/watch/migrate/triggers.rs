//! The steps that put triggers on the watched tables, and those that undo it.

use std::collections::{BTreeMap, BTreeSet};

use super::step::{HOLDS_OFF_ALL, HOLDS_OFF_WRITERS, ONE_AT_A_TIME, Step, block, lock, tree_of};
use super::survey::{Survey, Trigger};
use crate::postgres::quote;
use crate::route::{Recording, RelationName};
use crate::watch::capture::triggers::functions::{CapturedTable, Function, Kind, recorded_by};

const FUNCTION: &str = include_str!("../../../migrations/steps/function.sql");
const ATTACH: &str = include_str!("../../../migrations/steps/attach.sql");
const DETACH: &str = include_str!("../../../migrations/steps/detach.sql");

pub type Wanted<'a> = BTreeMap<&'a RelationName, Recording>;

pub fn table_step(survey: &Survey, table: &CapturedTable, wanted: &Recording, prunes: bool) -> Step {
    let [rows, truncate] = [Kind::Rows, Kind::Truncate].map(|kind| Function::of(&table.name, kind));
    let present = survey.functions.get(&rows.to_string());
    let recorded = present.map(|source| recorded_by(source)).unwrap_or_default();
    let mut capture = wanted.clone();
    if !prunes {
        capture.add(&recorded);
        capture.retain(|column| table.columns.contains_key(column));
    }
    // The lock waits for the writers that ran the old function. Without it:
    //   A: updates a row, and the new key is not recorded
    //   B: loads an entry that depends on that key
    //   A: commits
    let target = quote::literal(&quote::relation(&table.name));
    let mut before_change = unless_changed_since(present);
    if present.is_some() && !recorded.includes(&capture) {
        before_change += &lock(&target, HOLDS_OFF_WRITERS, "true");
    }
    let mut functions = write_function(&rows, Some(table), &capture, &before_change);
    functions += &write_function(&truncate, Some(table), &capture, "");
    if !capture.includes(&recorded) {
        functions += &attach(&rows, &target, true);
    }
    // One child at a time, and then the table with whatever is left.
    let children = table.parts.iter().filter(|part| part.is_child).map(|part| quote::literal(&part.sql_name));
    let triggers = children.chain([target]).map(|on| attach(&truncate, &on, false) + &attach(&rows, &on, false));
    let bodies = [functions].into_iter().chain(triggers).map(|body| format!("{ONE_AT_A_TIME}{body}"));
    Step::in_parts(format!("triggers on {}", table.name), bodies)
}

/// PL/pgSQL that fails unless a function still has the source that the survey saw.
pub fn unless_changed_since(seen: Option<&String>) -> String {
    format!(
        "if present is distinct from {} then
            raise 'another migration has changed these triggers' using errcode = 'LV001', hint = 'run this again';
        end if;\n",
        seen.map_or("null::text".into(), |source| quote::dollars(source, "seen"))
    )
}

/// `table` is a literal. `touches` changes a trigger that is already right, so that instances look again.
fn attach(function: &Function, table: &str, touches: bool) -> String {
    let (events, level) =
        if function.kind == Kind::Rows { ("insert or update or delete", "row") } else { ("truncate", "statement") };
    block(
        ATTACH,
        &[
            ("name", &function.to_string()),
            ("table", table),
            ("tree", &tree_of("root")),
            ("events", events),
            ("level", level),
            ("touches", &touches.to_string()),
            ("lock", &lock("target", HOLDS_OFF_WRITERS, "is_copied")),
        ],
    )
}

pub fn write_function(
    function: &Function,
    table: Option<&CapturedTable>,
    capture: &Recording,
    before_change: &str,
) -> String {
    let (name, is_public) = (function.to_string(), function.is_public(table).to_string());
    let source = quote::dollars(&function.source(table, capture), "capture");
    block(
        FUNCTION,
        &[("name", &name), ("source", &source), ("is_public", &is_public), ("before_change", before_change)],
    )
}

pub fn prune_steps(survey: &Survey, wanted: &Wanted<'_>) -> Vec<Step> {
    let functions_of =
        |table: &RelationName| [Kind::Rows, Kind::Truncate].map(|kind| Function::of(table, kind).to_string());
    let is_needed = |trigger: &Trigger| {
        let mut watched = trigger.lineage.iter().filter(|table| wanted.contains_key(table));
        !trigger.is_double && watched.any(|table| functions_of(table).contains(&trigger.function))
    };
    let mut steps =
        drop_steps(survey.triggers.iter().filter(|trigger| !is_needed(trigger)), "dropping unneeded triggers");
    let needed: BTreeSet<String> = wanted.keys().flat_map(|table| functions_of(table)).collect();
    steps.extend(drop_functions(survey.functions.keys().filter(|name| !needed.contains(*name)), "unneeded "));
    steps
}

/// One at a time, since each takes along its triggers on other roles' tables.
pub fn drop_functions<'a>(names: impl Iterator<Item = &'a String>, which: &str) -> Option<Step> {
    let bodies = Vec::from_iter(names.map(|name| format!("drop function if exists levee.{name}() cascade;\n")));
    (!bodies.is_empty()).then(|| Step::in_parts(format!("dropping {which}trigger functions"), bodies))
}

/// A step for each table.
pub fn drop_steps<'a>(triggers: impl Iterator<Item = &'a Trigger>, title: &str) -> Vec<Step> {
    let mut by_table: BTreeMap<&RelationName, Vec<String>> = BTreeMap::new();
    let lock = lock("target", HOLDS_OFF_ALL, "is_copied");
    for Trigger { name, table, .. } in triggers {
        let [schema, relation, trigger] = [&table.schema, &table.name, name].map(|text| quote::literal(text));
        let values = [("schema", &*schema), ("name", &relation), ("trigger", &trigger), ("lock", &lock)];
        by_table.entry(table).or_default().push(block(DETACH, &values));
    }
    by_table.into_iter().map(|(table, bodies)| Step::in_parts(format!("{title} on {table}"), bodies)).collect()
}
