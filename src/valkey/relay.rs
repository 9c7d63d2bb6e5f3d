//! The relay between a fleet's reader and its followers: two streams, two leases and a list of members.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue, Value, from_redis_value};
use tokio::time::{Instant, sleep};

use super::Valkey;
use super::client::Script;
use super::error::Error;
use super::node::Lane;
use crate::breaker::Guarded;
use crate::diagnosis::Diagnosis;
use crate::invalidation::LogError;
use crate::invalidation::sharing::{Channel, Heartbeat, ITEMS_AT_ONCE, Interest, Offset, Relay, Roster};

static BEAT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/relay_beat.lua")));
static SEND: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/relay_send.lua")));
static RECEIVE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/relay_receive.lua")));

const BLOCK_MS: u64 = 400;
const INTEREST_SECONDS: u64 = 24 * 60 * 60;
/// Streams are polled with a script behind a proxy, and after this many failures of `XREAD` alone.
const MOST_BLOCKING_FAILURES: u32 = 3;
const POLL_EVERY: Duration = Duration::from_millis(4);
const RETRY_BLOCKING_AFTER: Duration = Duration::from_secs(600);

/// A stream's items, each with its id and its fields.
type Items = Vec<(String, Vec<Value>)>;

pub struct ValkeyRelay {
    valkey: Arc<Valkey>,
    /// In a row, and when the last was.
    blocking_failures: Mutex<(u32, Instant)>,
}

impl ValkeyRelay {
    pub fn new(valkey: Arc<Valkey>) -> Self {
        Self { valkey, blocking_failures: Mutex::new((0, Instant::now())) }
    }

    /// For `levee check`. It uses a relay of its own, and removes that.
    pub async fn checkup(&self) -> Option<Diagnosis> {
        let (server, lease) = (fastrand::u64(..), Duration::from_secs(1));
        let heartbeat = |note: &str, would_read: bool| Heartbeat {
            instance: "check",
            note: note.into(),
            would_read,
            would_keep_spare: false,
            lease,
        };
        let try_out = async {
            self.beat(server, &heartbeat("note", true)).await?;
            self.send(server, Channel::Tickets, &["item".into()], 1).await?;
            self.receive(server, Channel::Tickets, Offset::default(), true).await
        };
        let (result, stream) = (try_out.await, self.stream(server, Channel::Tickets));
        let removed = self.call::<()>(server, Lane::Relay, redis::cmd("DEL").arg(stream)).await;
        let error =
            result.and(self.beat(server, &heartbeat("", false)).await).and(removed.map_err(LogError::from)).err()?;
        let cause = format!("Valkey cannot pass changes on, so each instance would read them for itself: {error}");
        Some(Diagnosis::new(cause, "allow streams with the documented ACL rules, or set `log.share = false`"))
    }

    /// The braces keep a relay's keys on one shard of a Cluster.
    fn name(&self, server: u64, part: &str) -> String {
        format!("{}:relay:{{{server:016x}}}:{part}", self.valkey.settings.prefix)
    }

    fn stream(&self, server: u64, channel: Channel) -> String {
        self.name(server, if channel == Channel::Messages { "messages" } else { "tickets" })
    }

    /// A proxy sends a script to its first key's server, so each key always comes with the same first one.
    async fn eval<T: FromRedisValue>(
        &self,
        server: u64,
        script: &Script,
        keys: &[&str],
        arguments: &[&[u8]],
    ) -> Result<T, LogError> {
        let node = self.valkey.node_for(Lane::Relay, &self.name(server, ""))?;
        let result = self.valkey.eval_at(node.clone(), Lane::Relay, script, keys, arguments).await;
        // A ring passes over a server whose breaker is open, and no entry may be asked of this one.
        if self.valkey.is_ring() && result.as_ref().is_err_and(Error::is_fault) {
            node.record(false);
        }
        Ok(from_redis_value(result?.0).map_err(|_| Error::unexpected("a script"))?)
    }

    async fn call<T: FromRedisValue>(&self, server: u64, lane: Lane, command: &Cmd) -> Result<T, Error> {
        let (reply, _) = self.valkey.call(lane, &self.name(server, ""), command).await?;
        from_redis_value(reply).map_err(|_| Error::unexpected("a command of the relay"))
    }

    async fn block(&self, server: u64, channel: Channel, after: &str) -> Result<Items, Error> {
        let mut command = redis::cmd("XREAD");
        command.arg("COUNT").arg(ITEMS_AT_ONCE).arg("BLOCK").arg(BLOCK_MS).arg("STREAMS");
        command.arg(self.stream(server, channel)).arg(after);
        let lane = if channel == Channel::Messages { Lane::Messages } else { Lane::Tickets };
        let streams = match self.call(server, lane, &command).await? {
            // In RESP3.
            Value::Map(streams) => {
                Value::Array(streams.into_iter().map(|(name, items)| Value::Array(vec![name, items])).collect())
            }
            other => other,
        };
        let streams: Vec<(Value, Value)> = sequence(streams).ok_or_else(|| Error::unexpected("XREAD"))?;
        streams
            .into_iter()
            .next()
            .map_or(Some(Items::new()), |(_, items)| sequence(items))
            .ok_or_else(|| Error::unexpected("XREAD"))
    }
}

