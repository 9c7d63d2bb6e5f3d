//! Opens connections, and finds out whether a pooler such as PgBouncer stands in between.

mod bridge;
mod fault;
mod frames;
mod job;
mod login;
mod replication;
mod settings;
mod target;
mod tls;
mod wire;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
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

use super::quote;
use crate::config::PostgresSettings;
use crate::diagnosis::Diagnosis;
use login::log_in;
use target::{Host, Target, Wanted};

const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
/// Enough for every route's statement to stay prepared.
const PREPARED_STATEMENTS: usize = 2048;

/// Converting from SQL_ASCII would fail on any byte that is not UTF-8.
const EXACT_OUTPUT: &str = "set extra_float_digits = 1; select set_config('client_encoding', 'SQL_ASCII', \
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
    target: Target,
    /// The host that was last connected to, and the one to try first. They differ while that one fails.
    in_use: AtomicUsize,
    first_tried: AtomicUsize,
    connect_timeout: Duration,
    /// A lagging standby would give rows older than the stamp that the log vouches for.
    needs_primary: bool,
    pub has_standbys: bool,
    refuses_options: AtomicBool,
    /// Whether a login of our own has worked where sqlx's did not.
    needs_own_login: AtomicBool,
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
    host: usize,
    /// The names of the statements of [`Session::look_up`].
    prepared: Vec<String>,
    /// The thread that opened it, and watches its socket.
    pub home: ThreadId,
    /// The session's `statement_timeout`, once one is set.
    pub timeout: Option<Duration>,
    pub plan_era: u64,
    /// Behind a pooler, whether the transaction for the next query is open already.
    pub has_begun: bool,
}

impl Connector {
    /// `Err` says what is wrong with the URL, and repeats none of it.
    pub fn new(settings: &PostgresSettings, needs_primary: bool, opened: IntCounter) -> Result<Self, String> {
        let mut target = Target::read(&settings.url.0, &|name| std::env::var(name).ok())?;
        if needs_primary && matches!(target.wanted, Wanted::Standby | Wanted::RatherStandby) {
            let cause = "asks for a standby, but a log in Postgres needs the primary, which Levee takes";
            target.notes.push(Diagnosis::new(cause, "remove `target_session_attrs`"));
            target.wanted = Wanted::Primary;
        }
        if settings.connect_timeout.zip(target.connect_timeout).is_some_and(|(key, in_url)| key != in_url) {
            target.notes.push(Diagnosis::new(
                "has a `connect_timeout`, which `postgres.connect_timeout` overrides",
                "remove one of them",
            ));
        }
        Ok(Self {
            connect_timeout: settings.connect_timeout.or(target.connect_timeout).unwrap_or(CONNECT_TIMEOUT),
            target,
            in_use: AtomicUsize::new(0),
            first_tried: AtomicUsize::new(0),
            needs_primary,
            has_standbys: !settings.replicas.is_empty(),
            refuses_options: AtomicBool::new(false),
            needs_own_login: AtomicBool::new(false),
            settings: OnceLock::new(),
            plan_era: AtomicU64::new(0),
            opened,
        })
    }

    /// Each is worded to follow "the URL".
    pub fn notes(&self) -> &[Diagnosis] {
        &self.target.notes
    }

    pub fn address(&self) -> String {
        Vec::from_iter(self.target.hosts.iter().map(Host::to_string)).join(", ")
    }

    /// Settings from the URL, which can change what a query returns.
    pub fn session_options(&self) -> String {
        [self.host_in_use().options.get_options(), self.target.search_path.as_deref()].into_iter().flatten().collect()
    }

    /// For a standby, whose own defaults must not shape an answer. False until the primary has been asked.
    pub fn take_settings_of(&self, primary: &Connector) -> bool {
        primary.settings.get().map(|settings| self.settings.get_or_init(|| Arc::new(settings.for_standby()))).is_some()
    }

    fn host_in_use(&self) -> &Host {
        &self.target.hosts[self.in_use.load(Ordering::SeqCst)]
    }

    /// False once another host has taken over. The old one may live on, with rows that the log knows nothing of.
    pub fn is_current(&self, session: &Session) -> bool {
        session.host == self.in_use.load(Ordering::SeqCst)
    }

