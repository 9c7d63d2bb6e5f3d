//! The config file as typed, turned into checked settings.

mod answers;
mod backends;
mod findings;
mod jwt;
mod l1;
mod listeners;
mod params;
mod policy;
mod reader;
mod routes;
mod sql;
mod text;
mod tls;
mod watch;

use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

pub use backends::{BreakerSettings, LogSettings, LogStoreKind, PostgresSettings, Topology, ValkeySettings};
pub use findings::{Finding, Findings, Place, Report, SqlPlace, suggest};
pub use jwt::{JwtSettings, KeySource, SHORTEST_SECRET};
pub use l1::{Eviction, L1Settings};
pub use listeners::{AdminSettings, BrokenRoutes, MaxSubscribers, Origins, RateLimit, ServerSettings, TraceSettings};
pub use params::ParamSpec;
use policy::Callers;
use reader::{File, Table, Value};
pub use routes::RouteSpec;
pub use tls::Tls;
pub use watch::{BloomSpec, TableRef, WatchSpec};

/// Text that must not reach a log or an answer. It has neither `Debug` nor `Display`.
#[derive(Clone, Default, PartialEq)]
pub struct Secret(pub String);

/// What a command uses of the file. Nothing is said of the rest, such as of a secret that is not set.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Scope {
    Database,
    /// Also the routes and the log.
    Routes,
    All,
}

#[derive(Clone)]
pub struct Config {
    pub server: ServerSettings,
    pub admin: AdminSettings,
    pub api_keys: Vec<(String, Secret)>,
    pub jwt: Option<JwtSettings>,
    pub postgres: PostgresSettings,
    pub postgres_url_place: Place,
    pub replicas_place: Place,
    pub l1: L1Settings,
    pub valkey: Option<ValkeySettings>,
    pub valkey_place: Place,
    pub log: LogSettings,
    pub traces: Option<TraceSettings>,
    pub routes: Vec<RouteSpec>,
}

impl Config {
    /// As much of the file as could be read, so that the database can check that too.
    /// It is fit to serve only if there are no errors among the findings.
    pub fn load(path: &Path, scope: Scope) -> (Option<Self>, Findings) {
        let mut findings = Findings::default();
        match std::fs::read(path).map(|bytes| text::decode(&bytes)) {
            Ok(Ok(text)) => {
                return Self::parse(&text, path.parent().unwrap_or(path), scope, &|name| std::env::var(name).ok());
            }
            Ok(Err(place)) => findings.error(place, "the file is neither UTF-8 nor UTF-16", "save it as UTF-8"),
            Err(error) => findings.error(
                Place::START,
                format!("the file cannot be read: {error}"),
                "name it with `--config`, or write one with `levee init`",
            ),
        }
        (None, findings)
    }

