//! The connection of a background job.

use std::sync::Arc;
use std::time::Duration;

use sqlx::AssertSqlSafe;
use sqlx::postgres::PgRow;
use tokio::time::timeout;

use super::{Connector, Error, Purpose, Session};

/// What a job sends.
#[derive(Clone, Copy)]
pub enum Sql<'a> {
    Script(&'a str),
    /// One statement that is sent so often that it is worth keeping prepared.
    Frequent(&'a Arc<str>),
    /// Runs in a read-only transaction under Levee's settings.
    Reading(&'a str),
}

/// A connection for one background job, opened when first needed and again after it fails.
pub struct JobConnection {
    session: Option<Session>,
    deadline: Duration,
}

impl JobConnection {
    pub fn new(deadline: Duration) -> Self {
        Self { session: None, deadline }
    }

    /// Whether the connection is open, with no pooler in between.
    pub fn was_direct(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.is_direct)
    }

    /// Whether the connection is open, and leads to the host in use.
    pub fn is_current(&self, connector: &Connector) -> bool {
        self.session.as_ref().is_some_and(|session| connector.is_current(session))
    }

    /// Ends the transaction that the last call left open. Another connection would not have it.
    pub async fn commit(&mut self) -> Result<(), Error> {
        let session = self.session.take().ok_or(Error::NoAnswer)?;
        self.send_on(session, Sql::Script("commit")).await.map(drop)
    }

    pub async fn run(&mut self, connector: &Connector, sql: &str) -> Result<Vec<PgRow>, Error> {
        self.send(connector, Sql::Script(sql)).await
    }

    pub async fn send(&mut self, connector: &Connector, sql: Sql<'_>) -> Result<Vec<PgRow>, Error> {
        // The session is out of its place while in use, so a cancelled call leaves none half-read.
        if let Some(session) = self.session.take().filter(|session| connector.is_current(session)) {
            match self.send_on(session, sql).await {
                // It may have been closed long ago. Whatever Levee sends this way can be sent twice.
                Err(error @ Error::Sqlx(_)) if error.is_outage() => {}
                other => return other,
            }
        }
        self.send_on(Box::pin(connector.connect(Purpose::Recurring)).await?, sql).await
    }

    async fn send_on(&mut self, mut session: Session, sql: Sql<'_>) -> Result<Vec<PgRow>, Error> {
        let rows = async {
            match sql {
                Sql::Frequent(sql) if session.is_direct => {
                    Ok(sqlx::query(AssertSqlSafe(sql.clone())).fetch_all(&mut session.connection).await?)
                }
                Sql::Frequent(sql) => session.run(&**sql).await,
                Sql::Script(sql) => session.run(sql).await,
                Sql::Reading(sql) => session.run(format!("{}; {sql}; commit", session.begin_reading())).await,
            }
        };
        let result = timeout(self.deadline, rows).await?;
        if result.as_ref().is_err_and(Error::is_outage) {
            return result;
        }
        if result.is_err() {
            timeout(self.deadline, session.run("rollback")).await??;
        }
        self.session = Some(session);
        result
    }
}
