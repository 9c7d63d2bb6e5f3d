//! Sends each command to the server that owns its key, in any topology.
//!
//! The redis crate's cluster client hides which shard a command goes to and retries with long
//! sleeps. Routing here is what lets each shard have its own breaker and short timeout.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::IntCounter;
use redis::io::tcp::TcpSettings;
use redis::{Client, Cmd, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, TlsCertificates, Value};
use tokio::sync::Notify;

use super::node::{Error, Lane, Node};
use crate::config::{Secret, Topology, ValkeySettings};

pub const SLOTS: u16 = 16_384;
const MAX_REDIRECTS: usize = 3;
const DISCOVER_EVERY: Duration = Duration::from_millis(500);
const DISCOVER_AT_MOST_EVERY: Duration = Duration::from_millis(100);

/// Each range of slots, in order, with its primary.
pub type Owners = Vec<(std::ops::RangeInclusive<u16>, Arc<Node>)>;

pub struct Valkey {
    pub settings: ValkeySettings,
    /// The servers that the file lists.
    pub(super) seeds: Vec<Arc<Node>>,
    /// How to reach a primary, but for its address.
    template: ConnectionInfo,
    nodes: Mutex<BTreeMap<String, Arc<Node>>>,
    pub(super) owners: ArcSwap<Owners>,
    outdated: Notify,
    opened: IntCounter,
}

/// Lua, sent by its hash unless the server does not know it.
pub struct Script {
    source: &'static str,
    hash: String,
}

impl Script {
    pub fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }
}

impl Valkey {
    /// Connects to nothing yet.
    pub fn new(settings: &ValkeySettings, opened: IntCounter) -> Result<Self, Error> {
        let urls = match &settings.topology {
            Topology::Standalone(url) => std::slice::from_ref(url),
            Topology::Cluster(urls) | Topology::Sentinel { urls, .. } => urls,
        };
        let is_sentinel = matches!(settings.topology, Topology::Sentinel { .. });
        let infos = urls.iter().map(|url| connection_info(url, settings)).collect::<Result<Vec<_>, _>>()?;
        let template = with_credentials(infos.first().ok_or(Error::Unreachable("no URL".into()))?.clone(), settings);
        // A sentinel has its own credentials, and no numbered databases.
        let for_seed = |info: ConnectionInfo| {
            if is_sentinel {
                info.clone().set_redis_settings(info.redis_settings().clone().set_db(0))
            } else {
                with_credentials(info, settings)
            }
        };
        let seeds: Vec<Arc<Node>> =
            infos.into_iter().map(|info| Node::new(for_seed(info), settings, &opened)).collect::<Result<_, _>>()?;
        let owners = if matches!(settings.topology, Topology::Standalone(_)) {
            vec![(0..=SLOTS - 1, seeds[0].clone())]
        } else {
            Vec::new()
        };
        let nodes = seeds.iter().filter(|_| !is_sentinel).map(|node| (node.address.clone(), node.clone())).collect();
        Ok(Self {
            settings: settings.clone(),
            seeds,
            template,
            nodes: Mutex::new(nodes),
            owners: ArcSwap::from_pointee(owners),
            outdated: Notify::new(),
            opened,
        })
    }

