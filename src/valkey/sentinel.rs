//! Finds the primary of a Sentinel group.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use redis::{FromRedisValue, from_redis_value};
use tokio::time::Instant;

use super::Valkey;
use super::error::Error;
use super::majority::{Answers, STRAGGLER_WAIT, gather};
use super::node::{Lane, Node};

/// Sentinels tell each other of an epoch within seconds. If none names it for longer, they were set up anew.
const REMEMBER_EPOCH_FOR: Duration = Duration::from_secs(10);

type Fields = HashMap<String, String>;

/// The highest epoch that a sentinel has named, so that one that lags cannot send us back.
pub struct Newest {
    epoch: u64,
    heard_at: Instant,
    primary: Arc<Node>,
}

/// One sentinel's view of the group.
struct Opinion {
    primary: Arc<Node>,
    is_by_name: bool,
    run_id: String,
    epoch: u64,
    is_settled: bool,
}

async fn ask<T: FromRedisValue>(sentinel: &Arc<Node>, question: &str, name: &str) -> Result<T, Error> {
    let reply = sentinel.call(Lane::Control, redis::cmd("SENTINEL").arg(question).arg(name), false).await?;
    from_redis_value(reply).map_err(|_| Error::unexpected(&format!("SENTINEL {question}")))
}

impl Valkey {
    async fn opinion(&self, sentinel: Arc<Node>, name: &str) -> Result<Opinion, Error> {
        let fields: Fields = ask(&sentinel, "MASTER", name).await?;
        // Until a failover ends, its leader gives the new epoch beside the old address in those fields.
        let (host, port): (String, u16) = ask(&sentinel, "GET-MASTER-ADDR-BY-NAME", name).await?;
        let field = |name: &str| fields.get(name).map_or("", String::as_str);
        Ok(Opinion {
            primary: self.node_at(&host, port)?,
            is_by_name: host.parse::<IpAddr>().is_err(),
            run_id: field("runid").into(),
            epoch: field("config-epoch").parse().map_err(|_| Error::unexpected("SENTINEL MASTER"))?,
            is_settled: field("flags").split(',').all(|flag| !matches!(flag, "failover_in_progress" | "o_down")),
        })
    }

    async fn opinions(&self, name: &str, patience: Duration) -> Result<Vec<Opinion>, Error> {
        let pending = FuturesUnordered::new();
        for sentinel in &self.seeds {
            pending.push(self.opinion(sentinel.clone(), name));
        }
        let Answers { given, last_failure } = gather(pending, patience).await;
        if given.is_empty() { Err(last_failure) } else { Ok(given) }
    }

    pub(super) async fn ask_sentinels(&self, name: &str) -> Result<Arc<Node>, Error> {
        let opinions = self.opinions(name, STRAGGLER_WAIT).await?;
        let mut newest = self.newest_epoch.lock();
        let known = newest.as_ref().filter(|known| known.heard_at.elapsed() < REMEMBER_EPOCH_FOR);
        // Sentinels may spell one server in several ways. The commonest wins, and then the one in use.
        let is_known = |opinion: &Opinion| known.is_some_and(|known| known.primary.address == opinion.primary.address);
        let votes = |opinion: &Opinion| {
            opinions.iter().filter(|other| other.primary.address == opinion.primary.address).count()
        };
        let best = opinions.iter().max_by_key(|it| (it.epoch, votes(it), is_known(it), it.is_by_name));
        let best = best.ok_or_else(|| Error::unexpected("SENTINEL MASTER"))?;
        if let Some(known) = known.filter(|known| known.epoch > best.epoch) {
            return Ok(known.primary.clone());
        }
        *newest = Some(Newest { epoch: best.epoch, heard_at: Instant::now(), primary: best.primary.clone() });
        Ok(best.primary.clone())
    }

    /// A majority must name it. One sentinel is enough to object, since it may be the leader of a failover.
    pub(super) async fn sentinels_confirm(&self, name: &str, node: &Node) -> Result<bool, Error> {
        // A leader is slow while it saves its config, so each sentinel gets its call's whole timeout.
        let opinions = self.opinions(name, Duration::MAX).await?;
        let naming_it = opinions.iter().filter(|opinion| opinion.primary.address == node.address);
        let Some(ours) = naming_it.max_by_key(|opinion| opinion.epoch) else { return Ok(false) };
        let votes = opinions.iter().filter(|opinion| opinion.agrees_with(ours)).count();
        Ok(votes * 2 > self.seeds.len() && opinions.iter().all(|other| other.is_settled && other.epoch <= ours.epoch))
    }

    /// Sentinel then promotes by priority, and not the replica that is furthest ahead.
    pub(super) async fn replicas_differ_in_priority(&self, name: &str) -> bool {
        for sentinel in &self.seeds {
            if let Ok(replicas) = ask::<Vec<Fields>>(sentinel, "REPLICAS", name).await {
                return BTreeSet::from_iter(replicas.iter().map(|replica| replica.get("slave-priority"))).len() > 1;
            }
        }
        false
    }
}

impl Opinion {
    fn agrees_with(&self, other: &Self) -> bool {
        let is_same_process = !self.run_id.is_empty() && self.run_id == other.run_id;
        self.primary.address == other.primary.address || (self.epoch == other.epoch && is_same_process)
    }
}
