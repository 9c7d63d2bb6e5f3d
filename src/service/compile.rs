//! Compiles a whole config against its database, for every command that needs it.

use crate::config::{Config, Findings, LogStoreKind};
use crate::postgres::{Compiled, Compiler, Connector, Error};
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
    let mut compiler = Compiler::connect(connector).await?;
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
        for publication in &installation.publications {
            findings.warn(
                place,
                format!("the publication {publication} includes Levee's tables, and its subscribers need them too"),
                "run `levee migrate`, which takes them out of it",
            );
        }
        if let Some(obstacle) = installation.obstacle.as_ref().filter(|_| config.log.store == LogStoreKind::Postgres) {
            findings.error(place, format!("the log cannot be kept in Postgres: {}", obstacle.cause), &obstacle.help);
            return self;
        }
        for (spec, watch_spec) in config.routes.iter().filter_map(|spec| Some((spec, spec.watch.as_ref()?))) {
            let watches = self
                .routes
                .iter()
                .filter(|compiled| compiled.route.name == spec.name)
                .filter_map(|compiled| compiled.route.watch.as_ref());
            for table in watches.flat_map(|watch| watch.tables()) {
                if table.shape.is_some() {
                    if table.is_coarse {
                        let cause = format!(
                            "route `{}` watches more of {} than it needs to, because the trigger is outdated",
                            spec.name, table.name
                        );
                        findings.warn(watch_spec.place, cause, "run `levee migrate`");
                    }
                    continue;
                }
                let cause = format!(
                    "route `{}` watches {}, whose trigger is missing or not enabled always",
                    spec.name, table.name
                );
                findings.error(
                    watch_spec.place,
                    cause,
                    "run `levee migrate`, with `--database-url` for the table's owner if this role is not",
                );
            }
        }
        self
    }
}

pub fn unreachable_database(config: &Config, connector: &Connector, error: &Error, findings: &mut Findings) {
    let help = match error.code() {
        "28P01" | "28000" => "check the role and password in the URL, and pg_hba.conf",
        "3D000" => "check the database's name at the end of the URL",
        _ if error.is_timeout() => "another session holds a lock on a table that a route reads; try again",
        _ => "check the host, port and `sslmode` in the URL, and that the server is running",
    };
    findings.error(config.postgres_url_place, format!("cannot use Postgres at {}: {error}", connector.address()), help);
}
