//! The WAL as the log. An instance that reads it streams `pgoutput` from a temporary slot, and a position is an LSN.
//!
//! `slot` finds a start, `stream` reads, `decoder` and `rows` make tags, and `backlog` holds them until a poll's snapshot sees them.

mod backlog;
mod changes;
mod decoder;
mod inbox;
mod interests;
mod log;
mod readiness;
mod rows;
mod slot;
mod stream;

use std::collections::BTreeSet;
use std::sync::Arc;

use arc_swap::ArcSwap;
use async_trait::async_trait;

use log::WalLog;
pub use readiness::WalReadiness;

use super::installed::{Installation, Reading};
use super::{Capture, ChangeLog, MIGRATE_AS_OWNER, shapes, unused};
use crate::config::LogSettings;
use crate::diagnosis::Diagnosis;
use crate::postgres::{Connector, Error, quote};
use crate::route::{Form, Reason, Recording, RouteTable, State, WatchedRelation};
use crate::watch::catalog::relations::Relation;

const CHOICES: &str = include_str!("../../../../migrations/steps/choices.sql");
/// `migrations/` has this name too.
pub const PUBLICATION: &str = "levee_wal_v1";
/// SQL for what an epoch is made from. It differs on another server, after a restart, and for a restored
/// or altered publication.
const IDENTITY: &str = "concat(extract(epoch from pg_postmaster_start_time()), current_database(), (select concat(' ', oid, ' \
                        ', xmin) from pg_publication where pubname = 'levee_wal_v1'))";
const OPEN_TRANSACTIONS: &str =
    "they are the rows of pg_stat_activity with a backend_xid, and those of pg_prepared_xacts";
/// A stream's name is random, so only a wildcard can match it.
const WOULD_BE_SYNCHRONOUS: &str = "strpos(current_setting('synchronous_standby_names'), '*') > 0";

/// Why a stream ended, or did not start.
#[derive(Debug, thiserror::Error)]
pub enum Broken {
    #[error(transparent)]
    Postgres(#[from] Error),
    #[error("the server sent what Levee cannot read")]
    Unreadable,
    #[error("it brought more than Levee can hold")]
    Overfull,
    #[error("the server or the publication has changed")]
    Outdated,
    #[error("the publication is missing; run `levee migrate`")]
    NoPublication,
    #[error("its slot kept more than log.max_retained_wal")]
    RetainsTooMuch,
    #[error("synchronous_standby_names has a *, so commits would take the stream for a standby")]
    WouldBeSynchronous,
    #[error("another slot would leave the server too few")]
    NoRoom,
}

impl From<sqlx::Error> for Broken {
    fn from(error: sqlx::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<tokio::time::error::Elapsed> for Broken {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Error::NoAnswer.into()
    }
}

#[derive(Clone, Default, serde::Serialize, utoipa::ToSchema)]
pub struct StreamStatus {
    /// Whether a stream runs here, or this instance follows the fleet's.
    pub streaming: bool,
    /// How many streams this instance has started.
    pub starts: u64,
    /// WAL that the server had flushed and the stream had not brought, half a second ago at most.
    pub lag_bytes: u64,
    /// WAL that the server keeps for this instance's slot.
    pub retained_bytes: u64,
    pub max_retained_bytes: u64,
}

fn epoch_of(identity: &str) -> u64 {
    xxhash_rust::xxh3::xxh3_64(identity.as_bytes())
}

/// A query for the replica identities that the table could have. `table` is SQL for its id.
pub fn identity_choices(table: &str, is_published: bool) -> String {
    quote::fill(CHOICES, &[("table", table), ("with_ours", &is_published.to_string())])
}

pub struct Wal;

#[async_trait]
impl Capture for Wal {
    fn refusal(&self, Relation { name, has_unlogged_members, .. }: &Relation) -> Option<Diagnosis> {
        let cause =
            format!("watches {name}, which is unlogged or has an unlogged part, so its changes are not in the WAL");
        has_unlogged_members.then(|| Diagnosis::new(cause, "run `alter table ... set logged`, or use the triggers"))
    }

    fn shape_sql(&self, table: &Relation, columns: Option<&BTreeSet<i32>>) -> String {
        shapes::call(table, "'wal'", columns)
    }

    /// A key that the stream lacks makes every change table-wide, so only the file can ask for one.
    fn fit(&self, watched: &mut WatchedRelation, table: &Relation, reading: Reading) -> Option<Reason> {
        let is_streamed = |key: &String| table.unstreamed_columns.iter().all(|column| column != Form::column_of(key));
        watched.wanted.keys.retain(|key| watched.named_keys.contains(key) || is_streamed(key));
        (watched.shape, watched.members, watched.recorded) = (reading.shape, reading.members, watched.wanted.clone());
        let name = &table.name;
        if reading.shape.is_none() {
            let cause = format!(
                "watches {name}, which is not in Levee's publication with all its rows, columns and partitions"
            );
            return Some((State::Unwatched, Diagnosis::new(cause, MIGRATE_AS_OWNER)));
        }
        let cause = format!("watches more of {name} than it needs to, because its replica identity is not full");
        let help = "run `levee migrate`, which sets it unless that would fail updates";
        let is_coarse = !reading.has_whole_old_rows && watched.wanted != Recording::default();
        is_coarse.then(|| (State::Coarse, Diagnosis::new(cause, help)))
    }

    fn unused(&self, installation: &Installation, watched: &BTreeSet<u32>) -> Vec<Diagnosis> {
        let triggered = unused("triggers on", &installation.triggered, &BTreeSet::new());
        triggered.into_iter().chain(unused("publication of", &installation.published, watched)).collect()
    }

    async fn readiness(&self, connector: &Connector) -> Result<Option<WalReadiness>, Error> {
        WalReadiness::of(connector).await.map(Some)
    }

    fn log(
        &self,
        connector: Arc<Connector>,
        routes: Arc<ArcSwap<RouteTable>>,
        log: &LogSettings,
    ) -> Arc<dyn ChangeLog> {
        Arc::new(WalLog::new(connector, routes, log))
    }
}
