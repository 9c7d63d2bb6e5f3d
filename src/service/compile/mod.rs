//! Compiles a whole config against its database, for every command that needs it.

mod pitfalls;
mod route;

pub use route::Compiler;

use crate::config::{Config, Findings, Report};
use crate::diagnosis::Diagnosis;
use crate::postgres::{Connector, Error};
use crate::route::{Route, Watch};
use crate::telemetry::Metrics;
use crate::watch::capture::{WalReadiness, replication};
use crate::watch::capture_for;

pub struct Compilation {
    /// Those without mistakes.
    pub routes: Vec<Route>,
    pub compiler: Compiler,
}

pub async fn compile(
    config: &Config,
    connector: &Connector,
    metrics: &Metrics,
    findings: &mut Findings,
) -> Result<Compilation, Error> {
    let mut compiler = Compiler::connect(connector, capture_for(config.log.store)).await?;
    let mut routes = Vec::new();
    for spec in &config.routes {
        routes.extend(compiler.compile(spec, metrics, findings).await?);
    }
    Ok(Compilation { routes, compiler })
}

impl Compilation {
    /// Adds an error for whatever `levee migrate` has yet to create.
    pub fn require_capture(self, config: &Config, findings: &mut Findings) -> Self {
        let place = config.routes.iter().find_map(|route| Some(route.watch.as_ref()?.place));
        let (place, installation) = (place.unwrap_or(config.postgres_url_place), &self.compiler.installation);
        if installation.is_open_to_all && installation.obstacle.is_none() {
            findings.warn(
                place,
                "the functions in the schema `levee` have lost their privileges, and are open to all",
                "run `levee migrate`",
            );
        }
        for Diagnosis { cause, help } in
            installation.publications.iter().map(|name| replication::publication_warning(name))
        {
            findings.warn(place, cause, help);
        }
        if installation.is_outdated && config.log.store.is_in_postgres() {
            let cause =
                "the schema `levee` is of an earlier release, whose tables and triggers can stop a logical subscriber";
            findings.warn(place, cause, "run `levee migrate`");
        }
        if let Some(obstacle) = installation.obstacle.as_ref().filter(|_| config.log.store.is_in_postgres()) {
            findings.error(place, format!("the log cannot be kept in Postgres: {}", obstacle.cause), &obstacle.help);
            return self;
        }
        if !config.log.store.is_in_postgres() || !capture_for(config.log.store).review(installation, place, findings) {
            return self;
        }
        for (spec, watch_spec) in config.routes.iter().filter_map(|spec| Some((spec, spec.watch.as_ref()?))) {
            let (mut report, place) = (Report { route: &spec.name, findings }, watch_spec.place);
            let watches = self.routes.iter().filter(|route| route.name == spec.name).flat_map(|route| &route.watch);
            for table in watches.flat_map(Watch::tables) {
                let (name, Some(Diagnosis { cause, help })) = (&table.name, &table.shortfall) else { continue };
                match table.shape {
                    None => report.error(place, format!("watches {name}, {cause}"), help),
                    Some(_) => {
                        report.warn(place, format!("watches more of {name} than it needs to, because {cause}"), help)
                    }
                }
            }
        }
        self
    }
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
        _ if error.is_timeout() => "another session holds a lock on a table that a route reads; try again",
        _ if error.to_string().contains("UnsupportedCertVersion") => {
            "Levee cannot verify a certificate of X.509 version 1; issue it again with a `subjectAltName`"
        }
        _ if matches!(error, Error::Unsafe(_)) => {
            "check `sslmode`, `sslrootcert` and the host's name in the URL against the server's setup"
        }
        _ => "check the host, port and `sslmode` in the URL, and that the server is running",
    }
}
