//! How both captures write purges.

use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::timeout;

use crate::invalidation::{LogError, Tag};
use crate::postgres::{Error, JobConnection};

pub const DEADLINE: Duration = Duration::from_millis(1500);

/// A cut of a long backlog may outlast our patience, but it must be allowed to finish. A lock wait
/// ends before `deadlock_timeout` would, so that a restore is never the victim.
pub const BEGIN: &str = "begin isolation level read committed read write; set local lock_timeout = '750ms'; set local statement_timeout = 0";

/// The connection through which an instance's purges go, one at a time.
pub struct Appender(Mutex<JobConnection>);

impl Appender {
    pub fn new() -> Self {
        Self(Mutex::new(JobConnection::new(DEADLINE)))
    }

    pub async fn take_turn(&self) -> Result<MutexGuard<'_, JobConnection>, LogError> {
        timeout(DEADLINE, self.0.lock()).await.map_err(|_| LogError("too many invalidations are waiting".into()))
    }
}

/// The tags as an array's literal.
pub fn tag_list(tags: &[Tag]) -> String {
    format!("'{{{}}}'", Vec::from_iter(tags.iter().map(|tag| tag.0.cast_signed().to_string())).join(","))
}

impl From<Error> for LogError {
    fn from(error: Error) -> Self {
        Self(error.to_string())
    }
}
