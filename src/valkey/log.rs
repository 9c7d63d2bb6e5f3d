//! The log as a Valkey stream.

use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use redis::{Value, from_redis_value};

use super::Valkey;
use super::client::Script;
use super::error::Error;
use super::node::{Lane, Node};
use crate::invalidation::{Invalidation, LogError, LogStore, Page, Position, Record, Tag};

pub static LOG: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/log.lua")));

const PAGE_RECORDS: usize = 256;
/// A stream id is milliseconds and a counter; a position packs both.
const COUNTER_BITS: u32 = 20;
const REPLICA_WAIT_MS: u64 = 500;

pub struct ValkeyLog {
    valkey: Arc<Valkey>,
    name: String,
}

impl ValkeyLog {
    pub fn new(valkey: Arc<Valkey>) -> Self {
        Self { name: name(&valkey), valkey }
    }

    /// Runs the script where the log is. Also returns that server.
    async fn run(&self, lane: Lane, arguments: &[&[u8]]) -> Result<(Value, Arc<Node>), Error> {
        // In this order, since a move is noted before its server is used: the count is never too low for the server.
        let node = self.valkey.node_for(lane, &self.name)?;
        let moves = self.valkey.log_moves();
        let (epoch, count, moves_key) = (fresh_epoch(), moves.to_string(), format!("{}:moves", self.name));
        let keys: &[&str] = if moves > 0 { &[&self.name, &moves_key] } else { &[&self.name] };
        self.valkey.eval_at(node, lane, &LOG, keys, &[&[epoch.as_bytes(), count.as_bytes()], arguments].concat()).await
    }

    async fn try_append(&self, invalidation: &Invalidation) -> Result<(), Error> {
        let tags: Vec<u8> = invalidation.tags.iter().flat_map(|tag| tag.0.to_be_bytes()).collect();
        let kind: &[u8] = if invalidation.soft { b"soft" } else { b"hard" };
        let (replicas, node) = self.run(Lane::Append, &[b"append", kind, &tags]).await?;
        // Among replicas of one priority, a failover promotes the one that is furthest ahead.
        if replicas != Value::Int(0)
            && node.call(Lane::Append, redis::cmd("WAIT").arg(1).arg(REPLICA_WAIT_MS), false).await? == Value::Int(0)
        {
            return Err(self.valkey.unconfirmed(&node, "no replica confirmed the write"));
        }
        self.valkey.confirm_primary(&node, &self.name).await
    }
}

pub fn name(valkey: &Valkey) -> String {
    format!("{}:log", valkey.settings.prefix)
}

fn fresh_epoch() -> String {
    format!("{:016x}", fastrand::u64(..))
}

#[async_trait]
impl LogStore for ValkeyLog {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError> {
        let began = tokio::time::Instant::now();
        let mut result = self.try_append(invalidation).await;
        // The connection may have died while it was idle. Appending twice does no harm.
        if result.as_ref().is_err_and(Error::is_fault) && began.elapsed().as_millis() < REPLICA_WAIT_MS.into() {
            result = self.try_append(invalidation).await;
        }
        Ok(result?)
    }

    async fn read_after(&self, cursor: Option<Position>, _: u32) -> Result<Page, LogError> {
        let (epoch, id) = cursor
            .map(|at| {
                (
                    format!("{:016x}", at.epoch),
                    format!("{}-{}", at.number >> COUNTER_BITS, at.number % (1 << COUNTER_BITS)),
                )
            })
            .unwrap_or_default();
        let arguments = ["read".into(), epoch, id, PAGE_RECORDS.to_string()];
        let (reply, _) = self.run(Lane::Follow, &arguments.each_ref().map(String::as_bytes)).await?;
        read_page(reply).ok_or_else(|| LogError(format!("{} holds a record that is not Levee's", self.name)))
    }
}

fn read_page(reply: Value) -> Option<Page> {
    let [Value::Int(has_gap), Value::Array(records)] = reply.as_sequence()? else { return None };
    let records: Vec<Record> = records.iter().map(read_record).collect::<Option<_>>()?;
    Some(Page { has_gap: *has_gap != 0, has_more: records.len() >= PAGE_RECORDS, records, ..Page::default() })
}

fn read_record(record: &Value) -> Option<Record> {
    let (id, fields): (String, Vec<Vec<u8>>) = from_redis_value(record.clone()).ok()?;
    let (milliseconds, counter) = id.split_once('-')?;
    let number = (milliseconds.parse::<u64>().ok()? << COUNTER_BITS).checked_add(counter.parse().ok()?)?;
    let epoch = u64::from_str_radix(str::from_utf8(fields.get(3)?).ok()?, 16).ok()?;
    let invalidation = match &fields[..] {
        [_, version, _, _, _, _, _, kind, _, tags] if version == b"1" => Invalidation {
            tags: tags.as_chunks::<8>().0.iter().map(|tag| Tag(u64::from_be_bytes(*tag))).collect(),
            soft: kind == b"soft",
        },
        // From a later release. Whatever it invalidates, this covers it.
        _ => Invalidation { tags: vec![Tag::ALL], soft: false },
    };
    Some(Record::in_order(Position { epoch, number }, invalidation))
}
