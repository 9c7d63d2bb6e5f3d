//! The log of invalidations, its follower, and the index that judges entries by it.

mod fine_timer;
mod follower;
mod index;
mod marks;
mod memory;
mod tag;

use async_trait::async_trait;

pub use fine_timer::FineTimer;
pub use follower::{Listener, Log};
pub use index::{Culprit, Stamp, Standing, TagIndex};
pub use memory::MemoryLog;
pub use tag::{Aspect, ROW_VALUE_CHARS, TableTags, Tag, Tags};

/// A place in the log. Numbers rise within an epoch, with gaps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub epoch: u64,
    pub number: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Invalidation {
    pub tags: Vec<Tag>,
    pub soft: bool,
}

#[derive(Debug, Clone)]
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
    /// The store could not get to the log's end in time. The records hold, and the poll has failed.
    pub is_behind: bool,
    /// To invalidate on this instance alone.
    pub local: Vec<Tag>,
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct LogError(pub String);

/// Where the log is kept. Every call ends within a time that the store sets.
#[async_trait]
pub trait LogStore: Send + Sync {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError>;

    /// A log is never empty: a store that finds itself lost or rolled back first appends a
    /// record of a new epoch. `is_awaited` says that a strict read waits for the answer.
    async fn read_after(&self, cursor: Option<Position>, is_awaited: bool) -> Result<Page, LogError>;

    /// Returns when a poll would bring something, if the store can tell.
    async fn news(&self) {
        std::future::pending().await
    }
}
