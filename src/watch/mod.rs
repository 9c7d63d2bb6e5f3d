//! What an entry depends on, and what has changed.
//!
//! A route's SQL passes through `catalog`, `analysis` and `capture` once each, in `compile.rs`.

mod analysis;
pub mod capture;
pub mod catalog;
mod compile;
mod dependencies;
mod essentials;
pub mod list;
pub mod migrate;
mod witnesses;

pub use compile::{Prepared, compile};

use crate::config::LogStoreKind;

/// The one place that chooses between triggers and the WAL.
pub fn capture_for(store: LogStoreKind) -> &'static dyn migrate::Installable {
    if store == LogStoreKind::Wal { &capture::Wal } else { &capture::Triggers }
}
