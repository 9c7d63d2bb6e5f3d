//! A running instance: wires the cache to its backends, and keeps its routes current.

mod advice;
mod compile;
mod credentials;
mod hot_keys;
mod metrics;
mod reload;
mod schema;
mod status;
mod subscribers;
mod upkeep;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::SetOnce;
use tokio::time::Instant;

pub use advice::Advice;
pub use compile::{Compilation, Compiled, cannot_stream, compile, remedy, require_stream, unreachable_database};
pub use credentials::{Caller, Credentials, open_key_ring};
pub use hot_keys::{HotKey, HotKeys};
pub use reload::{FailedReload, Reloaded};
pub use status::Status;
pub use subscribers::{Admitted, Subscribers, TooMany};

use crate::cache::{Cache, L1, L2};
use crate::config::{BrokenRoutes, Config, Findings, LogStoreKind};
use crate::diagnosis::Diagnosis;
use crate::identity::KeyRing;
use crate::invalidation::sharing::{Counters, Role, SharedLog};
use crate::invalidation::{Log, LogStore, MemoryLog, TagIndex};
use crate::postgres::{Connector, Database, Error, Standbys};
use crate::route::{Route, RouteTable, State};
use crate::telemetry::{Metrics, Tracer};
use crate::valkey::{NodeStatus, Purpose, Valkey, ValkeyLog, ValkeyRelay};
use crate::watch::capture::ChangeLog;
use crate::watch::capture_for;
use crate::workers::Workers;

const RETRY_START_EVERY: Duration = Duration::from_millis(500);
/// An instance that shares the log serves without it after this, with its watched routes `unwatched`.
const LONGEST_JOIN: Duration = Duration::from_secs(4);

pub struct Backends {
    pub connector: Connector,
    pub standbys: Vec<Connector>,
    pub valkey: Option<Valkey>,
}

pub struct Service {
    /// The settings that this process started with. Routes and credentials may have been reloaded.
    pub config: Config,
    pub routes: Arc<ArcSwap<RouteTable>>,
    pub credentials: ArcSwap<Credentials>,
    pub cache: Arc<Cache>,
    pub metrics: Metrics,
    pub hot_keys: HotKeys,
    pub subscribers: Subscribers,
    pub tracer: Option<Tracer>,
    config_path: PathBuf,
    /// What the routes were compiled from. Locked by whoever replaces them.
    specs: tokio::sync::Mutex<Vec<crate::config::RouteSpec>>,
    database: Arc<Database>,
    /// The log, if it is in Postgres.
    changes: Option<Arc<dyn ChangeLog>>,
    /// The same, if the fleet shares its reading.
    shared_log: Option<Arc<SharedLog>>,
    valkey: Option<Arc<Valkey>>,
    valkey_nodes: ArcSwap<Vec<NodeStatus>>,
    instance: String,
    started_at: Instant,
    /// Why the log brings no changes just now.
    log_trouble: parking_lot::Mutex<Option<Diagnosis>>,
    failed_reload: parking_lot::Mutex<Option<FailedReload>>,
    /// The mistakes of a route that was locked at the start, if they must end the process.
    late_mistakes: SetOnce<Findings>,
    has_started: AtomicBool,
    is_draining: AtomicBool,
}

