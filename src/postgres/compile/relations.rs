//! The relations that a route reads, and the names in its `watch` and `bloom` keys among them.

use super::watch::Declared;
use super::{Error, Report, Session};
use crate::config::{BloomSpec, TableRef, WatchSpec, suggest};
use crate::invalidation::Tag;
use crate::postgres::capture::OUR_RELATIONS;
use crate::postgres::quote;
use crate::route::{Bloom, Param, RelationName, RowMatch, Type};
use crate::sql::{Class, ColumnFacts, RelationFacts, RelationKind};

const EXACT_TYPES: &str = "rows can be matched by integer, uuid, boolean and enum columns, and by text with a deterministic collation; \
     by enums and text only in a UTF8 database";

#[derive(serde::Deserialize)]
pub struct Relation {
    pub id: u32,
    pub name: RelationName,
    /// `pg_class.relkind`.
    pub kind: char,
    pub is_levees: bool,
    pub has_foreign_members: bool,
    pub has_unlogged_members: bool,
    /// Generated ones, before Postgres 18.
    pub unstreamed_columns: Vec<String>,
    pub can_be_hidden: bool,
    pub columns: Vec<ColumnFacts>,
    /// Its row security applies to this role, and no permissive policy does.
    pub hides_every_row: bool,
    /// It has row security, which does not apply to this role, or to the owner of this view.
    pub is_bypassed: bool,
    pub bypassing_view: Option<String>,
    is_on_search_path: bool,
    query: Option<String>,
    has_row_security: bool,
    policies: Vec<String>,
    own_condition: Option<String>,
    is_owners_view: bool,
}

impl Relation {
    pub fn takes_triggers(&self) -> bool {
        matches!(self.kind, 'r' | 'p')
            && !matches!(self.name.schema.as_str(), "pg_catalog" | "information_schema")
            && !self.is_levees
    }

    /// A view's query, and any row policies.
    pub fn definitions(&self) -> impl Iterator<Item = &String> {
        self.query.iter().chain(&self.policies)
    }

    pub fn facts(&self) -> RelationFacts {
        let kind = match &self.query {
            Some(query) => RelationKind::View { query: query.clone(), is_owners: self.is_owners_view },
            None if self.takes_triggers() => RelationKind::Table {
                has_row_security: self.has_row_security,
                policies: self.policies.clone(),
                own_condition: self.own_condition.clone(),
            },
            None => RelationKind::Unwatched,
        };
        let RelationName { schema, name } = self.name.clone();
        RelationFacts { schema, name, is_on_search_path: self.is_on_search_path, kind, columns: self.columns.clone() }
    }
}

pub fn class_of(kind: &Type) -> Option<Class> {
    match kind.element() {
        Type::Integer { .. } => Some(Class::Integer),
        Type::Uuid => Some(Class::Uuid),
        Type::Bool => Some(Class::Boolean),
        Type::Text => Some(Class::Text),
        Type::Enum(_) => Some(Class::Enum),
        _ => None,
    }
}

pub async fn load(session: &mut Session, ids: &[u32]) -> Result<Vec<Relation>, Error> {
    let holes = [("ids", &*quote::ids(ids)), ("our_relations", OUR_RELATIONS)];
    session.json(quote::fill(include_str!("relations.sql"), &holes)).await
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
        Some(_) if *class != class_of(&params[param].kind) => {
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
    if is_watched && !relation.takes_triggers() {
        report.error(
            place,
            format!("cannot be guarded by {}, which is not a table", relation.name),
            "name the table beneath it",
        );
        return None;
    }
    if is_watched && relation.has_foreign_members {
        report.error(
            place,
            format!("cannot be guarded by {}, whose foreign partitions change unseen", relation.name),
            "remove `bloom`",
        );
        return None;
    }
    if !is_watched {
        report.warn(
            place,
            "has `bloom` without `watch`, so a new row gets 404 until the next rebuild or a purge that names it",
            "add `watch = true`",
        );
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
