//! All that speaks to Valkey: its topologies, L2 with the fleet lock, the log store and the relay.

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
mod relay;
mod ring;
mod sentinel;

pub use client::{Purpose, Valkey};
pub use info::{NodeInfo, NodeStatus};
pub use log::ValkeyLog;
pub use relay::ValkeyRelay;
