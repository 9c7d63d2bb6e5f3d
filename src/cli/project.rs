//! A config file as the commands use it: read, checked against its database, and reported on.

use std::path::PathBuf;
use std::sync::Arc;

use super::{Fatal, note};
use crate::config::{Config, Findings, LogStoreKind, PostgresSettings, Scope, Secret};
use crate::diagnosis::Diagnosis;
use crate::identity::KeyRing;
use crate::postgres::Connector;
use crate::route::State;
use crate::service::{Compilation, compile, open_key_ring, unreachable_database};
use crate::telemetry::Metrics;
use crate::valkey::Valkey;

const URL_HELP: &str = "write it like postgres://user:password@host:port/database?sslmode=require, and percent-encode any of @ / ? % in the password";

pub struct Project {
    pub path: PathBuf,
    pub config: Config,
    pub findings: Findings,
    pub metrics: Metrics,
}

impl Project {
    /// Fails only if the file cannot be parsed at all. Other mistakes are in `findings`.
    pub fn open(path: PathBuf, scope: Scope) -> Result<Self, Fatal> {
        match Config::load(&path, scope) {
            (Some(config), findings) => Ok(Self { path, config, findings, metrics: Metrics::new()? }),
            (None, findings) => Err(Fatal(findings.render(&path))),
        }
    }

    /// For the file's database, or another URL.
    pub fn connector(&mut self, url: Option<String>) -> Option<Connector> {
        let mut settings = self.config.postgres.clone();
        settings.url = url.map_or(settings.url, Secret);
        if settings.url.0.is_empty() {
            return None;
        }
        let (place, opened) = (self.config.postgres_url_place, self.metrics.connections_opened("postgres"));
        let needs_primary = self.config.log.store.is_in_postgres() || !settings.replicas.is_empty();
        let connector = Connector::new(&settings, needs_primary, opened)
            .map_err(|cause| self.findings.error(place, format!("the database's URL is not valid: {cause}"), URL_HELP))
            .ok()?;
        for Diagnosis { cause, help } in connector.notes() {
            self.findings.warn(place, format!("the database's URL {cause}"), help);
        }
        Some(connector)
    }

    /// For those of `postgres.replicas` that are valid.
    pub fn standbys(&mut self, primary: Option<&Connector>) -> Vec<Connector> {
        let (place, mut standbys) = (self.config.replicas_place, Vec::<Connector>::new());
        for (number, url) in (1..).zip(&self.config.postgres.replicas) {
            let settings = PostgresSettings { url: url.clone(), replicas: Vec::new(), ..self.config.postgres.clone() };
            let mut refuse =
                |cause: &str, help: &str| self.findings.error(place, format!("replica {number} {cause}"), help);
            match Connector::new(&settings, false, self.metrics.connections_opened("postgres")) {
                Err(cause) => refuse(&format!("has a URL that is not valid: {cause}"), URL_HELP),
                Ok(standby)
                    if primary.is_some_and(|primary| primary.session_options() != standby.session_options()) =>
                {
                    refuse("has other `options` than `postgres.url`, which can change an answer", "give both the same");
                }
                Ok(standby) if standbys.iter().any(|other| other.address() == standby.address()) => {
                    refuse("has the address of an earlier one", "list each once");
                }
                Ok(standby) => {
                    for Diagnosis { cause, help } in standby.notes() {
                        self.findings.warn(place, format!("the URL of replica {number} {cause}"), help);
                    }
                    standbys.push(standby);
                }
            }
        }
        standbys
    }

    pub fn valkey(&mut self) -> Option<Valkey> {
        let settings = self.config.valkey.as_ref()?;
        Valkey::new(settings, self.config.log.store == LogStoreKind::Valkey, &self.metrics)
            .map_err(|error| {
                self.findings.error(
                    self.config.valkey_place,
                    format!("`valkey` is not valid: {error}"),
                    "write URLs like valkey://user:password@host:6379/0",
                )
            })
            .ok()
    }

    pub fn key_ring(&mut self) -> Option<Arc<KeyRing>> {
        open_key_ring(&self.config, &self.metrics, &mut self.findings)
    }

    /// What it finds in the routes is for the caller to report.
    pub async fn compile(&mut self, connector: Option<&Connector>) -> Option<Compilation> {
        let connector = connector?;
        let compiled = compile(&self.config, connector, &self.metrics).await;
        compiled.map_err(|error| unreachable_database(&self.config, connector, &error, &mut self.findings)).ok()
    }

    /// Notes the routes' mistakes and warnings, and nothing that `levee migrate` would mend.
    pub fn note_mistakes(&mut self, compilation: &Compilation) {
        for (compiled, spec) in compilation.routes.iter().zip(&self.config.routes) {
            self.findings.0.extend(compiled.report(spec, |state| state == State::Compiling));
        }
    }

    /// Prints the warnings, or fails with them and the errors.
    pub fn report(&self) -> Result<(), Fatal> {
        let text = self.findings.render(&self.path);
        if self.findings.errors() > 0 {
            return Err(Fatal(text));
        }
        note(&text);
        Ok(())
    }
}

pub fn connector_without_file(url: String) -> Result<Connector, Fatal> {
    let settings = PostgresSettings::at(Secret(url));
    let connector = Connector::new(&settings, false, Metrics::new()?.connections_opened("postgres"))
        .map_err(|cause| Fatal(format!("error: the database's URL is not valid: {cause}\n  help: {URL_HELP}\n")))?;
    for Diagnosis { cause, help } in connector.notes() {
        note(&format!("warning: the database's URL {cause}\n  help: {help}\n"));
    }
    Ok(connector)
}
