//! The relations that a watched route reads, and the column behind its Bloom guard.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use super::{Bound, Route};
use crate::invalidation::Tag;

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Deserialize)]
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
    pub is_boolean: bool,
}

impl RowMatch {
    /// Triggers record a value as Postgres prints it, and it prints `true` as `t`.
    pub fn tag(&self, canonical: &str) -> Tag {
        self.column_tag.row(if self.is_boolean { canonical.get(..1).unwrap_or_default() } else { canonical })
    }
}

/// What a table's trigger records of each changed row.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Capture {
    /// The columns whose values name the row.
    pub keys: BTreeSet<String>,
    /// The columns of which it says whether an update changed them.
    pub columns: BTreeSet<String>,
}

impl Capture {
    pub fn add(&mut self, other: &Capture) {
        self.keys.extend(other.keys.iter().cloned());
        self.columns.extend(other.columns.iter().cloned());
    }

    pub fn retain(&mut self, keeps: impl Fn(&String) -> bool) {
        self.keys.retain(&keeps);
        self.columns.retain(&keeps);
    }

    pub fn includes(&self, other: &Capture) -> bool {
        self.keys.is_superset(&other.keys) && self.columns.is_superset(&other.columns)
    }
}

/// What a route's answer depends on, besides relations.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Definitions {
    pub types: BTreeSet<u32>,
    pub functions: BTreeSet<String>,
    /// Those whose memberships decide which row policies apply.
    pub roles: BTreeSet<u32>,
    pub has_text_search: bool,
}

impl Definitions {
    pub fn add(&mut self, other: &Definitions) {
        self.types.extend(&other.types);
        self.functions.extend(other.functions.iter().cloned());
        self.roles.extend(&other.roles);
        self.has_text_search |= other.has_text_search;
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct WatchedRelation {
    pub id: u32,
    pub name: RelationName,
    /// Views and the like have no triggers; only their definition is watched.
    pub is_table: bool,
    /// Whether a new relation in an earlier schema of the search path would take its place.
    pub can_be_hidden: bool,
    /// Empty when the table is watched whole.
    pub rows: Vec<RowMatch>,
    /// What `levee migrate` should have the trigger record.
    pub wanted: Capture,
    /// Its shape when the route was compiled. `None` if a trigger was missing.
    pub shape: Option<i64>,
}

/// Whether changes can be trusted to reach the log.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sight {
    Clear,
    /// The schema changed since the route was compiled, and a new version of it is on its way.
    Outdated,
    /// A trigger is missing or disabled.
    Blind,
}

#[derive(Debug)]
pub struct Watch {
    pub relations: Vec<WatchedRelation>,
    pub definitions: Definitions,
    /// Their number when the route was compiled, if there are any.
    pub definitions_value: Option<i64>,
    sight: AtomicU8,
}

impl Watch {
    pub fn new(relations: Vec<WatchedRelation>, definitions: Definitions, definitions_value: Option<i64>) -> Self {
        let sight = if relations.iter().all(|relation| relation.shape.is_some()) { Sight::Clear } else { Sight::Blind };
        Self { relations, definitions, definitions_value, sight: AtomicU8::new(sight as u8) }
    }

    pub fn sight(&self) -> Sight {
        match self.sight.load(Ordering::Acquire) {
            sight if sight == Sight::Clear as u8 => Sight::Clear,
            sight if sight == Sight::Outdated as u8 => Sight::Outdated,
            _ => Sight::Blind,
        }
    }

    /// Sight only ever worsens. A route that is well again is compiled anew.
    pub fn degrade(&self, to: Sight) -> bool {
        self.sight.fetch_max(to as u8, Ordering::AcqRel) < to as u8
    }

    pub fn tables(&self) -> impl Iterator<Item = &WatchedRelation> {
        self.relations.iter().filter(|relation| relation.is_table)
    }

    /// The tags of an entry with these values, each with a description for people.
    pub fn each_tag(&self, values: &[Bound<'_>], mut visit: impl FnMut(Tag, std::fmt::Arguments<'_>)) {
        visit(Tag::ANY_TABLE, format_args!("changes discarded while no instance ran"));
        for table in self.tables() {
            let name = table.name.to_string();
            // NULL usually means "do not filter", so such an entry depends on every row.
            if table.rows.is_empty() || table.rows.iter().any(|rows| values[rows.param].is_none()) {
                visit(Tag::table(&name), format_args!("table {name}"));
                continue;
            }
            visit(Tag::bulk(&name), format_args!("bulk change to {name}"));
            for rows in &table.rows {
                for value in values[rows.param].iter().flatten() {
                    visit(rows.tag(value), format_args!("rows {name}.{} = {value}", rows.column));
                }
            }
        }
    }
}

impl Route {
    /// One line for each table watched whole, and for each set of rows.
    pub fn describe_watch(&self) -> Vec<String> {
        let describe = |table: &WatchedRelation| {
            if table.rows.is_empty() {
                vec![table.name.to_string()]
            } else {
                table
                    .rows
                    .iter()
                    .map(|rows| format!("{}.{} = :{}", table.name, rows.column, self.params[rows.param].name))
                    .collect()
            }
        };
        self.watch.iter().flat_map(Watch::tables).flat_map(describe).collect()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Bloom {
    pub table: RelationName,
    pub key: RowMatch,
    pub false_positives: f64,
    pub rebuild_every: Duration,
}
