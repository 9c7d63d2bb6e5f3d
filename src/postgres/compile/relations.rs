//! Turns the relations that a route reads, and its `watch` and `bloom` keys, into what is watched.

use sqlx::Row;

use super::{Error, Report, Session};
use crate::config::{BloomSpec, Source, WatchSpec, suggest};
use crate::invalidation::Tag;
use crate::postgres::quote;
use crate::route::{Bloom, Capture, Param, RelationName, RowMatch, Type, WatchedRelation};

pub struct Relation {
    pub id: u32,
    pub name: RelationName,
    /// `pg_class.relkind`.
    pub kind: char,
    pub has_foreign_members: bool,
    /// A view's query and any row policies, to look for functions in.
    pub definition: String,
    pub is_levees: bool,
    can_be_hidden: bool,
    is_on_search_path: bool,
    /// Each column, and the kind of its values if equal values are sure to have equal text.
    columns: Vec<(String, Option<String>)>,
}

impl Relation {
    fn takes_triggers(&self) -> bool {
        matches!(self.kind, 'r' | 'p')
            && !matches!(self.name.schema.as_str(), "pg_catalog" | "information_schema")
            && !self.is_levees
    }
}

pub async fn load(session: &mut Session, ids: &[u32]) -> Result<Vec<Relation>, Error> {
    let sql = quote::fill(include_str!("relations.sql"), &[("ids", &quote::ids(ids))]);
    (session.run(sql).await?.iter())
        .map(|row| {
            let (names, classes): (Vec<String>, Vec<Option<String>>) =
                (row.try_get("columns")?, row.try_get("classes")?);
            Ok(Relation {
                id: row.try_get::<i64, _>("id")? as u32,
                is_levees: row.try_get("is_levees")?,
                can_be_hidden: row.try_get("can_be_hidden")?,
                name: RelationName { schema: row.try_get("schema")?, name: row.try_get("name")? },
                kind: row.try_get::<&str, _>("kind")?.chars().next().unwrap_or_default(),
                has_foreign_members: row.try_get("has_foreign_members")?,
                definition: row.try_get("definition")?,
                is_on_search_path: row.try_get("is_on_search_path")?,
                columns: names.into_iter().zip(classes).collect(),
            })
        })
        .collect()
}

/// The relation that the file means. A bare name may be one that the SQL reads from any schema.
pub fn find<'a>(relations: &'a [Relation], source: &Source) -> Option<&'a Relation> {
    let matches = |relation: &&Relation| match &source.table[..] {
        [schema, name] => (&relation.name.schema, &relation.name.name) == (schema, name),
        name => name == [relation.name.name.as_str()],
    };
    relations.iter().filter(matches).max_by_key(|relation| relation.is_on_search_path)
}

/// `Err` says why the rows cannot be named by tags; `Ok(None)` is a mistake, already reported.
fn match_rows(
    relation: &Relation,
    source: &Source,
    params: &[Param],
    report: &mut Report<'_>,
) -> Result<Option<RowMatch>, String> {
    let Some((column, param_name)) = &source.rows else { return Ok(None) };
    let Some((_, class)) = relation.columns.iter().find(|(name, _)| name == column) else {
        report.error(
            source.place,
            format!("names the column `{column}`, which {} does not have", relation.name),
            suggest(column, relation.columns.iter().map(|(name, _)| name.as_str())),
        );
        return Ok(None);
    };
    let Some(param) = params.iter().position(|param| param.name == *param_name) else { return Ok(None) };
    match (class.as_deref(), params[param].kind.element()) {
        (Some("integer"), Type::Integer { .. })
        | (Some("uuid"), Type::Uuid)
        | (Some("boolean"), Type::Bool)
        | (Some("text"), Type::Text)
        | (Some("enum"), Type::Enum(_)) => Ok(Some(RowMatch {
            column: column.clone(),
            param,
            is_boolean: class.as_deref() == Some("boolean"),
            column_tag: Tag::column(&relation.name.to_string(), column),
        })),
        (Some(_), _) => Err(format!("{}.{column} and `:{param_name}` are of different types", relation.name)),
        (None, _) => {
            Err(format!("the values of {}.{column} have no one spelling that a trigger could record", relation.name))
        }
    }
}

const EXACT_TYPES: &str =
    "rows can be matched by integer, uuid, boolean and enum columns, and by text with a deterministic collation";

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

pub fn watched(
    spec: &WatchSpec,
    bloom: Option<&Bloom>,
    relations: &[Relation],
    params: &[Param],
    report: &mut Report<'_>,
) -> Vec<WatchedRelation> {
    let mut watched = Vec::new();
    for relation in relations.iter().filter(|relation| relation.takes_triggers() || !matches!(relation.kind, 'r' | 'p'))
    {
        let (mut rows, mut is_whole) = (Vec::new(), false);
        for source in spec
            .sources
            .iter()
            .filter(|source| find(relations, source).is_some_and(|found| found.name == relation.name))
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
        rows.retain(|_| !is_whole);
        let guarded = bloom.filter(|bloom| bloom.table == relation.name).map(|bloom| &bloom.key);
        let keys = rows.iter().chain(guarded).map(|rows| rows.column.clone()).collect();
        watched.push(WatchedRelation {
            id: relation.id,
            name: relation.name.clone(),
            is_table: relation.takes_triggers(),
            can_be_hidden: relation.can_be_hidden,
            rows,
            wanted: Capture { keys, ..Capture::default() },
            shape: None,
        });
    }
    watched
}

pub fn quoted_table(source: &Source) -> String {
    source.table.iter().map(|part| quote::identifier(part)).collect::<Vec<_>>().join(".")
}
