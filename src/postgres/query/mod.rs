//! The cache's way to Postgres: breaker, budget, connections.

mod admission;
mod blame;
mod census;
mod pool;
mod run;
mod scan;
mod standby;

use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

pub use admission::BudgetStatus;
use admission::{Admission, Permit};
pub use census::count_instances;
use pool::Pool;
use run::Reply;
pub use standby::{StandbyState, StandbyStatus, Standbys};

use super::{Connector, Error};
use crate::breaker::{Breaker, Guarded};
use crate::cache::{Failure, Loaded, Origin, Urgency, Want};
use crate::config::PostgresSettings;
use crate::route::{Bloom, Key, Route};
use crate::workers::Workers;

/// How long past a route's `timeout` we wait for Postgres to report that it was reached.
const GRACE: Duration = Duration::from_millis(500);

pub struct Database {
    pub connector: Arc<Connector>,
    pub admission: Arc<Admission>,
    breaker: Breaker,
    pool: Pool,
    pub standbys: Standbys,
    /// When a route last wanted a query, or else when the instance started.
    wanted_at: Mutex<Instant>,
    wanted: Notify,
    this: Weak<Self>,
}

impl Database {
    pub fn new(
        connector: Arc<Connector>,
        standbys: Standbys,
        settings: &PostgresSettings,
        workers: Arc<Workers>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            pool: Pool::new(connector.clone(), workers),
            connector,
            standbys,
            admission: Admission::new(settings),
            breaker: Breaker::new(settings.breaker),
            wanted_at: Mutex::new(Instant::now()),
            wanted: Notify::new(),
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
        self.pool.close_long_idle();
        self.standbys.close_idle_connections();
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
        let (mut idle, mut has_met_conflict) = (self.pool.take_idle(), false);
        loop {
            let was_idle = idle.is_some();
            let mut session = match idle.take() {
                Some(session) => session,
                None => Box::pin(self.pool.open()).await?,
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
                        self.pool.put_back(session);
                    } else {
                        self.pool.abandon(session, permit, began + route.policy.timeout);
                    }
                    return Ok(result);
                }
                Ok(Err(error)) => error,
                Err(_) => {
                    self.pool.clear();
                    self.pool.abandon(session, permit, began + route.policy.timeout);
                    self.report(route, Some(&Error::NoAnswer));
                    return Ok(Err(Failure::TimedOut));
                }
            };
            self.pool.clear();
            // A connection that died while idle fails at once, and never delivered the query.
            if !was_idle || began.elapsed() > GRACE {
                return Err(error);
            }
        }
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
        self.pool.trial().await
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
        let [ok, error, timed_out, unavailable, bad_parameter] = &route.metrics.queries;
        if want == Want::Entry
            && let Some(loaded) = self.standbys.load(route, key, &self.admission, sending).await
        {
            ok.inc();
            return Ok(loaded);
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
        // It may have raised an error with its witnesses, and again alone.
        let has_no_body = result.as_ref().is_ok_and(|loaded| loaded.body.is_err() && loaded.witnesses.0.is_empty());
        if has_no_body && want == Want::Entry && route.errors.is_some() && route.witnessed_sql().is_some() {
            self.admission.charge(1);
        }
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
