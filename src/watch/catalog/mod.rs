//! Asks Postgres what a route's SQL means.

pub mod blind_spots;
pub mod definitions;
pub mod relations;
pub mod settings;

/// The names of Levee's tables, views and sequences, for an `in` list.
pub const OUR_RELATIONS: &str = "'changes', 'log', 'epoch', 'migrations', 'known_partitions', 'replica_identities', 'log_lock', 'positions', 'heartbeat'";
