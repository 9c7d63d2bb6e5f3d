//! Asks a primary where its WAL ends.

use sqlx::Row;
use sqlx::postgres::PgRow;

use super::Error;
use crate::invalidation::WalPoint;

/// Columns for a `select`. The positions are read after the statement's snapshot.
pub const POINT: &str = "pg_snapshot_xmax(pg_current_snapshot())::text::int8 as xid_bound, (pg_current_wal_flush_lsn() - \
                         '0/0')::int8 as flushed, (pg_current_wal_insert_lsn() - '0/0')::int8 as inserted";

pub fn point(row: &PgRow) -> Result<WalPoint, Error> {
    let number = |name: &str| row.try_get::<i64, _>(name).map(i64::cast_unsigned);
    Ok(WalPoint { inserted: number("inserted")?, flushed: number("flushed")?, xid_bound: number("xid_bound")? })
}
