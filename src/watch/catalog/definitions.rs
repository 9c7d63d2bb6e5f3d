//! Finds the types, functions and roles on which a route's answer depends.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::relations::Relation;
use crate::postgres::{Error, Session, quote};
use crate::route::Definitions;
use crate::sql::Statement;
use crate::watch::analysis::Facts;

/// Functions that call functions are followed this deep.
pub const DEEPEST_CALL: usize = 8;
/// Stable built-in functions that read the clock, a setting, the catalog or a table.
const CHANGING: [&str; 9] = [
    "age",
    "col_description",
    "current_setting",
    "format_type",
    "now",
    "obj_description",
    "row_security_active",
    "statement_timestamp",
    "transaction_timestamp",
];
const CHANGING_PREFIXES: [&str; 4] = ["has_", "pg_", "to_reg", "txid_"];
const UNCHANGING: [&str; 3] = ["pg_collation_for", "pg_column_size", "pg_typeof"];

/// Why a function's result can change with no write to the tables that the SQL names.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Doubt {
    /// It is built in, and depends on the time, chance or the server's state.
    Changes,
    /// It may read any table.
    Opaque,
}

#[derive(Default)]
pub struct Uses {
    pub definitions: Definitions,
    pub doubts: BTreeMap<String, Doubt>,
    /// Of the functions that were followed and are only stable, so that they may read the clock.
    pub bodies: Vec<Statement>,
    /// All but the relations and parameters.
    pub facts: Facts,
}

#[derive(Deserialize)]
struct Found {
    types: BTreeSet<u32>,
    functions: Vec<Function>,
    /// Those words of functions' bodies that are a relation's name.
    relations_read: BTreeSet<String>,
    roles: BTreeSet<u32>,
    enums: BTreeSet<String>,
    has_own_equality: bool,
}

#[derive(Deserialize)]
struct Function {
    name: String,
    is_built_in: bool,
    /// `pg_proc.provolatile`.
    volatility: char,
    /// `None` for one written in C.
    body: Option<String>,
    has_arguments: bool,
    is_aggregate: bool,
    returns_set: bool,
}

/// `statements` are the route's SQL, and the definitions of its views and policies.
pub async fn find(session: &mut Session, statements: &[&Statement], relations: &[Relation]) -> Result<Uses, Error> {
    // Of the functions that are followed. `None` if it cannot be read.
    let mut bodies: BTreeMap<String, (String, Option<Statement>)> = BTreeMap::new();
    let mut depth = 0;
    let found = loop {
        let read: Vec<&Statement> = bodies.values().flat_map(|(_, body)| body).collect();
        let found = look_up(session, statements, &read, relations).await?;
        let known = bodies.len();
        for Function { name, body, .. } in found.functions.iter().filter(|function| function.is_followed()) {
            if let Some(body) = body {
                let words = Statement::of_body(body).filter(|_| depth < DEEPEST_CALL);
                bodies.entry(format!("{name} {body}")).or_insert((name.clone(), words));
            }
        }
        if bodies.len() == known {
            break found;
        }
        depth += 1;
    };

    let mut uses = Uses::default();
    for function in &found.functions {
        let name = &function.name;
        uses.definitions.has_text_search |=
            name.contains("tsvector") || name.contains("tsquery") || name.starts_with("ts_");
        if function.body.is_some() || (function.is_aggregate && !function.is_built_in) {
            uses.definitions.functions.insert(name.clone());
        }
        if function.volatility == 's' && function.is_followed() {
            uses.bodies.extend(function.body.as_deref().and_then(Statement::of_body));
        }
        uses.definitions.calls.insert(name.clone());
        uses.facts.set_returning.extend(function.returns_set.then(|| name.clone()));
        uses.facts.volatile.extend((function.volatility == 'v').then(|| name.clone()));
        uses.doubts.extend(function.doubt().map(|doubt| (name.clone(), doubt)));
    }
    for (name, body) in bodies.values() {
        let reads_tables = body.as_ref().is_none_or(|body| {
            body.words().any(|word| word == "execute") || sources(body).any(|word| found.relations_read.contains(word))
        });
        if reads_tables {
            uses.doubts.insert(name.clone(), Doubt::Opaque);
        }
    }
    (uses.definitions.types, uses.definitions.roles) = (found.types, found.roles);
    (uses.facts.enums, uses.facts.has_own_equality) = (found.enums, found.has_own_equality);
    Ok(uses)
}

async fn look_up(
    session: &mut Session,
    statements: &[&Statement],
    bodies: &[&Statement],
    relations: &[Relation],
) -> Result<Found, Error> {
    let all = || statements.iter().chain(bodies);
    let text: Vec<&str> = all().map(|statement| statement.text()).collect();
    let sql = quote::fill(
        include_str!("definitions.sql"),
        &[
            ("calls", &quote::list(BTreeSet::from_iter(all().flat_map(|statement| statement.calls())))),
            ("words", &quote::list(BTreeSet::from_iter(all().flat_map(|statement| statement.words())))),
            ("sources", &quote::list(bodies.iter().flat_map(|body| sources(body)))),
            ("text", &quote::literal(&text.join(" "))),
            ("relations", &quote::ids(relations.iter().map(|relation| &relation.id))),
        ],
    );
    session.json(sql).await
}

/// The words that could name a table that a function's body reads: all after its first FROM or TABLE.
fn sources(body: &Statement) -> impl Iterator<Item = &str> {
    body.words().skip_while(|word| !matches!(*word, "from" | "table"))
}

impl Function {
    /// Whether its body is read, to see what it depends on. A stable one with no argument is the usual
    /// way for a policy to read a setting.
    fn is_followed(&self) -> bool {
        self.volatility == 'i' || (self.volatility == 's' && !self.has_arguments && self.body.is_some())
    }

    fn doubt(&self) -> Option<Doubt> {
        let name = self.name.as_str();
        if self.is_followed() || UNCHANGING.contains(&name) {
            return None;
        }
        let runs_sql = name.contains("_to_xml") || matches!(name, "ts_stat" | "ts_rewrite");
        if !self.is_built_in || runs_sql {
            return Some(Doubt::Opaque);
        }
        let changes = self.volatility == 'v'
            || CHANGING.contains(&name)
            || CHANGING_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
        changes.then_some(Doubt::Changes)
    }
}
