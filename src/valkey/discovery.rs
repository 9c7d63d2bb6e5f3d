//! Finds the primaries of a Sentinel group or a Cluster.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::{Value, from_redis_value};
use tokio::time::{sleep, timeout};

use super::Valkey;
use super::client::{Owners, host_or_same, owner};
use super::node::{Error, Lane, Node};
use crate::config::Topology;

/// A frozen server must not hold up discovery for its whole timeout.
const STRAGGLER_WAIT: Duration = Duration::from_millis(100);

/// One sentinel's view of the group.
struct Opinion {
    host: String,
    port: u16,
    epoch: u64,
    is_settled: bool,
}

fn unexpected(what: &str) -> Error {
    Error::Unreachable(format!("unexpected answer to {what}"))
}

fn slot_count(owners: &Owners) -> usize {
    owners.iter().map(|(range, _)| range.len()).sum()
}

impl Valkey {
    async fn opinions(&self, name: &str) -> Result<Vec<Opinion>, Error> {
        let ask = async |sentinel: Arc<Node>| {
            let reply = sentinel.call(Lane::Control, redis::cmd("SENTINEL").arg("MASTER").arg(name), false).await?;
            let fields: HashMap<String, String> = from_redis_value(reply).unwrap_or_default();
            let read = || {
                let is_settled =
                    fields.get("flags")?.split(',').all(|flag| !matches!(flag, "failover_in_progress" | "o_down"));
                Some(Opinion {
                    host: fields.get("ip")?.clone(),
                    port: fields.get("port")?.parse().ok()?,
                    epoch: fields.get("config-epoch")?.parse().ok()?,
                    is_settled,
                })
            };
            read().ok_or_else(|| unexpected("SENTINEL MASTER"))
        };
        let mut pending = FuturesUnordered::new();
        for sentinel in &self.seeds {
            pending.push(ask(sentinel.clone()));
        }
        let (mut opinions, mut failure) = (Vec::new(), unexpected("SENTINEL MASTER"));
        loop {
            let has_majority = opinions.len() * 2 > self.seeds.len();
            match timeout(if has_majority { STRAGGLER_WAIT } else { Duration::MAX }, pending.next()).await {
                Ok(Some(Ok(opinion))) => opinions.push(opinion),
                Ok(Some(Err(error))) => failure = error,
                _ if opinions.is_empty() => return Err(failure),
                _ => return Ok(opinions),
            }
        }
    }

    pub(super) async fn ask_sentinels(&self, name: &str) -> Result<Arc<Node>, Error> {
        let opinions = self.opinions(name).await?;
        let newest =
            opinions.iter().max_by_key(|opinion| opinion.epoch).ok_or_else(|| unexpected("SENTINEL MASTER"))?;
        self.node_at(&newest.host, newest.port)
    }

    /// Asks one node after another, other than `except`, and takes the first answer that covers as
    /// many slots as we know. A node that has just joined or restarted leaves some out.
    pub(super) async fn ask_cluster(&self, except: Option<&Node>) -> Result<Owners, Error> {
        let mut nodes = [self.primaries(), self.seeds.clone()].concat();
        nodes.retain(|node| except.is_none_or(|except| except.address != node.address));
        fastrand::shuffle(&mut nodes);
        let mut pending = FuturesUnordered::new();
        for (node, turn) in nodes.into_iter().zip(0..) {
            pending.push(async move {
                if turn > 0 {
                    sleep(STRAGGLER_WAIT * turn).await;
                }
                let reply = node.call(Lane::Control, redis::cmd("CLUSTER").arg("SLOTS"), false).await?;
                self.read_slots(reply, &node).ok_or_else(|| unexpected("CLUSTER SLOTS"))
            });
        }
        let mut best = Err(unexpected("CLUSTER SLOTS"));
        while let Some(answer) = pending.next().await {
            match (answer, &best) {
                (Ok(owners), _) if slot_count(&owners) >= slot_count(&self.owners.load()) => return Ok(owners),
                (Ok(owners), Ok(other)) if slot_count(&owners) > slot_count(other) => best = Ok(owners),
                (answer, Err(_)) => best = answer,
                _ => {}
            }
        }
        best
    }

    fn read_slots(&self, reply: Value, asked: &Node) -> Option<Owners> {
        let mut owners = Owners::new();
        for range in reply.as_sequence()? {
            let [Value::Int(first), Value::Int(last), Value::Array(primary), ..] = range.as_sequence()? else {
                return None;
            };
            let [host, Value::Int(port), ..] = &primary[..] else { return None };
            let host = host_or_same(&from_redis_value::<String>(host.clone()).unwrap_or_default(), asked);
            owners.push((*first as u16..=*last as u16, self.node_at(&host, *port as u16).ok()?));
        }
        owners.sort_by_key(|(range, _)| *range.start());
        (!owners.is_empty()).then_some(owners)
    }

    /// A primary that is being replaced takes writes for a while, and then loses them. So after
    /// a write that matters, somebody else must say that `node` is still the key's primary.
    pub(super) async fn confirm_primary(&self, node: &Arc<Node>, key: &str) -> Result<(), Error> {
        let confirmed = match &self.settings.topology {
            Topology::Standalone(_) => true,
            Topology::Sentinel { name, .. } => {
                let opinions = self.opinions(name).await?;
                let agrees = |opinion: &Opinion| {
                    opinion.is_settled
                        && self.node_at(&opinion.host, opinion.port).is_ok_and(|named| named.address == node.address)
                };
                opinions.len() * 2 > self.seeds.len() && opinions.iter().all(agrees)
            }
            Topology::Cluster(_) if self.primaries().iter().all(|primary| primary.address == node.address) => true,
            Topology::Cluster(_) => {
                owner(&self.ask_cluster(Some(node)).await?, key).is_some_and(|owner| owner.address == node.address)
            }
        };
        confirmed.then_some(()).ok_or_else(|| Error::Unreachable("Valkey is failing over or resharding".into()))
    }
}
