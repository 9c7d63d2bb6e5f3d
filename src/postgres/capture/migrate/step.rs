//! One transaction of a migration.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::survey::OURS;
use crate::postgres::{Error, Session, quote};

/// Writers queue behind a lock that we wait for, so we wait briefly and come back later.
const BEGIN: &str = "begin isolation level read committed read write;\nset local client_min_messages = warning;\n\
                     set local search_path = pg_catalog, pg_temp;\nset local quote_all_identifiers = off;\n\
                     set local jit = off;\nset local lock_timeout = '100ms';\n";
const RETRY_PAUSE: Duration = Duration::from_millis(400);

pub struct Step {
    pub title: String,
    pub(super) sql: String,
}

/// A PL/pgSQL block from `migrations/steps`, as a statement.
pub fn block(template: &str, values: &[(&str, &str)]) -> String {
    let body = quote::fill(template, &[values, &[("ours", &format!("\n{OURS}"))]].concat());
    format!("do {};\n", quote::dollars(&format!("\n{body}"), "step"))
}

impl Step {
    pub(super) fn new(title: String, body: &str) -> Self {
        Self { title, sql: format!("{BEGIN}{body}commit;\n") }
    }

    /// Tries again for as long as `patience` allows while a lock is not to be had, or another
    /// migration has just made the schema.
    pub async fn run(
        &self,
        session: &mut Session,
        patience: Duration,
        mut on_retry: impl FnMut(),
    ) -> Result<(), Error> {
        let began = Instant::now();
        loop {
            match session.run(&self.sql).await {
                Err(error)
                    if matches!(error.code(), "55P03" | "40P01" | "23505" | "42P06") && began.elapsed() < patience =>
                {
                    session.run("rollback").await?;
                    on_retry();
                    sleep(RETRY_PAUSE.mul_f64(1.0 + fastrand::f64())).await;
                }
                other => return other.map(drop),
            }
        }
    }
}
