//! Changes from triggers, through a log in Postgres.

pub mod functions;
mod log;

use std::collections::BTreeSet;
use std::sync::Arc;

use arc_swap::ArcSwap;

use super::installed::{Installation, Reading};
use super::{Capture, ChangeLog, MIGRATE_AS_OWNER, replication, shapes, unused};
use crate::config::LogSettings;
use crate::diagnosis::Diagnosis;
use crate::postgres::Connector;
use crate::route::{Reason, RouteTable, State, WatchedRelation};
use crate::watch::catalog::relations::Relation;
use functions::{Function, Kind};

pub struct Triggers;

impl Capture for Triggers {
    fn shape_sql(&self, table: &Relation, columns: Option<&BTreeSet<i32>>) -> String {
        shapes::call(table, &format!("'{}'", Function::of(&table.name, Kind::Rows)), columns) + " # subscriptions"
    }

    fn fit(&self, watched: &mut WatchedRelation, table: &Relation, reading: Reading) -> Option<Reason> {
        let (name, recorded) = (&table.name, &reading.recorded);
        let lacking = watched.named_keys.difference(&recorded.keys).next();
        let exists = |column: &str| table.columns.iter().any(|known| known.name == column);
        let reason = if reading.is_unrecorded {
            let Diagnosis { cause, help } = replication::unrecorded_subscription();
            Some((State::Unwatched, format!("watches {name}, and {cause}"), help))
        } else if reading.shape.is_none() {
            let cause = format!("watches {name}, whose trigger is missing or not enabled always");
            Some((State::Unwatched, cause, MIGRATE_AS_OWNER.into()))
        } else if let Some(key) = lacking {
            let cause = format!("names rows of {name} by `{key}`, which its trigger does not record yet");
            Some((State::Unwatched, cause, MIGRATE_AS_OWNER.into()))
        } else if !recorded.includes(&watched.wanted) || !recorded.all_columns().into_iter().all(exists) {
            let cause = format!("watches more of {name} than it needs to, because the trigger is outdated");
            Some((State::Coarse, cause, "run `levee migrate`".into()))
        } else {
            None
        };
        (watched.shape, watched.recorded) = (reading.shape, reading.recorded);
        reason.map(|(state, cause, help)| (state, Diagnosis::new(cause, help)))
    }

    fn unused(&self, installation: &Installation, watched: &BTreeSet<u32>) -> Vec<Diagnosis> {
        let published = unused("publication of", &installation.published, &BTreeSet::new());
        published.into_iter().chain(unused("triggers on", &installation.triggered, watched)).collect()
    }

    fn log(&self, connector: Arc<Connector>, routes: Arc<ArcSwap<RouteTable>>, _: &LogSettings) -> Arc<dyn ChangeLog> {
        Arc::new(log::PostgresLog::new(connector, routes))
    }
}
