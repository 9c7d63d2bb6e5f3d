//! Brings the database's changes into the log: the triggers, the log store, and migrating.

mod log;
mod migrate;
pub mod shapes;
pub mod triggers;

pub use log::{PostgresLog, trim_log};
pub use migrate::{Migration, MigrationOptions, Note, SCHEMA_VERSION};

/// The names of Levee's tables, views and sequences, for an `in` list.
pub const OUR_RELATIONS: &str =
    "'changes', 'log', 'epoch', 'migrations', 'known_partitions', 'log_lock', 'positions', 'heartbeat'";
