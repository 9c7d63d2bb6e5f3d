//! Compiles a whole config against its database, for every command that needs it.

mod pitfalls;
mod refusals;
mod route;

use std::collections::{BTreeMap, BTreeSet};

pub use route::{Compiled, Compiler};

use crate::config::{Config, Finding, Findings, Place, RouteSpec};
use crate::diagnosis::Diagnosis;
use crate::postgres::{Connector, Error};
use crate::route::{Form, Recording, Route, State, WatchedRelation};
use crate::telemetry::Metrics;
use crate::watch::capture::{PRUNE, WalReadiness, replication};
use crate::watch::capture_for;

pub struct Compilation {
    /// One for each of the file's routes, in its order.
    pub routes: Vec<Compiled>,
    pub compiler: Compiler,
}

pub async fn compile(config: &Config, connector: &Connector, metrics: &Metrics) -> Result<Compilation, Error> {
    let mut compiler = Compiler::connect(connector, capture_for(config.log.store)).await?;
    let mut routes = Vec::new();
    for spec in &config.routes {
        routes.push(compiler.compile(spec, metrics).await?);
    }
    Ok(Compilation { routes, compiler })
}

impl Compiled {
    /// Its mistakes and warnings, and those of its reasons that are of the `wanted` states. A reason is an
    /// error from `unwatched` on.
    pub fn report(&self, spec: &RouteSpec, wanted: impl Fn(State) -> bool) -> Vec<Finding> {
        let from_reason = |(state, diagnosis): &(State, Diagnosis)| match &spec.watch {
            Some(watch) if state.fits_schema() => {
                Finding { file: None, place: watch.place, is_error: !state.is_captured(), diagnosis: diagnosis.clone() }
            }
            _ => spec.sql_place.finding(0, true, diagnosis.clone()),
        };
        let reasons = self.reasons.iter().filter(|(state, _)| wanted(*state)).map(from_reason);
        let mut findings = Vec::from_iter(self.findings.iter().cloned().chain(reasons));
        for Finding { diagnosis, .. } in &mut findings {
            diagnosis.cause.insert_str(0, &format!("route `{}` ", spec.name));
        }
        findings
    }
}

impl Compilation {
    /// Reports on the installation and on each route. The errors of a route that is `tolerated` become warnings.
    pub fn report(&self, config: &Config, findings: &mut Findings, tolerated: impl Fn(&RouteSpec, State) -> bool) {
        let is_installed = self.report_installation(config, findings);
        for (compiled, spec) in self.routes.iter().zip(&config.routes) {
            let is_tolerated = tolerated(spec, compiled.route.state.get());
            let own = compiled.report(spec, |state| is_installed || state != State::Unwatched);
            findings.0.extend(own.into_iter().map(|it| Finding { is_error: it.is_error && !is_tolerated, ..it }));
        }
    }

    /// Returns whether the log can be kept.
    fn report_installation(&self, config: &Config, findings: &mut Findings) -> bool {
        let (place, installation) = (place_of_watching(config), &self.compiler.installation);
        if installation.is_open_to_all && installation.obstacle.is_none() {
            let cause = "the functions in the schema `levee` have lost their privileges, and are open to all";
            findings.warn(place, cause, "run `levee migrate`");
        }
        for Diagnosis { cause, help } in installation.publications.iter().map(|it| replication::publication_warning(it))
        {
            findings.warn(place, cause, help);
        }
        if !config.log.store.is_in_postgres() {
            return true;
        }
        if installation.is_outdated {
            let cause =
                "the schema `levee` is of an earlier release, whose tables and triggers can stop a logical subscriber";
            findings.warn(place, cause, "run `levee migrate`");
        }
        let Some(Diagnosis { cause, help }) = &installation.obstacle else { return true };
        findings.error(place, format!("the log cannot be kept in Postgres: {cause}"), help);
        false
    }

    /// Warns of what writers pay for and these routes do not need. That is unknown until all have compiled.
    pub fn report_unused(&self, config: &Config, findings: &mut Findings) {
        if self.routes.iter().any(|compiled| !compiled.route.has_compiled) {
            return;
        }
        let mut tables: BTreeMap<u32, (&WatchedRelation, Recording)> = BTreeMap::new();
        for table in self.routes.iter().flat_map(|compiled| &compiled.route.watch).flat_map(|watch| watch.tables()) {
            tables.entry(table.id).or_insert((table, Recording::default())).1.add(&table.wanted);
        }
        // Partitions may be published one by one.
        let watched = tables.values().flat_map(|(table, _)| table.members.iter().chain([&table.id])).copied().collect();
        let mut unused = capture_for(config.log.store).unused(&self.compiler.installation, &watched);
        for (WatchedRelation { name, recorded, .. }, wanted) in tables.values() {
            let surplus = &(&recorded.keys - &wanted.keys) | &(&recorded.columns - &wanted.columns);
            let columns =
                Vec::from_iter(BTreeSet::from_iter(surplus.iter().map(|key| Form::column_of(key)))).join(", ");
            let cause = format!(
                "this file does not use all that Levee records of {columns} in {name}, for which writers still pay"
            );
            unused.extend((!columns.is_empty()).then(|| Diagnosis::new(cause, PRUNE)));
        }
        unused.into_iter().for_each(|Diagnosis { cause, help }| findings.warn(place_of_watching(config), cause, help));
    }

    pub fn into_routes(self) -> impl Iterator<Item = Route> {
        self.routes.into_iter().map(|compiled| compiled.route)
    }
}

fn place_of_watching(config: &Config) -> Place {
    config.routes.iter().find_map(|route| Some(route.watch.as_ref()?.place)).unwrap_or(config.postgres_url_place)
}

/// Adds an error for whatever keeps the server from streaming, if it has to.
pub async fn require_stream(
    config: &Config,
    connector: &Connector,
    findings: &mut Findings,
) -> Result<Option<WalReadiness>, Error> {
    let readiness = capture_for(config.log.store).readiness(connector).await?;
    Ok(readiness.inspect(|readiness| cannot_stream(config, &readiness.obstacles, findings)))
}

pub fn cannot_stream(config: &Config, notes: &[Diagnosis], findings: &mut Findings) {
    for Diagnosis { cause, help } in notes {
        findings.error(config.postgres_url_place, format!("the WAL cannot be streamed: {cause}"), help);
    }
}

pub fn unreachable_database(config: &Config, connector: &Connector, error: &Error, findings: &mut Findings) {
    findings.error(
        config.postgres_url_place,
        format!("cannot use Postgres at {}: {error}", connector.address()),
        remedy(error),
    );
}

/// For an error in connecting.
pub fn remedy(error: &Error) -> &'static str {
    match error.code() {
        "28P01" | "28000" => "check the role and password in the URL, and pg_hba.conf",
        "3D000" => "check the database's name at the end of the URL",
        _ if error.to_string().contains("UnsupportedCertVersion") => {
            "Levee cannot verify a certificate of X.509 version 1; issue it again with a `subjectAltName`"
        }
        _ if matches!(error, Error::Unsafe(_)) => {
            "check `sslmode`, `sslrootcert` and the host's name in the URL against the server's setup"
        }
        _ => "check the host, port and `sslmode` in the URL, and that the server is running",
    }
}
