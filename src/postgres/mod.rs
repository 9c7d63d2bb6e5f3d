//! All that speaks to Postgres for every route: connections, queries, and the types of a route's SQL.

pub mod compile;
mod connect;
mod query;
pub mod quote;
pub mod wal;

pub use connect::{Connector, Error, JobConnection, Payload, Purpose, Replication, Session, Sql};
pub use query::{BudgetStatus, Database, StandbyState, StandbyStatus, Standbys, count_instances};