    pub(super) fn node_at(&self, host: &str, port: u16) -> Result<Arc<Node>, Error> {
        let address = match self.template.addr().clone() {
            ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                ConnectionAddr::TcpTls { host: host.into(), port, insecure, tls_params }
            }
            _ => ConnectionAddr::Tcp(host.into(), port),
        };
        let mut nodes = self.nodes.lock();
        if let Some(known) = nodes.get(&address.to_string()) {
            return Ok(known.clone());
        }
        let node = Node::new(self.template.clone().set_addr(address), &self.settings, &self.opened)?;
        nodes.insert(node.address.clone(), node.clone());
        Ok(node)
    }

    pub(super) fn primaries(&self) -> Vec<Arc<Node>> {
        let by_address: BTreeMap<String, Arc<Node>> =
            self.owners.load().iter().map(|(_, node)| (node.address.clone(), node.clone())).collect();
        by_address.into_values().collect()
    }

    /// Learns the topology once.
    pub async fn discover(&self) -> Result<(), Error> {
        let owners = match &self.settings.topology {
            Topology::Standalone(_) => return Ok(()),
            Topology::Sentinel { name, .. } => vec![(0..=SLOTS - 1, self.ask_sentinels(name).await?)],
            Topology::Cluster(_) => self.ask_cluster(None).await?,
        };
        self.owners.store(Arc::new(owners));
        self.nodes.lock().retain(|_, node| Arc::strong_count(node) > 1);
        Ok(())
    }

    /// Keeps the topology up to date. Runs for the life of the process.
    pub async fn follow_topology(&self) {
        if matches!(self.settings.topology, Topology::Standalone(_)) {
            return;
        }
        let mut failing = false;
        loop {
            let result = self.discover().await;
            if let (Err(error), false) = (&result, std::mem::replace(&mut failing, result.is_err())) {
                tracing::warn!(%error, "Valkey's topology cannot be read");
            }
            tokio::time::sleep(DISCOVER_AT_MOST_EVERY).await;
            let _ = tokio::time::timeout(DISCOVER_EVERY - DISCOVER_AT_MOST_EVERY, self.outdated.notified()).await;
        }
    }

    /// Also returns the server that answered.
    pub(super) async fn call(&self, lane: Lane, key: &str, command: &Cmd) -> Result<(Value, Arc<Node>), Error> {
        let mut node = owner(&self.owners.load(), key)
            .ok_or_else(|| Error::Unreachable("no Valkey primary is known for the key".into()))?;
        let (mut asking, mut redirects) = (false, 0);
        loop {
            let error = match node.call(lane, command, asking).await {
                Ok(value) => return Ok((value, node)),
                Err(error) => error,
            };
            if error.is_fault() || error.code() == "MOVED" {
                self.outdated.notify_one();
            }
            let Some((host, port)) = redirect(&error, &node)
                .filter(|_| redirects < MAX_REDIRECTS && matches!(self.settings.topology, Topology::Cluster(_)))
            else {
                return Err(error);
            };
            (node, asking, redirects) = (self.node_at(&host, port)?, error.code() == "ASK", redirects + 1);
        }
    }

    /// `SCRIPT LOAD` would need every node to be up; `EVAL` teaches just the one that is asked.
    pub(super) async fn eval(
        &self,
        lane: Lane,
        script: &Script,
        keys: &[&str],
        arguments: &[&[u8]],
    ) -> Result<(Value, Arc<Node>), Error> {
        let command = |verb: &str, body: &str| {
            let mut command = redis::cmd(verb);
            command.arg(body).arg(keys.len()).arg(keys).arg(arguments);
            command
        };
        match self.call(lane, keys[0], &command("EVALSHA", &script.hash)).await {
            Err(error) if error.code() == "NOSCRIPT" => self.call(lane, keys[0], &command("EVAL", script.source)).await,
            other => other,
        }
    }
}

pub fn owner(owners: &Owners, key: &str) -> Option<Arc<Node>> {
    let tagged = key
        .split_once('{')
        .and_then(|(_, rest)| rest.split_once('}'))
        .map(|(tag, _)| tag)
        .filter(|tag| !tag.is_empty());
    let slot = crc16::State::<crc16::XMODEM>::calculate(tagged.unwrap_or(key).as_bytes()) % SLOTS;
    let (range, node) = owners.get(owners.partition_point(|(range, _)| *range.end() < slot))?;
    range.contains(&slot).then(|| node.clone())
}

/// An empty host in a server's answer means the server that gave it.
pub fn host_or_same(host: &str, asked: &Node) -> String {
    let same = asked.address.rsplit_once(':').map_or("", |(host, _)| host);
    if host.is_empty() { same } else { host }.trim_matches(['[', ']']).to_owned()
}

fn redirect(error: &Error, asked: &Node) -> Option<(String, u16)> {
    let Error::Refused(error) = error else { return None };
    let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
    Some((host_or_same(host, asked), port.parse().ok()?))
}

fn connection_info(url: &Secret, settings: &ValkeySettings) -> Result<ConnectionInfo, Error> {
    let info = url.0.as_str().into_connection_info()?.set_tcp_settings(TcpSettings::default().set_nodelay(true));
    let Some(pem) = settings.ca_certificates.clone() else { return Ok(info) };
    if !matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
        return Err(Error::Unreachable(
            "`ca_file` is set, but the URL does not start with valkeys:// or rediss://".into(),
        ));
    }
    Ok(Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert: Some(pem) })?
        .get_connection_info()
        .clone())
}

fn with_credentials(info: ConnectionInfo, settings: &ValkeySettings) -> ConnectionInfo {
    let mut credentials = info.redis_settings().clone();
    if let Some(username) = &settings.username {
        credentials = credentials.set_username(username);
    }
    if let Some(password) = settings.password.as_ref().filter(|password| !password.0.is_empty()) {
        credentials = credentials.set_password(&password.0);
    }
    info.set_redis_settings(credentials)
}
