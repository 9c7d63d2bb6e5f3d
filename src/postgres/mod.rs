//! All that speaks to Postgres: connections, route queries, compiling routes, and change capture.

mod capture;
mod compile;
mod connect;
mod query;
mod quote;

pub use capture::replication;
pub use capture::{Migration, MigrationOptions, PostgresLog, StreamStatus, WalLog, WalReadiness, trim_log};
pub use compile::{Compiled, Compiler, ListedTable, TableColumn, list_tables};
pub use connect::{Connector, Error, JobConnection, Purpose, Session};
pub use query::{BudgetStatus, Database, count_instances};
