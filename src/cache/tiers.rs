//! What the cache needs from L2 and from the database, in its own terms.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::StatusCode;
use tokio::sync::SetOnce;

use super::{Content, Timing};
use crate::invalidation::Position;
use crate::route::{BadParam, Bloom, Key, Route, Witnesses};

/// Why a request has no answer.
#[derive(Debug, Clone, PartialEq)]
pub enum Failure {
    /// Postgres refused a parameter's value.
    BadParam(BadParam),
    QueryFailed,
    SeveralRows,
    TooLarge,
    TimedOut,
    Unavailable,
    /// The budget or the connections did not allow the query within `max_wait`.
    Overloaded,
    /// The same for a background query. No caller is failed by it.
    Postponed,
    /// The answers that subscribers follow take all the memory that they may.
    NoRoomToFollow,
}

impl Failure {
    /// Whether a stale entry or the fallback may stand in.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::TimedOut | Self::Unavailable | Self::Overloaded | Self::Postponed)
    }
}

/// Whether a caller waits for a query. A refresh that a caller joins becomes urgent.
pub struct Urgency(SetOnce<()>);

impl Urgency {
    pub fn new(is_urgent: bool) -> Self {
        Self(SetOnce::new_with(is_urgent.then_some(())))
    }

    pub fn is_urgent(&self) -> bool {
        self.0.initialized()
    }

    pub fn raise(&self) {
        let _ = self.0.set(());
    }

    pub async fn raised(&self) {
        self.0.wait().await;
    }
}

/// What a query is for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Want {
    /// Only the body.
    Answer,
    /// Also what it takes to keep that.
    Entry,
}

pub struct Loaded {
    /// As in an entry's `content`.
    pub body: Result<Bytes, StatusCode>,
    pub witnesses: Witnesses,
    /// False if it was read under another schema than the route was compiled for.
    pub may_be_kept: bool,
    /// How much older than the query its rows may be, in ways that the log does not bring.
    pub age: Duration,
}

#[async_trait]
pub trait Origin: Send + Sync {
    /// False while asking is pointless.
    fn is_available(&self) -> bool;

    /// Calls `sending` just before the query leaves.
    async fn query(
        &self,
        route: &Route,
        key: &Key,
        want: Want,
        urgency: &Urgency,
        sending: &mut (dyn FnMut() + Send),
    ) -> Result<Loaded, Failure>;

    async fn count_keys(&self, bloom: &Bloom) -> Result<u64, String>;

    /// Passes each value of the guard's column to `visit`, from a snapshot taken after the call.
    async fn scan_keys(&self, bloom: &Bloom, visit: &mut (dyn for<'a> FnMut(&'a str) + Send)) -> Result<(), String>;
}

/// An entry as instances share it.
#[derive(Debug, Clone, PartialEq)]
pub struct SharedEntry {
    pub content: Result<Content, StatusCode>,
    pub witnesses: Witnesses,
    pub timing: Timing,
    pub position: Position,
}

/// One load's hold on the fleet lock.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bid {
    pub token: u64,
    /// What the holder had applied, so that a waiter can tell if the result will be of use.
    pub position: Position,
}

impl Bid {
    /// In a token's top bits, where a random one all but never has it.
    const GIVES_WAY: u64 = 0xFFFF_FFFF << 32;

    /// The same, but saying that its query waits behind callers, so a caller elsewhere need not wait for it.
    pub fn giving_way(self) -> Self {
        Self { token: self.token | Self::GIVES_WAY, ..self }
    }

    pub fn gives_way(self) -> bool {
        self == self.giving_way()
    }
}

/// L2 did not answer. Requests carry on without it.
#[derive(Debug)]
pub struct L2Down;

#[async_trait]
pub trait L2: Send + Sync {
    /// An unreadable entry is `None`.
    async fn get(&self, key: &Key) -> Result<Option<SharedEntry>, L2Down>;

    /// The entry's stamp alone. Nothing has checked it, so it must decide nothing but whether to store anew.
    async fn position(&self, key: &Key) -> Result<Option<Position>, L2Down>;

    /// Reads one of the entry's copies at random. It may be older than the entry, or missing.
    async fn get_copy(&self, key: &Key, copies: u8) -> Result<Option<SharedEntry>, L2Down>;

    /// Stores all but the first copy, which is the entry that `finish` stores.
    async fn put_copies(&self, key: &Key, copies: u8, entry: &SharedEntry, keep: Duration);

    /// Takes or renews the lock for `lease` if it is free, ours, or held by `displace`.
    /// Returns its holder afterwards, and the entry as of that moment.
    async fn lock(
        &self,
        key: &Key,
        bid: Bid,
        displace: Option<Bid>,
        lease: Duration,
    ) -> Result<(Bid, Option<SharedEntry>), L2Down>;

    /// Stores the entry for the given time, if there is one, and frees the lock if it is ours.
    async fn finish(&self, key: &Key, bid: Bid, entry: Option<(SharedEntry, Duration)>) -> Result<(), L2Down>;
}
