//! Sends each command to the server that owns its key, in any topology.
//!
//! The redis crate's cluster client hides which shard a command goes to and retries with long
//! sleeps. Routing here is what lets each shard have its own breaker and short timeout.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use redis::{Cmd, ConnectionInfo, Value};
use tokio::sync::Notify;

use super::access::Access;
use super::error::{Error, Failures};
use super::node::{Lane, Node, Shared};
use super::ring::{self, Home};
use super::sentinel::Newest;
use crate::config::{Topology, ValkeySettings};
use crate::telemetry::Metrics;

pub const SLOTS: u16 = 16_384;
const MAX_REDIRECTS: usize = 3;
const DISCOVER_EVERY: Duration = Duration::from_millis(500);
const DISCOVER_AT_MOST_EVERY: Duration = Duration::from_millis(100);

/// Each range of slots, in order, with its primary.
pub type Owners = Vec<(std::ops::RangeInclusive<u16>, Arc<Node>)>;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Serve,
    /// A file that is only being checked must not move a running fleet's log.
    Check,
}

pub struct Valkey {
    pub settings: ValkeySettings,
    /// The servers that the file lists.
    pub(super) seeds: Vec<Arc<Node>>,
    pub(super) holds_log: bool,
    pub(super) shared: Arc<Shared>,
    access: Access,
    nodes: Mutex<BTreeMap<String, Arc<Node>>>,
    /// On a ring, only the log goes by these.
    pub(super) owners: ArcSwap<Owners>,
    pub(super) newest_epoch: Mutex<Option<Newest>>,
    pub(super) home: Mutex<Option<Home>>,
    outdated: Notify,
}

/// Lua, sent by its hash unless the server does not know it.
pub struct Script {
    pub source: &'static str,
    hash: String,
}

impl Script {
    pub fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }
}

impl Valkey {
    /// Connects to nothing yet.
    pub fn new(settings: &ValkeySettings, holds_log: bool, metrics: &Metrics) -> Result<Self, Error> {
        let access = Access::new(settings)?;
        let shared = Arc::new(Shared {
            settings: settings.clone(),
            opened: metrics.connections_opened("valkey"),
            failures: Failures::new(metrics.valkey_errors()),
        });
        let listed = |info: &ConnectionInfo| Node::new(std::slice::from_ref(info), &shared);
        let seeds: Vec<Arc<Node>> = access.listed.iter().map(listed).collect::<Result<_, _>>()?;
        let by_address: BTreeMap<String, Arc<Node>> =
            seeds.iter().map(|node| (node.address.clone(), node.clone())).collect();
        let (owners, nodes) = match settings.topology {
            Topology::Ring(_) if by_address.len() < seeds.len() => {
                return Err(Error::Unreachable("`ring` lists a server twice".into()));
            }
            Topology::Standalone(_) => (all_slots(seeds[0].clone()), by_address),
            Topology::Cluster(_) | Topology::Ring(_) => (Owners::new(), by_address),
            Topology::Sentinel { .. } => Default::default(),
        };
        Ok(Self {
            settings: settings.clone(),
            seeds,
            holds_log,
            shared,
            access,
            nodes: Mutex::new(nodes),
            owners: ArcSwap::from_pointee(owners),
            newest_epoch: Mutex::default(),
            home: Mutex::default(),
            outdated: Notify::new(),
        })
    }

    pub(super) fn node_at(&self, host: &str, port: u16) -> Result<Arc<Node>, Error> {
        let mut nodes = self.nodes.lock();
        if let Some(known) = nodes.get(&self.access.address(host, port).to_string()) {
            return Ok(known.clone());
        }
        let node = Node::new(&self.access.ways_to(host, port), &self.shared)?;
        nodes.insert(node.address.clone(), node.clone());
        Ok(node)
    }

    pub(super) fn is_ring(&self) -> bool {
        matches!(self.settings.topology, Topology::Ring(_))
    }

    pub(super) fn primaries(&self) -> Vec<Arc<Node>> {
        if self.is_ring() {
            return self.seeds.clone();
        }
        let by_address: BTreeMap<String, Arc<Node>> =
            self.owners.load().iter().map(|(_, node)| (node.address.clone(), node.clone())).collect();
        by_address.into_values().collect()
    }

    fn can_change(&self) -> bool {
        match self.settings.topology {
            Topology::Standalone(_) => false,
            Topology::Ring(_) => self.holds_log,
            Topology::Sentinel { .. } | Topology::Cluster(_) => true,
        }
    }

