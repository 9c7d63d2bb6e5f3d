//! What is installed, as the catalog has it.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::step::tree_of;
use crate::postgres::{Error, Session, quote};
use crate::route::RelationName;
use crate::watch::capture::triggers::functions::{CapturedTable, Function};

/// A query for Levee's own objects.
pub const OURS: &str = include_str!("../../../migrations/steps/ours.sql");

#[derive(Deserialize)]
pub struct Survey {
    /// The schema's, if it is there and of version 2 or later.
    pub version: Option<i32>,
    /// The source of each trigger function, by name.
    pub functions: BTreeMap<String, String>,
    /// Without those that partitions have copied.
    pub triggers: Vec<Trigger>,
    tables: Vec<CapturedTable>,
}

#[derive(Deserialize)]
pub struct Trigger {
    pub name: String,
    pub function: String,
    pub table: RelationName,
    /// The table and all above it.
    pub lineage: Vec<RelationName>,
    /// The table also has its parent's copy.
    pub is_double: bool,
}

impl Survey {
    /// `watched` is SQL for the ids of the tables that the file watches.
    pub async fn take(session: &mut Session, watched: &str) -> Result<Self, Error> {
        let holes = [("ours", OURS), ("watched", watched), ("tree", &tree_of("tables.oid"))];
        let sql = quote::fill(include_str!("survey.sql"), &holes);
        read_json(session, &sql).await
    }

    /// The table for which the function is named.
    pub fn table_of(&self, function: &Function) -> Option<&CapturedTable> {
        self.tables.iter().find(|table| Function::of(&table.name, function.kind) == *function)
    }
}

/// Runs a query on the catalog alone, whose one value is JSON.
pub async fn read_json<T: serde::de::DeserializeOwned>(session: &mut Session, sql: &str) -> Result<T, Error> {
    let begin = session.begin_reading();
    session
        .json(format!("{begin}; set local search_path = pg_catalog, pg_temp; set local jit = off; {sql}; commit"))
        .await
}

/// Those of the tables over which both this role and the schema's owner have the owner's rights. Another role's
/// table would otherwise fail the migration, or let the schema's owner change what that role's writes run.
pub async fn capturable(session: &mut Session, tables: &BTreeSet<u32>) -> Result<BTreeSet<u32>, Error> {
    let sql = format!(
        "select to_json(array(select root::int8 from unnest({}) root where not exists (
            select from ({}) member join pg_class c on c.oid = member.oid
            where not (pg_has_role(c.relowner, 'usage') and has_schema_privilege(c.relnamespace, 'usage'))
                or exists (select from pg_namespace where nspname = 'levee' and not pg_has_role(nspowner, c.relowner, 'usage'))
        )))::text",
        quote::ids(tables),
        tree_of("root")
    );
    read_json(session, &sql).await
}

/// The roles that were granted SELECT on one of the relations. Their members follow them.
pub async fn readers(session: &mut Session, relations: &BTreeSet<u32>) -> Result<BTreeSet<String>, Error> {
    let sql = format!(
        "select to_json(array(
            select rolname from pg_class c
            cross join lateral (
                select coalesce(relacl, acldefault('r', relowner)) as rights
                union all select attacl from pg_attribute where attrelid = c.oid
            ) lists
            cross join aclexplode(rights) join pg_roles r on r.oid = grantee
            where c.oid = any ({}) and c.oid >= 16384 and privilege_type = 'SELECT' and not rolsuper and rolname !~ '^pg_'
        ))::text",
        quote::ids(relations)
    );
    read_json(session, &sql).await
}

/// Whether the role gets into the log without a grant of its own: as one of `groups`, or of the migrating role.
pub async fn is_covered(session: &mut Session, role: &str, groups: &BTreeSet<String>) -> Result<bool, Error> {
    let sql = format!(
        "select exists (select from pg_roles where (rolname = any ({}) or rolname = current_user) and pg_has_role({}, oid, \
         'usage'))::text",
        quote::list(groups),
        quote::literal(role)
    );
    read_json(session, &sql).await
}
