//! Runs one route's query on one connection.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::StatusCode;
use sqlx::postgres::PgArguments;
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Connection, Postgres, Row};

use super::blame;
use crate::cache::{Failure, Loaded, Want};
use crate::postgres::{Error, Session};
use crate::route::{Allow, Bound, Key, Param, Returns, Route, Witnesses};

/// A route that returns one row reads this many before it gives up its connection instead.
const SURPLUS_ROWS: usize = 1000;
/// sqlx's buffers grow to fit the largest row, and otherwise stay that size.
const KEPT_BUFFER_BYTES: usize = 64 << 10;

/// A kept plan, also one inside a function, can hold what a function that claims to be immutable made of
/// a table, or of another caller's setting. Behind a pooler that caller, or the next, need not be ours.
const FORGET_PLANS: &str = "; discard plans";
const WITHHELD: &str = "withheld, since it may quote a claim; see Postgres's log";

/// What Postgres answered, and whether the connection can serve another query.
pub struct Reply {
    pub result: Result<Loaded, Failure>,
    pub reusable: bool,
}

#[derive(Clone, Copy)]
pub enum Statement<'a> {
    Answer(&'a Arc<str>),
    /// Sent after a failure, only to see whether it fails too.
    Probe(&'a Arc<str>),
    /// The same, with one of the values and none of the settings.
    ProbeOfOne(&'a Arc<str>, usize),
}

/// `Err` is a fault of the backend. A fault of the route or the caller is in the reply.
pub async fn run(session: &mut Session, route: &Route, key: &Key, want: Want, plan_era: u64) -> Result<Reply, Error> {
    enter_era(session, plan_era).await?;
    let values = values_of(route, key);
    let reply = if want == Want::Entry && route.query.for_entry.is_some() {
        fetch_entry(session, route, &values).await
    } else {
        answer(session, route, &route.query.sql, &values).await
    };
    let failure = match reply {
        Ok(reply) => return Ok(reply),
        Err(error) if error.is_outage() => return Err(error),
        Err(error) if error.is_timeout() => Failure::TimedOut,
        Err(error) if error.is_conflict() => Failure::Unavailable,
        Err(error) => match Box::pin(blame::find(session, route, &values, &error)).await? {
            Some(bad) => Failure::BadParam(bad),
            None => {
                // Class 42 is what a changed column or table causes.
                if error.code().starts_with("42") {
                    route.state.request_check();
                }
                if route.metrics.query_log.allows() {
                    let is_withheld = route.policy.allow == Allow::Token;
                    let error_text = if is_withheld { WITHHELD.into() } else { error.to_string() };
                    tracing::error!(
                        route = route.name,
                        code = error.code(),
                        error = error_text,
                        "the route's SQL failed"
                    );
                }
                Failure::QueryFailed
            }
        },
    };
    Ok(Reply { result: Err(failure), reusable: true })
}

/// For a standby, whose errors blame nothing.
pub async fn try_entry(session: &mut Session, route: &Route, key: &Key, plan_era: u64) -> Result<Reply, Error> {
    enter_era(session, plan_era).await?;
    send_for_entry(session, route, route.witnessed_sql().as_ref(), &values_of(route, key)).await
}

/// An error of a statement with witnesses may be theirs, so it is never taken for an answer.
async fn send_for_entry(
    session: &mut Session,
    route: &Route,
    witnessed: Option<&Arc<str>>,
    values: &[Option<Cow<'_, str>>],
) -> Result<Reply, Error> {
    let checked = route.query.for_entry.as_ref().map_or(&route.query.sql, |sql| &sql.checked);
    match witnessed {
        Some(sql) => send(session, route, Statement::Answer(sql), values).await,
        None => answer(session, route, checked, values).await,
    }
}

/// Like `send`, but an error that the route's SQL raises on purpose is an answer. Its witnesses are unknown.
async fn answer(
    session: &mut Session,
    route: &Route,
    sql: &Arc<str>,
    values: &[Option<Cow<'_, str>>],
) -> Result<Reply, Error> {
    send(session, route, Statement::Answer(sql), values).await.or_else(|error| {
        let errors = route.errors.as_ref().filter(|_| !error.is_outage());
        let may_be_kept = !error.is_about_access();
        let status = errors.and_then(|errors| errors.status_of(error.code())).ok_or(error)?;
        let raised = Loaded { body: Err(status), witnesses: Witnesses::default(), may_be_kept, age: Duration::ZERO };
        Ok(Reply { result: Ok(raised), reusable: true })
    })
}

async fn enter_era(session: &mut Session, plan_era: u64) -> Result<(), Error> {
    if session.is_direct && session.plan_era != plan_era {
        insist(session, "discard plans").await?;
        session.plan_era = plan_era;
    }
    Ok(())
}

fn values_of<'a>(route: &Route, key: &'a Key) -> Vec<Option<Cow<'a, str>>> {
    route.params.iter().zip(key.values()).map(|(param, bound)| as_text(param, bound)).collect()
}

/// What Levee adds to a statement must never be the reason that it fails. So after an error the route's
/// own SQL runs alone, and only its error counts.
async fn fetch_entry(session: &mut Session, route: &Route, values: &[Option<Cow<'_, str>>]) -> Result<Reply, Error> {
    let witnessed = route.watch.as_ref().zip(route.witnessed_sql());
    let blame_witnesses = |error: &Error| {
        if let Some((watch, _)) = &witnessed {
            watch.witness_use.note_failure(&watch.plan, error.is_timeout());
            route.metrics.witness_failures.inc();
            tracing::warn!(
                route = route.name,
                code = error.code(),
                "a load with witnesses failed; doing without them for a while"
            );
        }
    };
    let reply = match send_for_entry(session, route, witnessed.as_ref().map(|(_, sql)| sql), values).await {
        Err(error) if error.is_timeout() => {
            blame_witnesses(&error);
            return Err(error);
        }
        Err(error) if !error.is_outage() && !error.is_conflict() => {
            let mut reply = Box::pin(answer(session, route, &route.query.sql, values)).await?;
            let raised = route.errors.as_ref().and_then(|errors| errors.status_of(error.code()));
            if raised.is_some()
                && reply.result.as_ref().is_ok_and(|loaded| loaded.body.as_ref().err() == raised.as_ref())
            {
                return Ok(reply);
            }
            blame_witnesses(&error);
            reply.result.iter_mut().for_each(|loaded| loaded.may_be_kept = false);
            reply
        }
        other => other?,
    };
    if reply.result.as_ref().is_ok_and(|loaded| !loaded.may_be_kept) {
        route.state.request_check();
    }
    Ok(reply)
}

pub async fn send(
    session: &mut Session,
    route: &Route,
    sql: Statement<'_>,
    values: &[Option<Cow<'_, str>>],
) -> Result<Reply, Error> {
    let limit = route.policy.timeout;
    let settings_sql = route.query.settings_sql.as_ref().filter(|_| !matches!(sql, Statement::ProbeOfOne(..)));
    if session.is_direct && session.timeout != Some(limit) {
        insist(session, &format!("set statement_timeout = {}", limit.as_millis())).await?;
        session.timeout = Some(limit);
    }
    if session.is_direct && settings_sql.is_none() && !route.query.forgets_plans {
        return collect(session, route, sql, values).await;
    }
    // Whatever is set in this transaction ends with it, or with its connection.
    let forget_plans = if settings_sql.is_some() || route.query.forgets_plans { FORGET_PLANS } else { "" };
    let in_transaction = async {
        let begin = if std::mem::take(&mut session.has_begun) { String::new() } else { session.begin_reading() };
        session.run(format!("{begin}; set local statement_timeout = {}{forget_plans}", limit.as_millis())).await?;
        if let Some(settings_sql) = settings_sql {
            with_values(session, settings_sql, values).execute(&mut session.connection).await?;
        }
        collect(session, route, sql, values).await
    };
    let reply = Box::pin(in_transaction).await;
    if reply.as_ref().map_or_else(|error| !error.is_outage(), |reply| reply.reusable) {
        insist(session, &format!("rollback{forget_plans}")).await?;
    }
    reply
}

/// For a statement that runs under the last query's timeout, which a busy server can reach even here.
/// Postgres charges a timeout in a statement's last instant to the next one, so an empty one follows.
/// The caller's deadline bounds the attempts.
async fn insist(session: &mut Session, sql: &str) -> Result<(), Error> {
    loop {
        match session.run(format!("{sql}; select")).await {
            Err(error) if error.is_timeout() => {}
            other => return other.map(drop),
        }
    }
}

fn with_values(
    session: &Session,
    sql: &Arc<str>,
    values: &[Option<Cow<'_, str>>],
) -> Query<'static, Postgres, PgArguments> {
    let query = sqlx::query(AssertSqlSafe(sql.clone())).persistent(session.is_direct);
    values.iter().fold(query, |query, value| query.bind(value.as_deref()))
}

async fn collect(
    session: &mut Session,
    route: &Route,
    statement: Statement<'_>,
    values: &[Option<Cow<'_, str>>],
) -> Result<Reply, Error> {
    let query = match statement {
        Statement::Answer(sql) | Statement::Probe(sql) => with_values(session, sql, values),
        Statement::ProbeOfOne(sql, index) => with_values(session, sql, &values[index..=index]),
    };
    if !matches!(statement, Statement::Answer(_)) {
        query.execute(&mut session.connection).await?;
        return Ok(Reply { result: Err(Failure::QueryFailed), reusable: true });
    }
    let began = Instant::now();
    let mut rows = query.fetch(&mut session.connection);
    let is_list = route.returns == Returns::Many;
    let (mut body, mut count, mut is_null, mut may_be_kept) = (Vec::new(), 0, false, true);
    let mut witnesses = Witnesses::default();
    while let Some(row) = rows.try_next().await? {
        let Some(bytes) = row.try_get_unchecked::<Option<&[u8]>, _>(0)? else {
            may_be_kept = false;
            continue;
        };
        // The route's own rows are objects, or begin with a letter.
        if let Some(watch) = route.watch.as_ref().filter(|_| bytes.starts_with(b"[")) {
            let (read, times) = Witnesses::read(bytes, &watch.plan)
                .ok_or(sqlx::Error::Decode("the witnesses are not readable".into()))?;
            witnesses = read;
            for dropped in watch.witness_use.note_times(&watch.plan, &times, began.elapsed()) {
                route.metrics.witnesses_dropped.inc();
                let witness = &watch.plan.witnesses[dropped].description;
                tracing::warn!(
                    route = route.name,
                    witness,
                    "a witness costs far more than the answer; doing without it for a while"
                );
            }
            continue;
        }
        let value = value_of(route, bytes);
        (count, is_null) = (count + 1, value.is_none());
        if is_list {
            body.push(if count == 1 { b'[' } else { b',' });
        }
        body.extend_from_slice(value.unwrap_or_default());
        if body.len() + usize::from(is_list) > route.policy.max_body || (!is_list && count > SURPLUS_ROWS) {
            // Closing the connection is the only way to stop the rest from coming.
            let failure = if is_list || count == 1 { Failure::TooLarge } else { Failure::SeveralRows };
            return Ok(Reply { result: Err(failure), reusable: false });
        }
    }
    drop(rows);
    if body.len() + witnesses.0.len() > KEPT_BUFFER_BYTES {
        session.connection.shrink_buffers();
    }
    if is_list {
        body.extend_from_slice(if count == 0 { b"[]" } else { b"]" });
    }
    let loaded = |body: Result<Bytes, StatusCode>| Ok(Loaded { body, witnesses, may_be_kept, age: Duration::ZERO });
    let result = match count {
        0 if !is_list => loaded(Err(StatusCode::NOT_FOUND)),
        2.. if !is_list => Err(Failure::SeveralRows),
        _ if is_null => loaded(Err(StatusCode::NOT_FOUND)),
        _ => loaded(Ok(body.into_boxed_slice().into())),
    };
    Ok(Reply { result, reusable: true })
}

/// What one of the route's own rows adds to the body. `None` is a value of NULL.
fn value_of<'a>(route: &Route, row: &'a [u8]) -> Option<&'a [u8]> {
    match route.returns {
        Returns::Value if route.content_type.is_some() => row.strip_prefix(b"v"),
        Returns::Value => row.get(r#"{"v":"#.len()..row.len().saturating_sub(1)).filter(|json| *json != b"null"),
        Returns::One | Returns::Many => Some(row),
    }
}

fn as_text<'a>(param: &Param, bound: Bound<'a>) -> Option<Cow<'a, str>> {
    let values = bound?;
    if !param.kind.is_array() {
        return values.first().map(|value| Cow::Borrowed(*value));
    }
    let elements: Vec<String> =
        values.iter().map(|value| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))).collect();
    Some(format!("{{{}}}", elements.join(",")).into())
}
