//! One Valkey server: its connections and its breaker.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use deadpool_redis::{Manager, Pool, Runtime};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use prometheus::IntCounter;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, ConnectionInfo, RedisError, Value};
use tokio::time::timeout;

use crate::breaker::{Breaker, Guarded};
use crate::config::ValkeySettings;

/// The least time allowed for connecting, and for any call but an entry's.
const PATIENCE: Duration = Duration::from_secs(1);
/// For the ping that decides whether a connection that timed out is still good.
const RECYCLE_TIMEOUT: Duration = Duration::from_millis(200);

/// Each kind of work has its own connection, so that none queues behind another.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    /// The only lane behind the breaker and the short `timeout`.
    Entries,
    Follow,
    /// `WAIT` blocks its connection.
    Append,
    Control,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Refused(RedisError),
}

impl Error {
    pub fn code(&self) -> &str {
        match self {
            Self::Refused(error) => error.code().unwrap_or_default(),
            Self::Unreachable(_) => "",
        }
    }

    /// A full server, a redirect or a bad key is no fault of the server's health.
    pub fn is_fault(&self) -> bool {
        matches!(self.code(), "" | "LOADING" | "BUSY" | "CLUSTERDOWN" | "MASTERDOWN" | "READONLY" | "NOAUTH")
    }
}

impl From<RedisError> for Error {
    fn from(error: RedisError) -> Self {
        if error.code().is_some() { Self::Refused(error) } else { Self::Unreachable(error.to_string()) }
    }
}

type Connecting = Shared<BoxFuture<'static, Result<MultiplexedConnection, Error>>>;

/// Callers share clones of one multiplexed connection. A checkout from the pool costs a ping,
/// so it happens only after a failure: the pool then tests the connection and replaces it.
struct Link {
    pool: Pool,
    /// With a count of replacements, so that many failures of one connection cause one.
    current: Mutex<(u64, Option<Connecting>)>,
}

impl Link {
    fn connection(&self) -> (u64, Connecting) {
        let (generation, current) = &mut *self.current.lock();
        let connecting = current.get_or_insert_with(|| {
            let pool = self.pool.clone();
            // In a task, so that a caller's short timeout does not undo a slow handshake.
            let checkout =
                tokio::spawn(
                    async move { pool.get().await.map(|held| (*held).clone()).map_err(|error| error.to_string()) },
                );
            checkout
                .map(|joined| joined.unwrap_or_else(|error| Err(error.to_string())).map_err(Error::Unreachable))
                .boxed()
                .shared()
        });
        (*generation, connecting.clone())
    }

    fn give_up(&self, generation: u64, error: &Error) {
        let mut current = self.current.lock();
        if current.0 == generation && current.1.as_ref().is_some_and(|connecting| connecting.peek().is_some()) {
            *current = (generation + 1, None);
            // A demoted primary answers pings. Its name may by now lead to the new one.
            self.pool.retain(|_, _| error.code() != "READONLY");
        }
    }
}

pub struct Node {
    pub address: String,
    pub commands: AtomicU64,
    pub bytes: AtomicU64,
    links: Vec<Link>,
    breaker: Breaker,
    timeout: Duration,
}

impl Node {
    pub fn new(info: ConnectionInfo, settings: &ValkeySettings, opened: &IntCounter) -> Result<Arc<Self>, Error> {
        let link = |_| {
            let config = AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
            let opened = opened.clone();
            let pool = Pool::builder(Manager::new_with_config(info.clone(), config)?)
                .max_size(1)
                .runtime(Runtime::Tokio1)
                .create_timeout(Some(PATIENCE.max(settings.timeout)))
                .recycle_timeout(Some(RECYCLE_TIMEOUT))
                .post_create(deadpool_redis::Hook::sync_fn(move |_, _| {
                    opened.inc();
                    Ok(())
                }))
                .build()
                .map_err(|error| Error::Unreachable(error.to_string()))?;
            Ok(Link { pool, current: Mutex::default() })
        };
        let links = (0..=Lane::Control as usize).map(link).collect::<Result<_, Error>>()?;
        Ok(Arc::new(Self {
            address: info.addr().to_string(),
            commands: 0.into(),
            bytes: 0.into(),
            links,
            breaker: Breaker::new(settings.breaker),
            timeout: settings.timeout,
        }))
    }

    /// `asking` is for a key that is on its way to this node in a reshard.
    pub async fn call(self: &Arc<Self>, lane: Lane, command: &Cmd, asking: bool) -> Result<Value, Error> {
        if lane != Lane::Entries {
            return self.send(lane, command, asking, PATIENCE.max(self.timeout)).await;
        }
        if self.breaker.is_open() {
            return Err(Error::Unreachable(String::new()));
        }
        let result = self.send(lane, command, asking, self.timeout).await;
        self.record(!result.as_ref().is_err_and(Error::is_fault));
        result
    }

    async fn send(&self, lane: Lane, command: &Cmd, asking: bool, limit: Duration) -> Result<Value, Error> {
        let link = &self.links[lane as usize];
        let (generation, connecting) = link.connection();
        let exchange = async {
            let mut connection = connecting.await?;
            let reply = if asking {
                Box::pin(connection.send_packed_commands(
                    redis::pipe().cmd("ASKING").add_command(command.clone()),
                    0,
                    2,
                ))
                .await?
                .pop()
                .unwrap_or(Value::Nil)
            } else {
                connection.send_packed_command(command).await?
            };
            Ok(reply.extract_error()?)
        };
        let result: Result<Value, Error> = timeout(limit, exchange)
            .await
            .unwrap_or_else(|_| Err(Error::Unreachable(format!("{} did not answer in time", self.address))));
        match &result {
            Ok(reply) if lane == Lane::Entries => {
                let sent = command
                    .args_iter()
                    .map(|argument| if let redis::Arg::Simple(bytes) = argument { bytes.len() } else { 0 });
                self.commands.fetch_add(1, Ordering::Relaxed);
                self.bytes.fetch_add((sent.sum::<usize>() + payload(reply)) as u64, Ordering::Relaxed);
            }
            // The redis crate never reconnects after a timeout, though the link may be dead.
            Err(error) if matches!(error.code(), "" | "READONLY" | "NOAUTH") => link.give_up(generation, error),
            _ => {}
        }
        result
    }
}

fn payload(value: &Value) -> usize {
    match value {
        Value::BulkString(bytes) => bytes.len(),
        Value::Array(values) => values.iter().map(payload).sum(),
        _ => 0,
    }
}

impl Guarded for Node {
    fn breaker(&self) -> &Breaker {
        &self.breaker
    }

    fn label(&self) -> String {
        format!("valkey {}", self.address)
    }

    async fn trial(&self) -> bool {
        // What is left of an attempt made during the outage says nothing about now.
        let link = &self.links[Lane::Entries as usize];
        let (generation, connecting) = link.connection();
        if let Err(error) = connecting.await {
            link.give_up(generation, &error);
        }
        let _ = link.connection().1.await;
        self.send(Lane::Entries, &redis::cmd("PING"), false, self.timeout).await.is_ok()
    }
}
