//! Writes the parts of a batch's answer.

use base64::prelude::{BASE64_STANDARD, Engine};
use utoipa::ToSchema;

use super::room::Room;
use crate::cache::{Answer, Failure};
use crate::http::problem::Problem;
use crate::http::public::exchange::Exchange;
use crate::http::public::outcome::Outcome;
use crate::http::public::part::Part;
use crate::http::request::KnownDigests;
use crate::route::Route;
use crate::telemetry::AnsweredBy;

/// What a GET of one path would give.
#[derive(ToSchema)]
#[expect(dead_code, reason = "describes what `Writer` spells out around bodies that are already JSON")]
pub struct BatchPart {
    /// Only in a stream of events: the place of its path, from 0.
    #[schema(nullable = false)]
    index: Option<usize>,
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
        let part = Part::of(&outcome, by, route).unless_known(self.known);
        let has_room = if part.status == 200 { self.room.take(part.body_length()) } else { Ok(()) };
        match has_room {
            Ok(()) => (self.write(&part), by),
            Err(problem) => (self.problem(&problem, by), by),
        }
    }

    pub fn problem(&mut self, problem: &Problem, by: AnsweredBy) -> u16 {
        self.write(&Part::of_problem(problem, by))
    }

    fn write(&mut self, part: &Part<'_>) -> u16 {
        self.json.push(b'{');
        part.write_up_to_body(self.json);
        match &part.body {
            Some(body) if part.content_type.is_some() => {
                self.json.push(b'"');
                self.json.extend_from_slice(BASE64_STANDARD.encode(&**body).as_bytes());
                self.json.push(b'"');
            }
            Some(body) => self.json.extend_from_slice(body),
            None => {}
        }
        self.json.extend_from_slice(b"},");
        part.status
    }
}
