//! All that speaks to Postgres: route queries and their budget, introspection, change capture
//! and the log store.

mod admission;
mod census;
mod compile;
mod connect;
mod database;
mod fault;
mod log;
mod migrate;
mod query;
mod quote;
mod tables;
mod triggers;

pub use admission::BudgetStatus;
pub use census::count_instances;
pub use compile::{Compiled, Compiler};
pub use connect::{Connector, JobConnection, Purpose, Session};
pub use database::Database;
pub use fault::Error;
pub use log::{PostgresLog, trim_log};
pub use migrate::Migration;
pub use tables::{Table, TableColumn, list_tables};
