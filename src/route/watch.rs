//! The relations that a watched route reads, and the column behind its Bloom guard.

use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use super::{Bound, Route};
use crate::invalidation::Tag;

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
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

#[derive(Debug, Clone, PartialEq)]
pub struct WatchedRelation {
    pub name: RelationName,
    /// Views and the like have no triggers; only their definition is watched.
    pub is_table: bool,
    /// Empty when the table is watched whole.
    pub rows: Vec<RowMatch>,
    /// Columns whose values must reach the log: those of `rows`, and the guard's.
    pub captured_columns: Vec<String>,
    /// What `levee.shape` said when the route was compiled. `None` if a trigger was missing.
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
    sight: AtomicU8,
}

impl Watch {
    pub fn new(relations: Vec<WatchedRelation>) -> Self {
        let sight = if relations.iter().all(|relation| relation.shape.is_some()) { Sight::Clear } else { Sight::Blind };
        Self { relations, sight: AtomicU8::new(sight as u8) }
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
                    visit(rows.column_tag.row(value), format_args!("rows {name}.{} = {value}", rows.column));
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
