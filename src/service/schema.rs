//! Keeps each route fitted to the schema: notices changes, compiles again, and puts the result in place.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sqlx::Row;
use tokio::time::{Instant, sleep};

use super::Service;
use super::compile::{Compiled, Compiler};
use crate::cache::Origin;
use crate::config::{Findings, RouteSpec};
use crate::diagnosis::Diagnosis;
use crate::invalidation::{Invalidation, Tag};
use crate::postgres::compile::versions::{self, Versions};
use crate::postgres::{Error, JobConnection};
use crate::route::{Reason, Route, RouteTable, State};
use crate::watch::capture_for;

const TICK: Duration = Duration::from_millis(100);
/// After compiling, so that callers' bad values cannot keep Postgres busy with it.
const REST: Duration = Duration::from_secs(1);
/// How often the relations' versions are read, and the routes that do not fit are tried again.
const SURVEY_EVERY: Duration = Duration::from_secs(2);
/// After this many, watched routes are `unwatched`. In an outage there are none, and entries live on.
const MOST_SURVEYS_WITHOUT_LOG: usize = 2;
/// For what no version and no poll shows, such as a new enum label of a route without `watch`.
const RECHECK_EVERY: Duration = Duration::from_secs(60);

impl Service {
    pub(super) async fn follow_schema(&self) {
        let (mut surveyed_at, mut rechecked_at) = (Instant::now(), Instant::now());
        let (mut connection, mut surveys_without_log) = (JobConnection::new(REST), 0);
        loop {
            sleep(TICK).await;
            if self.cache.log.is_reachable() {
                surveys_without_log = 0;
            }
            self.note_log_trouble(surveys_without_log >= MOST_SURVEYS_WITHOUT_LOG);
            if !self.database.is_available() {
                continue;
            }
            // An instance that has nothing to ask leaves Postgres alone.
            let is_used_since = |then: Instant| self.changes.is_some() || self.database.wanted_at() > then;
            let routes = self.routes.load_full();
            if surveyed_at.elapsed() > SURVEY_EVERY {
                if is_used_since(surveyed_at) {
                    match self.survey(&routes, &mut connection).await {
                        Ok(()) => surveys_without_log += 1,
                        Err(error) => tracing::debug!(%error, "the schema could not be surveyed"),
                    }
                } else {
                    connection = JobConnection::new(REST);
                }
                surveyed_at = Instant::now();
                // Nothing but compiling shows when these have healed.
                routes
                    .all()
                    .iter()
                    .filter(|route| !route.state.get().fits_schema())
                    .for_each(|route| route.state.request_check());
            }
            if rechecked_at.elapsed() > RECHECK_EVERY && is_used_since(rechecked_at) {
                let is_unfollowed = |route: &&Arc<Route>| route.watch.is_none() || route.state.get() == State::Coarse;
                routes.all().iter().filter(is_unfollowed).for_each(|route| route.state.request_check());
                rechecked_at = Instant::now();
            }
            if routes.all().iter().any(|route| route.state.needs_check()) {
                if let Err(error) = self.recompile().await {
                    tracing::warn!(%error, "routes cannot be compiled again just now");
                }
                sleep(REST).await;
            }
        }
    }

    /// `is_log_lost` says that Postgres answers, and may be written to, while its log cannot be read.
    pub(super) fn note_log_trouble(&self, is_log_lost: bool) {
        let Some(changes) = &self.changes else { return };
        let help = "the instance's log has the cause after \"the log is unreachable\", and `levee check` the remedy";
        let has_had_log = self.cache.log.has_caught_up();
        let lost = Diagnosis::new("hears of no change, because the log cannot be read", help);
        let trouble = changes.delay().filter(|_| !has_had_log).or((is_log_lost || !has_had_log).then_some(lost));
        let mut known = self.log_trouble.lock();
        if trouble != *known {
            tell_of_log(self.routes.load().all(), &trouble);
            *known = trouble;
        }
    }

