//! What the catalog says of the things that a body refers to.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::references::References;
use crate::postgres::{Error, Session, quote};

/// Ids from here on are not built in.
pub const FIRST_OWN_ID: u32 = 16384;

#[derive(Deserialize)]
pub struct Objects {
    pub has_inexact_collation: bool,
    pub operators: Vec<Operator>,
    /// With those of the operators.
    pub functions: Vec<Function>,
    /// With those of the relations' columns and of the user's functions.
    pub types: Vec<TypePart>,
    pub relations: Vec<Rules>,
}

#[derive(Deserialize)]
pub struct Operator {
    pub name: String,
    pub function: u32,
    pub is_own: bool,
    pub operands: [u32; 2],
}

#[derive(Deserialize)]
pub struct Function {
    pub id: u32,
    pub schema: String,
    pub name: String,
    /// `pg_proc.provolatile`.
    pub volatility: char,
    pub returns_set: bool,
    pub is_aggregate: bool,
    /// `None` if it is built in.
    pub own: Option<Definition>,
}

#[derive(Deserialize)]
pub struct Definition {
    pub language: String,
    pub source: String,
    /// Its body, if Postgres resolved that when it was made.
    pub tree: Option<String>,
    /// Those of its parameters, as a tree.
    pub defaults: Option<String>,
    pub definer: Option<Role>,
    /// Each is `name=value`.
    pub settings: Vec<String>,
    /// The same body as Postgres prints it.
    pub printed: Option<String>,
    pub parameters: Vec<Parameter>,
    /// The types of its result's fields, if that is a row. 0 is one with a length.
    pub fields: Vec<u32>,
    /// Its result's first.
    pub types: Vec<u32>,
    /// An aggregate's functions.
    pub parts: BTreeSet<u32>,
    /// Whether it has no parameter, no namesake and no setting of its own but a search path.
    pub is_plain: bool,
}

#[derive(Deserialize)]
pub struct Parameter {
    /// Empty if it has none.
    pub name: String,
    /// As in `pg_proc.proargmodes`.
    pub mode: char,
    pub type_id: u32,
    pub type_name: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Role {
    pub id: u32,
    pub name: String,
}

/// A type that is `root`, or is inside it.
#[derive(Deserialize)]
pub struct TypePart {
    pub root: u32,
    pub id: u32,
    pub name: String,
    /// `pg_type.typtype`.
    pub kind: char,
    /// The function that makes it from text.
    pub input: String,
    /// A domain's constraints, as trees.
    pub checks: Vec<String>,
}

/// What reading a relation brings in, as trees.
#[derive(Deserialize)]
pub struct Rules {
    pub id: u32,
    pub view: Option<String>,
    /// The role as which a view reads, unless that is its caller.
    pub view_owner: Option<u32>,
    pub policies: Vec<String>,
    pub has_row_security: bool,
    /// Its owner, and the roles of its policies.
    pub roles: BTreeSet<u32>,
}

impl Objects {
    /// `reader` is the role whose row policies apply.
    pub async fn load(session: &mut Session, wanted: &References, reader: u32) -> Result<Self, Error> {
        let holes = [
            ("operators", quote::ids(&wanted.operators)),
            ("functions", quote::ids(&wanted.functions)),
            ("types", quote::ids(&wanted.types)),
            ("relations", quote::ids(&wanted.relations)),
            ("collations", quote::ids(&wanted.collations)),
            ("reader", format!("{reader}::oid")),
        ];
        let found: Self = session.look_up(include_str!("objects.sql"), &holes).await?;
        // Postgres resolves names by the newest catalog, and this query saw the transaction's snapshot.
        let is_complete = wanted.functions.iter().all(|id| found.functions.iter().any(|function| function.id == *id))
            && wanted.types.iter().all(|id| found.types.iter().any(|part| part.id == *id))
            && (found.operators.len(), found.relations.len()) == (wanted.operators.len(), wanted.relations.len());
        if is_complete { Ok(found) } else { Err(Error::SchemaChanged) }
    }
}

impl Definition {
    pub fn setting(&self, name: &str) -> Option<&str> {
        self.settings.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix('='))
    }
}

impl Parameter {
    pub fn is_input(&self) -> bool {
        matches!(self.mode, 'i' | 'b' | 'v')
    }

    pub fn is_output(&self) -> bool {
        matches!(self.mode, 'o' | 'b' | 't')
    }
}
