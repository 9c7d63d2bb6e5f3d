//! L2 and the fleet lock.

use std::sync::LazyLock;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use redis::Value;

use super::Valkey;
use super::client::Script;
use super::copies::Place;
use super::entry_format::{self, Now};
use super::node::Lane;
use crate::breaker::Guarded;
use crate::cache::{Bid, L2, L2Down, SharedEntry};
use crate::invalidation::Position;
use crate::route::Key;

pub static LOCK: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/lock.lua")));
pub static FINISH: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/finish.lua")));

impl Valkey {
    /// Hashed, so that callers' values neither show in Valkey nor choose its slot. The braces
    /// keep the entry on one Cluster shard with its lock.
    fn entry_name(&self, key: &Key) -> String {
        [&self.settings.prefix, ":entry:{", &blake3::hash(key.bytes()).to_hex()[..32], "}"].concat()
    }

    async fn get_at(&self, key: &Key, Place { node, name }: Place) -> Result<Option<SharedEntry>, L2Down> {
        let mut command = redis::Cmd::with_capacity(2, name.len() + 3);
        match self.call_at(node, Lane::Entries, command.arg("GET").arg(&name)).await {
            Ok((value, _)) => Ok(read_entry(key, value)),
            Err(error) if error.code() == "WRONGTYPE" => Ok(None),
            Err(_) => Err(L2Down),
        }
    }

    async fn with_lock(&self, script: &Script, key: &Key, arguments: &[&[u8]]) -> Result<Value, L2Down> {
        let entry = self.entry_name(key);
        let (reply, _) = self
            .eval(Lane::Entries, script, &[&entry, &format!("{entry}:lock")], arguments)
            .await
            .map_err(|_| L2Down)?;
        Ok(reply)
    }
}

fn read_entry(key: &Key, value: Value) -> Option<SharedEntry> {
    let Value::BulkString(bytes) = value else { return None };
    entry_format::decode(key.bytes(), bytes.into(), Now::read())
}

fn write_bid(bid: Bid) -> Vec<u8> {
    [bid.token, bid.position.epoch, bid.position.number].map(u64::to_be_bytes).concat()
}

fn read_bid(value: &Value) -> Option<Bid> {
    let Value::BulkString(bytes) = value else { return None };
    let ([token, epoch, number], []) = bytes.as_chunks::<8>() else { return None };
    Some(Bid {
        token: u64::from_be_bytes(*token),
        position: Position { epoch: u64::from_be_bytes(*epoch), number: u64::from_be_bytes(*number) },
    })
}

fn milliseconds(duration: Duration) -> String {
    duration.as_millis().max(1).to_string()
}

#[async_trait]
impl L2 for Valkey {
    async fn get(&self, key: &Key) -> Result<Option<SharedEntry>, L2Down> {
        let name = self.entry_name(key);
        let node = self.node_for(Lane::Entries, &name).map_err(|_| L2Down)?;
        self.get_at(key, Place { node, name }).await
    }

    async fn position(&self, key: &Key) -> Result<Option<Position>, L2Down> {
        let (name, mut command) = (self.entry_name(key), redis::cmd("GETRANGE"));
        command.arg(&name).arg(0).arg(entry_format::POSITION_END - 1);
        match self.call(Lane::Entries, &name, &command).await {
            Ok((Value::BulkString(start), _)) => Ok(entry_format::position(&start)),
            Err(error) if error.code() != "WRONGTYPE" => Err(L2Down),
            _ => Ok(None),
        }
    }

    async fn get_copy(&self, key: &Key, copies: u8) -> Result<Option<SharedEntry>, L2Down> {
        let mut places = self.places(&self.entry_name(key), copies);
        places.retain(|place| !place.node.breaker().is_open());
        self.get_at(key, fastrand::choice(places).ok_or(L2Down)?).await
    }

    async fn put_copies(&self, key: &Key, copies: u8, entry: &SharedEntry, keep: Duration) {
        let (bytes, keep) = (entry_format::encode(key.bytes(), entry, Now::read()), milliseconds(keep));
        let mut writes = Vec::new();
        for Place { node, name } in self.places(&self.entry_name(key), copies).into_iter().skip(1) {
            let mut command = redis::cmd("SET");
            command.arg(name).arg(&bytes).arg("PX").arg(&keep);
            writes.push(async move { self.call_at(node, Lane::Entries, &command).await });
        }
        // A failure is counted, and the next reader who misses that copy writes it again.
        join_all(writes).await;
    }

    async fn lock(
        &self,
        key: &Key,
        bid: Bid,
        displace: Option<Bid>,
        lease: Duration,
    ) -> Result<(Bid, Option<SharedEntry>), L2Down> {
        let arguments = [write_bid(bid), displace.map(write_bid).unwrap_or_default(), milliseconds(lease).into()];
        let reply = self.with_lock(&LOCK, key, &arguments.each_ref().map(Vec::as_slice)).await?;
        let mut parts = reply.into_sequence().map_err(|_| L2Down)?.into_iter();
        let holder = parts.next().as_ref().and_then(read_bid).ok_or(L2Down)?;
        Ok((holder, parts.next().and_then(|value| read_entry(key, value))))
    }

    async fn finish(&self, key: &Key, bid: Bid, entry: Option<(SharedEntry, Duration)>) -> Result<(), L2Down> {
        let (bytes, keep) = entry
            .map(|(entry, keep)| (entry_format::encode(key.bytes(), &entry, Now::read()), milliseconds(keep)))
            .unwrap_or_default();
        self.with_lock(&FINISH, key, &[&write_bid(bid), &bytes, keep.as_bytes()]).await.map(drop)
    }
}
