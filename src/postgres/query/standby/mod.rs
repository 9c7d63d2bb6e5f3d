//! Loads on standbys. `docs/fleet.md` has the argument.
//!
//! A standby's answer is taken only if no tag of the entry has been invalidated since the last stamp whose writes
//! it had replayed. It is then what the primary would have said. Whatever else happens, the primary is asked.

mod history;
mod readings;
mod server;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

pub use server::{StandbyState, StandbyStatus};

use super::GRACE;
use super::admission::Admission;
use super::run::{self, Reply};
use crate::breaker::Guarded;
use crate::cache::Loaded;
use crate::config::PostgresSettings;
use crate::invalidation::{Invalidation, Log, Stamp, Standing, Tag};
use crate::postgres::{Connector, Error, JobConnection, Session};
use crate::route::{Key, Returns, Route, Witnesses};
use crate::telemetry::Metrics;
use crate::workers::Workers;
use history::{History, Sample, Verdict};
use readings::{ANSWER_WITHIN, Report};
use server::{Condition, Standby};

const SURVEY_EVERY: Duration = Duration::from_millis(500);
const RECONNECT_EVERY: Duration = Duration::from_secs(2);
/// A new instance waits this long for its standbys, so that they take its first loads.
const LONGEST_START: Duration = Duration::from_secs(1);
/// For a route whose changes the log may not bring, unless half of an entry's life is less.
const LONGEST_UNSEEN_LAG: Duration = Duration::from_secs(30);

pub struct Standbys {
    servers: Vec<Arc<Standby>>,
    primary: Arc<Connector>,
    to_primary: tokio::sync::Mutex<JobConnection>,
    history: Mutex<History>,
    log: Arc<Log>,
}

/// How far a standby has come.
#[derive(Clone, Copy)]
struct Progress {
    /// It shows the writes behind every invalidation up to this.
    stamp: Stamp,
    /// And all that had committed at this time.
    as_of: Instant,
    plan_era: u64,
}

enum Attempt {
    Loaded(Loaded),
    Behind,
    /// There was no connection in time, or the query failed there. The primary's verdict counts.
    Refused,
}

impl Standbys {
    pub fn new(
        primary: Arc<Connector>,
        standbys: Vec<Connector>,
        settings: &PostgresSettings,
        log: Arc<Log>,
        workers: &Arc<Workers>,
        metrics: &Metrics,
    ) -> Self {
        let standby = |connector: Connector| Arc::new(Standby::new(connector, settings, workers.clone(), metrics));
        let to_primary = JobConnection::new(ANSWER_WITHIN).into();
        Self {
            servers: standbys.into_iter().map(standby).collect(),
            primary,
            to_primary,
            history: Mutex::default(),
            log,
        }
    }

    pub fn status(&self) -> Vec<StandbyStatus> {
        self.servers.iter().map(|standby| standby.status()).collect()
    }

    pub fn close_idle_connections(&self) {
        self.servers.iter().for_each(|standby| standby.pool.close_long_idle());
    }

    /// Returns once each that can serve does, or has had time enough.
    pub async fn start(&self) {
        let start = async |standby: &Arc<Standby>| {
            let mut session = None;
            while self.survey(standby, &mut session).await == StandbyState::Behind {
                sleep(LONGEST_START / 50).await;
            }
        };
        let _ = timeout(LONGEST_START, join_all(Vec::from_iter(self.servers.iter().map(start)))).await;
    }

    /// Runs for the life of the process.
    pub async fn keep_surveying(&self) {
        let keep_surveying = async |standby: &Arc<Standby>| {
            let mut session = None;
            loop {
                self.survey(standby, &mut session).await;
                sleep(if session.is_some() { SURVEY_EVERY } else { RECONNECT_EVERY }).await;
            }
        };
        join_all(Vec::from_iter(self.servers.iter().map(keep_surveying))).await;
    }

