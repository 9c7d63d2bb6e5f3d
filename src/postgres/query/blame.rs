//! Tells a query's error that a caller's value caused from one that the route or its data did.

use std::borrow::Cow;
use std::sync::Arc;

use super::run::{Statement, send};
use crate::postgres::{Error, Session};
use crate::route::{BadParam, Route};

type Values<'a> = [Option<Cow<'a, str>>];

/// The class of errors about data.
const DATA: &str = "22";
const OUT_OF_RANGE: &str = "22003";
/// Besides those: bad syntax in a text search, and unknown names of objects or units.
const ABOUT_TEXT: [&str; 4] = ["42601", "42602", "42704", "0A000"];

/// It sends at most `Route::most_probes` statements, none of which reads a row.
pub async fn find(
    session: &mut Session,
    route: &Route,
    values: &Values<'_>,
    error: &Error,
) -> Result<Option<BadParam>, Error> {
    let mut inquiry = Inquiry { session, route, values, code: error.code() };
    let bad = |index: usize, complaint: &str| Ok(Some(route.params[index].bad(complaint)));
    for (index, sql) in &route.query.probes {
        if inquiry.fails_alone(sql, *index).await? {
            return bad(*index, "is not a valid value of its type");
        }
    }
    let given = || values.iter().enumerate().filter_map(|(index, value)| Some((index, value.as_deref()?)));
    let first_with = |test: &dyn Fn(&str) -> bool| given().find(|(_, value)| test(value)).map(|(index, _)| index);
    let (culprit, complaint) = match error.code() {
        "2201W" | "2201X" => {
            let in_counts = given().filter(|(index, _)| route.query.in_row_counts.contains(index));
            let number = |value: &str| value.parse::<i64>().unwrap_or(i64::MAX);
            (
                in_counts.min_by_key(|(_, value)| number(value)).map(|(index, _)| index),
                "makes a limit or an offset negative",
            )
        }
        // `:n / 0` fails for every caller.
        "22012" => (inquiry.spoils_the_plan(|value| value.parse() == Ok(0.0)).await?, "must not be zero"),
        "22025" => (first_with(&|value| value.ends_with('\\')), "must not end in a backslash"),
        "22P05" => {
            (inquiry.first_to_fail("select $1::text").await?, "has a character that the database's encoding lacks")
        }
        "2201B" => (inquiry.first_to_fail("select ('' ~ $1::text)::text").await?, "is not a valid regular expression"),
        code if code.starts_with(DATA) || ABOUT_TEXT.contains(&code) => {
            let message = error.to_string().to_lowercase();
            // Rows hold empty text too.
            let is_quoted = |(index, value): &(usize, &str)| {
                (!value.is_empty() || route.params[*index].setting.is_some()) && quotes(&message, &value.to_lowercase())
            };
            // A policy that fails on a setting would seem to be the fault of any value without which its table is not read.
            let is_telling = code == OUT_OF_RANGE || (code.starts_with(DATA) && route.query.settings_sql.is_none());
            let culprit = match given().find(is_quoted).map(|(index, _)| index) {
                None if is_telling => inquiry.spoils_the_plan(|_| true).await?,
                quoted => quoted,
            };
            (culprit, "has a value that the route's SQL cannot take")
        }
        _ => return Ok(None),
    };
    culprit.map_or(Ok(None), |index| bad(index, complaint))
}

/// Postgres's messages quote the text that it could not read, in each language's own way.
fn quotes(message: &str, value: &str) -> bool {
    let marks = [("\"", "\""), ("»", "«"), ("«", "»"), ("« ", " »")];
    marks.iter().any(|(open, close)| message.contains(&format!("{open}{value}{close}")))
}

struct Inquiry<'a> {
    session: &'a mut Session,
    route: &'a Route,
    values: &'a Values<'a>,
    code: &'a str,
}

impl Inquiry<'_> {
    async fn fails_alike(&mut self, probe: Statement<'_>, values: &Values<'_>) -> Result<bool, Error> {
        match send(self.session, self.route, probe, values).await {
            Err(again) if again.is_outage() => Err(again),
            Err(again) => Ok(again.code() == self.code),
            Ok(_) => Ok(false),
        }
    }

    async fn fails_alone(&mut self, sql: &Arc<str>, index: usize) -> Result<bool, Error> {
        self.fails_alike(Statement::ProbeOfOne(sql, index), self.values).await
    }

    async fn first_to_fail(&mut self, sql: &str) -> Result<Option<usize>, Error> {
        for index in 0..self.values.len() {
            if self.values[index].is_some() && self.fails_alone(&sql.into(), index).await? {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    /// Planning works out whatever follows from the values alone, such as `:page * 10`. The culprit is
    /// a suspect without which that succeeds.
    async fn spoils_the_plan(&mut self, is_suspect: fn(&str) -> bool) -> Result<Option<usize>, Error> {
        let sql: Arc<str> = format!("explain {}", self.route.query.sql).into();
        if self.values.is_empty() || !self.fails_alike(Statement::Probe(&sql), self.values).await? {
            return Ok(None);
        }
        for index in 0..self.values.len() {
            let mut without = self.values.to_vec();
            if without[index].take().is_some_and(|value| is_suspect(&value))
                && !self.fails_alike(Statement::Probe(&sql), &without).await?
            {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }
}
