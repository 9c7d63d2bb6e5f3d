//! The `[server]`, `[admin]`, `[api_keys]` and `[traces]` tables.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use http::HeaderValue;
use ipnet::IpNet;
use url::Position;

use super::reader::{Table, Value};
use super::routes::is_name;
use super::{Secret, Tls};
use crate::diagnosis::Diagnosis;

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, PartialEq)]
pub struct ServerSettings {
    pub listen: SocketAddr,
    pub tls: Option<Tls>,
    pub threads: Option<usize>,
    pub rate_limit: Option<RateLimit>,
    pub cors: Option<Origins>,
    pub trusted_proxies: Vec<IpNet>,
    pub max_connections: usize,
    pub max_subscribers: MaxSubscribers,
    pub idle_timeout: Duration,
    pub drain_delay: Duration,
    pub drain_timeout: Duration,
    pub broken_routes: BrokenRoutes,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct MaxSubscribers {
    /// Unless it is set, it follows from the connections that the process can have.
    pub total: Option<usize>,
    pub per_caller: Option<usize>,
}

/// What to do at the start when the database does not fit a route.
#[derive(Clone, Copy, PartialEq)]
pub enum BrokenRoutes {
    Exit,
    Isolate,
}

/// Those whose pages may read the answers.
#[derive(Clone, PartialEq)]
pub enum Origins {
    Any,
    Listed(Vec<HeaderValue>),
}

#[derive(Clone, Copy, PartialEq)]
pub struct RateLimit {
    pub per_second: u32,
    pub burst: u32,
}

#[derive(Clone, PartialEq)]
pub struct AdminSettings {
    pub listen: SocketAddr,
    pub tls: Option<Tls>,
    pub token: Option<Secret>,
}

#[derive(Clone, PartialEq)]
pub struct TraceSettings {
    pub otlp_endpoint: url::Url,
    pub sample: f64,
}

impl Default for ServerSettings {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            tls: None,
            threads: None,
            rate_limit: None,
            cors: None,
            trusted_proxies: Vec::new(),
            max_connections: 10_000,
            max_subscribers: MaxSubscribers::default(),
            idle_timeout: Duration::from_secs(75),
            drain_delay: Duration::ZERO,
            drain_timeout: Duration::from_secs(20),
            broken_routes: BrokenRoutes::Exit,
        }
    }
}

impl Default for AdminSettings {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 8081).into(), tls: None, token: None }
    }
}

impl ServerSettings {
    pub fn read(&mut self, table: &mut Table<'_>, folder: &Path, knows_callers: bool) {
        table.set("listen", &mut self.listen, |value| {
            let address = read_address(value)?;
            if !address.ip().is_loopback() && !knows_callers {
                value.warn(
                    "is not on loopback and there are no API keys, so anyone who can reach it can read every route",
                    "add `[api_keys]` or `[jwt]`",
                );
            }
            Some(address)
        });
        self.tls = table.section("tls", |table| Tls::read(table, folder)).flatten();
        table.set("threads", &mut self.threads, |value| value.number(1..=1024).map(Some));
        self.rate_limit = table.section("rate_limit", read_rate_limit).flatten();
        self.cors = table.section("cors", read_origins).flatten();
        table.set("trusted_proxies", &mut self.trusted_proxies, |value| {
            Some(value.list().iter().filter_map(read_network).collect())
        });
        table.set("max_connections", &mut self.max_connections, |value| value.number(1..=10_000_000));
        table.set("max_subscribers", &mut self.max_subscribers, read_max_subscribers);
        table.set("idle_timeout", &mut self.idle_timeout, |value| {
            value.duration_within(Duration::from_millis(100)..=HOUR)
        });
        table.set("broken_routes", &mut self.broken_routes, |value| {
            value.choice(&[("exit", BrokenRoutes::Exit), ("isolate", BrokenRoutes::Isolate)])
        });
        table.set("drain_delay", &mut self.drain_delay, |value| value.duration_within(Duration::ZERO..=HOUR));
        table.set("drain_timeout", &mut self.drain_timeout, |value| value.duration_within(Duration::ZERO..=HOUR));
    }
}

impl AdminSettings {
    pub fn read(&mut self, table: &mut Table<'_>, folder: &Path, public: SocketAddr) {
        table.set("listen", &mut self.listen, |value| match read_address(value)? {
            address if address == public && address.port() != 0 => {
                value.reject("is the same as `server.listen`", "give the admin API a port of its own")
            }
            address => Some(address),
        });
        self.tls = table.section("tls", |table| Tls::read(table, folder)).flatten();
        // An empty token, as from `${TOKEN:-}`, is no token.
        self.token = table.get("token").and_then(|value| read_secret(&value)).filter(|token| !token.0.is_empty());
    }
}

