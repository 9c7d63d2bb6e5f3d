//! Compiles a whole config against its database, for every command that needs it.

use crate::config::{Config, Findings, LogStoreKind, Place};
use crate::diagnosis::Diagnosis;
use crate::postgres::{Compiled, Compiler, Connector, Error, WalReadiness, replication};
use crate::route::WatchedRelation;
use crate::telemetry::Metrics;

pub struct Compilation {
    /// Those without mistakes.
    pub routes: Vec<Compiled>,
    pub compiler: Compiler,
}

pub async fn compile(
    config: &Config,
    connector: &Connector,
    metrics: &Metrics,
    findings: &mut Findings,
) -> Result<Compilation, Error> {
    let mut compiler = Compiler::connect(connector, config.log.store).await?;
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
        match config.log.store {
            // `require_stream` says so, once for all the routes.
            LogStoreKind::Wal if !installation.has_publication => return self,
            LogStoreKind::Postgres if installation.has_unrecorded_subscription => {
                let Diagnosis { cause, help } = replication::unrecorded_subscription();
                findings.error(place, cause, help);
                return self;
            }
            LogStoreKind::Wal if installation.has_triggers => warn_of_unused("triggers", place, findings),
            LogStoreKind::Postgres if installation.has_publication => warn_of_unused("publication", place, findings),
            _ => {}
        }
        for (spec, watch_spec) in config.routes.iter().filter_map(|spec| Some((spec, spec.watch.as_ref()?))) {
            let watches = self
                .routes
                .iter()
                .filter(|compiled| compiled.route.name == spec.name)
                .filter_map(|compiled| compiled.route.watch.as_ref());
            for table in watches.flat_map(|watch| watch.tables()) {
                report_capture(&spec.name, table, watch_spec.place, findings);
            }
        }
        self
    }
}

fn warn_of_unused(capture: &str, place: Place, findings: &mut Findings) {
    findings.warn(
        place,
        format!("this file does not use Levee's {capture}, for which writers still pay"),
        "run `levee migrate --prune` once no running instance and no other file needs that",
    );
}

fn report_capture(route: &str, table: &WatchedRelation, place: Place, findings: &mut Findings) {
    let (missing, outdated) = if table.is_streamed {
        (
            "which is not in Levee's publication with all its rows, columns and partitions",
            "its replica identity is not full",
        )
    } else {
        ("whose trigger is missing or not enabled always", "the trigger is outdated")
    };
    if table.shape.is_none() {
        findings.error(
            place,
            format!("route `{route}` watches {}, {missing}", table.name),
            "run `levee migrate`, with `--database-url` for the table's owner if this role is not",
        );
    } else if table.is_coarse {
        let cause = format!("route `{route}` watches more of {} than it needs to, because {outdated}", table.name);
        let help = if table.is_streamed {
            "run `levee migrate`, which sets it unless that would fail updates"
        } else {
            "run `levee migrate`"
        };
        findings.warn(place, cause, help);
    }
}

/// With the log in the WAL, adds an error for whatever keeps the server from streaming.
pub async fn require_stream(
    config: &Config,
    connector: &Connector,
    findings: &mut Findings,
) -> Result<Option<WalReadiness>, Error> {
    if config.log.store != LogStoreKind::Wal {
        return Ok(None);
    }
    let readiness = WalReadiness::of(connector).await?;
    cannot_stream(config, &readiness.obstacles, findings);
    Ok(Some(readiness))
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
