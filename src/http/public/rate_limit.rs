//! Limits each caller's rate: by its API key or its token's subject, else by address.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::body::Body;
use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use http::header::RETRY_AFTER;
use http::{HeaderMap, Request};
use ipnet::IpNet;
use prometheus::IntCounter;
use tower_governor::governor::{GovernorConfig, GovernorConfigBuilder};
use tower_governor::key_extractor::KeyExtractor;
use tower_governor::{GovernorError, GovernorLayer};

use super::answer::{PublicResponse, refuse};
use super::body::PublicBody;
use crate::config::RateLimit;
use crate::http::problem::Problem;
use crate::service::{Caller, Service};

/// While more callers than this are tracked, addresses and subjects share 65,536 limits by hash.
const MAX_TRACKED: usize = 100_000;
const SWEEP_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
struct Peer(IpAddr);

pub fn with_peer<B>(peer: IpAddr, mut request: Request<B>) -> Request<B> {
    request.extensions_mut().insert(Peer(peer));
    request
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Account {
    /// A hash of the name, as the next is of the subject, so that its size is fixed.
    ApiKey(u64),
    Subject(u64),
    Address(IpAddr),
    Crowd(u16),
}

#[derive(Clone)]
pub struct Callers {
    service: &'static Service,
    is_crowded: Arc<AtomicBool>,
    hasher: foldhash::quality::RandomState,
}

impl KeyExtractor for Callers {
    type Key = Account;

    fn extract<T>(&self, request: &Request<T>) -> Result<Account, GovernorError> {
        let Peer(peer) = request.extensions().get().ok_or(GovernorError::UnableToExtractKey)?;
        Ok(self.account(&self.service.credentials.load().caller(request.headers()), *peer, request.headers()))
    }
}

impl Callers {
    pub fn new(service: &'static Service) -> Self {
        Self { service, is_crowded: Arc::default(), hasher: Default::default() }
    }

    pub fn hash(&self, caller: &Caller<'_>, peer: IpAddr, headers: &HeaderMap) -> u64 {
        self.hasher.hash_one(self.account(caller, peer, headers))
    }

    /// A made-up key or token counts against its address, so new ones buy no new allowance.
    pub fn account(&self, caller: &Caller<'_>, peer: IpAddr, headers: &HeaderMap) -> Account {
        let account = match caller {
            Caller::ApiKey(name) => return Account::ApiKey(self.hasher.hash_one(name)),
            Caller::Token(token) if let Some(subject) = token.claims.field("sub") => {
                Account::Subject(self.hasher.hash_one(subject.text()))
            }
            _ => match client_address(peer, headers, &self.service.config.server.trusted_proxies) {
                // One subscriber usually has a whole /64.
                IpAddr::V6(address) => Account::Address(Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()),
                address => Account::Address(address),
            },
        };
        if self.is_crowded.load(Ordering::Relaxed) {
            Account::Crowd(self.hasher.hash_one(account) as u16)
        } else {
            account
        }
    }
}

/// The nearest hop that is not a trusted proxy. Whatever stands left of it, that hop wrote.
fn client_address(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").into_iter().rev();
    let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')).map(|hop| {
        let hop = str::from_utf8(hop).ok()?.trim();
        hop.parse::<IpAddr>().or_else(|_| hop.parse::<std::net::SocketAddr>().map(|address| address.ip())).ok()
    });
    let mut client = peer.to_canonical();
    while trusted.iter().any(|network| network.contains(&client))
        && let Some(Some(hop)) = hops.next()
    {
        client = hop.to_canonical();
    }
    client
}

/// One allowance for each caller. Routes ask it directly, and the router's paths through its layer.
pub struct Limiter {
    pub callers: Callers,
    config: Arc<GovernorConfig<Callers, NoOpMiddleware>>,
    refused: IntCounter,
}

impl Limiter {
    pub fn start(service: &'static Service, limit: RateLimit) -> Option<Self> {
        let callers = Callers::new(service);
        let is_crowded = callers.is_crowded.clone();
        // The builder's `per_second(n)` would mean one request every n seconds.
        let config = GovernorConfigBuilder::default()
            .period(Duration::from_secs(1) / limit.per_second)
            .burst_size(limit.burst)
            .key_extractor(callers.clone())
            .finish()?;
        let limiter = config.limiter().clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                limiter.retain_recent();
                limiter.shrink_to_fit();
                is_crowded.store(limiter.len() > MAX_TRACKED, Ordering::Relaxed);
            }
        });
        Some(Self { callers, config: Arc::new(config), refused: service.metrics.refused("rate_limit") })
    }

    /// Counts one request. If it is one too many, returns the whole seconds until the next is allowed.
    pub fn charge(&self, account: Account) -> Result<(), u64> {
        let limiter = self.config.limiter();
        limiter.check_key(&account).map_err(|denied| {
            self.refused.inc();
            denied.wait_time_from(limiter.clock().now()).as_secs()
        })
    }

    pub fn layer(&'static self) -> GovernorLayer<Callers, NoOpMiddleware, Body> {
        GovernorLayer::new(self.config.clone()).error_handler(|error| {
            let GovernorError::TooManyRequests { wait_time, .. } = error else {
                return refuse(Problem::internal()).map(PublicBody::boxed);
            };
            self.refused.inc();
            too_many_requests(wait_time).map(PublicBody::boxed)
        })
    }
}

pub fn too_many_requests(wait_seconds: u64) -> PublicResponse {
    let mut response = refuse(Problem::rate_limited());
    // The wait is rounded down, mostly to 0.
    response.headers_mut().insert(RETRY_AFTER, (wait_seconds + 1).into());
    response
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_caller_cannot_choose_its_address(forged in "[0-9., a:]{0,20}", proxies in 0usize..3) {
            let (trusted, caller): (IpNet, IpAddr) = ("127.0.1.0/24".parse().unwrap(), "127.0.2.1".parse().unwrap());
            let mut hops = vec![caller];
            hops.extend(vec![trusted.addr(); proxies]);
            let peer = hops.pop().unwrap();
            let header = hops.iter().fold(forged, |header, hop| format!("{header}, {hop}"));
            let headers = HeaderMap::from_iter([("x-forwarded-for".parse().unwrap(), header.parse().unwrap())]);
            prop_assert_eq!(client_address(peer, &headers, &[trusted]), caller);
        }
    }
}
