//! Asks Postgres for a statement's parameters, types and plan, and writes the SQL that runs.

pub mod params;
pub mod plan;
pub mod tables;
pub mod types;
pub mod versions;
