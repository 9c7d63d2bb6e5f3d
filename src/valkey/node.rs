//! One Valkey server: its connections and its breaker.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use deadpool_redis::{Manager, Pool, PoolError, Runtime};
use futures_util::FutureExt;
use futures_util::future::{self, BoxFuture};
use parking_lot::Mutex;
use prometheus::IntCounter;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, InfoDict, Value};
use tokio::time::{Instant, timeout};

use super::error::{Error, Failures};
use super::names::Resolver;
use crate::breaker::{Breaker, Guarded};
use crate::config::ValkeySettings;

/// The least time allowed for connecting, and for any call but an entry's.
const PATIENCE: Duration = Duration::from_secs(1);
/// For the ping that decides whether a connection that timed out is still good.
const RECYCLE_TIMEOUT: Duration = Duration::from_millis(200);
const RETRY_INFO_AFTER: Duration = Duration::from_secs(600);

/// Each kind of work has its own connection, so that none queues behind another.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    /// The only lane behind the breaker and the short `timeout`.
    Entries,
    Follow,
    /// `WAIT` blocks its connection.
    Append,
    Relay,
    /// `XREAD` blocks these two.
    Messages,
    Tickets,
    Control,
}

/// What all servers of an instance share.
pub struct Shared {
    pub settings: ValkeySettings,
    pub opened: IntCounter,
    pub failures: Failures,
}

type Connecting = future::Shared<BoxFuture<'static, Result<MultiplexedConnection, Error>>>;

/// Callers share clones of one multiplexed connection. A checkout from the pool costs a ping,
/// so it happens only after a failure: the pool then tests the connection and replaces it.
struct Link {
    /// One for each way to connect.
    pools: Vec<Pool>,
    /// With a count of replacements, so that many failures of one connection cause one.
    current: Mutex<(u64, Option<Connecting>)>,
}

impl Link {
    fn connection(&self) -> (u64, Connecting) {
        let (generation, current) = &mut *self.current.lock();
        let connecting = current.get_or_insert_with(|| {
            // In a task, so that a caller's short timeout does not undo a slow handshake.
            tokio::spawn(check_out(self.pools.clone()))
                .map(|joined| joined.unwrap_or_else(|error| Err(Error::Unreachable(error.to_string()))))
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
            self.pools.iter().for_each(|pool| _ = pool.retain(|_, _| error.code() != "READONLY"));
        }
    }
}

async fn check_out(pools: Vec<Pool>) -> Result<MultiplexedConnection, Error> {
    let mut first_error = None;
    for pool in pools {
        let error = match pool.get().await {
            Ok(held) => return Ok((*held).clone()),
            Err(error @ PoolError::Timeout(_)) => return Err(Error::Unreachable(error.to_string())),
            Err(PoolError::Backend(error)) if error.kind() == ErrorKind::AuthenticationFailed => {
                Error::LoginRefused(error.to_string())
            }
            Err(error) => Error::Unreachable(error.to_string()),
        };
        first_error.get_or_insert(error);
    }
    Err(first_error.unwrap_or(Error::Unreachable("no way to connect".into())))
}

pub struct Node {
    pub address: String,
    pub commands: AtomicU64,
    pub bytes: AtomicU64,
    links: Vec<Link>,
    breaker: Breaker,
    timeout: Duration,
    shared: Arc<Shared>,
    no_info_until: Mutex<Option<Instant>>,
}

impl Node {
    /// The first of `ways` has the server's own address.
    pub fn new(ways: &[ConnectionInfo], shared: &Arc<Shared>) -> Result<Arc<Self>, Error> {
        let (address, settings) = (ways[0].addr(), &shared.settings);
        let resolver = Resolver::of(match address {
            ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => host,
            _ => "",
        });
        let pool = |way: &ConnectionInfo| {
            let config = AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
            let opened = shared.opened.clone();
            Pool::builder(Manager::new_with_config(way.clone(), config.set_dns_resolver(resolver.clone()))?)
                .max_size(1)
                .runtime(Runtime::Tokio1)
                .create_timeout(Some(PATIENCE.max(settings.timeout)))
                .recycle_timeout(Some(RECYCLE_TIMEOUT))
                .post_create(deadpool_redis::Hook::sync_fn(move |_, _| {
                    opened.inc();
                    Ok(())
                }))
                .build()
                .map_err(|error| Error::Unreachable(error.to_string()))
        };
        let link =
            |_| Ok(Link { pools: ways.iter().map(pool).collect::<Result<_, Error>>()?, current: Mutex::default() });
        Ok(Arc::new(Self {
            address: address.to_string(),
            commands: 0.into(),
            bytes: 0.into(),
            links: (0..=Lane::Control as usize).map(link).collect::<Result<_, Error>>()?,
            breaker: Breaker::new(settings.breaker),
            timeout: settings.timeout,
            shared: shared.clone(),
            no_info_until: Mutex::default(),
        }))
    }

    /// `asking` is for a key that is on its way to this node in a reshard.
    pub async fn call(self: &Arc<Self>, lane: Lane, command: &Cmd, asking: bool) -> Result<Value, Error> {
        let is_guarded = lane == Lane::Entries;
        if is_guarded && self.breaker.is_open() {
            return Err(Error::BreakerOpen);
        }
        let limit = if is_guarded { self.timeout } else { PATIENCE.max(self.timeout) };
        let result = self.send(lane, command, asking, limit).await;
        if is_guarded {
            self.record(!result.as_ref().is_err_and(Error::is_fault));
        }
        // The caller answers these by asking again.
        result.inspect_err(|error| {
            if !matches!(error.code(), "MOVED" | "ASK" | "NOSCRIPT") {
                self.shared.failures.count(&self.address, error);
            }
        })
    }

    /// Whether it has hung up on `INFO`, as it would on any command that blocks.
    pub fn is_proxy(&self) -> bool {
        self.no_info_until.lock().is_some()
    }

    /// A proxy may hang up on `INFO`, and is then left alone for a while.
    pub async fn info(self: &Arc<Self>) -> Option<InfoDict> {
        if Some(Instant::now()) < *self.no_info_until.lock() {
            return None;
        }
        let ask =
            async |name: &str| self.send(Lane::Control, &redis::cmd(name), false, PATIENCE.max(self.timeout)).await;
        let mut reply = ask("INFO").await;
        if matches!(reply, Err(Error::Unreachable(_))) && ask("PING").await.is_ok() {
            reply = ask("INFO").await;
            if matches!(reply, Err(Error::Unreachable(_))) {
                *self.no_info_until.lock() = Some(Instant::now() + RETRY_INFO_AFTER);
                return None;
            }
        }
        self.no_info_until.lock().take_if(|_| reply.is_ok());
        redis::from_redis_value(reply.inspect_err(|error| self.shared.failures.count(&self.address, error)).ok()?).ok()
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
