//! Looks up one server's name.
//!
//! tokio would use the few threads that also compress answers, and a look-up that hangs cannot be
//! cancelled. Here each server has at most one running, on a thread of its own.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use parking_lot::Mutex;
use redis::RedisFuture;
use redis::io::AsyncDNSResolver;
use tokio::sync::SetOnce;

type LookUp = Arc<SetOnce<Result<Vec<SocketAddr>, String>>>;

#[derive(Clone)]
pub struct Resolver {
    host: String,
    latest: Arc<Mutex<Option<LookUp>>>,
}

impl Resolver {
    pub fn of(host: &str) -> Self {
        Self { host: host.into(), latest: Arc::default() }
    }

    fn join_or_start(&self, port: u16) -> io::Result<LookUp> {
        let mut latest = self.latest.lock();
        if let Some(running) = latest.as_ref().filter(|look_up| !look_up.initialized()) {
            return Ok(running.clone());
        }
        let (look_up, host) = (LookUp::default(), self.host.clone());
        let result = look_up.clone();
        std::thread::Builder::new().name("valkey-name".into()).spawn(move || {
            let found = (host.as_str(), port).to_socket_addrs();
            let _ = result.set(found.map(Vec::from_iter).map_err(|error| format!("{host}: {error}")));
        })?;
        Ok(latest.insert(look_up).clone())
    }
}

impl AsyncDNSResolver for Resolver {
    /// The name that is asked for is the one to expect in a certificate, which may be another.
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move {
            let addresses = match self.host.parse::<IpAddr>() {
                Ok(address) => vec![SocketAddr::new(address, port)],
                Err(_) => self.join_or_start(port)?.wait().await.clone().map_err(io::Error::other)?,
            };
            Ok(Box::new(addresses.into_iter()) as Box<dyn Iterator<Item = SocketAddr> + Send>)
        })
    }
}
