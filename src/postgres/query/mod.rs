//! The cache's way to Postgres: breaker, budget, connections.
//!
//! sqlx's own pool pings before and after each query, and retries a refused connection until its
//! timeout. The budget already decides who gets a connection, so a stack of idle ones is enough.

mod admission;
mod blame;
mod census;
mod run;
mod scan;

use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

pub use admission::BudgetStatus;
use admission::{Admission, Permit};
pub use census::count_instances;
use run::Reply;

use super::{Connector, Error, Purpose, Session};
use crate::breaker::{Breaker, Guarded};
use crate::cache::{Failure, Loaded, Origin, Urgency, Want};
use crate::config::PostgresSettings;
use crate::route::{Bloom, Key, Route};
use crate::workers::Workers;

/// How long past a route's `timeout` we wait for Postgres to report that it was reached.
const GRACE: Duration = Duration::from_millis(500);
const TRIAL_TIMEOUT: Duration = Duration::from_millis(500);
/// Shorter than the time after which load balancers commonly drop a connection in silence.
const LONGEST_IDLE: Duration = Duration::from_secs(180);

pub struct Database {
    pub connector: Arc<Connector>,
    pub admission: Arc<Admission>,
    breaker: Breaker,
    /// The most recently used is last.
    idle: Mutex<Vec<(Session, Instant)>>,
    /// When a route last wanted a query, or else when the instance started.
    wanted_at: Mutex<Instant>,
    wanted: Notify,
    workers: Arc<Workers>,
    this: Weak<Self>,
}

impl Database {
    pub fn new(connector: Arc<Connector>, settings: &PostgresSettings, workers: Arc<Workers>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            connector,
            admission: Admission::new(settings),
            breaker: Breaker::new(settings.breaker),
            idle: Mutex::default(),
            wanted_at: Mutex::new(Instant::now()),
            wanted: Notify::new(),
            workers,
            this: this.clone(),
        })
    }

    pub fn wanted_at(&self) -> Instant {
        *self.wanted_at.lock()
    }

    /// Returns at the next query, or at once if there was one since the last call.
    pub async fn until_wanted(&self) {
        self.wanted.notified().await;
    }

    pub fn close_idle_connections(&self) {
        self.idle.lock().retain(|(_, since)| since.elapsed() < LONGEST_IDLE);
    }

    /// Connections are spread evenly over the threads, whichever asks first.
    async fn open(&self) -> Result<Session, Error> {
        let connector = self.connector.clone();
        self.workers
            .next()
            .spawn(async move { connector.connect(Purpose::Recurring).await })
            .await
            .unwrap_or(Err(Error::NoAnswer))
    }

    /// One of this thread's own, if there is one.
    fn take_idle(&self) -> Option<Session> {
        let (here, mut idle) = (std::thread::current().id(), self.idle.lock());
        idle.retain(|(session, _)| self.connector.is_current(session));
        let index = idle.iter().rposition(|(session, _)| session.home == here).or(idle.len().checked_sub(1))?;
        Some(idle.remove(index).0)
    }

    fn report(&self, route: &Route, fault: Option<&Error>) {
        if let Some(error) = fault.filter(|_| route.metrics.query_log.allows()) {
            tracing::warn!(route = route.name, %error, "Postgres cannot be asked");
        }
        if let Some(this) = self.this.upgrade() {
            this.record(fault.is_none());
        }
    }

    async fn execute(
        &self,
        route: &Route,
        key: &Key,
        want: Want,
        mut permit: Permit,
        sending: &mut (dyn FnMut() + Send),
    ) -> Result<Result<Loaded, Failure>, Error> {
        let (mut idle, mut has_met_conflict) = (self.take_idle(), false);
        loop {
            let was_idle = idle.is_some();
            let mut session = match idle.take() {
                Some(session) => session,
                None => Box::pin(self.open()).await?,
            };
            permit.home = Some(session.home);
            sending();
            let (began, had_witnesses) = (Instant::now(), want == Want::Entry && route.witnessed_sql().is_some());
            let reply = timeout(
                route.policy.timeout + GRACE,
                run::run(&mut session, route, key, want, self.connector.plan_era()),
            )
            .await;
            let error = match reply {
                // They are paused now, and the route's own SQL gets its full time.
                Ok(Ok(Reply { result: Err(Failure::TimedOut), reusable: true })) if had_witnesses => {
                    self.admission.charge(1);
                    idle = Some(session);
                    continue;
                }
                // Replay or a deadlock cancelled it. A new snapshot seldom meets the same fate.
                Ok(Ok(Reply { result: Err(Failure::Unavailable), reusable: true })) if !has_met_conflict => {
                    self.admission.charge(1);
                    (idle, has_met_conflict) = (Some(session), true);
                    continue;
                }
                Ok(Ok(Reply { result, reusable })) => {
                    route.metrics.query_seconds.observe(began.elapsed().as_secs_f64());
                    if reusable {
                        self.idle.lock().push((session, Instant::now()));
                    } else {
                        self.abandon(session, permit, began + route.policy.timeout);
                    }
                    return Ok(result);
                }
                Ok(Err(error)) => error,
                Err(_) => {
                    self.idle.lock().clear();
                    self.abandon(session, permit, began + route.policy.timeout);
                    self.report(route, Some(&Error::NoAnswer));
                    return Ok(Err(Failure::TimedOut));
                }
            };
            self.idle.lock().clear();
            // A connection that died while idle fails at once, and never delivered the query.
            if !was_idle || began.elapsed() > GRACE {
                return Err(error);
            }
        }
    }

    /// Closing a connection does not stop its query, so its backend is ended from another one.
    /// The permit is kept until then. Behind a pooler the backend is unknown, and times out instead.
    fn abandon(&self, session: Session, permit: Permit, times_out_at: Instant) {
        let (connector, pid) = (self.connector.clone(), session.backend_pid);
        tokio::spawn(async move {
            let is_direct = session.is_direct;
            drop(session);
            if !is_direct {
                tokio::time::sleep_until(times_out_at).await;
            } else if let Ok(mut other) = connector.connect(Purpose::Other).await {
                let sql = format!(
                    "select pg_terminate_backend(pid) from pg_stat_activity where pid = {pid} and pid <> \
                     pg_backend_pid() and usename = session_user and query like '%levee_row%'"
                );
                let _ = timeout(TRIAL_TIMEOUT, other.run(sql)).await;
            }
            drop(permit);
        });
    }
}

