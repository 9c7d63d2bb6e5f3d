//! What to tell the user when Postgres will not prepare or resolve a route's SQL.

use sqlx::Row;

use crate::config::{Report, RouteSpec, WatchSpec};
use crate::diagnosis::Diagnosis;
use crate::postgres::{Error, Session, quote};
use crate::route::Reason;
use crate::watch::catalog::Role;

/// Reports the error as the route's mistake, unless it may pass. `sent` is the text that Postgres got.
pub fn reject(spec: &RouteSpec, sent: &str, error: Error, report: &mut Report<'_>) -> Result<Vec<Reason>, Error> {
    if error.is_transient() {
        return Err(error);
    }
    let names = spec.statement.names();
    let cause = (names.iter().enumerate().rev())
        .fold(error.to_string(), |text, (index, name)| text.replace(&format!("${}", index + 1), &format!(":{name}")));
    let only_reads = matches!(spec.statement.words().next(), Some("select" | "values" | "table"))
        || !spec
            .statement
            .words()
            .any(|word| ["insert", "update", "delete", "merge", "call", "create", "drop", "truncate"].contains(&word));
    let help = match error.code() {
        _ if !only_reads => "route SQL runs read-only; write one SELECT",
        "" if cause.contains("typtype") => {
            "sqlx cannot describe multirange types; select `to_json(column) as column`, and pass a parameter as \
             `:name::text::int4multirange`"
        }
        "42P18" | "42P08" | "42725" => "say the parameter's type with a cast, such as `:name::text`",
        "42704" if cause.contains('.') && cause.contains("configuration parameter") => {
            "declare a parameter with that `setting`"
        }
        "42883" if cause.contains('@') => "write `:name` for a parameter; `@` is an operator",
        "42601" => "parameters are written `:name`, and stand only for values; try the statement in psql",
        "42501" => "grant this role SELECT on what the route reads",
        "42P01" => "check the name, its schema, and that the URL names the right database",
        _ => error.hint().unwrap_or("try the statement in psql as the same role"),
    };
    report.error_in_sql(error.line_in(sent), format!("has SQL that Postgres refuses: {cause}"), help);
    Ok(Vec::new())
}

/// For a timeout, or a conflict with another transaction.
pub fn delay(error: &Error) -> Diagnosis {
    if error.is_timeout() && !error.is_lock_timeout() {
        let help = "try `explain` on it in psql; Postgres calls functions that are labelled immutable while it plans";
        return Diagnosis::new(format!("takes too long to plan: {error}"), help);
    }
    let help = "end the transaction that holds it, or wait; `pg_locks` shows which that is";
    Diagnosis::new(format!("waits for a lock on a table that it reads: {error}"), help)
}

pub fn unresolved_in_time(error: &Error) -> Diagnosis {
    let help = "an event trigger may be waiting for a lock; an instance tries again within a minute";
    Diagnosis::new(format!("watches its tables whole, because Postgres did not resolve its SQL in time: {error}"), help)
}

pub async fn warn_without_temp(
    session: &mut Session,
    role: &Role,
    watch: &WatchSpec,
    report: &mut Report<'_>,
) -> Result<(), Error> {
    let row =
        session.row("select current_database()::text, has_database_privilege(current_database(), 'temp')").await?;
    if !row.try_get::<bool, _>(1)? {
        let [database, role] = [row.try_get(0)?, role.name.as_str()].map(quote::identifier);
        let cause =
            "watches its tables whole, because Postgres resolves SQL only for a role that may make temporary objects";
        let help = format!("run `grant temporary on database {database} to {role}`, and reload");
        report.warn(watch.place, cause, help);
    }
    Ok(())
}