    /// Learns the topology once.
    pub async fn discover(&self, purpose: Purpose) -> Result<(), Error> {
        let owners = match &self.settings.topology {
            Topology::Sentinel { name, .. } => self.ask_sentinels(name).await.map(all_slots),
            Topology::Cluster(_) => self.ask_cluster([self.primaries(), self.seeds.clone()].concat()).await,
            Topology::Ring(_) if self.holds_log => self.find_home(purpose).await.map(all_slots),
            Topology::Ring(_) | Topology::Standalone(_) => return Ok(()),
        };
        self.owners.store(Arc::new(owners.map_err(|error| self.no_primary(format!("no primary is known: {error}")))?));
        self.nodes.lock().retain(|_, node| Arc::strong_count(node) > 1);
        Ok(())
    }

    fn no_primary(&self, cause: String) -> Error {
        let error = Error::NoPrimary(cause);
        self.shared.failures.count("", &error);
        error
    }

    /// Keeps the topology up to date. Runs for the life of the process.
    pub async fn follow_topology(&self) {
        while self.can_change() {
            // A failure has been counted and logged.
            let _ = self.discover(Purpose::Serve).await;
            tokio::time::sleep(DISCOVER_AT_MOST_EVERY).await;
            let _ = tokio::time::timeout(DISCOVER_EVERY - DISCOVER_AT_MOST_EVERY, self.outdated.notified()).await;
        }
    }

    /// A primary that is being replaced takes writes for a while, and then loses them. So after
    /// a write that matters, somebody else must say that `node` is still the key's primary.
    pub(super) async fn confirm_primary(&self, node: &Arc<Node>, key: &str) -> Result<(), Error> {
        let is_confirmed = match &self.settings.topology {
            Topology::Standalone(_) => true,
            Topology::Ring(_) => self.find_home(Purpose::Serve).await?.address == node.address,
            Topology::Sentinel { name, .. } => self.sentinels_confirm(name, node).await?,
            Topology::Cluster(_) => self.cluster_confirms(node, key).await?,
        };
        is_confirmed.then_some(()).ok_or_else(|| self.unconfirmed(node, "Valkey is failing over or resharding"))
    }

    pub(super) fn unconfirmed(&self, node: &Node, cause: &'static str) -> Error {
        let error = Error::Unconfirmed(cause);
        self.shared.failures.count(&node.address, &error);
        error
    }

    pub(super) fn node_for(&self, lane: Lane, key: &str) -> Result<Arc<Node>, Error> {
        if self.is_ring() && !matches!(lane, Lane::Follow | Lane::Append) {
            return ring::living(&self.seeds, key).first().map(|node| Arc::clone(node)).ok_or(Error::BreakerOpen);
        }
        owner(&self.owners.load(), key).ok_or_else(|| self.no_primary("no Valkey primary is known for the key".into()))
    }

    /// Also returns the server that answered.
    pub(super) async fn call(&self, lane: Lane, key: &str, command: &Cmd) -> Result<(Value, Arc<Node>), Error> {
        self.call_at(self.node_for(lane, key)?, lane, command).await
    }

    /// Follows a Cluster's redirects from there.
    pub(super) async fn call_at(
        &self,
        mut node: Arc<Node>,
        lane: Lane,
        command: &Cmd,
    ) -> Result<(Value, Arc<Node>), Error> {
        let (mut asking, mut redirects) = (false, 0);
        loop {
            let error = match node.call(lane, command, asking).await {
                Ok(value) => return Ok((value, node)),
                Err(error) => error,
            };
            if error.is_fault() || error.code() == "MOVED" {
                self.outdated.notify_one();
            }
            let Some((host, port)) = redirect(&error, &node) else { return Err(error) };
            if redirects == MAX_REDIRECTS || !matches!(self.settings.topology, Topology::Cluster(_)) {
                self.shared.failures.count(&node.address, &error);
                return Err(error);
            }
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
        self.eval_at(self.node_for(lane, keys[0])?, lane, script, keys, arguments).await
    }

    pub(super) async fn eval_at(
        &self,
        node: Arc<Node>,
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
        match self.call_at(node.clone(), lane, &command("EVALSHA", &script.hash)).await {
            Err(error) if error.code() == "NOSCRIPT" => self.call_at(node, lane, &command("EVAL", script.source)).await,
            other => other,
        }
    }
}

fn all_slots(node: Arc<Node>) -> Owners {
    vec![(0..=SLOTS - 1, node)]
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
