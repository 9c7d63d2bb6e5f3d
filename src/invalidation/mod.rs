//! The log of invalidations, its follower, and the index that judges entries by it.

mod fine_timer;
mod follower;
mod index;
mod marks;
mod memory;
pub mod sharing;
mod tag;
mod wakers;
mod wal_point;

use std::time::Duration;

use async_trait::async_trait;

pub use fine_timer::FineTimer;
pub use follower::{Listener, Log};
pub use index::{Culprit, Stamp, Standing, TagIndex};
pub use memory::MemoryLog;
pub use tag::{Aspect, ROW_VALUE_CHARS, TableTags, Tag, Tags};
pub use wakers::Registration;
pub use wal_point::{Replayed, WalPoint};

/// A place in the log. Numbers rise within an epoch, with gaps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub epoch: u64,
    pub number: u64,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Invalidation {
    pub tags: Vec<Tag>,
    pub soft: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Record {
    /// All of the log up to here is in this record or an earlier one.
    pub position: Position,
    /// None of the log past this number is. It is above the position while a store has to skip something.
    pub reach: u64,
    pub invalidation: Invalidation,
}

impl Record {
    pub fn in_order(position: Position, invalidation: Invalidation) -> Self {
        Self { position, reach: position.number, invalidation }
    }
}

/// The records after a cursor, oldest first.
#[derive(Debug, Default)]
pub struct Page {
    pub records: Vec<Record>,
    /// The cursor's record is gone, so some that followed it may be too.
    pub has_gap: bool,
    pub has_more: bool,
    /// Why the store did not get to the log's end. The records hold, and the poll has failed.
    pub failure: Option<LogError>,
    /// To invalidate on this instance alone.
    pub local: Vec<Tag>,
    /// How long ago the log ended here, if the store did not ask just now.
    pub age: Duration,
    /// A standby that has reached such a point has every write behind the records up to its position.
    pub wal_points: Vec<(Position, WalPoint)>,
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct LogError(pub String);

/// Where the log is kept. Every call ends within a time that the store sets.
#[async_trait]
pub trait LogStore: Send + Sync {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError>;

    /// A log is never empty: a store that finds itself lost or rolled back first appends a
    /// record of a new epoch. If any callers are `waiting`, the answer must include all that has committed.
    async fn read_after(&self, cursor: Option<Position>, waiting: u32) -> Result<Page, LogError>;

    /// Returns when a poll would bring something, if the store can tell.
    async fn news(&self) {
        std::future::pending().await
    }

    /// Returns when the store needs a poll at once, whatever `log.poll_every` says.
    async fn due(&self) {
        std::future::pending().await
    }

    /// How often the history that a new instance gets has been replaced. Only differences mean anything.
    fn turnover(&self) -> f64 {
        0.0
    }
}
