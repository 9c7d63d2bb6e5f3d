//! Opens connections, and finds out whether a pooler such as PgBouncer stands in between.

mod fault;
mod frames;
mod job;
mod replication;
mod settings;
mod wire;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, ThreadId};
use std::time::Duration;

use prometheus::IntCounter;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgRow};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, Row};
use tokio::time::timeout;

pub use fault::Error;
pub use job::{JobConnection, Sql};
pub use replication::{Payload, Replication};
pub use settings::Settings;

use crate::config::PostgresSettings;

/// Enough for every route's statement to stay prepared.
const PREPARED_STATEMENTS: usize = 2048;

/// Converting from SQL_ASCII would fail on any byte that is not UTF-8.
const EXACT_OUTPUT: &str = "set extra_float_digits = 1; set datestyle = iso; select set_config('client_encoding', 'SQL_ASCII', \
                            false) where getdatabaseencoding() = 'SQL_ASCII'";

/// Sessions are read-only by default. A call that writes says so itself.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Route queries and background jobs, whose statements may stay prepared.
    Recurring,
    /// Introspection, migrations, scans.
    Other,
}

pub struct Connector {
    options: PgConnectOptions,
    connect_timeout: Duration,
    /// A lagging standby would give rows older than the stamp that the log vouches for.
    needs_primary: bool,
    refuses_options: AtomicBool,
    /// Read on the first connection.
    settings: OnceLock<Arc<Settings>>,
    /// Rises when the plans that sessions keep can no longer be trusted.
    plan_era: AtomicU64,
    opened: IntCounter,
}

pub struct Session {
    pub connection: PgConnection,
    /// False behind a pooler. There each transaction may get another server connection, and a
    /// session setting would leak to other clients, so none is made.
    pub is_direct: bool,
    pub settings: Arc<Settings>,
    pub backend_pid: i32,
    /// The thread that opened it, and watches its socket.
    pub home: ThreadId,
    /// The session's `statement_timeout`, once one is set.
    pub timeout: Option<Duration>,
    pub plan_era: u64,
}

impl Connector {
    pub fn new(settings: &PostgresSettings, needs_primary: bool, opened: IntCounter) -> Result<Self, Error> {
        let options: PgConnectOptions = settings.url.0.parse()?;
        let name = options.get_application_name().unwrap_or("levee").to_owned();
        // PgBouncer refuses `extra_float_digits`, and the server's default is already exact.
        let options = options.extra_float_digits(None).application_name(&name).disable_statement_logging();
        Ok(Self {
            options,
            connect_timeout: settings.connect_timeout,
            needs_primary,
            refuses_options: AtomicBool::new(false),
            settings: OnceLock::new(),
            plan_era: AtomicU64::new(0),
            opened,
        })
    }

    pub fn address(&self) -> String {
        match self.options.get_socket() {
            Some(socket) => socket.display().to_string(),
            None => format!("{}:{}", self.options.get_host(), self.options.get_port()),
        }
    }

    /// Settings from the URL, which can change what a query returns.
    pub fn session_options(&self) -> &str {
        self.options.get_options().unwrap_or_default()
    }

    /// A plan keeps its row policies when a role's memberships change, and the result of an immutable
    /// function when one that it calls is replaced.
    pub fn outdate_plans(&self) {
        self.plan_era.fetch_add(1, Ordering::SeqCst);
    }

    pub fn plan_era(&self) -> u64 {
        self.plan_era.load(Ordering::SeqCst)
    }

    pub async fn connect(&self, purpose: Purpose) -> Result<Session, Error> {
        timeout(self.connect_timeout, self.open(purpose)).await?
    }

    /// In it, values that differ are never printed alike.
    pub async fn replicate(&self, name: &str) -> Result<Replication, Error> {
        let open = async {
            let mut connection = Replication::connect(&self.options, name).await?;
            self.opened.inc();
            connection.value(EXACT_OUTPUT).await?;
            Ok(connection)
        };
        timeout(self.connect_timeout, open).await?
    }

    async fn open(&self, purpose: Purpose) -> Result<Session, Error> {
        // sqlx caches statements by their SQL alone, so introspection must not cache.
        let capacity = if purpose == Purpose::Other { 0 } else { PREPARED_STATEMENTS };
        let plain = self.options.clone().statement_cache_capacity(capacity);
        let mut connection = if self.refuses_options.load(Ordering::Relaxed) {
            plain.connect().await?
        } else {
            // A pooler refuses or drops these, so the marker shows that the session is ours.
            match plain
                .clone()
                .options([("levee.direct", "on"), ("default_transaction_read_only", "on")])
                .connect()
                .await
            {
                Err(error) if error.to_string().contains("unsupported startup parameter") => {
                    self.refuses_options.store(true, Ordering::Relaxed);
                    plain.connect().await?
                }
                other => other?,
            }
        };
        self.opened.inc();
        let row = connection
            .fetch_one(
                "select pg_backend_pid(), current_setting('levee.direct', true) is not distinct from 'on', \
                 pg_is_in_recovery()",
            )
            .await?;
        if self.needs_primary && row.try_get(2)? {
            return Err(Error::Standby);
        }
        let settings = match self.settings.get() {
            Some(settings) => settings,
            None => {
                let read = Settings::read(&mut connection).await?;
                self.settings.get_or_init(|| Arc::new(read))
            }
        };
        let mut session = Session {
            connection,
            backend_pid: row.try_get(0)?,
            is_direct: row.try_get(1)?,
            settings: settings.clone(),
            home: thread::current().id(),
            timeout: None,
            plan_era: self.plan_era(),
        };
        if session.is_direct {
            session.run(&settings.for_session).await?;
        }
        Ok(session)
    }
}

impl Session {
    /// SQL that opens a read-only transaction under Levee's settings. It may return a row.
    pub fn begin_reading(&self) -> String {
        const BEGIN: &str = "begin isolation level read committed read only";
        if self.is_direct { BEGIN.into() } else { format!("{BEGIN}; {}", self.settings.for_transaction) }
    }

    /// Runs statements that Levee wrote, in one round trip, and returns the rows of all of them.
    pub async fn run(&mut self, sql: impl Into<String>) -> Result<Vec<PgRow>, Error> {
        Ok(self.connection.fetch_all(sqlx::raw_sql(AssertSqlSafe(sql.into()))).await?)
    }

    /// Like [`Session::run`], for one row.
    pub async fn row(&mut self, sql: impl Into<String>) -> Result<PgRow, Error> {
        Ok(self.run(sql).await?.pop().ok_or(sqlx::Error::RowNotFound)?)
    }

    /// Like [`Session::row`], for one value that is JSON.
    pub async fn json<T: serde::de::DeserializeOwned>(&mut self, sql: impl Into<String>) -> Result<T, Error> {
        let row = self.row(sql).await?;
        Ok(serde_json::from_str(row.try_get(0)?).map_err(|error| sqlx::Error::Decode(error.into()))?)
    }
}
