//! One instance reads the database's changes, and relays them to the others. `docs/fleet.md` has the argument.
//!
//! `log` is the store. `poll` decides where each poll's records come from, and `roles` what this instance does for the fleet. `incoming`
//! and `outgoing` turn messages into pages and back, and `link` has the tasks that speak to the relay. Nothing here
//! trusts the relay to keep, order or deliver anything, or to name only one reader.

mod chain;
mod incoming;
mod interests;
mod link;
mod log;
mod message;
mod outgoing;
mod poll;
mod queue;
mod roles;
mod status;
mod tickets;

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

pub use log::SharedLog;
pub use status::{Counters, Role, SharingStatus};

use super::{LogError, LogStore, Page, Position, Tag};

/// The most that a relay gives at a time. It gives fewer only at a channel's end.
pub const ITEMS_AT_ONCE: usize = 256;

/// A log in Postgres, as one instance can read it for itself.
#[async_trait]
pub trait Source: LogStore {
    /// Whether it can be read from any position at any time. Otherwise the relay keeps the history.
    fn keeps_history(&self) -> bool;

    /// Looks for schema changes, and reads no record. `None` if it has found what only a poll can deal with.
    async fn look(&self, is_awaited: bool) -> Result<Option<Page>, LogError>;

    /// What the last look or poll found, unless the routes or the server in use have changed since.
    async fn view(&self) -> Option<View>;

    /// Says what is needed of it, and how far this instance has come by any way.
    fn assign(&self, _: Duty, _: Option<Position>) {}

    /// Returns once it can be read.
    async fn ready(&self) {}

    fn readiness(&self) -> Readiness {
        Readiness::Ready
    }

    /// What this instance's routes need records to tell.
    fn interest(&self) -> Interest {
        Interest::default()
    }

    /// Has its records also tell what these other instances need.
    fn serve(&self, _others: &[Interest]) {}

    /// What the records that it has just given tell.
    fn served(&self) -> Interest {
        Interest::default()
    }

    /// Tags for any change that matters here, and that records made for `served` do not name.
    fn missed(&self, _served: &Interest) -> Vec<Tag> {
        Vec::new()
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct View {
    /// Differs for another database or capture, and after a restart. Each has a relay of its own.
    pub server: u64,
    /// Of the routes, and all that was found of their schema.
    pub schema: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Duty {
    Rest,
    /// Be able to go on where the reader stops.
    KeepSpare,
    /// Read, if that leaves the user enough of the server's replication slots.
    ReadAlone,
    Read,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Readiness {
    Ready,
    Starting,
    Failed(String),
}

/// Which changes records must name, in the source's own terms. Empty if records are the same for all.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Interest {
    pub digest: u64,
    pub text: Bytes,
}

impl Interest {
    pub fn of(text: Bytes) -> Self {
        Self { digest: if text.is_empty() { 0 } else { xxhash_rust::xxh3::xxh3_64(&text) }, text }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Channel {
    /// From the reader to its followers.
    Messages,
    Tickets,
}

/// A place in a channel. `bytes` rises by the length of each item.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Offset {
    pub bytes: u64,
    pub tiebreak: u64,
}

/// An instance's heartbeat, with which it also bids for a role or gives one up.
#[derive(Debug, Clone)]
pub struct Heartbeat<'a> {
    pub instance: &'a str,
    /// For the reader. Empty if the instance is leaving.
    pub note: String,
    pub would_read: bool,
    pub would_keep_spare: bool,
    pub lease: Duration,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Roster {
    pub reader: Option<String>,
    pub spare: Option<String>,
    /// How many instances are listed.
    pub size: usize,
    /// Each instance with its note. Only the reader is told.
    pub members: Vec<(String, String)>,
}

/// What carries messages between instances. Every call ends within a time that the relay sets.
#[async_trait]
pub trait Relay: Send + Sync {
    async fn beat(&self, server: u64, heartbeat: &Heartbeat<'_>) -> Result<Roster, LogError>;

    /// Adds items, and keeps about the last `capacity` bytes. Returns the last one's place.
    async fn send(&self, server: u64, channel: Channel, items: &[Bytes], capacity: u64) -> Result<Offset, LogError>;

    /// Some of the items after that one, or from the start if it is unknown. If it `waits`, then for a moment.
    async fn receive(
        &self,
        server: u64,
        channel: Channel,
        after: Offset,
        waits: bool,
    ) -> Result<Vec<(Offset, Bytes)>, LogError>;

    /// Keeps it for a day from now.
    async fn keep_interest(&self, server: u64, interest: &Interest) -> Result<(), LogError>;

    async fn interest(&self, server: u64, digest: u64) -> Result<Option<Bytes>, LogError>;
}
