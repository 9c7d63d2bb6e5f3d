//! Reads a guard's column in batches, and gives way to whoever waits for the table's lock.

use std::time::Duration;

use sqlx::{AssertSqlSafe, Executor, Row};
use tokio::time::{Instant, timeout};

use crate::invalidation::ROW_VALUE_CHARS;
use crate::postgres::{Connector, Error, Purpose, Session, quote};
use crate::route::Bloom;

const BATCH_ROWS: u64 = 20_000;
const LONGEST_BATCH: Duration = Duration::from_secs(120);
const LONGEST_SCAN: Duration = Duration::from_secs(1800);

/// Row security would hide keys that a view or a later policy reveals, so it makes the scan fail.
/// A frozen instance loses its lock after ten seconds.
const LIMITS: &str = "set local row_security = off; set local lock_timeout = '750ms'; set local statement_timeout = \
                      '120s'; set local idle_in_transaction_session_timeout = '10s'; set local cursor_tuple_fraction = 1";
const IS_IN_THE_WAY: &str = "select exists (select from pg_catalog.pg_locks where not granted and locktype = 'relation' \
                             and pg_backend_pid() = any (pg_blocking_pids(pid)))";

#[derive(Debug, thiserror::Error)]
pub enum ScanError {
    #[error(transparent)]
    Postgres(#[from] Error),
    #[error("the scan gave way to a session that waits for the table's lock")]
    GaveWay,
}

pub async fn count(connector: &Connector, bloom: &Bloom) -> Result<u64, ScanError> {
    let (mut scan, mut keys) = (Scan::open(connector, bloom, "").await?, 0);
    loop {
        let skipped = scan.skip_batch().await?;
        keys += skipped;
        if !scan.goes_on(skipped).await? {
            return Ok(keys);
        }
    }
}

pub async fn read(
    connector: &Connector,
    bloom: &Bloom,
    visit: &mut (dyn for<'a> FnMut(&'a str) + Send),
) -> Result<(), ScanError> {
    let value = format!("left(concat({}), {ROW_VALUE_CHARS})", quote::identifier(&bloom.key.column));
    let mut scan = Scan::open(connector, bloom, &value).await?;
    loop {
        let rows = scan.read_batch(visit).await?;
        if !scan.goes_on(rows).await? {
            return Ok(());
        }
    }
}

/// An open cursor. Dropping it closes the connection, which ends the transaction.
struct Scan {
    session: Session,
    began: Instant,
}

impl Scan {
    async fn open(connector: &Connector, bloom: &Bloom, selected: &str) -> Result<Self, Error> {
        let mut session = connector.connect(Purpose::Other).await?;
        let (column, table) = (quote::identifier(&bloom.key.column), quote::relation(&bloom.table));
        let sql = format!(
            "{}; {LIMITS}; declare keys no scroll cursor for select {selected} from {table} where {column} is not null",
            session.begin_reading()
        );
        timeout(LONGEST_BATCH, session.run(sql)).await??;
        Ok(Self { session, began: Instant::now() })
    }

    async fn skip_batch(&mut self) -> Result<u64, Error> {
        let skip = sqlx::raw_sql(AssertSqlSafe(format!("move {BATCH_ROWS} in keys")));
        Ok(timeout(LONGEST_BATCH, self.session.connection.execute(skip)).await??.rows_affected())
    }

    async fn read_batch(&mut self, visit: &mut (dyn for<'a> FnMut(&'a str) + Send)) -> Result<u64, Error> {
        let rows = timeout(LONGEST_BATCH, self.session.run(format!("fetch {BATCH_ROWS} from keys"))).await??;
        for row in &rows {
            visit(row.try_get(0)?);
            // Hits share this thread.
            tokio::task::consume_budget().await;
        }
        Ok(rows.len() as u64)
    }

    /// Whether another batch follows one of this many rows.
    async fn goes_on(&mut self, rows: u64) -> Result<bool, ScanError> {
        if rows < BATCH_ROWS {
            self.ask("commit; select false").await?;
            return Ok(false);
        }
        if self.began.elapsed() > LONGEST_SCAN {
            return Err(Error::NoAnswer.into());
        }
        if self.ask(IS_IN_THE_WAY).await? { Err(ScanError::GaveWay) } else { Ok(true) }
    }

    async fn ask(&mut self, sql: &str) -> Result<bool, Error> {
        Ok(timeout(LONGEST_BATCH, self.session.row(sql)).await??.try_get(0)?)
    }
}
