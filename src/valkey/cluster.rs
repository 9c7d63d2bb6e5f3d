//! Finds the primaries of a Cluster.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::{Value, from_redis_value};
use tokio::time::sleep;

use super::Valkey;
use super::client::{Owners, host_or_same, owner};
use super::error::Error;
use super::majority::STRAGGLER_WAIT;
use super::node::{Lane, Node};

fn slot_count(owners: &Owners) -> usize {
    owners.iter().map(|(range, _)| range.len()).sum()
}

impl Valkey {
    /// Asks one node after another, and takes the first answer that covers as many slots as we
    /// know. A node that has just joined or restarted leaves some out.
    pub(super) async fn ask_cluster(&self, mut nodes: Vec<Arc<Node>>) -> Result<Owners, Error> {
        fastrand::shuffle(&mut nodes);
        let mut pending = FuturesUnordered::new();
        for (node, turn) in nodes.into_iter().zip(0..) {
            pending.push(async move {
                if turn > 0 {
                    sleep(STRAGGLER_WAIT * turn).await;
                }
                let reply = node.call(Lane::Control, redis::cmd("CLUSTER").arg("SLOTS"), false).await?;
                self.read_slots(reply, &node).ok_or_else(|| Error::unexpected("CLUSTER SLOTS"))
            });
        }
        let mut best = Err(Error::unexpected("CLUSTER SLOTS"));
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

    /// Only other primaries are asked. A seed may be `node` itself under another name.
    pub(super) async fn cluster_confirms(&self, node: &Node, key: &str) -> Result<bool, Error> {
        let mut others = self.primaries();
        others.retain(|other| other.address != node.address);
        if others.is_empty() {
            return Ok(true);
        }
        Ok(owner(&self.ask_cluster(others).await?, key).is_some_and(|owner| owner.address == node.address))
    }
}
