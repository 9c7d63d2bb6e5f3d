//! One entry of `postgres.replicas`: its connections, its breaker and its state.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;
use serde::Serialize;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::time::{Instant, timeout};
use utoipa::ToSchema;

use super::history::Lag;
use super::readings::{ANSWER_WITHIN, Report};
use crate::breaker::{Breaker, Guarded};
use crate::config::PostgresSettings;
use crate::diagnosis::Diagnosis;
use crate::postgres::query::pool::Pool;
use crate::postgres::{Connector, Error, Session};
use crate::telemetry::Metrics;
use crate::workers::Workers;

const LEAST_PATIENCE: Duration = Duration::from_millis(100);
const OPENING_AT_ONCE: usize = 4;
/// After a load has timed out there, its route stays away for this many times as long.
const REST_FACTOR: u32 = 10;

/// Only one that is `serving` takes loads.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum StandbyState {
    /// It takes the loads that its lag does not touch.
    Serving,
    /// It lacks writes from before this instance first saw it, or from ten minutes ago.
    Behind,
    /// It does not answer.
    Down,
    /// It is not in recovery.
    Promoted,
    /// It follows another primary.
    Foreign,
    /// It has not been compared with the primary, which may be down.
    Unknown,
}

#[derive(Serialize, ToSchema)]
pub struct StandbyStatus {
    pub address: String,
    pub state: StandbyState,
    /// Why it is in that state, and what to do. Missing while it is `serving`.
    pub reason: Option<String>,
    pub remedy: Option<String>,
    pub breaker_open: bool,
    /// The age of the oldest write that it lacks, to half a second. 0 unless it is `serving` or `behind`.
    pub lag_seconds: f64,
    pub lag_bytes: u64,
    /// Loads that it has answered.
    pub loads: u64,
}

#[derive(Clone)]
pub struct Condition {
    state: StandbyState,
    /// The cause is worded to follow the standby's address.
    why: Option<Diagnosis>,
    lag: Lag,
}

impl Condition {
    fn unusable(state: StandbyState, cause: impl Into<String>, help: &str) -> Self {
        Self { state, why: Some(Diagnosis::new(cause, help)), lag: Lag::default() }
    }

    pub fn serving(lag: Lag) -> Self {
        Self { state: StandbyState::Serving, why: None, lag }
    }

    pub fn behind(lag: Lag) -> Self {
        let help = "see that it is connected to this primary, and that its replay is not paused or delayed";
        Self { lag, ..Self::unusable(StandbyState::Behind, "has not replayed the primary's recent WAL", help) }
    }

    pub fn promoted() -> Self {
        Self::unusable(StandbyState::Promoted, "is not a standby", "take it off `postgres.replicas`")
    }

    pub fn foreign(cause: &str) -> Self {
        Self::unusable(StandbyState::Foreign, cause, "list only standbys of `postgres.url`, with its role and database")
    }

    pub fn without_primary(error: Error) -> Self {
        Self::unusable(
            StandbyState::Unknown,
            format!("cannot be compared with the primary: {error}"),
            "see to the primary",
        )
    }
}

impl From<Error> for Condition {
    fn from(error: Error) -> Self {
        let help = "check its URL, and that it runs with `hot_standby = on`; the primary takes its loads meanwhile";
        Self::unusable(StandbyState::Down, format!("cannot be asked: {error}"), help)
    }
}

pub struct Standby {
    pub pool: Pool,
    /// served, behind, failed.
    pub loads: [IntCounter; 3],
    /// For all but a route's query. A load holds its place in the budget meanwhile, and others wait behind it.
    pub patience: Duration,
    opening: Arc<Semaphore>,
    /// Routes, and until when they rest.
    resting: Mutex<BTreeMap<String, Instant>>,
    breaker: Breaker,
    condition: watch::Sender<Condition>,
}

