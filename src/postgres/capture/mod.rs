//! Brings the database's changes into the log: by triggers or from the WAL, and the migrations for both.

mod log;
mod migrate;
pub mod replication;
pub mod shapes;
pub mod triggers;
mod wal;

pub use log::{PostgresLog, trim_log};
pub use migrate::{Migration, MigrationOptions, OLDEST_USABLE_VERSION, SCHEMA_VERSION};
pub use wal::{StreamStatus, WalLog, WalReadiness};

/// The names of Levee's tables, views and sequences, for an `in` list.
pub const OUR_RELATIONS: &str = "'changes', 'log', 'epoch', 'migrations', 'known_partitions', 'replica_identities', 'log_lock', 'positions', 'heartbeat'";
