//! Where the user's own logical replication meets Levee's tables and triggers.

use sqlx::Row;

use crate::diagnosis::Diagnosis;
use crate::postgres::{Connector, Error, JobConnection};

/// A query for one value, `subscriptions`. It is NULL while a subscription writes to a table whose triggers cannot
/// record, 0 if none writes to a table with triggers, and changes when some writes may have gone unrecorded.
pub const SUBSCRIPTIONS: &str = include_str!("subscriptions.sql");

/// SQL for the names of the publications that take in Levee's tables, as an array.
pub const PUBLICATIONS: &str = "array(
    select distinct pubname::text from pg_catalog.pg_publication p, pg_catalog.pg_class c
    join pg_catalog.pg_namespace n on n.oid = relnamespace
    where nspname = 'levee' and relname in ('changes', 'log') and relpersistence = 'p' and (
        puballtables
        or exists (select from pg_catalog.pg_publication_namespace where pnpubid = p.oid and pnnspid = n.oid)
        or exists (select from pg_catalog.pg_publication_rel where prpubid = p.oid and prrelid = c.oid)
    ) order by 1
)";

pub fn publication_warning(publication: &str) -> Diagnosis {
    Diagnosis::new(
        format!("the publication {publication} includes Levee's tables, and its subscribers need them too"),
        "run `levee migrate`, which takes them out of it",
    )
}

pub(super) fn unrecorded_subscription() -> Diagnosis {
    Diagnosis::new(
        "a subscription applies changes that Levee's triggers cannot record, because it is read-only or brings Levee's tables too",
        "run `alter role <its owner> set default_transaction_read_only = off`, and disable and enable it; or run `levee \
         migrate` on the publisher, and `alter subscription ... refresh publication` here",
    )
}

pub async fn publications(connection: &mut JobConnection, connector: &Connector) -> Result<Vec<String>, Error> {
    let rows = connection.run(connector, &format!("select {PUBLICATIONS}")).await?;
    Ok(rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0)?)
}
