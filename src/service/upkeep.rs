//! The background work of an instance.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::Service;
use crate::cache::Origin;
use crate::diagnosis::Diagnosis;
use crate::invalidation::FineTimer;
use crate::postgres::{JobConnection, count_instances};
use crate::watch::capture::{ChangeLog, replication};

const SECOND: Duration = Duration::from_secs(1);
const CENSUS_EVERY: Duration = Duration::from_millis(500);
/// The fleet's size is the highest of this many counts, so it rises at once and falls slowly.
/// After Valkey is flushed, the first instance to report would otherwise think itself alone.
const COUNTS_KEPT: usize = 10;
/// Valkey counts a follower's own fleet. Postgres adds those of other data centres, at a cost that grows with both.
const FOLLOWERS_ASK_POSTGRES_EVERY: Duration = Duration::from_secs(5);
/// With no query for this long, an instance leaves Postgres alone, so that a serverless one can sleep.
const QUIET_AFTER: Duration = Duration::from_secs(5);
const TRIM_EVERY: Duration = Duration::from_secs(2);
const SURVEY_EVERY: Duration = Duration::from_secs(2);

impl Service {
    /// Returns once the fleet has been counted, so that the budget is right from the first query.
    pub(super) async fn start_upkeep(&'static self) {
        tokio::spawn(self.cache.log.follow(self.config.log.poll_every, &self.cache.guards, FineTimer::new()));
        tokio::spawn(self.database.admission.refill());
        tokio::spawn(self.follow_schema());
        tokio::spawn(self.tidy());
        tokio::spawn(self.cache.keep_reloading(&self.routes));
        if let Some(changes) = &self.changes {
            tokio::spawn(self.look_after_the_log(&**changes));
            tokio::spawn(self.cache.keep_restamping(&self.routes));
        }
        if let Some(valkey) = &self.valkey {
            tokio::spawn(valkey.follow_topology());
            tokio::spawn(async move {
                loop {
                    self.valkey_nodes.store(Arc::new(valkey.survey().await));
                    sleep(SURVEY_EVERY).await;
                }
            });
        }
        self.database.standbys.start().await;
        tokio::spawn(self.database.standbys.keep_surveying());
        if self.config.postgres.queries_per_second > 0 {
            let (counted, first_count) = oneshot::channel();
            tokio::spawn(self.take_census(counted));
            let _ = first_count.await;
        }
    }

    async fn take_census(&self, counted: oneshot::Sender<()>) {
        let (mut counted, mut connection) = (Some(counted), JobConnection::new(SECOND));
        let fleet = self.valkey.as_ref().map_or("", |valkey| &valkey.settings.prefix);
        let mut counts: [VecDeque<u32>; 2] = Default::default();
        let mut last_in_postgres: Option<(u32, Instant)> = None;
        loop {
            let in_valkey = async { self.valkey.as_ref()?.count_instances(&self.instance).await };
            let is_quiet = counted.is_none()
                && !self.config.log.store.is_in_postgres()
                && self.database.wanted_at().elapsed() > QUIET_AFTER;
            if is_quiet {
                connection = JobConnection::new(SECOND);
            }
            let in_postgres = async {
                if is_quiet || !self.database.is_available() {
                    return None;
                }
                if last_in_postgres.is_none_or(|(_, at)| !self.follows() || at.elapsed() > FOLLOWERS_ASK_POSTGRES_EVERY)
                {
                    let count = count_instances(&mut connection, &self.database.connector, fleet).await.ok()?;
                    last_in_postgres = Some((count, Instant::now()));
                }
                last_in_postgres.map(|(count, _)| count)
            };
            // A backend that does not answer keeps its last counts.
            for (counts, count) in counts.iter_mut().zip(<[_; 2]>::from(tokio::join!(in_valkey, in_postgres))) {
                counts.extend(count);
                counts.drain(..counts.len().saturating_sub(COUNTS_KEPT));
            }
            self.database.admission.set_instances(counts.iter().flatten().copied().max().unwrap_or(1));
            counted.take();
            tokio::select! {
                () = sleep(CENSUS_EVERY) => {}
                () = self.database.until_wanted(), if is_quiet => {}
            }
        }
    }

    async fn look_after_the_log(&self, changes: &dyn ChangeLog) {
        let (mut connection, mut is_failing, mut reported) = (JobConnection::new(SECOND * 60), false, Vec::new());
        loop {
            while self.follows() {
                connection = JobConnection::new(SECOND * 60);
                sleep(TRIM_EVERY).await;
            }
            let result = match changes.trim(&mut connection).await {
                Ok(()) => replication::publications(&mut connection, &self.database.connector).await,
                Err(error) => Err(error),
            };
            match &result {
                Ok(publications) => {
                    for name in publications.iter().filter(|name| !reported.contains(*name)) {
                        let Diagnosis { cause, help } = replication::publication_warning(name);
                        tracing::warn!(help, "{cause}");
                    }
                    reported.clone_from(publications);
                }
                Err(error) if !is_failing => tracing::warn!(%error, "the log cannot be trimmed"),
                Err(_) => {}
            }
            is_failing = result.is_err();
            sleep(TRIM_EVERY).await;
        }
    }

    async fn tidy(&self) {
        for second in (0..60).cycle() {
            sleep(SECOND).await;
            if second == 59 {
                self.cache.l1.end_round();
            }
            self.hot_keys.tick();
            self.cache.l1.usage();
            self.database.close_idle_connections();
        }
    }
}