    pub fn parse(
        text: &str,
        folder: &Path,
        scope: Scope,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> (Option<Self>, Findings) {
        let file = File { text, scope, variable, findings: Default::default() };
        let (document, errors) = DeTable::parse_recoverable(text);
        let mut last_line = 0;
        for error in &errors {
            let place = Place::of(text, error.span().map_or(0, |span| span.start));
            // The parser's later complaints about a line only follow from its first.
            if std::mem::replace(&mut last_line, place.line) != place.line {
                let help = "the file is TOML: text needs straight quotes, as in `ttl = \"5m\"`, and a key or table \
                            may appear once";
                file.findings.borrow_mut().error(place, error.message(), help);
            }
        }
        let document = Spanned::new(0..0, DeValue::Table(document.into_inner()));
        let root = Value::root(&file, &document).table().filter(|_| errors.is_empty());
        let config = root.map(|root| Self::read(root, &file, folder));
        (config, file.findings.take())
    }

    fn read(mut root: Table<'_>, file: &File<'_>, folder: &Path) -> Self {
        let api_keys = file.part_of(Scope::All, || listeners::read_api_keys(&mut root));
        let jwt = file.part_of(Scope::All, || root.section("jwt", |table| JwtSettings::read(table, folder)));
        let key_names: Vec<&str> = api_keys.iter().map(|(name, _)| name.as_str()).collect();
        let callers = Callers { key_names: &key_names, has_tokens: jwt.is_some() };
        let (mut server, mut admin, mut l1) =
            (ServerSettings::default(), AdminSettings::default(), L1Settings::of(256 << 20));
        let mut valkey_place = Place::START;
        let (valkey, traces) = file.part_of(Scope::All, || {
            root.section("server", |table| server.read(table, folder, callers.are_known()));
            root.section("admin", |table| admin.read(table, folder, server.listen));
            root.section("l1", |table| l1.read(table));
            let valkey = root.section("valkey", |table| {
                valkey_place = table.value().place();
                ValkeySettings::read(table, folder)
            });
            (valkey, root.section("traces", TraceSettings::read).flatten())
        });
        let (postgres, [postgres_url_place, replicas_place]) =
            root.section("postgres", PostgresSettings::read).unwrap_or_else(|| {
                file.findings.borrow_mut().error(
                    Place::START,
                    "there is no `[postgres]` table",
                    "add one with `url = \"${DATABASE_URL}\"`",
                );
                (PostgresSettings::at(Secret::default()), [Place::START; 2])
            });
        let routes = file.part_of(Scope::Routes, || routes::read_all(&mut root, callers, folder));
        let has_watch = routes.iter().any(|route| route.watch.is_some());
        let mut log = LogSettings::default_for(has_watch, valkey.is_some());
        file.part_of(Scope::Routes, || root.section("log", |table| log.read(table, has_watch, valkey.is_some())));
        root.finish();
        if routes.is_empty() && file.scope > Scope::Database && file.findings.borrow().errors() == 0 {
            file.findings.borrow_mut().warn(
                Place::START,
                "there are no routes",
                "add a `[routes.<name>]` table with `path` and `sql`",
            );
        }
        Self {
            server,
            admin,
            api_keys,
            jwt: jwt.flatten(),
            postgres,
            postgres_url_place,
            replicas_place,
            l1,
            valkey: valkey.flatten(),
            valkey_place,
            log,
            traces,
            routes,
        }
    }

    /// The tables whose settings differ in `other`, of those that only a restart can change.
    pub fn needs_restart_for(&self, other: &Config) -> Vec<&'static str> {
        let differences = [
            ("server", self.server != other.server),
            ("admin.listen", self.admin.listen != other.admin.listen),
            ("admin.tls", self.admin.tls != other.admin.tls),
            ("postgres", self.postgres != other.postgres),
            ("l1", self.l1 != other.l1),
            ("valkey", self.valkey != other.valkey),
            ("log", self.log != other.log),
            ("traces", self.traces != other.traces),
        ];
        differences.into_iter().filter(|(_, differs)| *differs).map(|(name, _)| name).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const LINES: &[&str] = &[
        "[postgres]",
        "url = 'postgres://u:hunter2@h/d'",
        "url = 'hunter2'",
        "url = postgres://u:hunter2@h",
        "[routes.a]",
        "[routes.b]",
        "[defaults]",
        "[valkey]",
        "[api_keys]",
        "[admin]",
        "[jwt]",
        "secret = 'hunter2'",
        "jwks_url = 'https://u:hunter2@h'",
        "params.id = { claim = ['a', 1], setting = 'x' }",
        "token = 'hunter2'",
        "token = ['hunter2']",
        "path = '/a/{id}'",
        "path = 7",
        "sql = 'select :id'",
        "sql = '''\né ('''",
        "params.id = { min = 2, max = 1 }",
        "params = 1",
        "returns = 'value'",
        "content_type = 'é/*'",
        "errors = { P0001 = 200, x = 1 }",
        "ttl = 5",
        "tags = ['{', '{x}']",
        "watch = ['a.b = :c']",
        "bloom = {}",
        "allow = 'x'",
        "é = '${'",
        "[[routes]]",
    ];

    proptest! {
        #![proptest_config(crate::testing::seeded(1024))]

        #[test]
        fn every_finding_points_into_the_file_and_keeps_secrets(
            lines in prop::collection::vec(prop::sample::select(LINES), 0..8),
        ) {
            let text = lines.join("\n");
            let (config, findings) = Config::parse(&text, Path::new("."), Scope::All, &|_| None);
            prop_assert!(config.is_some() || findings.errors() > 0);
            for finding in findings.iter() {
                prop_assert!((1..=text.lines().count().max(1)).contains(&finding.place.line));
                prop_assert!(!finding.diagnosis.help.is_empty());
            }
            prop_assert!(!findings.render(Path::new("f")).contains("hunter2"));
        }
    }
}