impl Service {
    /// Connects to nothing yet. The service lives as long as the process, which spares every
    /// request a reference count.
    pub fn new(
        config: Config,
        config_path: PathBuf,
        metrics: Metrics,
        Backends { connector, standbys, valkey }: Backends,
        key_ring: Option<Arc<KeyRing>>,
        workers: Arc<Workers>,
        max_connections: usize,
    ) -> &'static Self {
        let (connector, valkey) = (Arc::new(connector), valkey.map(Arc::new));
        let routes = Arc::new(ArcSwap::default());
        let store = config.log.store;
        let changes =
            store.is_in_postgres().then(|| capture_for(store).log(connector.clone(), routes.clone(), &config.log));
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let instance = format!("{host}/{:016x}", fastrand::u64(..));
        let shared_log = changes.clone().zip(valkey.clone()).filter(|_| config.log.share).map(|(changes, valkey)| {
            let counters = Counters { holes: metrics.relay_holes(), unreadable: metrics.relay_unreadable() };
            Arc::new(SharedLog::new(
                changes,
                Arc::new(ValkeyRelay::new(valkey)),
                &instance,
                config.log.poll_every,
                counters,
            ))
        });
        let store: Arc<dyn LogStore> = match (&shared_log, &changes, &valkey) {
            (Some(shared), ..) => shared.clone(),
            (_, Some(changes), _) => changes.clone(),
            (.., Some(valkey)) if store == LogStoreKind::Valkey => Arc::new(ValkeyLog::new(valkey.clone())),
            _ => Arc::new(MemoryLog::new(fastrand::u64(..))),
        };
        let log = Arc::new(Log::new(store, TagIndex::new(TagIndex::BUCKETS)));
        let standbys = Standbys::new(connector.clone(), standbys, &config.postgres, log.clone(), &workers, &metrics);
        let database = Database::new(connector, standbys, &config.postgres, workers);
        let l1 = L1::new(config.l1, metrics.l1_evictions());
        let cache = Cache::new(l1, valkey.clone().map(|valkey| valkey as Arc<dyn L2>), database.clone(), log);
        Box::leak(Box::new(Self {
            routes,
            credentials: ArcSwap::from_pointee(Credentials::of(&config, key_ring)),
            cache: Arc::new(cache),
            metrics,
            hot_keys: HotKeys::new(),
            subscribers: Subscribers::new(config.server.max_subscribers, max_connections),
            tracer: config.traces.as_ref().map(|traces| Tracer::start(traces.otlp_endpoint.clone(), traces.sample)),
            config_path,
            specs: config.routes.clone().into(),
            database,
            changes,
            shared_log,
            valkey,
            valkey_nodes: ArcSwap::default(),
            instance,
            started_at: Instant::now(),
            log_trouble: None.into(),
            failed_reload: None.into(),
            late_mistakes: SetOnce::new(),
            has_started: false.into(),
            is_draining: false.into(),
            config,
        }))
    }

    /// Waits for Postgres, compiles the routes and starts the background work.
    /// Returns the findings if the file has mistakes that waiting will not cure.
    pub async fn start(&'static self, findings: Findings) -> Result<(), Findings> {
        let specs = self.specs.lock().await;
        let mut last_error = String::new();
        let (compilation, findings) = loop {
            let mut findings = findings.clone();
            match self.compile_at_start(&mut findings).await {
                Ok(compilation) => break (compilation, findings),
                Err(error) if error.is_transient() => {
                    if std::mem::replace(&mut last_error, error.to_string()) != error.to_string() {
                        let place = format!("{}:{}", self.config_path.display(), self.config.postgres_url_place.line);
                        tracing::warn!(place, address = self.database.connector.address(), %error, "waiting for Postgres");
                    }
                    tokio::time::sleep(RETRY_START_EVERY).await;
                }
                Err(error) => {
                    unreachable_database(&self.config, &self.database.connector, &error, &mut findings);
                    return Err(findings);
                }
            }
        };
        if findings.errors() > 0 {
            return Err(findings);
        }
        self.log_findings(&findings);
        if let Some(valkey) = &self.valkey {
            for Diagnosis { cause, help } in valkey.checkup(Purpose::Serve).await {
                tracing::warn!(help, "{cause}");
            }
        }
        if let Some(verifier) = &self.credentials.load_full().verifier {
            verifier.ring.start().await;
        }
        let routes = Vec::from_iter(compilation.into_routes().map(Arc::new));
        self.join_log(&routes).await;
        self.note_log_trouble(false);
        self.install(routes);
        drop(specs);
        // This one brings what happened to the routes' partitions while no instance ran.
        if self.cache.log.has_caught_up() {
            self.cache.log.poll(&self.cache.guards).await;
        }
        self.start_upkeep().await;
        if let Some(changes) = self.changes.as_ref().filter(|_| self.follows())
            && let Err(error) = changes.until_safe_to_replace().await
        {
            tracing::warn!(%error, "the fleet's slots could not be counted");
        }
        self.has_started.store(true, Ordering::Release);
        Ok(())
    }

    /// Loads the log's history, so that the first request can already use a warm L2.
    async fn join_log(&self, routes: &[Arc<Route>]) {
        if let Some(changes) = &self.changes {
            // Nothing is cached yet, so no change has been missed. `install` reports paths that clash.
            changes.adopt(&RouteTable::new(routes.into()).unwrap_or_default());
            changes.clone().start();
            if self.shared_log.is_none() {
                changes.started().await;
            }
        }
        let (log, began) = (&self.cache.log, Instant::now());
        log.poll(&self.cache.guards).await;
        let Some(changes) = self.changes.as_ref().filter(|_| self.shared_log.is_some()) else { return };
        while !log.has_caught_up() && changes.delay().is_none() && began.elapsed() < LONGEST_JOIN {
            tokio::time::sleep(RETRY_START_EVERY / 10).await;
            log.poll(&self.cache.guards).await;
        }
    }

    async fn compile_at_start(&self, findings: &mut Findings) -> Result<Compilation, Error> {
        let compilation = compile(&self.config, &self.database.connector, &self.metrics).await?;
        require_stream(&self.config, &self.database.connector, findings).await?;
        compilation.report(&self.config, findings, |_, state| self.isolates() || state == State::Compiling);
        Ok(compilation)
    }

    fn follows(&self) -> bool {
        self.shared_log.as_ref().is_some_and(|shared| shared.role() == Role::Follower)
    }

    fn isolates(&self) -> bool {
        self.config.server.broken_routes == BrokenRoutes::Isolate
    }

    /// Returns if a route that was locked at the start turns out to have what would have stopped that.
    pub async fn until_late_mistakes(&self) -> Findings {
        self.late_mistakes.wait().await.clone()
    }

    pub fn has_started(&self) -> bool {
        self.has_started.load(Ordering::Acquire)
    }

    /// Stays true through a backend's outage: stale answers are worth having.
    pub fn is_ready(&self) -> bool {
        self.has_started() && !self.is_draining.load(Ordering::Acquire)
    }

    pub fn begin_draining(&self) {
        self.is_draining.store(true, Ordering::Release);
        self.shared_log.iter().for_each(|shared| shared.give_up_roles());
    }

    pub async fn leave_fleet(&self) {
        if let Some(shared) = &self.shared_log {
            shared.until_handed_over().await;
        }
        let leave = async {
            if let Some(shared) = &self.shared_log {
                shared.leave().await;
            }
            if let Some(valkey) = &self.valkey {
                valkey.leave_fleet(&self.instance).await;
            }
        };
        let _ = tokio::time::timeout(Duration::from_millis(200), leave).await;
    }

    fn log_findings(&self, findings: &Findings) {
        for finding in findings.iter() {
            let place = finding.file_and_line(&self.config_path);
            if finding.is_error {
                tracing::error!(place, help = finding.diagnosis.help, "{}", finding.diagnosis.cause)
            } else {
                tracing::warn!(place, help = finding.diagnosis.help, "{}", finding.diagnosis.cause)
            }
        }
    }
}
