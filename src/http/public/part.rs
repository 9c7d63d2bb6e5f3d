//! An answer without headers: a part of a batch, or what an event carries.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};

use super::outcome::Outcome;
use crate::cache::Freshness;
use crate::http::problem::Problem;
use crate::http::request::KnownDigests;
use crate::route::Route;
use crate::telemetry::AnsweredBy;

pub struct Part<'a> {
    pub status: u16,
    /// As the caller is told it.
    source: AnsweredBy,
    /// With its quotes.
    pub etag: Option<[u8; 34]>,
    is_stale: bool,
    /// With one, the body is sent in Base64.
    pub content_type: Option<&'a HeaderValue>,
    pub body: Option<Cow<'a, Bytes>>,
}

impl<'a> Part<'a> {
    #[inline(always)]
    pub fn of(outcome: &'a Outcome, source: AnsweredBy, route: &'a Route) -> Self {
        let found = |body: &'a Bytes, etag: Option<[u8; 34]>, is_stale: bool| {
            let content_type = route.content_type.as_ref();
            Self { status: 200, source, etag, is_stale, content_type, body: Some(Cow::Borrowed(body)) }
        };
        match outcome {
            Outcome::Entry(entry, _, verdict) => match &entry.content {
                Ok(content) => found(&content.plain, Some(content.plain_etag()), verdict.freshness != Freshness::Fresh),
                Err(status) => Self::of_problem(&Problem::of_status(*status), source),
            },
            Outcome::Denied => Self::of_problem(&Problem::of_status(StatusCode::NOT_FOUND), source),
            Outcome::Concealed(status) => Self::of_problem(&Problem::of_status(*status), AnsweredBy::Database),
            Outcome::Fallback(body) => found(body, None, false),
            Outcome::Failed(problem) => Self::of_problem(problem, source),
        }
    }

    pub fn of_problem(problem: &Problem, source: AnsweredBy) -> Self {
        let body = Some(Cow::Owned(problem.to_json().into()));
        Self { status: problem.status, source, etag: None, is_stale: false, content_type: None, body }
    }

    /// A 304 if the caller has its body.
    #[inline(always)]
    pub fn unless_known(self, known: &KnownDigests) -> Self {
        if self.etag.is_some_and(|etag| known.holds(&etag)) {
            return Self { status: 304, content_type: None, body: None, ..self };
        }
        self
    }

    /// As it is sent.
    pub fn body_length(&self) -> usize {
        let length = self.body.as_ref().map_or(0, |body| body.len());
        if self.content_type.is_some() { length.div_ceil(3) * 4 } else { length }
    }

    /// The members of its JSON object, of which the last lacks its value if there is a body.
    #[inline(always)]
    pub fn write_up_to_body(&self, json: &mut Vec<u8>) {
        json.extend_from_slice(br#""status":"#);
        json.extend_from_slice(itoa::Buffer::new().format(self.status).as_bytes());
        json.extend_from_slice(br#","source":""#);
        json.extend_from_slice(self.source.label().as_bytes());
        json.push(b'"');
        if let Some(etag) = &self.etag {
            json.extend_from_slice(br#","etag":"\"#);
            json.extend_from_slice(&etag[..33]);
            json.extend_from_slice(br#"\"""#);
        }
        if self.is_stale {
            json.extend_from_slice(br#","stale":true"#);
        }
        if let Some(content_type) = self.content_type {
            let name = serde_json::Value::from(content_type.to_str().unwrap_or_default());
            json.extend_from_slice(format!(r#","content_type":{name}"#).as_bytes());
        }
        if self.body.is_some() {
            json.extend_from_slice(br#","body":"#);
        }
    }
}
