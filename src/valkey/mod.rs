//! All that speaks to Valkey: its topologies, L2 with the fleet lock, and the log store.

mod census;
mod client;
mod discovery;
mod entry_format;
mod info;
mod l2;
mod log;
mod node;

pub use client::Valkey;
pub use info::NodeStatus;
pub use log::ValkeyLog;
