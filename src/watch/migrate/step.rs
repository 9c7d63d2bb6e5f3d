//! One step of a migration, and how its transactions lock tables.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::survey::OURS;
use crate::postgres::{Error, Session, quote};

/// Writers queue behind a lock that we wait for, so we wait briefly and come back later.
const BEGIN: &str = "begin isolation level read committed read write;\nset local client_min_messages = warning;\n\
                     set local search_path = pg_catalog, pg_temp;\nset local quote_all_identifiers = off;\n\
                     set local jit = off;\nset local lock_timeout = '100ms';\n";
const RETRY_PAUSE: Duration = Duration::from_millis(400);
const LOCK: &str = include_str!("../../../migrations/steps/lock.sql");
const TREE: &str = include_str!("../../../migrations/steps/tree.sql");

pub const ONE_AT_A_TIME: &str = "lock table levee.migrations in share update exclusive mode;\n";
pub const HOLDS_OFF_WRITERS: &str = "share row exclusive";
pub const HOLDS_OFF_ALL: &str = "access exclusive";

/// Each transaction leaves a state from which writes work, and from which a migration can go on.
pub struct Step {
    pub title: String,
    pub(super) transactions: Vec<String>,
}

/// A PL/pgSQL block from `migrations/steps`, as a statement.
pub fn block(template: &str, values: &[(&str, &str)]) -> String {
    let body = quote::fill(template, &[values, &[("ours", &format!("\n{OURS}"))]].concat());
    format!("do {};\n", quote::dollars(&format!("\n{body}"), "step"))
}

/// A query for a table and all under it. `table` is SQL for its id.
pub fn tree_of(table: &str) -> String {
    format!("\n{}", quote::fill(TREE, &[("table", table)]))
}

/// PL/pgSQL that locks a table without ever deadlocking a writer. `table` and `with_parts` are SQL.
pub fn lock(table: &str, mode: &str, with_parts: &str) -> String {
    let tree = tree_of("locked");
    quote::fill(LOCK, &[("table", table), ("mode", mode), ("with_parts", with_parts), ("tree_of_locked", &tree)])
}

impl Step {
    pub(super) fn new(title: String, body: &str) -> Self {
        Self::in_parts(title, [body.to_owned()])
    }

    /// With a transaction for each body, so that writers get their turn in between.
    pub(super) fn in_parts(title: String, bodies: impl IntoIterator<Item = String>) -> Self {
        Self { title, transactions: bodies.into_iter().map(|body| format!("{BEGIN}{body}commit;\n")).collect() }
    }

    /// Tries each transaction again for as long as `patience` allows while a lock is not to be had,
    /// or another migration has just made the schema.
    pub async fn run(
        &self,
        session: &mut Session,
        patience: Duration,
        mut on_retry: impl FnMut(),
    ) -> Result<(), Error> {
        for sql in &self.transactions {
            let began = Instant::now();
            while let Err(error) = session.run(sql).await {
                if !matches!(error.code(), "55P03" | "40P01" | "23505" | "42P06") || began.elapsed() >= patience {
                    return Err(error);
                }
                session.run("rollback").await?;
                on_retry();
                sleep(RETRY_PAUSE.mul_f64(1.0 + fastrand::f64())).await;
            }
        }
        Ok(())
    }
}
