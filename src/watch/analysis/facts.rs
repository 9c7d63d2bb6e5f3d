//! What the analysis must be told about the database.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::Class;

#[derive(Debug, Clone, Default, Deserialize)]
pub struct ColumnFacts {
    pub name: String,
    /// `attnum`.
    pub number: i32,
    /// Whether Postgres found the SQL to name it.
    #[serde(skip)]
    pub is_named: bool,
    pub class: Option<Class>,
    pub is_not_null: bool,
    /// Computed when it is read, so a trigger cannot see it.
    pub is_virtual: bool,
    pub is_citext: bool,
    /// A unique key by itself. This and the next two only guide the choice between covers.
    pub is_unique: bool,
    /// The last column of a unique key.
    pub is_distinctive: bool,
    /// Its latest place in any index, from 1.
    pub index_place: u8,
}

#[derive(Debug, Clone)]
pub enum RelationKind {
    /// With the conditions of its policies for SELECT.
    Table {
        has_row_security: bool,
        policies: Vec<String>,
        /// What they come to for Levee's role, if they bind it.
        own_condition: Option<String>,
    },
    View {
        query: String,
        /// Whether it reads its tables under its owner's policies, as it does without `security_invoker`.
        is_owners: bool,
    },
    /// It takes no trigger.
    Unwatched,
}

#[derive(Debug, Clone)]
pub struct RelationFacts {
    pub schema: String,
    pub name: String,
    pub is_on_search_path: bool,
    /// False if only a function reads it whose body is not among the facts, or only the `watch` list names it.
    pub is_read: bool,
    pub kind: RelationKind,
    pub columns: Vec<ColumnFacts>,
}

#[derive(Debug, Clone)]
pub struct ParamFacts {
    pub name: String,
    /// Of an array, that of its elements.
    pub class: Option<Class>,
    pub is_array: bool,
    /// What stands for it in the SQL that Postgres gets.
    pub sql: String,
    /// The name under which `current_setting` gives it too.
    pub setting: Option<String>,
    /// Whether it says who the caller is, as a claim or a setting does.
    pub is_identity: bool,
}

/// A function whose statements Postgres has resolved.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct FunctionFacts {
    pub id: u32,
    /// As Postgres prints them, with a semicolon between two.
    pub statements: String,
    /// What `$1` and so on are called, or "". Its arguments come first, and then any variables.
    pub parameters: Vec<String>,
    /// The places of those that may not hold the caller's value.
    pub assigned: BTreeSet<usize>,
    pub is_definer: bool,
    /// The classes of its columns, if its rows are those of its last statement.
    pub columns: Vec<Option<Class>>,
}

#[derive(Debug, Clone, Default)]
pub struct Facts {
    pub relations: Vec<RelationFacts>,
    pub params: Vec<ParamFacts>,
    /// Whether an error can be an answer. An expression then matters even if nothing uses its value.
    pub has_errors: bool,
    /// Names of functions that the SQL calls.
    pub set_returning: BTreeSet<String>,
    pub volatile: BTreeSet<String>,
    /// With window functions.
    pub aggregates: BTreeSet<String>,
    /// The user's own, which may have the name of a built-in one.
    pub own_functions: BTreeSet<String>,
    /// The names of the user's types that it uses, and whether all of a name are enums.
    pub own_types: BTreeMap<String, bool>,
    /// Functions without arguments, with their bodies and the class of their results.
    pub plain_functions: BTreeMap<String, (String, Class)>,
    /// By name. A call may be of any of them.
    pub functions: BTreeMap<String, Vec<FunctionFacts>>,
    /// The names of which the SQL calls more than one function.
    pub overloaded: BTreeSet<String>,
    /// The names of the user's operators that it may use, except for citext's `=`.
    pub own_operators: BTreeSet<String>,
    /// Whether a function of the user's runs where the text has no call, as behind an operator.
    pub has_hidden_calls: bool,
    /// Whether a function's meaning depends on a search path that its caller has set.
    pub has_inherited_paths: bool,
    pub reads_role_name: bool,
    /// Whether an argument of a user's function has a collation, which all its parameters then take.
    pub passes_collation: bool,
    /// Whether it compares anything under a collation for which different texts can be equal.
    pub has_inexact_collation: bool,
    /// Whether it may use a user's `=` for types that have a class.
    pub has_own_equality: bool,
    /// Whether it may use a user's cast that changes a value.
    pub has_own_casts: bool,
    /// Whether it uses an operator on whole records, for which NULLs are equal.
    pub compares_records: bool,
}

impl Facts {
    pub fn add_own_type(&mut self, name: &str, is_enum: bool) {
        *self.own_types.entry(name.into()).or_insert(true) &= is_enum;
    }

    /// Whether a call by this path is of that built-in function.
    pub fn is_built_in(&self, path: &[String], name: &str) -> bool {
        let is_own = path.len() == 1 && self.own_functions.contains(name);
        matches!(path, [last] | [_, last] if last == name) && (path.len() == 1 || path[0] == "pg_catalog") && !is_own
    }
}

impl RelationFacts {
    pub fn has_row_security(&self) -> bool {
        matches!(self.kind, RelationKind::Table { has_row_security: true, .. })
    }

    /// The column by which a witness best names the table's rows.
    pub fn naming_column(&self) -> Option<usize> {
        let usable = self.columns.iter().enumerate().filter(|(_, column)| column.class.is_some() && column.is_not_null);
        usable.filter(|(_, column)| column.is_distinctive).map(|(index, _)| index).next()
    }
}