/// Converts each element by itself. The redis crate would take a list of pairs for a flat one.
fn sequence<T: FromRedisValue>(value: Value) -> Option<Vec<T>> {
    value.into_sequence().ok()?.into_iter().map(|element| from_redis_value(element).ok()).collect()
}

fn offset(id: &str) -> Option<Offset> {
    let (bytes, tiebreak) = id.split_once('-')?;
    Some(Offset { bytes: bytes.parse().ok()?, tiebreak: tiebreak.parse().ok()? })
}

/// One that is not ours comes as no bytes, which nobody can read.
fn read_items(items: Items) -> Result<Vec<(Offset, Bytes)>, LogError> {
    let read = |(id, mut fields): (String, Vec<Value>)| match fields.pop() {
        Some(Value::BulkString(bytes)) => Some((offset(&id)?, bytes.into())),
        _ => Some((offset(&id)?, Bytes::new())),
    };
    Ok(items.into_iter().map(read).collect::<Option<_>>().ok_or_else(|| Error::unexpected("XRANGE"))?)
}

#[async_trait]
impl Relay for ValkeyRelay {
    async fn beat(&self, server: u64, heartbeat: &Heartbeat<'_>) -> Result<Roster, LogError> {
        let keys = ["reader", "spare", "members"].map(|part| self.name(server, part));
        let flag = |is_set: bool| if is_set { "1" } else { "0" };
        let Heartbeat { instance, note, would_read, would_keep_spare, lease } = heartbeat;
        let lease = lease.as_millis().to_string();
        let arguments = [instance, &**note, flag(*would_read), flag(*would_keep_spare), &lease].map(str::as_bytes);
        let (reader, spare, size, members): (Option<Vec<u8>>, Option<Vec<u8>>, usize, Value) =
            self.eval(server, &BEAT, &keys.each_ref().map(String::as_str), &arguments).await?;
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        let members = sequence(members).ok_or_else(|| Error::unexpected("a heartbeat"))?;
        let members = members.into_iter().map(|(instance, note)| (text(instance), text(note))).collect();
        Ok(Roster { reader: reader.map(text), spare: spare.map(text), size, members })
    }

    async fn send(&self, server: u64, channel: Channel, items: &[Bytes], capacity: u64) -> Result<Offset, LogError> {
        let (stream, capacity) = (self.stream(server, channel), capacity.to_string());
        let arguments = Vec::from_iter([capacity.as_bytes()].into_iter().chain(items.iter().map(|item| &**item)));
        let id: String = self.eval(server, &SEND, &[&stream], &arguments).await?;
        Ok(offset(&id).ok_or_else(|| Error::unexpected("XADD"))?)
    }

    async fn receive(
        &self,
        server: u64,
        channel: Channel,
        after: Offset,
        waits: bool,
    ) -> Result<Vec<(Offset, Bytes)>, LogError> {
        let (after, (failures, failed_at)) =
            (format!("{}-{}", after.bytes, after.tiebreak), *self.blocking_failures.lock());
        let may_block = (failures < MOST_BLOCKING_FAILURES || failed_at.elapsed() > RETRY_BLOCKING_AFTER)
            && !self.valkey.node_for(Lane::Relay, &self.name(server, ""))?.is_proxy();
        let blocked = if waits && may_block { Some(self.block(server, channel, &after).await) } else { None };
        let has_failed = matches!(blocked, Some(Err(_)));
        if let Some(Ok(items)) = blocked {
            self.blocking_failures.lock().0 = 0;
            if !items.is_empty() {
                return read_items(items);
            }
        }
        // Only the script notices a stream that has gone back.
        let (stream, count) = (self.stream(server, channel), ITEMS_AT_ONCE.to_string());
        let items = self.eval(server, &RECEIVE, &[&stream], &[after.as_bytes(), count.as_bytes()]).await?;
        let items: Items = sequence(items).ok_or_else(|| Error::unexpected("XRANGE"))?;
        if has_failed {
            *self.blocking_failures.lock() = (failures + 1, Instant::now());
        }
        if waits && !may_block && items.is_empty() {
            sleep(POLL_EVERY).await;
        }
        read_items(items)
    }

    async fn keep_interest(&self, server: u64, Interest { digest, text }: &Interest) -> Result<(), LogError> {
        let name = self.name(server, &format!("interest:{digest:016x}"));
        if !self.call::<bool>(server, Lane::Relay, redis::cmd("EXPIRE").arg(&name).arg(INTEREST_SECONDS)).await? {
            let mut command = redis::cmd("SET");
            self.call::<()>(server, Lane::Relay, command.arg(&name).arg(&**text).arg("EX").arg(INTEREST_SECONDS))
                .await?;
        }
        Ok(())
    }

    async fn interest(&self, server: u64, digest: u64) -> Result<Option<Bytes>, LogError> {
        let name = self.name(server, &format!("interest:{digest:016x}"));
        match self.call::<Option<Vec<u8>>>(server, Lane::Relay, redis::cmd("GET").arg(name)).await {
            Err(error) if error.code() == "WRONGTYPE" => Ok(None),
            other => Ok(other?.map(Bytes::from)),
        }
    }
}
