//! One part of a batch's answer, as JSON.

use utoipa::ToSchema;

use super::room::Room;
use crate::cache::{Answer, Failure, Freshness};
use crate::http::problem::Problem;
use crate::http::public::exchange::Exchange;
use crate::http::public::outcome::Outcome;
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
    /// Returns the part's status, and what truly answered.
    pub fn answer(&mut self, exchange: &Exchange, route: &Route, result: Result<Answer, Failure>) -> (u16, AnsweredBy) {
        let (outcome, by) = Outcome::of(result, route, exchange.is_strict(route));
        let status = match &outcome {
            Outcome::Entry(entry, _, verdict) if let Some(content) = &entry.content => {
                let (etag, is_stale) = (content.plain_etag(), verdict.freshness != Freshness::Fresh);
                if self.known.holds(&etag) {
                    self.part(304, by, Some(&etag), is_stale, None)
                } else {
                    self.found(by, Some(&etag), is_stale, &content.plain)
                }
            }
            Outcome::Entry(..) | Outcome::Denied => self.problem(&Problem::no_row(), by),
            Outcome::Concealed => self.problem(&Problem::no_row(), AnsweredBy::Database),
            Outcome::Fallback(body) => self.found(by, None, false, body),
            Outcome::Failed(problem) => self.problem(problem, by),
        };
        (status, by)
    }

    pub fn problem(&mut self, problem: &Problem, by: AnsweredBy) -> u16 {
        self.part(problem.status, by, None, false, Some(problem.to_json().as_bytes()))
    }

    fn found(&mut self, by: AnsweredBy, etag: Option<&[u8; 34]>, is_stale: bool, body: &[u8]) -> u16 {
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
    ) -> u16 {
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
        status
    }
}
