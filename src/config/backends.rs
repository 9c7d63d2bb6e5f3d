//! The `[postgres]`, `[valkey]` and `[log]` tables.

use std::path::Path;
use std::time::Duration;

use url::Url;

use super::reader::{Table, Value};
use super::{Place, Secret};

const MILLISECOND: Duration = Duration::from_millis(1);
const MINUTE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub struct BreakerSettings {
    pub failures: u32,
    pub open_for: Duration,
}

#[derive(Clone, PartialEq)]
pub struct PostgresSettings {
    /// Empty if the file's URL was refused.
    pub url: Secret,
    pub replicas: Vec<Secret>,
    pub max_connections: usize,
    pub queries_per_second: u32,
    pub max_wait: Duration,
    /// Unless it is set, the URL's counts.
    pub connect_timeout: Option<Duration>,
    pub breaker: BreakerSettings,
}

#[derive(Clone, PartialEq)]
pub enum Topology {
    Standalone(Secret),
    Cluster(Vec<Secret>),
    Sentinel { urls: Vec<Secret>, name: String },
    Ring(Vec<Secret>),
}

impl Topology {
    pub fn urls(&self) -> &[Secret] {
        match self {
            Self::Standalone(url) => std::slice::from_ref(url),
            Self::Cluster(urls) | Self::Sentinel { urls, .. } | Self::Ring(urls) => urls,
        }
    }
}

#[derive(Clone, PartialEq)]
pub struct ValkeySettings {
    pub topology: Topology,
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// The contents of `ca_file`.
    pub ca_certificates: Option<Vec<u8>>,
    pub prefix: String,
    pub timeout: Duration,
    pub breaker: BreakerSettings,
}

#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogStoreKind {
    Memory,
    Valkey,
    Postgres,
    Wal,
}

impl LogStoreKind {
    /// Only these carry the database's own changes.
    pub fn is_in_postgres(self) -> bool {
        matches!(self, Self::Postgres | Self::Wal)
    }
}

#[derive(Clone, PartialEq)]
pub struct LogSettings {
    pub store: LogStoreKind,
    pub poll_every: Duration,
    pub max_retained_wal: u64,
    /// Whether one instance reads the database's changes for all. Never without a Valkey and such a store.
    pub share: bool,
}

impl PostgresSettings {
    pub fn at(url: Secret) -> Self {
        Self {
            url,
            replicas: Vec::new(),
            max_connections: 16,
            queries_per_second: 1000,
            max_wait: Duration::from_secs(1),
            connect_timeout: None,
            breaker: BreakerSettings { failures: 5, open_for: Duration::from_secs(5) },
        }
    }

    /// Also returns the places of the URL and of the replicas.
    pub fn read(table: &mut Table<'_>) -> (Self, [Place; 2]) {
        let (url, replicas) = (table.require("url", "\"${DATABASE_URL}\""), table.get("replicas"));
        let text = |url: &Value<'_>| match url.string()? {
            text if text.trim().is_empty() => {
                url.reject("is empty", "write it like postgres://user:password@host:port/database")
            }
            text => Some(Secret(text)),
        };
        let mut settings = Self::at(url.as_ref().and_then(text).unwrap_or_default());
        settings.replicas = replicas.iter().flat_map(Value::list).filter_map(|url| text(&url)).collect();
        table.set("max_connections", &mut settings.max_connections, |value| value.number(1..=10_000));
        table.set("queries_per_second", &mut settings.queries_per_second, |value| value.number(0..=100_000_000));
        table.set("max_wait", &mut settings.max_wait, |value| value.duration_within(Duration::ZERO..=MINUTE * 10));
        table.set("connect_timeout", &mut settings.connect_timeout, |value| {
            value.duration_within(MILLISECOND..=MINUTE).map(Some)
        });
        settings.breaker.read(table);
        (settings, [url, replicas].map(|value| value.map_or(Place::START, |value| value.place())))
    }
}

impl BreakerSettings {
    fn read(&mut self, table: &mut Table<'_>) {
        table.section("breaker", |table| {
            table.set("failures", &mut self.failures, |value| value.number(1..=1_000_000));
            table.set("open_for", &mut self.open_for, |value| value.duration_within(MILLISECOND..=MINUTE * 60));
        });
    }
}

impl ValkeySettings {
    /// A relative `ca_file` is looked for in `folder`.
    pub fn read(table: &mut Table<'_>, folder: &Path) -> Option<Self> {
        let topology = read_topology(table);
        let username = table.get("username").and_then(|value| value.string());
        let password = table.get("password").and_then(|value| value.string()).map(Secret);
        let ca_certificates = table.get("ca_file").and_then(|value| {
            let pem = value.file(folder)?;
            if String::from_utf8_lossy(&pem).contains("BEGIN CERTIFICATE") {
                Some(pem)
            } else {
                value.reject("holds no certificate", "give a PEM file")
            }
        });
        let (mut prefix, mut timeout) = ("levee".to_owned(), Duration::from_millis(100));
        table.set("prefix", &mut prefix, |value| match value.string()? {
            prefix if prefix.contains(['{', '}']) => {
                value.reject("holds a brace", "remove it: a hash tag would put every key on one Cluster shard")
            }
            prefix => Some(prefix),
        });
        table.set("timeout", &mut timeout, |value| value.duration_within(MILLISECOND..=MINUTE));
        let mut breaker = BreakerSettings { failures: 5, open_for: Duration::from_secs(2) };
        breaker.read(table);
        Some(Self { topology: topology?, username, password, ca_certificates, prefix, timeout, breaker })
    }
}

