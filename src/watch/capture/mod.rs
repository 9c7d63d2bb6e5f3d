//! Brings the database's changes into the log, by triggers or from the WAL.

mod appender;
pub mod installed;
pub mod replication;
pub mod shapes;
pub mod triggers;
pub mod wal;

use std::collections::BTreeSet;
use std::sync::Arc;

use arc_swap::ArcSwap;
use async_trait::async_trait;

use installed::{Installation, Reading};
pub use triggers::Triggers;
pub use wal::{StreamStatus, Wal, WalReadiness};

use super::catalog::relations::Relation;
use crate::config::LogSettings;
use crate::diagnosis::Diagnosis;
use crate::invalidation::Tag;
use crate::invalidation::sharing::Source;
use crate::postgres::{Connector, Error, JobConnection};
use crate::route::{Reason, RouteTable, WatchedRelation};

pub const PRUNE: &str = "run `levee migrate --prune` once no running instance and no other file needs that";
pub const FOR_ANOTHER_ROLES_TABLE: &str =
    "give the schema levee to a role that is a member of the table's owner, and migrate as that role";
const MOST_NAMED: usize = 20;
const MIGRATE_AS_OWNER: &str = "run `levee migrate`, with `--database-url` for the table's owner if this role is not";

#[async_trait]
pub trait Capture: Sync {
    /// Why the table's changes can never be captured this way.
    fn refusal(&self, _table: &Relation) -> Option<Diagnosis> {
        None
    }

    /// See [`shapes::call`].
    fn shape_sql(&self, table: &Relation, columns: Option<&BTreeSet<i32>>) -> String;

    /// Notes what is captured of the table now, and says why if that falls short.
    fn fit(&self, watched: &mut WatchedRelation, table: &Relation, reading: Reading) -> Option<Reason>;

    /// The tables for whose capture writers pay, and which these routes could do without.
    fn unused(&self, installation: &Installation, watched: &BTreeSet<u32>) -> Vec<Diagnosis>;

    /// Whether the server can stream, if it has to.
    async fn readiness(&self, _: &Connector) -> Result<Option<WalReadiness>, Error> {
        Ok(None)
    }

    fn log(&self, connector: Arc<Connector>, routes: Arc<ArcSwap<RouteTable>>, _: &LogSettings) -> Arc<dyn ChangeLog>;
}

/// A log that also carries the database's changes.
#[async_trait]
pub trait ChangeLog: Source {
    /// Starts its background work, which waits for a duty.
    fn start(self: Arc<Self>) {}

    /// Returns once it can be read, or has only the user's open transactions to wait for.
    async fn started(&self) {}

    /// Returns once the fleet could lose its reader without a gap, or has had time enough for that.
    async fn until_safe_to_replace(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Why it has brought no changes so far, worded to follow a route's name.
    fn delay(&self) -> Option<Diagnosis> {
        None
    }

    /// Call this before the routes are served. It returns the tags to invalidate here at once.
    fn adopt(&self, _: &RouteTable) -> Vec<Tag> {
        Vec::new()
    }

    async fn trim(&self, _: &mut JobConnection) -> Result<(), Error> {
        Ok(())
    }

    fn stream_status(&self) -> Option<StreamStatus> {
        None
    }
}

/// `what` is paid for on `tables`, except on those that are `needed`.
fn unused(what: &str, tables: &[(u32, String)], needed: &BTreeSet<u32>) -> Option<Diagnosis> {
    let names = Vec::from_iter(tables.iter().filter(|(id, _)| !needed.contains(id)).map(|(_, name)| name.as_str()));
    let more = if names.len() > MOST_NAMED { format!(" and {} more", names.len() - MOST_NAMED) } else { String::new() };
    let listed = names[..names.len().min(MOST_NAMED)].join(", ");
    let cause = format!("this file does not use Levee's {what} {listed}{more}, for which writers still pay");
    (!names.is_empty()).then(|| Diagnosis::new(cause, PRUNE))
}
