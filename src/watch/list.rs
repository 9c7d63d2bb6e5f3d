//! The tables and rows that a route's `watch` list and its `bloom` name.

use super::analysis::ColumnFacts;
use super::catalog::relations::Relation;
use crate::config::{BloomSpec, Report, TableRef, WatchSpec, suggest};
use crate::invalidation::Tag;
use crate::postgres::quote;
use crate::route::plan::{Dependency, Part, Plan, Values};
use crate::route::{Bloom, Param, RowMatch};

const EXACT_TYPES: &str = "rows can be matched by integer, uuid, boolean and enum columns, and by text with a deterministic collation; \
     by enums and text only in a UTF8 database";

/// What the file's list says of one relation.
pub enum Declared {
    Nothing,
    Whole,
    Rows(Vec<RowMatch>),
}

/// The relation that the file means. A bare name may be one that the SQL reads from any schema.
pub fn find<'a>(relations: &'a [Relation], source: &TableRef) -> Option<&'a Relation> {
    let matches = |relation: &&Relation| match &source.table[..] {
        [schema, name] => (&relation.name.schema, &relation.name.name) == (schema, name),
        name => name == [relation.name.name.as_str()],
    };
    relations.iter().filter(matches).max_by_key(|relation| relation.is_on_search_path)
}

/// `Err` says why the rows cannot be named by tags; `Ok(None)` is a mistake, already reported.
fn match_rows(
    relation: &Relation,
    source: &TableRef,
    params: &[Param],
    report: &mut Report<'_>,
) -> Result<Option<RowMatch>, String> {
    let Some((column, param_name)) = &source.rows else { return Ok(None) };
    let Some(ColumnFacts { class, .. }) = relation.columns.iter().find(|known| known.name == *column) else {
        report.error(
            source.place,
            format!("names the column `{column}`, which {} does not have", relation.name),
            suggest(column, relation.columns.iter().map(|known| known.name.as_str())),
        );
        return Ok(None);
    };
    let Some(param) = params.iter().position(|param| param.name == *param_name) else { return Ok(None) };
    match class {
        None => {
            Err(format!("the values of {}.{column} have no one spelling that a trigger could record", relation.name))
        }
        Some(_) if *class != params[param].kind.class() => {
            Err(format!("{}.{column} and `:{param_name}` are of different types", relation.name))
        }
        Some(_) => Ok(Some(RowMatch {
            column: column.clone(),
            param,
            column_tag: Tag::column(&relation.name.to_string(), column),
        })),
    }
}

pub fn bloom(
    spec: &BloomSpec,
    relations: &[Relation],
    params: &[Param],
    is_watched: bool,
    report: &mut Report<'_>,
) -> Option<Bloom> {
    let (relation, place) = (find(relations, &spec.key)?, spec.key.place);
    let name = &relation.name;
    if !is_watched {
        let cause =
            "has `bloom` without `watch`, so a new row gets 404 until the next rebuild or a purge that names it";
        report.warn(place, cause, "add `watch = true`");
    } else if !relation.takes_triggers() {
        report.error(place, format!("cannot be guarded by {name}, which is not a table"), "name the table beneath it");
        return None;
    } else if relation.has_foreign_members {
        let cause = format!("cannot be guarded by {name}, whose foreign partitions change unseen");
        report.error(place, cause, "remove `bloom`");
        return None;
    }
    let key = match_rows(relation, &spec.key, params, report).unwrap_or_else(|why| {
        report.error(place, format!("cannot have a Bloom guard: {why}"), EXACT_TYPES);
        None
    });
    Some(Bloom {
        table: relation.name.clone(),
        key: key?,
        false_positives: spec.false_positives,
        rebuild_every: spec.rebuild_every,
    })
}

pub fn declared(
    spec: &WatchSpec,
    relation: &Relation,
    relations: &[Relation],
    params: &[Param],
    report: &mut Report<'_>,
) -> Declared {
    let (mut rows, mut is_whole) = (Vec::new(), false);
    for source in
        spec.sources.iter().filter(|source| find(relations, source).is_some_and(|found| found.id == relation.id))
    {
        match match_rows(relation, source, params, report) {
            Ok(Some(_)) if !relation.takes_triggers() => report.error(
                source.place,
                format!("matches rows of {}, which is not a table", relation.name),
                "name the table beneath it",
            ),
            Ok(Some(matched)) => rows.push(matched),
            Ok(None) => is_whole = true,
            Err(why) => {
                is_whole = true;
                report.warn(
                    source.place,
                    format!("watches the whole table {}, because {why}", relation.name),
                    EXACT_TYPES,
                );
            }
        }
    }
    if is_whole && relation.takes_triggers() {
        Declared::Whole
    } else if rows.is_empty() {
        Declared::Nothing
    } else {
        Declared::Rows(rows)
    }
}

pub fn quoted_table(source: &TableRef) -> String {
    source.table.iter().map(|part| quote::identifier(part)).collect::<Vec<_>>().join(".")
}

/// The list decides the rows of the tables that it names. The analysis still knows their columns.
pub fn apply(plan: &mut Plan, declared: &[Declared]) {
    for (relation, declared) in declared.iter().enumerate() {
        let mut listed = Dependency::whole(relation, "the `watch` list names the whole table");
        match declared {
            Declared::Nothing => continue,
            Declared::Whole => {}
            Declared::Rows(rows) => {
                // NULL usually means "do not filter", so such an entry depends on every row.
                let parts = |rows: &RowMatch| {
                    [Part::equal(&rows.column, Values::Param(rows.param)), Part::UnlessNull(rows.param)]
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
