//! The relations that a route reads.

use std::collections::BTreeSet;

use super::OUR_RELATIONS;
use crate::postgres::{Error, Session, quote};
use crate::route::RelationName;
use crate::watch::analysis::{ColumnFacts, RelationFacts, RelationKind};

#[derive(serde::Deserialize)]
pub struct Relation {
    pub id: u32,
    pub name: RelationName,
    /// `pg_class.relkind`.
    pub kind: char,
    pub is_levees: bool,
    pub has_foreign_members: bool,
    pub has_unlogged_members: bool,
    /// The owner of the schema `levee` lacks the rights of its owner, or of a part's.
    pub is_another_roles: bool,
    /// Generated ones, before Postgres 18.
    pub unstreamed_columns: Vec<String>,
    pub can_be_hidden: bool,
    pub columns: Vec<ColumnFacts>,
    /// Its row security applies to this role, and no permissive policy does.
    pub hides_every_row: bool,
    /// It has row security, which does not apply to this role, or to the owner of this view.
    pub is_bypassed: bool,
    pub bypassing_view: Option<String>,
    pub is_on_search_path: bool,
    query: Option<String>,
    pub has_row_security: bool,
    policies: Vec<String>,
    own_condition: Option<String>,
    is_owners_view: bool,
}

impl Relation {
    pub fn takes_triggers(&self) -> bool {
        matches!(self.kind, 'r' | 'p')
            && !matches!(self.name.schema.as_str(), "pg_catalog" | "information_schema")
            && !self.is_levees
    }

    /// `named` are the columns that Postgres found, and `is_read` says whether it found the relation.
    pub fn facts(&self, named: &BTreeSet<(u32, i32)>, is_read: bool) -> RelationFacts {
        let kind = match &self.query {
            Some(query) => RelationKind::View { query: query.clone(), is_owners: self.is_owners_view },
            None if self.takes_triggers() => RelationKind::Table {
                has_row_security: self.has_row_security,
                policies: self.policies.clone(),
                own_condition: self.own_condition.clone(),
            },
            None => RelationKind::Unwatched,
        };
        let RelationName { schema, name } = self.name.clone();
        // 0 is the whole row.
        let is_named =
            |column: &ColumnFacts| [column.number, 0].iter().any(|number| named.contains(&(self.id, *number)));
        let columns =
            self.columns.iter().map(|column| ColumnFacts { is_named: is_named(column), ..column.clone() }).collect();
        RelationFacts { schema, name, is_on_search_path: self.is_on_search_path, is_read, kind, columns }
    }
}

pub async fn load(session: &mut Session, ids: &[u32]) -> Result<Vec<Relation>, Error> {
    // With every name in quotes, none in a view or a policy can be taken for a keyword.
    let sql = quote::fill(include_str!("relations.sql"), &[("our_relations", OUR_RELATIONS)]);
    session.look_up(&sql, &[("ids", quote::ids(ids))]).await
}