impl Guarded for Database {
    fn breaker(&self) -> &Breaker {
        &self.breaker
    }

    fn label(&self) -> String {
        "postgres".into()
    }

    async fn trial(&self) -> bool {
        // When the server is out of connections, those that we hold still work.
        let idle = self.idle.lock().pop();
        if let Some((mut session, _)) = idle {
            if matches!(timeout(TRIAL_TIMEOUT, session.run("select")).await, Ok(Ok(_))) {
                self.idle.lock().push((session, Instant::now()));
                return true;
            }
            self.idle.lock().clear();
        }
        let Ok(session) = self.open().await else { return false };
        self.idle.lock().push((session, Instant::now()));
        true
    }
}

#[async_trait]
impl Origin for Database {
    fn is_available(&self) -> bool {
        !self.breaker.is_open()
    }

    async fn query(
        &self,
        route: &Route,
        key: &Key,
        want: Want,
        urgency: &Urgency,
        sending: &mut (dyn FnMut() + Send),
    ) -> Result<Loaded, Failure> {
        *self.wanted_at.lock() = Instant::now();
        self.wanted.notify_one();
        if !self.is_available() {
            return Err(Failure::Unavailable);
        }
        let permit =
            self.admission.admit(&route.name, &route.relation_ids, urgency).await.inspect_err(
                |failure| match failure {
                    Failure::Postponed => route.metrics.postponed.inc(),
                    _ => route.metrics.shed.inc(),
                },
            )?;
        if !self.is_available() {
            return Err(Failure::Unavailable);
        }
        let result = match self.execute(route, key, want, permit, sending).await {
            // Whether Postgres reported it or fell silent, a timeout is no sign of health.
            Ok(Err(Failure::TimedOut)) => Err(Failure::TimedOut),
            Ok(result) => {
                self.report(route, None);
                result
            }
            Err(error) => {
                self.report(route, Some(&error));
                Err(Failure::Unavailable)
            }
        };
        if matches!(result, Err(Failure::BadParam(_) | Failure::QueryFailed)) {
            self.admission.charge(route.most_probes() + usize::from(route.query.for_entry.is_some()));
        }
        let [ok, error, timed_out, unavailable, bad_parameter] = &route.metrics.queries;
        match &result {
            Ok(_) => ok.inc(),
            Err(Failure::TimedOut) => timed_out.inc(),
            Err(Failure::Unavailable) => unavailable.inc(),
            Err(Failure::BadParam(_)) => bad_parameter.inc(),
            Err(_) => error.inc(),
        }
        result
    }

    async fn count_keys(&self, bloom: &Bloom) -> Result<u64, String> {
        scan::count(&self.connector, bloom).await.map_err(|error| error.to_string())
    }

    async fn scan_keys(&self, bloom: &Bloom, visit: &mut (dyn for<'a> FnMut(&'a str) + Send)) -> Result<(), String> {
        scan::read(&self.connector, bloom, visit).await.map_err(|error| error.to_string())
    }
}
