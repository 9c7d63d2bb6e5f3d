//! The user's operators and casts, and other things whose coming or going changes what resolved SQL means.
//!
//! `levee.definitions` covers types, functions and roles. These rows are few, so one query reads those of all
//! routes, and each route's number is made here.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::objects::FIRST_OWN_ID;
use crate::postgres::{Error, Session, quote};
use crate::route::{Definitions, RelationName};

#[derive(Deserialize)]
pub struct Overload {
    id: u32,
    version: i64,
    #[serde(flatten)]
    pub kind: Kind,
}

#[derive(Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Kind {
    Operator {
        name: String,
        types: [u32; 2],
    },
    Function {
        name: String,
    },
    Type {
        name: String,
    },
    Schema {
        name: String,
        #[serde(rename = "other")]
        role: u32,
    },
    /// `function` is 0 if it has none.
    Cast {
        types: [u32; 2],
        #[serde(rename = "other")]
        function: u32,
        context: char,
    },
    Relation(RelationName),
    TextSearch,
    Collation,
    Role,
}

const ROWS: &str = include_str!("overloads.sql");
const AS_JSON: &str = "select coalesce(json_agg(found order by kind, id), '[]')::text";

/// What picks the rows that can matter to the definitions.
fn holes(definitions: &Definitions) -> [(&'static str, String); 10] {
    let Definitions { late_relations, searched_schemas, .. } = definitions;
    [
        ("operators", quote::list(&definitions.operators)),
        ("functions", quote::list(definitions.functions.union(&definitions.calls))),
        ("types", quote::list(&definitions.type_names)),
        ("schemas", quote::list(searched_schemas.iter().map(|(schema, _)| schema))),
        ("searchers", quote::ids(searched_schemas.iter().map(|(_, role)| role))),
        ("relation_schemas", quote::list(late_relations.iter().map(|relation| &relation.schema))),
        ("relation_names", quote::list(late_relations.iter().map(|relation| &relation.name))),
        ("collation", format!("{}::bool", definitions.has_collation)),
        ("text_search", format!("{}::bool", definitions.has_text_search)),
        ("roles", quote::ids(&definitions.named_roles)),
    ]
}

fn rows(definitions: &Definitions) -> String {
    quote::fill(ROWS, &holes(definitions).each_ref().map(|(hole, value)| (*hole, value.as_str())))
}

pub async fn read(session: &mut Session, definitions: &Definitions) -> Result<Vec<Overload>, Error> {
    session.look_up(&format!("{AS_JSON} from ({ROWS}) found"), &holes(definitions)).await
}

/// A query for the same, as JSON.
pub fn sql(definitions: &Definitions) -> String {
    format!("{AS_JSON} from ({}) found", rows(definitions))
}

/// A cheaper query, for a value that changes with them.
pub fn indicator_sql(definitions: &Definitions) -> String {
    format!("select sum(id + version) from ({}) found", rows(definitions))
}

impl Overload {
    /// Whether SQL that has these definitions uses it, or would if it were resolved again.
    pub fn concerns(&self, definitions: &Definitions) -> bool {
        let is_met = |id: &u32| *id < FIRST_OWN_ID || definitions.types.contains(id);
        match &self.kind {
            Kind::Operator { name, types } => definitions.operators.contains(name) && types.iter().any(is_met),
            Kind::Function { name } => definitions.functions.contains(name) || definitions.calls.contains(name),
            Kind::Type { name } => definitions.type_names.contains(name),
            Kind::Schema { name, role } => definitions.searched_schemas.contains(&(name.clone(), *role)),
            Kind::Collation => definitions.has_collation,
            Kind::Cast { types: [source, target], context, .. } => {
                is_met(source) && (is_met(target) || *context == 'i')
            }
            Kind::Relation(name) => definitions.late_relations.contains(name),
            Kind::TextSearch => definitions.has_text_search,
            Kind::Role => definitions.named_roles.contains(&self.id),
        }
    }

    pub fn id(&self) -> u32 {
        self.id
    }
}

/// 0 if none concerns them, which keeps the fingerprint of a plain route as released.
pub fn number(overloads: &[Overload], definitions: &Definitions) -> i64 {
    let own = overloads.iter().filter(|overload| overload.concerns(definitions));
    let versions = BTreeSet::from_iter(own.map(|overload| (overload.id, overload.version)));
    if versions.is_empty() { 0 } else { xxhash_rust::xxh3::xxh3_64(format!("{versions:?}").as_bytes()).cast_signed() }
}