    /// A plan keeps its row policies when a role's memberships change, and the result of an immutable
    /// function when one that it calls is replaced.
    pub fn outdate_plans(&self) {
        self.plan_era.fetch_add(1, Ordering::SeqCst);
    }

    pub fn plan_era(&self) -> u64 {
        self.plan_era.load(Ordering::SeqCst)
    }

    /// Tries each host, from the one that last worked. As with libpq, a refused login ends the search.
    pub async fn connect(&self, purpose: Purpose) -> Result<Session, Error> {
        let passes = match self.target.wanted {
            Wanted::RatherStandby => vec![Wanted::Standby, Wanted::Any],
            wanted => vec![wanted],
        };
        let (count, first, mut last_error) =
            (self.target.hosts.len(), self.first_tried.load(Ordering::Relaxed), Error::NoAnswer);
        for wanted in passes {
            for host in (first..first + count).map(|place| place % count) {
                self.first_tried.store(host, Ordering::Relaxed);
                match timeout(self.connect_timeout, self.open(host, purpose, wanted))
                    .await
                    .unwrap_or(Err(Error::NoAnswer))
                {
                    Ok(session) => {
                        self.first_tried.store(host, Ordering::Relaxed);
                        if self.in_use.swap(host, Ordering::SeqCst) != host {
                            tracing::info!(address = %self.target.hosts[host], "now using another of the URL's hosts");
                        }
                        return Ok(session);
                    }
                    Err(error) if error.is_transient() => last_error = error,
                    Err(error) => {
                        // Or the next search would end here too, however well the others are by then.
                        self.first_tried.store((host + 1) % count, Ordering::Relaxed);
                        return Err(error);
                    }
                }
            }
        }
        Err(last_error)
    }

    /// To the host in use. In it, values that differ are never printed alike.
    pub async fn replicate(&self, name: &str) -> Result<Replication, Error> {
        let open = async {
            let host = self.host_in_use();
            let mut parameters = vec![("replication", "database"), ("application_name", name)];
            parameters.extend(host.options.get_options().map(|options| ("options", options)));
            let mut connection = Replication::over(log_in(host, &self.target.security, &parameters).await?);
            self.opened.inc();
            connection.value(EXACT_OUTPUT).await?;
            Ok(connection)
        };
        timeout(self.connect_timeout, open).await?
    }

    /// sqlx connects by itself where it can, since a connection that is handed to it costs a hop.
    async fn log_in(&self, host: &Host, options: &PgConnectOptions) -> Result<PgConnection, Error> {
        if self.target.security.demands_little() && !self.needs_own_login.load(Ordering::Relaxed) {
            match options.connect().await.map_err(Error::from) {
                Err(error) if error.may_be_sqlxs_own() => {}
                other => return other,
            }
        }
        let parameters = [("application_name", options.get_application_name()), ("options", options.get_options())];
        let parameters = Vec::from_iter(parameters.into_iter().filter_map(|(name, value)| Some((name, value?))));
        let wire = Box::pin(log_in(host, &self.target.security, &parameters)).await?;
        self.needs_own_login.store(true, Ordering::Relaxed);
        bridge::hand_over(wire, options).await
    }

    /// A pooler refuses or drops startup options, so the marker among them shows that a session is ours.
    async fn log_in_with_marker(&self, host: &Host, plain: PgConnectOptions) -> Result<PgConnection, Error> {
        if self.refuses_options.load(Ordering::Relaxed) {
            return self.log_in(host, &plain).await;
        }
        // Each has its own words for that. These classes are about the role, the database, and the server's state.
        let may_be_about_options =
            |code: &str| !code.is_empty() && !["28", "3D", "53", "57"].iter().any(|class| code.starts_with(class));
        let marked = plain.clone().options([("levee.direct", "on"), ("default_transaction_read_only", "on")]);
        match self.log_in(host, &marked).await {
            Err(error) if may_be_about_options(error.code()) => {
                self.log_in(host, &plain).await.inspect(|_| self.refuses_options.store(true, Ordering::Relaxed))
            }
            other => other,
        }
    }

