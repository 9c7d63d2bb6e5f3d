//! All that speaks to Valkey: its topologies, L2 with the fleet lock, and the log store.

mod access;
mod census;
mod checkup;
mod client;
mod cluster;
mod copies;
mod entry_format;
mod error;
mod info;
mod l2;
mod log;
mod majority;
mod names;
mod node;
mod ring;
mod sentinel;

pub use client::{Purpose, Valkey};
pub use info::{NodeInfo, NodeStatus};
pub use log::ValkeyLog;