    /// For `levee check`.
    pub async fn survey_each(&self) {
        self.start().await;
        let unknown = self.servers.iter().filter(|standby| standby.status().state == StandbyState::Unknown);
        join_all(Vec::from_iter(unknown.map(async |standby| self.survey(standby, &mut None).await))).await;
    }

    /// The connection is kept only while all is well, since a balancer may give the next another server.
    async fn survey(&self, standby: &Arc<Standby>, kept: &mut Option<Session>) -> StandbyState {
        let survey = async {
            if !standby.pool.connector.take_settings_of(&self.primary) {
                self.sample_after(Instant::now()).await.map_err(Condition::without_primary)?;
                standby.pool.connector.take_settings_of(&self.primary);
            }
            let mut session = match kept.take() {
                Some(session) => session,
                None => standby.pool.open().await?,
            };
            let report = Report::read(&mut session, standby.patience).await?;
            let lag = self.history.lock().lag(report.replayed);
            self.verify(&mut session, &report).await?;
            timeout(standby.patience, session.end_reading()).await.map_err(Error::from)??;
            *kept = Some(session);
            let has_reached_any = self.history.lock().newest_reached(&report).is_some();
            Ok(if has_reached_any { Condition::serving(lag) } else { Condition::behind(lag) })
        };
        let condition = survey.await.unwrap_or_else(|condition: Condition| condition);
        standby.note(condition)
    }

    /// Makes sure that the server has replayed nothing but this primary's WAL.
    async fn verify(&self, session: &mut Session, report: &Report) -> Result<(), Condition> {
        if !report.is_standby {
            return Err(Condition::promoted());
        }
        let cluster = readings::cluster(session, report.may_identify).await?;
        self.sample_after(report.answered_at).await.map_err(Condition::without_primary)?;
        let verdict = self.history.lock().judge(report, cluster.as_deref());
        let Verdict::Foreign { cause, has_served } = verdict else { return Ok(()) };
        if has_served {
            let (log, everything) = (self.log.clone(), Invalidation { tags: vec![Tag::ALL], soft: true });
            log.index().apply_here(&everything);
            tokio::spawn(async move {
                if let Err(error) = log.invalidate(&everything).await {
                    tracing::warn!(%error, "other instances were not told that a standby's last answers may be wrong");
                }
            });
        }
        Err(Condition::foreign(cause))
    }

    async fn sample_after(&self, moment: Instant) -> Result<(), Error> {
        let mut connection = timeout(ANSWER_WITHIN, self.to_primary.lock()).await?;
        if self.history.lock().newest().is_none_or(|newest| newest.at < moment) {
            let (at, stamp, plan_era) = (Instant::now(), self.log.index().applied(), self.primary.plan_era());
            let known = self.history.lock().primary();
            let (primary, point, clock) = readings::primary(&mut connection, &self.primary, known).await?;
            self.history.lock().add(primary, Sample { at, stamp, plan_era, point, clock });
        }
        Ok(())
    }

    /// `None` if the primary has to be asked. Each query that was in vain is charged to the budget.
    pub async fn load(
        &self,
        route: &Route,
        key: &Key,
        admission: &Admission,
        sending: &mut (dyn FnMut() + Send),
    ) -> Option<Loaded> {
        let first = fastrand::usize(..self.servers.len().max(1));
        for standby in
            self.servers[first..].iter().chain(&self.servers[..first]).filter(|standby| standby.takes(&route.name))
        {
            let (began, mut has_queried) = (Instant::now(), false);
            sending();
            let attempt = tokio::select! {
                attempt = Box::pin(self.load_on(standby, route, key, &mut has_queried)) => attempt,
                condition = standby.until_down() => Err(condition),
            };
            let [served, behind, failed] = &standby.loads;
            match attempt {
                Ok(Attempt::Loaded(loaded)) => {
                    served.inc();
                    standby.record(true);
                    route.metrics.query_seconds.observe(began.elapsed().as_secs_f64());
                    return Some(loaded);
                }
                Ok(Attempt::Behind) => behind.inc(),
                Ok(Attempt::Refused) => failed.inc(),
                Err(condition) => {
                    failed.inc();
                    standby.note(condition);
                }
            }
            if has_queried {
                admission.charge(1);
                break;
            }
        }
        None
    }