impl Standby {
    pub fn new(connector: Connector, settings: &PostgresSettings, workers: Arc<Workers>, metrics: &Metrics) -> Self {
        let unknown = Condition::unusable(StandbyState::Unknown, "has not answered yet", "wait a moment");
        Self {
            loads: ["served", "behind", "failed"].map(|outcome| metrics.standby_loads(&connector.address(), outcome)),
            pool: Pool::new(Arc::new(connector), workers),
            patience: (settings.max_wait / 4).clamp(LEAST_PATIENCE, ANSWER_WITHIN),
            opening: Arc::new(Semaphore::new(OPENING_AT_ONCE)),
            resting: Mutex::default(),
            breaker: Breaker::new(settings.breaker),
            condition: watch::Sender::new(unknown),
        }
    }

    pub fn takes(&self, route: &str) -> bool {
        let is_resting = self.resting.lock().get(route).is_some_and(|until| *until > Instant::now());
        self.condition.borrow().state == StandbyState::Serving && !self.breaker.is_open() && !is_resting
    }

    pub fn rest(&self, route: &str, wasted: Duration) {
        let (now, mut resting) = (Instant::now(), self.resting.lock());
        resting.retain(|_, until| *until > now);
        resting.insert(route.into(), now + wasted * REST_FACTOR);
    }

    /// So that no load waits out its timeout on a server that has gone silent.
    pub async fn until_down(&self) -> Condition {
        let mut condition = self.condition.subscribe();
        // The sender is ours, so this cannot fail.
        let _ = condition.wait_for(|condition| condition.state == StandbyState::Down).await;
        self.condition.borrow().clone()
    }

    pub fn note(self: &Arc<Self>, condition: Condition) -> StandbyState {
        let (state, why, standby) = (condition.state, condition.why.clone(), self.pool.connector.address());
        if state == StandbyState::Down {
            self.record(false);
        }
        if state != StandbyState::Serving {
            self.pool.clear();
        }
        match (self.condition.send_replace(condition).state, why) {
            (before, _) if before == state => {}
            (_, None) => tracing::info!(standby, "a standby takes loads"),
            // Every standby is behind for a moment at the start.
            (StandbyState::Unknown, _) if state == StandbyState::Behind => {}
            (_, Some(Diagnosis { cause, help })) => tracing::warn!(standby, help, "a standby {cause}"),
        }
        state
    }

    /// `None` if no connection is ready in time.
    pub async fn session_with_report(self: &Arc<Self>) -> Result<Option<(Session, Report)>, Error> {
        if let Some(mut session) = self.pool.take_idle() {
            match Report::read(&mut session, self.patience).await {
                // It may have been closed while it was idle.
                Err(Error::Sqlx(_)) => self.pool.clear(),
                report => return Ok(Some((session, report?))),
            }
        }
        let Ok(opened) = timeout(self.patience, self.open()).await else { return Ok(None) };
        let mut session = opened?;
        let report = Report::read(&mut session, self.patience).await?;
        Ok(Some((session, report)))
    }

    /// A connection that comes too late for its load is kept for the next.
    async fn open(self: &Arc<Self>) -> Result<Session, Error> {
        let turn = self.opening.clone().acquire_owned().await;
        if let Some(session) = self.pool.take_idle() {
            return Ok(session);
        }
        let (standby, (sender, opened)) = (self.clone(), oneshot::channel());
        tokio::spawn(async move {
            match sender.send(standby.pool.open().await) {
                Ok(()) => {}
                Err(Ok(session)) => standby.pool.put_back(session),
                Err(Err(error)) => _ = standby.note(error.into()),
            }
            drop(turn);
        });
        opened.await.unwrap_or(Err(Error::NoAnswer))
    }

    pub fn status(&self) -> StandbyStatus {
        let Condition { state, why, lag } = self.condition.borrow().clone();
        StandbyStatus {
            address: self.pool.connector.address(),
            state,
            reason: why.as_ref().map(|why| format!("it {}", why.cause)),
            remedy: why.map(|why| why.help),
            breaker_open: self.breaker.is_open(),
            lag_seconds: lag.time.as_secs_f64(),
            lag_bytes: lag.bytes,
            loads: self.loads[0].get(),
        }
    }
}

impl Guarded for Standby {
    fn breaker(&self) -> &Breaker {
        &self.breaker
    }

    fn label(&self) -> String {
        format!("standby {}", self.pool.connector.address())
    }

    async fn trial(&self) -> bool {
        self.pool.trial().await
    }
}
