//! Changes from triggers, through a log in Postgres.

pub mod functions;
mod log;

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::installed::{Installation, Reading};
use super::{Capture, ChangeLog, MIGRATE_AS_OWNER, replication, shapes, warn_of_unused};
use crate::config::{Findings, LogSettings, Place};
use crate::diagnosis::Diagnosis;
use crate::postgres::Connector;
use crate::route::{RouteTable, WatchedRelation};
use crate::watch::catalog::relations::Relation;
use functions::{Function, Kind};

pub struct Triggers;

impl Capture for Triggers {
    fn shape_sql(&self, table: &Relation) -> String {
        shapes::call(table, &format!("'{}'", Function::of(&table.name, Kind::Rows))) + " # subscriptions"
    }

    fn fit(&self, watched: &mut WatchedRelation, relation: &Relation, Reading { shape, recorded, .. }: Reading) {
        let exists = |name: &String| relation.columns.iter().any(|column| column.name == *name);
        let is_outdated =
            !recorded.includes(&watched.wanted) || !recorded.keys.iter().chain(&recorded.columns).all(exists);
        watched.shape = shape.filter(|_| recorded.keys.is_superset(&watched.named_keys));
        watched.shortfall = match watched.shape {
            None => Some(Diagnosis::new("whose trigger is missing or not enabled always", MIGRATE_AS_OWNER)),
            Some(_) => is_outdated.then(|| Diagnosis::new("the trigger is outdated", "run `levee migrate`")),
        };
        watched.recorded = recorded;
    }

    fn review(&self, installation: &Installation, place: Place, findings: &mut Findings) -> bool {
        if installation.has_unrecorded_subscription {
            let Diagnosis { cause, help } = replication::unrecorded_subscription();
            findings.error(place, cause, help);
        } else if installation.has_publication {
            warn_of_unused("publication", place, findings);
        }
        !installation.has_unrecorded_subscription
    }

    fn log(&self, connector: Arc<Connector>, routes: Arc<ArcSwap<RouteTable>>, _: &LogSettings) -> Arc<dyn ChangeLog> {
        Arc::new(log::PostgresLog::new(connector, routes))
    }
}