    async fn load_on(
        &self,
        standby: &Arc<Standby>,
        route: &Route,
        key: &Key,
        has_queried: &mut bool,
    ) -> Result<Attempt, Condition> {
        let Some((mut session, report)) = standby.session_with_report().await? else { return Ok(Attempt::Refused) };
        if !self.history.lock().trusts(&report) {
            self.verify(&mut session, &report).await?;
        }
        let Some(progress) = self.progress(&report).filter(|progress| self.is_enough(*progress, route, key, None))
        else {
            timeout(standby.patience, session.end_reading()).await.map_err(Error::from)??;
            standby.pool.put_back(session);
            return Ok(Attempt::Behind);
        };
        *has_queried = true;
        let (began, limit) = (Instant::now(), route.policy.timeout + GRACE);
        let reply = timeout(limit, run::try_entry(&mut session, route, key, progress.plan_era)).await;
        let (result, is_reusable) = match reply.map_err(Error::from).flatten() {
            Ok(Reply { result, reusable }) => (result.ok(), reusable),
            Err(error) if error.is_outage() => return Err(error.into()),
            Err(error) => {
                if error.is_timeout() {
                    standby.rest(&route.name, began.elapsed());
                }
                (None, true)
            }
        };
        if is_reusable {
            standby.pool.put_back(session);
        } else {
            standby.pool.abandon(session, (), began + route.policy.timeout);
        }
        let Some(loaded) = result.filter(|loaded| loaded.may_be_kept) else { return Ok(Attempt::Refused) };
        // The guard promises that a 404 from a load has seen every commit before the request.
        let may_hide_a_row = loaded.body.is_err() && route.bloom.is_some() && route.watch.is_some();
        if may_hide_a_row || !self.is_enough(progress, route, key, Some(&loaded.witnesses)) {
            return Ok(Attempt::Behind);
        }
        self.history.lock().note_served(&report);
        let age = if self.vouches(route) { Duration::ZERO } else { began.saturating_duration_since(progress.as_of) };
        Ok(Attempt::Loaded(Loaded { age, ..loaded }))
    }

    fn progress(&self, report: &Report) -> Option<Progress> {
        let Sample { at, stamp, plan_era, .. } = self.history.lock().newest_reached(report)?;
        let by_polls = self.log.position_on(report.replayed).and_then(|position| self.log.index().stamp_of(position));
        Some(Progress { stamp: by_polls.map_or(stamp, |other| other.max(stamp)), as_of: at, plan_era })
    }

    fn vouches(&self, route: &Route) -> bool {
        route.watch.is_some() && route.state.get().vouches() && self.log.is_reachable()
    }

    /// Before the load has brought the witnesses, that can only be ruled out.
    fn is_enough(&self, progress: Progress, route: &Route, key: &Key, witnesses: Option<&Witnesses>) -> bool {
        let has_schema = route.state.get().fits_schema() && progress.as_of >= route.compiled_at;
        // An entry that has expired, also a 404, is then never replaced with an older one.
        let policy = route.present_policy();
        let shortest_life =
            policy.ttl.min(policy.longest_life(route.returns == Returns::Many)).mul_f64(1.0 - policy.jitter);
        let is_recent = progress.as_of.elapsed() < LONGEST_UNSEEN_LAG.min(shortest_life / 2);
        has_schema
            && (is_recent || self.vouches(route))
            && self.log.index().standing(&route.tags(key, witnesses), progress.stamp) == Standing::Current
    }
}
