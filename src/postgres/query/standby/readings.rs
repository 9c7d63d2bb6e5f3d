//! What the primary and a standby are asked, with no right but to log in.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use sqlx::postgres::PgRow;
use sqlx::{AssertSqlSafe, Row};
use tokio::time::{Instant, timeout};

use crate::invalidation::{Replayed, WalPoint};
use crate::postgres::{Connector, Error, JobConnection, Session, Sql, wal};

pub const ANSWER_WITHIN: Duration = Duration::from_secs(1);

const IDENTITY: &str = "pg_postmaster_start_time()::text as started, concat_ws(' ', current_database(), current_user) as login, \
                        has_function_privilege('pg_control_system()', 'execute') as may_identify";
const CLUSTER: &str = "select system_identifier::text from pg_control_system()";

/// The last commit is read before the position, so that it is not beyond that.
static REPORT: LazyLock<Arc<str>> = LazyLock::new(|| {
    format!(
        "select extract(epoch from pg_last_xact_replay_timestamp())::float8 as last_commit, (pg_last_wal_replay_lsn() - \
         '0/0')::int8 as lsn, pg_snapshot_xmin(seen)::text::int8 as xmin, pg_snapshot_xmax(seen)::text::int8 as xmax, (select \
         nullif(received_tli, 0)::int8 from pg_stat_wal_receiver) as timeline, pg_is_in_recovery() as is_standby, {IDENTITY} \
         from pg_current_snapshot() seen"
    )
    .into()
});
static SAMPLE: LazyLock<Arc<str>> = LazyLock::new(|| {
    format!(
        "select {}, extract(epoch from clock_timestamp())::float8 as clock, ('x' || left(pg_walfile_name(\
         pg_current_wal_insert_lsn()), 8))::bit(32)::int8 as timeline, {IDENTITY}",
        wal::POINT
    )
    .into()
});

/// What a server says of itself, before a load on the same connection.
pub struct Report {
    pub answered_at: Instant,
    pub is_standby: bool,
    /// Tells apart the servers behind one address.
    pub started: String,
    /// The database and the role.
    pub login: String,
    pub may_identify: bool,
    pub replayed: Replayed,
    /// When the last transaction that it has replayed ended, by the clock of the server that ran it.
    pub last_commit: Option<f64>,
    /// Only a role with `pg_read_all_stats` is told.
    pub timeline: Option<i64>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Primary {
    pub started: String,
    pub login: String,
    pub timeline: i64,
    /// `None` if the role may not ask.
    pub cluster: Option<String>,
}

impl Report {
    /// Behind a pooler it leaves a transaction open, which keeps the next query on the same server.
    pub async fn read(session: &mut Session, patience: Duration) -> Result<Self, Error> {
        let ask = async {
            if session.is_direct {
                return Ok(sqlx::query(AssertSqlSafe(REPORT.clone())).fetch_one(&mut session.connection).await?);
            }
            let begin = session.begin_reading();
            session.has_begun = true;
            session.row(format!("{begin}; {}", *REPORT)).await
        };
        let row: PgRow = timeout(patience, ask).await??;
        let number = |name: &str| row.try_get::<Option<i64>, _>(name).map(|it| it.unwrap_or(0).cast_unsigned());
        Ok(Self {
            answered_at: Instant::now(),
            is_standby: row.try_get("is_standby")?,
            started: row.try_get("started")?,
            login: row.try_get("login")?,
            may_identify: row.try_get("may_identify")?,
            replayed: Replayed { lsn: number("lsn")?, xmin: number("xmin")?, xmax: number("xmax")? },
            last_commit: row.try_get("last_commit")?,
            timeline: row.try_get("timeline")?,
        })
    }
}

pub async fn cluster(session: &mut Session, may_identify: bool) -> Result<Option<String>, Error> {
    if !may_identify {
        return Ok(None);
    }
    Ok(timeout(ANSWER_WITHIN, session.row(CLUSTER)).await??.try_get(0)?)
}

/// Also returns where its WAL ends, and its clock just after that.
pub async fn primary(
    connection: &mut JobConnection,
    connector: &Connector,
    known: Option<Primary>,
) -> Result<(Primary, WalPoint, f64), Error> {
    let row = connection.send(connector, Sql::Frequent(&SAMPLE)).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
    let started: String = row.try_get("started")?;
    let cluster = match known.filter(|known| known.started == started) {
        Some(known) => known.cluster,
        None if row.try_get("may_identify")? => {
            connection.run(connector, CLUSTER).await?.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0)?
        }
        None => None,
    };
    let primary = Primary { started, login: row.try_get("login")?, timeline: row.try_get("timeline")?, cluster };
    Ok((primary, wal::point(&row)?, row.try_get("clock")?))
}
