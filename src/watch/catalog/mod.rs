//! Asks Postgres what a route's SQL means.
//!
//! `probe` has Postgres resolve a statement, and `tree` reads the ids out of the result. Where that cannot be done,
//! `names` finds all that a text could name. `walk` follows either through functions, views and policies.

pub mod blind_spots;
mod built_ins;
mod clock;
mod names;
mod objects;
pub mod overloads;
mod probe;
mod references;
pub mod relations;
pub mod settings;
mod tree;
mod walk;

pub use objects::Role;
pub use probe::keep_temporary_schema;
pub use walk::{Resolution, Subject, Use, resolve};

/// The names of Levee's tables, views and sequences, for an `in` list.
pub const OUR_RELATIONS: &str = "'changes', 'log', 'epoch', 'migrations', 'known_partitions', 'replica_identities', 'log_lock', 'positions', 'heartbeat'";
