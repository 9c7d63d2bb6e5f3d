//! What one statement, view, policy or function body refers to.

use std::collections::BTreeSet;

use crate::route::RelationName;

#[derive(Debug, Default, PartialEq)]
pub struct References {
    pub functions: BTreeSet<u32>,
    /// Those of the functions that a new one of their name could replace. A cast is not.
    pub called_by_name: BTreeSet<u32>,
    /// Those that are called where the text shows no call. One may be among both.
    pub called_otherwise: BTreeSet<u32>,
    pub operators: BTreeSet<u32>,
    /// Those under which it compares.
    pub collations: BTreeSet<u32>,
    pub relations: BTreeSet<u32>,
    /// A relation and `attnum`.
    pub columns: BTreeSet<(u32, i32)>,
    pub types: BTreeSet<u32>,
    /// Those of the types of which it makes values, and does not just read a column.
    pub made_types: BTreeSet<u32>,
    /// Those of the types that are made from text while the query runs.
    pub parsed_types: BTreeSet<u32>,
    /// Those of its constants.
    pub constant_types: BTreeSet<u32>,
    /// A literal such as `'now'` that Postgres may have turned into one of those.
    pub clock_literal: Option<&'static str>,
    /// The first argument of each `current_setting`. `None` is one that is computed.
    pub settings: BTreeSet<Option<String>>,
    pub has_coalesce: bool,
    pub has_collation: bool,
    /// Whether it calls a function of the user's under another than the default.
    pub passes_collation: bool,
    /// Keywords whose effect can change with no write, such as `current_date`.
    pub changing: BTreeSet<String>,
    /// Keywords that run SQL which is not in the text, such as `execute`.
    pub dynamic: BTreeSet<String>,
    pub reads_role_name: bool,
    /// For a body that is only resolved when it runs.
    pub late: Option<LateNames>,
}

/// Names that may come to mean something else.
#[derive(Debug, Default, PartialEq)]
pub struct LateNames {
    pub relations: BTreeSet<RelationName>,
    pub calls: BTreeSet<String>,
    /// Those whose meaning is not known. Then neither is that of its casts.
    pub operators: Option<BTreeSet<String>>,
}