fn read_topology(table: &mut Table<'_>) -> Option<Topology> {
    let several = |value: &Value<'_>| match value.list() {
        urls if urls.is_empty() => value.reject("is empty", "list at least one URL"),
        urls => urls.iter().map(read_url).collect::<Vec<_>>().into_iter().collect(),
    };
    match (table.get("url"), table.get("cluster"), table.get("sentinel"), table.get("ring")) {
        (Some(url), None, None, None) => read_url(&url).map(Topology::Standalone),
        (None, Some(urls), None, None) => several(&urls).map(Topology::Cluster),
        (None, None, None, Some(urls)) => several(&urls).map(Topology::Ring),
        (None, None, Some(sentinel), None) => {
            let mut sentinel = sentinel.table()?;
            let urls = sentinel.require("urls", "[\"valkey://10.0.0.1:26379\"]").and_then(|urls| several(&urls));
            let name = sentinel.require("name", "\"main\"").and_then(|name| name.string());
            sentinel.finish();
            Some(Topology::Sentinel { urls: urls?, name: name? })
        }
        _ => table.value().reject(
            "needs exactly one of `url`, `cluster`, `sentinel` and `ring`",
            "for one server, write `url = \"valkey://127.0.0.1:6379\"`",
        ),
    }
}

/// No complaint repeats the URL, which may hold a password.
fn read_url(value: &Value<'_>) -> Option<Secret> {
    let schemes = ["valkey", "valkeys", "redis", "rediss", "unix"];
    let help = "write it like valkey://user:password@host:port, and percent-encode any of @ / # ? in the password";
    let text = value.string()?;
    match Url::parse(text.trim()) {
        Ok(url) if schemes.contains(&url.scheme()) => Some(Secret(url.into())),
        Ok(_) => value.reject(format!("must start with one of {}://", schemes.join("://, ")), help),
        Err(error) => value.reject(format!("is not a URL: {error}"), help),
    }
}

impl LogSettings {
    pub fn default_for(has_watch: bool, has_valkey: bool) -> Self {
        let store = match (has_watch, has_valkey) {
            (true, _) => LogStoreKind::Postgres,
            (false, true) => LogStoreKind::Valkey,
            (false, false) => LogStoreKind::Memory,
        };
        Self { store, poll_every: Duration::from_millis(25), max_retained_wal: 4 << 30, share: has_watch && has_valkey }
    }

    pub fn read(&mut self, table: &mut Table<'_>, has_watch: bool, has_valkey: bool) {
        table.set("poll_every", &mut self.poll_every, |value| value.duration_within(MILLISECOND..=MINUTE * 60));
        table.set("store", &mut self.store, |value| {
            if value.scalar()?.trim().starts_with("trigger") {
                return value.reject("names no store", "for triggers, write \"postgres\", or remove the key");
            }
            let store = value.choice(&[
                ("memory", LogStoreKind::Memory),
                ("valkey", LogStoreKind::Valkey),
                ("postgres", LogStoreKind::Postgres),
                ("wal", LogStoreKind::Wal),
            ])?;
            if has_watch && !store.is_in_postgres() {
                return value.reject(
                    "must be \"postgres\" or \"wal\" when a route has `watch`",
                    "remove the key: only those stores carry the database's changes",
                );
            }
            if store == LogStoreKind::Valkey && !has_valkey {
                return value
                    .reject("is \"valkey\", but there is no `[valkey]`", "add that table, or choose another store");
            }
            if store == LogStoreKind::Memory && has_valkey {
                value.warn(
                    "is \"memory\", so instances share neither purges nor L2 entries",
                    "remove the key to keep the log in Valkey",
                );
            }
            Some(store)
        });
        let can_share = has_valkey && self.store.is_in_postgres();
        self.share = can_share;
        table.set("share", &mut self.share, |value| match value.flag()? {
            true if !has_valkey => {
                value.reject("needs a `[valkey]` to pass changes on", "add that table, or remove the key")
            }
            // A file may say it before its first `watch`.
            share => Some(share && can_share),
        });
        let streams = self.store == LogStoreKind::Wal;
        table.set("max_retained_wal", &mut self.max_retained_wal, |value| match value.size()? {
            _ if !streams => value.reject("has no effect unless `store` is \"wal\"", "remove the key"),
            ..0x10_0000 => value.reject("is under 1MiB", "allow for a minute of the server's WAL, such as \"4GiB\""),
            size => Some(size),
        });
    }
}
