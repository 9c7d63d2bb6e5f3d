//! One part of a batch's answer, as JSON.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderValue, StatusCode};
use utoipa::ToSchema;

use super::room::Room;
use crate::cache::{Answer, Content, Failure, Freshness};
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
    /// The route's `content_type`, if it has one. `body` is then a Base64 string.
    #[schema(nullable = false)]
    content_type: Option<String>,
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
            Outcome::Entry(entry, _, verdict) => match &entry.content {
                Ok(content) => self.entry(route, by, content, verdict.freshness != Freshness::Fresh),
                Err(status) => self.problem(&Problem::of_status(*status), by),
            },
            Outcome::Denied => self.problem(&Problem::of_status(StatusCode::NOT_FOUND), by),
            Outcome::Concealed(status) => self.problem(&Problem::of_status(*status), AnsweredBy::Database),
            Outcome::Fallback(body) => self.found(route, by, None, false, body),
            Outcome::Failed(problem) => self.problem(problem, by),
        };
        (status, by)
    }

    pub fn problem(&mut self, problem: &Problem, by: AnsweredBy) -> u16 {
        self.begin(problem.status, by, None, false);
        self.end_with(problem.to_json().as_bytes(), None);
        problem.status
    }

    fn entry(&mut self, route: &Route, by: AnsweredBy, content: &Content, is_stale: bool) -> u16 {
        let etag = content.plain_etag();
        if !self.known.holds(&etag) {
            return self.found(route, by, Some(&etag), is_stale, &content.plain);
        }
        self.begin(304, by, Some(&etag), is_stale);
        self.json.extend_from_slice(b"},");
        304
    }

    fn found(&mut self, route: &Route, by: AnsweredBy, etag: Option<&[u8; 34]>, is_stale: bool, body: &[u8]) -> u16 {
        let length = if route.content_type.is_some() { body.len().div_ceil(3) * 4 } else { body.len() };
        if let Err(problem) = self.room.take(length) {
            return self.problem(&problem, by);
        }
        self.begin(200, by, etag, is_stale);
        self.end_with(body, route.content_type.as_ref());
        200
    }

    fn begin(&mut self, status: u16, by: AnsweredBy, etag: Option<&[u8; 34]>, is_stale: bool) {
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
    }

    fn end_with(&mut self, body: &[u8], content_type: Option<&HeaderValue>) {
        let json = &mut *self.json;
        if let Some(content_type) = content_type {
            let name = serde_json::Value::from(content_type.to_str().unwrap_or_default());
            let rest = format!(r#","content_type":{name},"body":"{}""#, BASE64_STANDARD.encode(body));
            json.extend_from_slice(rest.as_bytes());
        } else {
            json.extend_from_slice(br#","body":"#);
            json.extend_from_slice(body);
        }
        json.extend_from_slice(b"},");
    }
}
