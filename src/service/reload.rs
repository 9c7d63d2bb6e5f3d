//! Reads the config file again while serving.

use std::sync::Arc;

use super::compile::Compilation;
use super::{Credentials, Service, compile, open_key_ring};
use crate::config::{Config, Finding, Findings, RouteSpec, Scope};
use crate::diagnosis::summary;
use crate::identity::KeyRing;
use crate::route::{Route, RouteTable, State};

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct Reloaded {
    /// The routes now served.
    pub routes: usize,
    /// Settings that differ in the file and take effect only after a restart.
    pub restart_needed: Vec<String>,
}

#[derive(Clone, serde::Serialize, utoipa::ToSchema)]
pub struct FailedReload {
    pub causes: Vec<String>,
    /// Whether the same file may do later, because Postgres could not be asked or a table was locked.
    pub is_transient: bool,
}

impl Service {
    /// Changes nothing unless the whole file is good.
    pub async fn reload(&self) -> Result<Reloaded, FailedReload> {
        let mut specs = self.specs.lock().await;
        let result = self.replace_config(&mut specs).await;
        if let Err(FailedReload { causes, .. }) = &result {
            tracing::error!(causes = causes.join("; "), "not reloaded");
        }
        *self.failed_reload.lock() = result.as_ref().err().cloned();
        result
    }

    async fn replace_config(&self, specs: &mut Vec<RouteSpec>) -> Result<Reloaded, FailedReload> {
        let (config, mut findings) = Config::load(&self.config_path, Scope::All);
        let Some(mut config) = config else {
            self.log_findings(&findings);
            return Err(FailedReload::of(&findings, false));
        };
        let restart_needed = Vec::from_iter(self.config.needs_restart_for(&config).into_iter().map(String::from));
        // The routes must fit the log that is being followed.
        config.log = self.config.log.clone();
        let compilation = compile(&config, &self.database.connector, &self.metrics).await.map_err(|error| {
            tracing::error!(%error, "Postgres cannot be asked");
            FailedReload { causes: vec!["the database cannot be asked".into()], is_transient: true }
        })?;
        // The trouble that a route already has must not hold up the others, or new keys.
        let served = self.routes.load_full();
        let is_tolerated = |spec: &RouteSpec, state: State| {
            let Some(old) = specs.iter().find(|old| old.name == spec.name) else { return false };
            let was_so = served.named(&spec.name).is_some_and(|route| route.state.own_reason().0 == state);
            let is_known = old.is_same_as(spec) || (was_so && old.statement.text() == spec.statement.text());
            is_known && (self.isolates() || state == State::Compiling)
        };
        compilation.report(&config, &mut findings, is_tolerated);
        for watch in config.routes.iter().flat_map(|route| &route.watch).filter(|_| self.changes.is_none()) {
            let cause = "the first `watch` moves the log to Postgres, which needs a restart";
            findings.error(watch.place, cause, "restart every instance with this file");
        }
        let key_ring = open_key_ring(&config, &self.metrics, &mut findings);
        self.log_findings(&findings);
        if findings.errors() > 0 {
            let states = compilation.routes.iter().map(|compiled| compiled.route.state.get()).zip(&config.routes);
            let locked = states.filter(|(state, spec)| *state == State::Compiling && !is_tolerated(spec, *state));
            return Err(FailedReload::of(&findings, locked.count() == findings.errors()));
        }
        if !restart_needed.is_empty() {
            tracing::warn!(settings = restart_needed.join(", "), "these settings changed and need a restart");
        }
        for (served, read) in
            [(&self.config.server.tls, &config.server.tls), (&self.config.admin.tls, &config.admin.tls)]
        {
            served.iter().zip(read).for_each(|(served, read)| served.renew_from(read));
        }
        self.credentials.store(Arc::new(Credentials::of(&config, self.renewed(key_ring).await)));
        let is_unchanged = |index: usize| specs.iter().any(|old| old.is_same_as(&config.routes[index]));
        self.install(beside_served(compilation, &served, is_unchanged));
        *specs = config.routes;
        tracing::info!(routes = specs.len(), "reloaded");
        Ok(Reloaded { routes: specs.len(), restart_needed })
    }

    /// The running ring stays if its source is the same, since that may be down just now.
    async fn renewed(&self, ring: Option<Arc<KeyRing>>) -> Option<Arc<KeyRing>> {
        let (ring, running) = (ring?, self.credentials.load_full());
        match running.verifier.as_ref().filter(|running| running.ring.source == ring.source) {
            Some(running) => {
                // It logs its own failure.
                let _ = running.ring.fetch().await;
                Some(running.ring.clone())
            }
            None => {
                ring.start().await;
                Some(ring)
            }
        }
    }
}

/// A route that did not compile stays as it is, unless its keys have changed: the old ones may admit more callers.
fn beside_served(
    compilation: Compilation,
    served: &RouteTable,
    is_unchanged: impl Fn(usize) -> bool,
) -> Vec<Arc<Route>> {
    let choose = |(index, mut route): (usize, Route)| match served.named(&route.name) {
        Some(old) if !route.has_compiled && is_unchanged(index) => {
            old.state.request_check();
            old.clone()
        }
        old => {
            old.into_iter().for_each(|old| route.inherit_from(old));
            Arc::new(route)
        }
    };
    compilation.into_routes().enumerate().map(choose).collect()
}

impl FailedReload {
    fn of(findings: &Findings, is_transient: bool) -> Self {
        let cause = |finding: &Finding| {
            let file = finding.file.as_ref().map_or(String::new(), |file| format!("{}, ", file.display()));
            format!("{file}line {}: {}", finding.place.line, summary(&finding.diagnosis.cause))
        };
        Self { causes: findings.iter().filter(|finding| finding.is_error).map(cause).collect(), is_transient }
    }
}
