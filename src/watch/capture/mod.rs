//! Brings the database's changes into the log, by triggers or from the WAL.

mod appender;
pub mod installed;
pub mod replication;
pub mod shapes;
pub mod triggers;
pub mod wal;

use std::sync::Arc;

use arc_swap::ArcSwap;
use async_trait::async_trait;

use installed::{Installation, Reading};
pub use triggers::Triggers;
pub use wal::{StreamStatus, Wal, WalReadiness};

use super::catalog::relations::Relation;
use crate::config::{Findings, LogSettings, Place};
use crate::diagnosis::Diagnosis;
use crate::invalidation::{LogStore, Tag};
use crate::postgres::{Connector, Error, JobConnection};
use crate::route::{RouteTable, WatchedRelation};

const MIGRATE_AS_OWNER: &str = "run `levee migrate`, with `--database-url` for the table's owner if this role is not";

#[async_trait]
pub trait Capture: Sync {
    /// Why the table's changes can never be captured this way.
    fn refusal(&self, _table: &Relation) -> Option<Diagnosis> {
        None
    }

    /// See [`shapes::call`].
    fn shape_sql(&self, table: &Relation) -> String;

    /// Notes what is captured of the relation now.
    fn fit(&self, watched: &mut WatchedRelation, relation: &Relation, reading: Reading);

    /// Reports on what is installed for all routes. Returns whether each table is worth a report of its own.
    fn review(&self, installation: &Installation, place: Place, findings: &mut Findings) -> bool;

    /// Whether the server can stream, if it has to.
    async fn readiness(&self, _: &Connector) -> Result<Option<WalReadiness>, Error> {
        Ok(None)
    }

    fn log(&self, connector: Arc<Connector>, routes: Arc<ArcSwap<RouteTable>>, _: &LogSettings) -> Arc<dyn ChangeLog>;
}

/// A log that also carries the database's changes.
#[async_trait]
pub trait ChangeLog: LogStore {
    /// Returns once it can be read.
    async fn start(self: Arc<Self>) {}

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

fn warn_of_unused(what: &str, place: Place, findings: &mut Findings) {
    let help = "run `levee migrate --prune` once no running instance and no other file needs that";
    findings.warn(place, format!("this file does not use Levee's {what}, for which writers still pay"), help);
}
