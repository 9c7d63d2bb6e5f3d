//! From a statement and facts about the catalog to the rows and columns that its answer depends on. No I/O.
//!
//! `resolve` finds each occurrence of a table, the columns that it reads, and what holds for every row
//! of it that matters. `covers` picks from that. `docs/consistency.md` has the argument.

mod covers;
mod facts;
mod occurrence;
mod print;
mod resolve;
#[cfg(test)]
mod tests;

pub use facts::{ColumnFacts, Facts, FunctionFacts, ParamFacts, RelationFacts, RelationKind};
use occurrence::Occurrences;

use crate::postgres::quote::identifier;
use crate::route::plan::{Class, Cover, Dependency, MOST_WITNESS_VALUES, Match, Part, Plan, Values};
use crate::sql::parse::{self, NotUnderstood, not_understood};

pub struct Analysis<'a> {
    facts: &'a Facts,
    occurrences: Occurrences,
}

impl<'a> Analysis<'a> {
    /// `sql` is as Postgres prints it, with `$1` for the first of the facts' parameters, and so on.
    pub fn of(sql: &str, facts: &'a Facts) -> Result<Self, NotUnderstood> {
        Ok(Self { facts, occurrences: parse::on_large_stack(|| resolve::resolve(sql, facts))? })
    }

    pub fn plan(&self) -> Plan {
        covers::choose(&self.occurrences, self.facts)
    }

    /// Whether only rows in which one of these columns equals its parameter can matter, unless one is NULL.
    pub fn proves(&self, relation: usize, matches: &[(&str, usize)]) -> bool {
        covers::proves(&self.occurrences, self.facts, relation, matches)
    }
}
