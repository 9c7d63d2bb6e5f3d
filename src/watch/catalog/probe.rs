//! Has Postgres resolve SQL, as the body of a temporary function that is never committed.

use sqlx::AssertSqlSafe;

use super::references::References;
use super::{clock, tree};
use crate::postgres::{Error, Session, quote};

pub struct Probe<'a> {
    /// A function's body may qualify its parameters with its name.
    pub name: &'a str,
    pub parameters: &'a str,
    pub body: &'a str,
    /// `None` is the session's.
    pub search_path: Option<&'a str>,
    pub sessions_path: &'a str,
}

pub struct Probed {
    /// As Postgres prints it for the session's search path, with every name in quotes.
    pub statements: String,
    /// The same for the body's own search path.
    pub as_written: String,
    pub references: References,
}

impl Probe<'_> {
    /// The inner error is Postgres's refusal,
    /// or a timeout.
    pub async fn run(&self, session: &mut Session) -> Result<Result<Probed, Error>, Error> {
        let path =
            self.search_path.map(|path| format!("select set_config('search_path', {}, true)", quote::literal(path)));
        session.run(format!("savepoint probe; {}", path.unwrap_or_default())).await?;
        let probed = self.create_and_read(session).await;
        session.run("rollback to probe; release probe").await?;
        match probed {
            Err(error) if error.is_transient() && !error.is_timeout() => Err(error),
            other => Ok(other),
        }
    }

    async fn create_and_read(&self, session: &mut Session) -> Result<Probed, Error> {
        let Self { name, parameters, body, .. } = self;
        let create = format!(
            "create function pg_temp.{}({parameters}) returns pg_catalog.void language sql begin atomic {body}\n; end",
            quote::identifier(name)
        );
        // Prepared, because that takes one statement only. A stored body could otherwise end this one.
        sqlx::query(AssertSqlSafe(create)).persistent(false).execute(&mut session.connection).await?;
        // The arguments are worked out in their order.
        let (as_written, _, printed, nodes): (String, String, Option<String>, String) = session
            .json(format!(
                "set local quote_all_identifiers = on; select pg_catalog.json_build_array(pg_catalog.pg_get_function_sqlbody(oid), \
                 pg_catalog.set_config('search_path', {}, true), case when {} then pg_catalog.pg_get_function_sqlbody(oid) end, \
                 prosqlbody::pg_catalog.text)::pg_catalog.text from pg_catalog.pg_proc where proname = {} and pronamespace = \
                 pg_catalog.pg_my_temp_schema()",
                quote::literal(self.sessions_path),
                self.search_path.is_some(),
                quote::literal(name)
            ))
            .await?;
        // Postgres has already replaced such a literal by the time that it meant.
        let clock_literal = clock::literal(session, body).await?;
        let mut references = References { clock_literal, ..References::default() };
        tree::read(&nodes, &mut references);
        Ok(Probed { statements: statements_of(printed.as_ref().unwrap_or(&as_written)), as_written, references })
    }
}

/// From a function's body as Postgres prints it.
pub fn statements_of(printed: &str) -> String {
    match printed.strip_prefix("RETURN") {
        Some(expression) => format!("SELECT{expression}"),
        None => printed.trim_start_matches("BEGIN ATOMIC").trim_end_matches("END").trim().trim_end_matches(';').into(),
    }
}

/// Otherwise each probe makes that schema and takes it back, and each time Postgres forgets all the session's plans.
/// It is the empty `pg_temp_N` that any session with a temporary table leaves.
pub async fn keep_temporary_schema(session: &mut Session) -> Result<(), Error> {
    let begin = session.begin("read committed read write");
    let sql = format!("{begin}; set local search_path = pg_temp; select pg_catalog.current_schema(); commit");
    match session.run(sql).await {
        // The probes will meet the same refusal, and report it.
        Err(error) if !error.is_outage() => session.run("rollback").await.map(drop),
        other => other.map(drop),
    }
}
