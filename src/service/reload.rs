//! Replaces the routes while serving: when the file is reloaded, and when the schema changes.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::compile::Compiler;
use super::{Credentials, Service, compile, open_key_ring};
use crate::config::{Config, Findings};
use crate::identity::KeyRing;
use crate::invalidation::{Invalidation, Tag};
use crate::postgres::Error;
use crate::route::{Route, RouteTable, Sight};
use crate::watch::capture_for;

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct Reloaded {
    /// The routes now served.
    pub routes: usize,
    /// Settings that differ in the file and take effect only after a restart.
    pub restart_needed: Vec<String>,
}

pub enum ReloadError {
    Mistakes(Findings),
    DatabaseUnavailable,
}

impl Service {
    /// Changes nothing unless the whole file is good.
    pub async fn reload(&self) -> Result<Reloaded, ReloadError> {
        let mut specs = self.specs.lock().await;
        let (mut config, mut findings) = Config::load(&self.config_path);
        let restart_needed: Vec<String> =
            config.iter().flat_map(|config| self.config.needs_restart_for(config)).map(String::from).collect();
        // The routes must fit the log that is being followed.
        config.iter_mut().for_each(|config| config.log = self.config.log.clone());
        let mut routes = Vec::new();
        if let Some(config) = &config {
            let compiled =
                compile(config, &self.database.connector, &self.metrics, &mut findings).await.map_err(|error| {
                    tracing::error!(%error, "not reloaded: Postgres cannot be asked");
                    ReloadError::DatabaseUnavailable
                })?;
            routes = compiled.require_capture(config, &mut findings).routes;
            for watch in config.routes.iter().flat_map(|route| &route.watch).filter(|_| self.changes.is_none()) {
                let cause = "the first `watch` moves the log to Postgres, which needs a restart";
                findings.error(watch.place, cause, "restart every instance with this file");
            }
        }
        let key_ring = config.as_ref().and_then(|config| open_key_ring(config, &self.metrics, &mut findings));
        self.log_findings(&findings);
        let Some(config) = config.filter(|_| findings.errors() == 0) else {
            tracing::error!("not reloaded: the file has mistakes");
            return Err(ReloadError::Mistakes(findings));
        };
        if !restart_needed.is_empty() {
            tracing::warn!(settings = restart_needed.join(", "), "these settings changed and need a restart");
        }
        for (served, read) in
            [(&self.config.server.tls, &config.server.tls), (&self.config.admin.tls, &config.admin.tls)]
        {
            served.iter().zip(read).for_each(|(served, read)| served.renew_from(read));
        }
        self.credentials.store(Arc::new(Credentials::of(&config, self.renewed(key_ring).await)));
        self.install(routes.into_iter().map(Arc::new).collect());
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

    /// Compiles the suspect routes again, or all. One that no longer compiles stays as it is.
    pub(super) async fn recompile(&self, all: bool) -> Result<(), Error> {
        let specs = self.specs.lock().await;
        let mut routes = self.routes.load().all().to_vec();
        let mut compiler = Compiler::connect(&self.database.connector, capture_for(self.config.log.store)).await?;
        let mut has_changed = false;
        for (route, spec) in routes.iter_mut().zip(specs.iter()) {
            if !route.suspect.swap(false, Ordering::Relaxed) && !all {
                continue;
            }
            let mut findings = Findings::default();
            match compiler.compile(spec, &self.metrics, &mut findings).await {
                Ok(Some(compiled)) if !is_equivalent(route, &compiled) => {
                    tracing::info!(route = route.name, "the schema changed; the route was compiled again");
                    (*route, has_changed) = (Arc::new(compiled), true);
                }
                Ok(Some(_)) => {}
                Ok(None) if all => self.log_findings(&findings),
                Ok(None) => {}
                // A migration may hold one table's lock for long. The other routes need not wait.
                Err(error) if error.is_timeout() => route.suspect(),
                Err(_) => {
                    route.suspect();
                    break;
                }
            }
        }
        if has_changed {
            self.install(routes);
        }
        Ok(())
    }

    pub(super) fn install(&self, routes: Vec<Arc<Route>>) {
        let table = match RouteTable::new(routes) {
            Ok(table) => table,
            Err(error) => return tracing::error!(%error, "the routes' paths clash"),
        };
        let served = self.routes.load();
        for old in served.all().iter().filter(|old| table.named(&old.name).is_none_or(|new| !Arc::ptr_eq(old, new))) {
            // Polls are about to stop vouching for the old route, which a request may still hold.
            if old.watch.as_ref().is_some_and(|watch| !watch.degrade(Sight::Outdated)) {
                self.cache.log.index().apply_here(&Invalidation { tags: vec![Tag::route(&old.name)], soft: false });
            }
        }
        if let Some(tags) = self.changes.as_ref().map(|changes| changes.adopt(&table)).filter(|tags| !tags.is_empty()) {
            self.cache.log.index().apply_here(&Invalidation { tags, soft: false });
        }
        self.database.admission.set_route_count(table.all().len());
        self.cache.guards.adopt(&table);
        self.routes.store(Arc::new(table));
    }
}

fn is_equivalent(old: &Route, new: &Route) -> bool {
    let same_types =
        old.columns == new.columns && old.params.iter().zip(&new.params).all(|(old, new)| old.kind == new.kind);
    same_types && old.fingerprint == new.fingerprint && old.sight() == new.sight()
}
