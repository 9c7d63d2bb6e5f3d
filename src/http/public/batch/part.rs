//! One part of a batch's answer, as JSON.

use utoipa::ToSchema;

use super::room::Room;
use crate::cache::{Answer, Failure, Freshness, Source};
use crate::http::problem::Problem;
use crate::http::public::answer::fallback;
use crate::http::public::exchange::Exchange;
use crate::http::request::KnownDigests;
use crate::route::Route;
use crate::telemetry::AnsweredBy;

/// What a GET of one path would give.
#[derive(ToSchema)]
#[expect(dead_code, reason = "describes what `Writer` spells out around bodies that are already JSON")]
pub struct BatchPart {
    status: u16,
    /// l1, l2, db, bloom, fallback or refused.
    source: String,
    #[schema(nullable = false)]
    etag: Option<String>,
    /// Present if the entry has expired.
    #[schema(nullable = false)]
    stale: Option<bool>,
    /// The route's answer, or a problem. Missing with 304.
    #[schema(nullable = false)]
    body: Option<serde_json::Value>,
}

/// Each part ends with a comma.
pub struct Writer<'a> {
    pub json: &'a mut Vec<u8>,
    pub room: &'a mut Room,
    pub known: &'a KnownDigests,
}

impl Writer<'_> {
    /// Returns the part's status and source.
    pub fn answer(&mut self, exchange: &Exchange, route: &Route, result: Result<Answer, Failure>) -> (u16, AnsweredBy) {
        let (entry, source, verdict) = match (result, fallback(route, exchange.is_strict(route))) {
            (Ok(Answer::Entry { entry, source, verdict }), _) => (entry, source, verdict),
            (Ok(Answer::Denied), _) => return self.no_row(route, AnsweredBy::Bloom),
            (Err(failure), Some(fallback)) if failure.is_outage() => {
                return self.found(AnsweredBy::Fallback, None, false, fallback);
            }
            (Err(failure), _) => return self.problem(&failure.into(), AnsweredBy::Database),
        };
        let by = match source {
            Source::L1 => AnsweredBy::L1,
            Source::L2 => AnsweredBy::L2,
            Source::Database { .. } | Source::Collapsed => AnsweredBy::Database,
        };
        let is_stale = verdict.freshness != Freshness::Fresh;
        if is_stale && by != AnsweredBy::Database {
            route.metrics.stale.inc();
        }
        let Some(content) = &entry.content else { return self.no_row(route, by) };
        let etag = content.plain_etag();
        if self.known.holds(&etag) {
            return self.part(304, by, Some(&etag), is_stale, None);
        }
        self.found(by, Some(&etag), is_stale, &content.plain)
    }

    pub fn problem(&mut self, problem: &Problem, by: AnsweredBy) -> (u16, AnsweredBy) {
        self.part(problem.status, by, None, false, Some(problem.to_json().as_bytes()))
    }

    /// Returns the true source, for the metrics, whichever the part names.
    fn no_row(&mut self, route: &Route, by: AnsweredBy) -> (u16, AnsweredBy) {
        let named = if route.hides_source_of_404() { AnsweredBy::Database } else { by };
        let (status, _) = self.problem(&Problem::no_row(), named);
        (status, by)
    }

    fn found(&mut self, by: AnsweredBy, etag: Option<&[u8; 34]>, is_stale: bool, body: &[u8]) -> (u16, AnsweredBy) {
        match self.room.take(body.len()) {
            Ok(()) => self.part(200, by, etag, is_stale, Some(body)),
            Err(problem) => self.problem(&problem, by),
        }
    }

    fn part(
        &mut self,
        status: u16,
        by: AnsweredBy,
        etag: Option<&[u8; 34]>,
        is_stale: bool,
        body: Option<&[u8]>,
    ) -> (u16, AnsweredBy) {
        let json = &mut *self.json;
        json.extend_from_slice(br#"{"status":"#);
        json.extend_from_slice(itoa::Buffer::new().format(status).as_bytes());
        json.extend_from_slice(br#","source":""#);
        json.extend_from_slice(by.label().as_bytes());
        json.push(b'"');
        if let Some(etag) = etag {
            json.extend_from_slice(br#","etag":"\"#);
            json.extend_from_slice(&etag[..33]);
            json.extend_from_slice(br#"\"""#);
        }
        if is_stale {
            json.extend_from_slice(br#","stale":true"#);
        }
        if let Some(body) = body {
            json.extend_from_slice(br#","body":"#);
            json.extend_from_slice(body);
        }
        json.extend_from_slice(b"},");
        (status, by)
    }
}
