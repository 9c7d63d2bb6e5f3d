//! The user's operators and casts, and other things whose coming or going changes what resolved SQL means.
//!
//! `levee.definitions` covers types, functions and roles. These rows are few, so one query reads those of all
//! routes, and each route's number is made here.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::objects::FIRST_OWN_ID;
use crate::postgres::quote;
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

/// A query for those rows that can matter to the definitions.
fn rows(definitions: &Definitions) -> String {
    let holes = [
        ("operators", &*quote::list(&definitions.operators)),
        ("functions", &quote::list(definitions.functions.union(&definitions.calls))),
        ("types", &quote::list(&definitions.type_names)),
        ("schemas", &quote::list(definitions.searched_schemas.iter().map(|(schema, _)| schema))),
        ("searchers", &quote::ids(definitions.searched_schemas.iter().map(|(_, role)| role))),
        ("collation", &definitions.has_collation.to_string()),
        ("relations", &quote::names(&definitions.late_relations)),
        ("text_search", &definitions.has_text_search.to_string()),
        ("roles", &quote::ids(&definitions.named_roles)),
    ];
    quote::fill(include_str!("overloads.sql"), &holes)
}

/// A query for them as JSON.
pub fn sql(definitions: &Definitions) -> String {
    format!("select coalesce(json_agg(found order by kind, id), '[]')::text from ({}) found", rows(definitions))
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
