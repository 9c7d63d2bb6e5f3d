//! Limits each caller's rate: by its API key or its token's subject, else by address.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::body::Body;
use governor::middleware::NoOpMiddleware;
use http::header::RETRY_AFTER;
use http::{HeaderMap, Request, StatusCode};
use ipnet::IpNet;
use tower_governor::governor::GovernorConfigBuilder;
use tower_governor::key_extractor::KeyExtractor;
use tower_governor::{GovernorError, GovernorLayer};

use super::answer::refuse;
use super::body::PublicBody;
use crate::config::RateLimit;
use crate::http::problem::Problem;
use crate::http::request::{REQUEST_ID, new_request_id};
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

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Account {
    ApiKey(String),
    /// A hash, so that its size is fixed.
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

    /// A made-up key or token counts against its address, so new ones buy no new allowance.
    fn extract<T>(&self, request: &Request<T>) -> Result<Account, GovernorError> {
        let account = match self.service.credentials.load().caller(request.headers()) {
            Caller::ApiKey(name) => return Ok(Account::ApiKey(name.to_owned())),
            Caller::Token(ref token) if let Some(subject) = token.claims.field("sub") => {
                Account::Subject(self.hasher.hash_one(subject.text()))
            }
            _ => {
                let Peer(peer) = request.extensions().get().ok_or(GovernorError::UnableToExtractKey)?;
                Account::Address(
                    match client_address(*peer, request.headers(), &self.service.config.server.trusted_proxies) {
                        // One subscriber usually has a whole /64.
                        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
                        address => address,
                    },
                )
            }
        };
        Ok(if self.is_crowded.load(Ordering::Relaxed) {
            Account::Crowd(self.hasher.hash_one(account) as u16)
        } else {
            account
        })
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

pub fn layer(service: &'static Service, limit: RateLimit) -> Option<GovernorLayer<Callers, NoOpMiddleware, Body>> {
    let is_crowded = Arc::new(AtomicBool::new(false));
    let callers = Callers { service, is_crowded: is_crowded.clone(), hasher: Default::default() };
    // The builder's `per_second(n)` would mean one request every n seconds.
    let config = GovernorConfigBuilder::default()
        .period(Duration::from_secs(1) / limit.per_second)
        .burst_size(limit.burst)
        .key_extractor(callers)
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
    let refused = service.metrics.refused("rate_limit");
    Some(GovernorLayer::new(config).error_handler(move |error| {
        let GovernorError::TooManyRequests { wait_time, .. } = error else {
            return refuse(Problem::internal()).map(PublicBody::boxed);
        };
        refused.inc();
        let mut response =
            refuse(Problem::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", "this caller is past its rate limit"));
        // `wait_time` is rounded down, mostly to 0.
        response.headers_mut().extend([(RETRY_AFTER, (wait_time + 1).into()), (REQUEST_ID, new_request_id(None))]);
        response.map(PublicBody::boxed)
    }))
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