    async fn survey(&self, routes: &RouteTable, connection: &mut JobConnection) -> Result<(), Error> {
        let sql = versions::sql(routes.all().iter().flat_map(|route| &route.relation_ids));
        let rows = connection.run(&self.database.connector, &format!("set local jit = off; {sql}")).await?;
        let json = rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0)?;
        let versions: Versions = serde_json::from_str(json).map_err(|error| sqlx::Error::Decode(error.into()))?;
        for route in routes.all() {
            if versions::sum(&versions, &route.relation_ids) != route.catalog_version.load(Ordering::Relaxed) {
                route.state.request_check();
            }
        }
        Ok(())
    }

    async fn recompile(&self) -> Result<(), Error> {
        let specs = self.specs.lock().await;
        let mut routes = self.routes.load().all().to_vec();
        let mut compiler = Compiler::connect(&self.database.connector, capture_for(self.config.log.store)).await?;
        let (mut has_changed, mut result) = (false, Ok(()));
        for (route, spec) in routes.iter_mut().zip(specs.iter()).filter(|(route, _)| route.state.needs_check()) {
            route.state.begin_check();
            match compiler.compile(spec, &self.metrics).await {
                Ok(compiled) => has_changed |= self.update(route, spec, compiled),
                Err(error) => {
                    route.state.request_check();
                    result = Err(error);
                    break;
                }
            }
        }
        if has_changed {
            self.install(routes);
        }
        result
    }

    /// Returns whether the route was replaced.
    fn update(&self, route: &mut Arc<Route>, spec: &RouteSpec, compiled: Compiled) -> bool {
        let state = compiled.route.state.get();
        if !route.has_compiled && !self.isolates() && matches!(state, State::Unwatched | State::Broken) {
            // Only the first counts.
            let _ = self.late_mistakes.set(Findings(compiled.report(spec, |_| true)));
        }
        let (mut new, before) = (compiled.route, route.state.own_reason());
        let after = new.state.own_reason();
        // A lock alone is no sign that the route is outdated.
        if state == State::Compiling && before.0.fits_schema() {
            route.state.request_check();
            return false;
        }
        if after != before {
            log_state(&new.name, &after);
        }
        if !new.has_compiled {
            route.state.set(after);
            return false;
        }
        if after == before && is_equivalent(route, &new) {
            route.catalog_version.store(new.catalog_version.load(Ordering::Relaxed), Ordering::Relaxed);
            return false;
        }
        tracing::info!(route = new.name, "the schema changed; the route was compiled again");
        new.inherit_from(route);
        *route = Arc::new(new);
        true
    }

    /// It never waits, and polls run on the same thread, so none sees it half done.
    pub(super) fn install(&self, routes: Vec<Arc<Route>>) {
        let table = match RouteTable::new(routes) {
            Ok(table) => Arc::new(table),
            Err(error) => return tracing::error!(%error, "the routes' paths clash"),
        };
        let served = self.routes.load_full();
        let is_replaced = |old: &&Arc<Route>| table.named(&old.name).is_none_or(|new| !Arc::ptr_eq(old, new));
        let replaced = Vec::from_iter(served.all().iter().filter(is_replaced).filter(|old| old.watch.is_some()));
        // The new route may have the old one's fingerprint, and must not take what was loaded meanwhile.
        let is_spoilt = |old: &&&Arc<Route>| {
            !old.state.own_reason().0.is_captured() && !table.named(&old.name).is_some_and(|new| new.is_heir_of(old))
        };
        let mut tags = Vec::from_iter(replaced.iter().filter(is_spoilt).map(|old| Tag::route(&old.name)));
        tags.extend(self.changes.iter().flat_map(|changes| changes.adopt(&table)));
        if !tags.is_empty() {
            self.cache.log.index().apply_here(&Invalidation { tags, soft: false });
        }
        self.database.admission.set_route_count(table.all().len());
        self.cache.guards.adopt(&table);
        tell_of_log(table.all(), &self.log_trouble.lock());
        self.routes.store(table.clone());
        // Polls no longer vouch for these, and a request may still hold one.
        replaced.iter().for_each(|old| old.state.outdate());
    }
}

fn tell_of_log(routes: &[Arc<Route>], trouble: &Option<Diagnosis>) {
    routes.iter().filter(|route| route.watch.is_some()).for_each(|route| route.state.set_log_trouble(trouble.clone()));
}

fn is_equivalent(old: &Route, new: &Route) -> bool {
    let has_same_params = old.params.iter().map(|param| &param.kind).eq(new.params.iter().map(|param| &param.kind));
    has_same_params
        && (&old.columns, &old.relation_ids, old.fingerprint) == (&new.columns, &new.relation_ids, new.fingerprint)
}

fn log_state(route: &str, (state, Diagnosis { cause, help }): &Reason) {
    match state {
        State::Serving => tracing::info!(route, state = state.name(), "route `{route}` is well"),
        State::Unwatched | State::Broken => {
            tracing::error!(route, state = state.name(), help, "route `{route}` {cause}")
        }
        _ => tracing::warn!(route, state = state.name(), help, "route `{route}` {cause}"),
    }
}
