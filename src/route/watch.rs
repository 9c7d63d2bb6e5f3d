//! The relations that a watched route reads, and the column behind its Bloom guard.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::plan::Plan;
use super::{Form, Tracked, WitnessUse};
use crate::invalidation::Tag;

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Deserialize)]
pub struct RelationName {
    pub schema: String,
    pub name: String,
}

impl std::fmt::Display for RelationName {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}.{}", self.schema, self.name)
    }
}

/// The rows in which `column` equals a parameter.
#[derive(Debug, Clone, PartialEq)]
pub struct RowMatch {
    pub column: String,
    pub param: usize,
    pub column_tag: Tag,
}

/// What is captured of each changed row.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Recording {
    /// The columns whose values name the row, each in a [`Form`].
    pub keys: BTreeSet<String>,
    /// The columns of which it says whether an update changed them.
    pub columns: BTreeSet<String>,
    /// Without this, and without keys, it only says once for each transaction that something changed.
    pub tells_aspects: bool,
}

impl Recording {
    pub fn add(&mut self, other: &Recording) {
        self.keys.extend(other.keys.iter().cloned());
        self.columns.extend(other.columns.iter().cloned());
        self.tells_aspects |= other.tells_aspects;
    }

    pub fn retain(&mut self, keeps: impl Fn(&str) -> bool) {
        self.keys.retain(|key| keeps(Form::column_of(key)));
        self.columns.retain(|column| keeps(column));
    }

    /// All that it reads of a row.
    pub fn all_columns(&self) -> BTreeSet<&str> {
        self.keys.iter().chain(&self.columns).map(|key| Form::column_of(key)).collect()
    }

    pub fn includes(&self, other: &Recording) -> bool {
        self.keys.is_superset(&other.keys)
            && self.columns.is_superset(&other.columns)
            && self.tells_aspects >= other.tells_aspects
    }
}

/// What a route's answer depends on, besides relations.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Definitions {
    pub types: BTreeSet<u32>,
    /// The user's own.
    pub functions: BTreeSet<String>,
    /// All that are called, since a new function of such a name may fit better.
    pub calls: BTreeSet<String>,
    /// Those whose memberships decide which row policies apply.
    pub roles: BTreeSet<u32>,
    pub has_text_search: bool,
    /// The names of those that are used, since a new one may fit better.
    pub operators: BTreeSet<String>,
    /// What functions' bodies could name, whether or not it exists.
    pub late_relations: BTreeSet<RelationName>,
    /// Those whose names can be in the answer.
    pub named_roles: BTreeSet<u32>,
    /// The names of the user's types that are used, since another may come to have such a name.
    pub type_names: BTreeSet<String>,
    /// The schemas in which functions' bodies look for names, each with the role that looks.
    pub searched_schemas: BTreeSet<(String, u32)>,
    pub has_collation: bool,
}

impl Definitions {
    pub fn add(&mut self, other: &Definitions) {
        self.types.extend(&other.types);
        self.functions.extend(other.functions.iter().cloned());
        self.calls.extend(other.calls.iter().cloned());
        self.roles.extend(&other.roles);
        self.has_text_search |= other.has_text_search;
        self.operators.extend(other.operators.iter().cloned());
        self.late_relations.extend(other.late_relations.iter().cloned());
        self.named_roles.extend(&other.named_roles);
        self.type_names.extend(other.type_names.iter().cloned());
        self.searched_schemas.extend(other.searched_schemas.iter().cloned());
        self.has_collation |= other.has_collation;
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct WatchedRelation {
    pub id: u32,
    pub name: RelationName,
    /// Views and the like have no capture; only their definition is watched.
    pub is_table: bool,
    /// Whether only a function reads it. The route then serves without its capture.
    pub is_optional: bool,
    /// Whether the capture cannot take it.
    pub is_refused: bool,
    /// The tables that hold its rows, by which the WAL names them.
    pub members: Vec<u32>,
    /// Whether a new relation in an earlier schema of the search path would take its place.
    pub can_be_hidden: bool,
    /// Those that the `watch` list names.
    pub rows: Vec<RowMatch>,
    /// The columns that the list and the guard name. They are never done without.
    pub named_keys: BTreeSet<String>,
    /// What the capture should tell of its rows, and what it does tell.
    pub wanted: Recording,
    pub recorded: Recording,
    pub shape_sql: String,
    /// Its shape when the route was compiled. `None` if its changes were not being captured.
    pub shape: Option<i64>,
}

/// With the rest of its fingerprint, all that decides a route's answers.
#[derive(Debug)]
pub struct Essentials {
    /// Those of its relations, without the columns that it does not read.
    pub shapes: Vec<i64>,
    /// Of its SQL as Postgres has resolved it.
    pub meaning: blake3::Hash,
}

#[derive(Debug, Default)]
pub struct Watch {
    pub relations: Vec<WatchedRelation>,
    pub tracked: Vec<Tracked>,
    /// For its witnesses. Its dependencies have moved to `tracked`.
    pub plan: Plan,
    pub definitions: Definitions,
    /// Their number when the route was compiled. 0 if nothing of the user's is among them.
    pub definitions_value: i64,
    /// `None` if the schema `levee` cannot tell them.
    pub essentials: Option<Essentials>,
    /// Whether a poll has found one of its tables gone, or no longer captured.
    pub has_lost_capture: AtomicBool,
    pub witness_use: WitnessUse,
}

impl Watch {
    pub fn tables(&self) -> impl Iterator<Item = &WatchedRelation> {
        self.relations.iter().filter(|relation| relation.is_table)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Bloom {
    pub table: RelationName,
    pub key: RowMatch,
    pub false_positives: f64,
    pub rebuild_every: Duration,
}
