//! What each Valkey primary says of itself, for metrics, status and advice.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;

use super::Valkey;
use super::node::Node;
use crate::breaker::Guarded;

#[derive(Clone, Default, serde::Serialize, utoipa::ToSchema)]
pub struct NodeStatus {
    pub address: String,
    pub breaker_open: bool,
    /// Commands for entries and their locks that this instance has sent to the node.
    pub commands: u64,
    /// Bytes of keys and values that this instance has exchanged with it.
    pub bytes: u64,
    /// From `INFO`. Missing while the node does not answer it.
    pub info: Option<NodeInfo>,
}

#[derive(Clone, Default, serde::Serialize, utoipa::ToSchema)]
pub struct NodeInfo {
    pub used_memory: u64,
    /// 0 if there is no limit.
    pub max_memory: u64,
    pub eviction_policy: String,
    pub fragmentation: f64,
    pub evicted_keys: u64,
    pub clients: u64,
    pub connections_received: u64,
}

impl Valkey {
    /// Costs no round trip.
    pub fn has_open_breaker(&self) -> bool {
        self.primaries().iter().any(|node| node.breaker().is_open())
    }

    pub async fn survey(&self) -> Vec<NodeStatus> {
        join_all(self.primaries().into_iter().map(status)).await
    }
}

async fn status(node: Arc<Node>) -> NodeStatus {
    let info = node.info().await.map(|info| NodeInfo {
        used_memory: info.get("used_memory").unwrap_or_default(),
        max_memory: info.get("maxmemory").unwrap_or_default(),
        eviction_policy: info.get("maxmemory_policy").unwrap_or_default(),
        fragmentation: info.get("mem_fragmentation_ratio").unwrap_or_default(),
        evicted_keys: info.get("evicted_keys").unwrap_or_default(),
        clients: info.get("connected_clients").unwrap_or_default(),
        connections_received: info.get("total_connections_received").unwrap_or_default(),
    });
    NodeStatus {
        address: node.address.clone(),
        breaker_open: node.breaker().is_open(),
        commands: node.commands.load(Ordering::Relaxed),
        bytes: node.bytes.load(Ordering::Relaxed),
        info,
    }
}