    async fn open(&self, index: usize, purpose: Purpose, wanted: Wanted) -> Result<Session, Error> {
        // sqlx caches statements by their SQL alone, so introspection must not cache.
        let capacity = if purpose == Purpose::Other { 0 } else { PREPARED_STATEMENTS };
        let host = &self.target.hosts[index];
        let mut connection =
            self.log_in_with_marker(host, host.options.clone().statement_cache_capacity(capacity)).await?;
        self.opened.inc();
        let row = connection
            .fetch_one(
                "select pg_backend_pid(), current_setting('levee.direct', true) is not distinct from 'on', \
                 pg_is_in_recovery()",
            )
            .await?;
        let is_standby: bool = row.try_get(2)?;
        if self.needs_primary && is_standby {
            return Err(Error::Standby);
        }
        if matches!((wanted, is_standby), (Wanted::Primary, true) | (Wanted::Standby, false)) {
            return Err(Error::OtherKind);
        }
        let settings = match self.settings.get() {
            Some(settings) => settings,
            None => {
                let read = Settings::read(&mut connection, self.target.search_path.as_deref()).await?;
                self.settings.get_or_init(|| Arc::new(read))
            }
        };
        let mut session = Session {
            connection,
            backend_pid: row.try_get(0)?,
            host: index,
            prepared: Vec::new(),
            is_direct: row.try_get(1)?,
            settings: settings.clone(),
            home: thread::current().id(),
            timeout: None,
            plan_era: self.plan_era(),
            has_begun: false,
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
        self.begin("read committed read only")
    }

    /// The same with another isolation level and mode.
    pub fn begin(&self, mode: &str) -> String {
        let settings = if self.is_direct { "" } else { &self.settings.for_transaction };
        format!("begin isolation level {mode}; {settings}")
    }

    /// For a transaction that was begun for a query which is not sent after all.
    pub async fn end_reading(&mut self) -> Result<(), Error> {
        if std::mem::take(&mut self.has_begun) {
            self.run("rollback").await?;
        }
        Ok(())
    }

    /// Runs statements that Levee wrote, in one round trip, and returns the rows of all of them.
    pub async fn run(&mut self, sql: impl Into<String>) -> Result<Vec<PgRow>, Error> {
        Ok(self.connection.fetch_all(sqlx::raw_sql(AssertSqlSafe(sql.into()))).await?)
    }

    /// Like [`Session::run`], for one row.
    pub async fn row(&mut self, sql: impl Into<String>) -> Result<PgRow, Error> {
        Ok(self.run(sql).await?.pop().ok_or(sqlx::Error::RowNotFound)?)
    }

    /// Like [`Session::json`], for a query on the catalog that takes far longer to plan than to run. It must be in
    /// a transaction. Each hole gets SQL that ends in a cast, and any SQL that it prints has every name in quotes.
    pub async fn look_up<T: serde::de::DeserializeOwned>(
        &mut self,
        template: &str,
        holes: &[(&str, String)],
    ) -> Result<T, Error> {
        let filled = |values: Vec<String>| {
            quote::fill(
                template,
                &Vec::from_iter(holes.iter().zip(&values).map(|((hole, _), value)| (*hole, &**value))),
            )
        };
        let values = Vec::from_iter(holes.iter().map(|(_, value)| value.clone()));
        let query = if self.is_direct {
            let name = format!("levee_{:016x}", xxhash_rust::xxh3::xxh3_64(template.as_bytes()));
            if !self.prepared.contains(&name) {
                let parameter = |(index, value): (usize, &String)| {
                    format!("${}::{}", index + 1, value.rsplit("::").next().unwrap_or(value))
                };
                self.run(format!("prepare {name} as {}", filled(values.iter().enumerate().map(parameter).collect())))
                    .await?;
                self.prepared.push(name.clone());
            }
            format!("set local plan_cache_mode = force_generic_plan; execute {name}({})", values.join(", "))
        } else {
            filled(values)
        };
        self.json(format!("set local quote_all_identifiers = on; {query}; set local quote_all_identifiers = off")).await
    }

    /// Like [`Session::row`], for one value that is JSON.
    pub async fn json<T: serde::de::DeserializeOwned>(&mut self, sql: impl Into<String>) -> Result<T, Error> {
        let row = self.row(sql).await?;
        Ok(serde_json::from_str(row.try_get(0)?).map_err(|error| sqlx::Error::Decode(error.into()))?)
    }
}