impl TraceSettings {
    pub fn read(table: &mut Table<'_>) -> Option<Self> {
        let endpoint = table.require("otlp_endpoint", "\"http://127.0.0.1:4318\"").and_then(|value| {
            let url = value.string()?.trim().parse::<url::Url>().ok().filter(|url| url.scheme() == "http");
            url.or_else(|| {
                value.reject(
                    "is not an http:// URL",
                    "give the OTLP/HTTP address of a collector, such as \"http://127.0.0.1:4318\"",
                )
            })
        });
        let mut sample = 0.01;
        table.set("sample", &mut sample, |value| value.number(0.0..=1.0));
        Some(Self { otlp_endpoint: endpoint?, sample })
    }
}

/// A refused key stays in the list, empty, so that `allow` may still name it.
pub fn read_api_keys(root: &mut Table<'_>) -> Vec<(String, Secret)> {
    let mut keys: Vec<(String, Secret)> = Vec::new();
    for (name, value) in root.named_entries("api_keys") {
        let secret = read_secret(&value).and_then(|secret| match keys.iter().find(|(_, other)| *other == secret) {
            _ if !is_name(name) || name == "public" => value.reject(
                "is not a usable name for a key",
                "use up to 64 letters, digits, `_` and `-`; `public` is reserved",
            ),
            _ if secret.0.is_empty() => value.reject("is empty", "give it a long random value"),
            Some((other, _)) => value.reject(format!("has the same value as `{other}`"), "give each key its own value"),
            None => Some(secret),
        });
        keys.push((name.to_owned(), secret.unwrap_or_default()));
    }
    keys
}

/// Secrets that come from files often end in a line break, which no header could carry.
fn read_secret(value: &Value<'_>) -> Option<Secret> {
    Some(Secret(value.string()?.trim().to_owned()))
}

fn read_rate_limit(table: &mut Table<'_>) -> Option<RateLimit> {
    let per_second = table.require("per_second", "1000").and_then(|value| value.number(1..=100_000_000));
    let burst = table.get("burst").and_then(|value| value.number(1..=100_000_000));
    Some(RateLimit { per_second: per_second?, burst: burst.or(per_second)? })
}

/// A number alone is the total.
fn read_max_subscribers(value: &Value<'_>) -> Option<MaxSubscribers> {
    let count = |value: &Value<'_>| value.number(0..=100_000_000).map(Some);
    if !value.is_table() {
        return Some(MaxSubscribers { total: count(value)?, per_caller: None });
    }
    let (mut table, mut limits) = (value.table()?, MaxSubscribers::default());
    table.set("total", &mut limits.total, count);
    table.set("per_caller", &mut limits.per_caller, count);
    table.finish();
    Some(limits)
}

fn read_origins(table: &mut Table<'_>) -> Option<Origins> {
    let value = table.require("origins", "[\"https://app.example\"]")?;
    let texts: Vec<String> = value.list().iter().map(Value::string).collect::<Option<_>>()?;
    if texts == ["*"] {
        return Some(Origins::Any);
    }
    let origin = |text: &String| {
        as_origin(text).or_else(|| {
            let help = "list whole origins with no path, such as \"https://app.example\"; \"*\" can only stand alone";
            value.reject(format!("cannot hold {text:?}"), help)
        })
    };
    texts.iter().map(origin).collect::<Option<_>>().map(Origins::Listed)
}

/// As a browser sends it: in lower case, with no default port and no slash.
fn as_origin(text: &str) -> Option<HeaderValue> {
    let url: url::Url = text.trim().parse().ok().filter(|_| !text.contains(['*', '@']))?;
    let is_bare = url.has_host() && matches!(&url[Position::BeforePath..], "" | "/");
    url[..Position::BeforePath].parse().ok().filter(|_| is_bare)
}

fn read_address(value: &Value<'_>) -> Option<SocketAddr> {
    value.parse(|text| {
        let resolved =
            text.trim().to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
        let help = "write it like \"127.0.0.1:8080\", or \"0.0.0.0:8080\" for every interface";
        resolved.ok_or_else(|| Diagnosis::new(format!("is not an address with a port: {text:?}"), help))
    })
}

fn read_network(value: &Value<'_>) -> Option<IpNet> {
    value.parse(|text| {
        let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        network.map_err(|_| {
            Diagnosis::new(format!("cannot hold {text:?}"), "list addresses or networks, such as \"10.0.0.0/8\"")
        })
    })
}
