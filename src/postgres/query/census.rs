//! Counts the fleet's instances through Postgres, which works without Valkey and across
//! data centres.

use sqlx::Row;

use crate::postgres::{Connector, Error, JobConnection};

/// Each instance keeps a connection named for its fleet, and counts those that were active of
/// late. Behind a pooler a connection is nobody's own, and the answer is 1.
pub async fn count_instances(connection: &mut JobConnection, connector: &Connector, fleet: &str) -> Result<u32, Error> {
    let name = format!("levee fleet {}", &blake3::hash(fleet.as_bytes()).to_hex()[..8]);
    let sql = format!(
        "select set_config('application_name', '{name}', false) where current_setting('levee.direct', true) = 'on'; \
         select count(*) + 1 from pg_stat_activity where application_name = '{name}' and pid <> pg_backend_pid() and \
         datname = current_database() and state_change > now() - interval '30 seconds'"
    );
    let row = connection.run(connector, &sql).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
    Ok(row.try_get::<i64, _>(0)? as u32)
}
