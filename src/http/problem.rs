//! Errors as `application/problem+json`. They never hold SQL, credentials or Postgres's own words.

use axum::body::Body;
use axum::response::IntoResponse;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde::Serialize;
use utoipa::ToSchema;

use super::Response;
use crate::cache::Failure;
use crate::route::BadParam;

pub const PROBLEM_JSON: &str = "application/problem+json";

/// An error, as RFC 9457 describes it.
#[derive(Serialize, ToSchema)]
pub struct Problem {
    r#type: &'static str,
    title: &'static str,
    pub status: u16,
    /// Stable, for programs to tell errors apart. Later releases may add codes.
    pub code: &'static str,
    /// For people.
    pub detail: String,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            code,
            detail: detail.into(),
        }
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", detail)
    }

    pub fn no_route() -> Self {
        Self::new(StatusCode::NOT_FOUND, "no_such_route", "no route has this path or name")
    }

    pub fn route_unavailable() -> Self {
        let detail = "this route does not fit the database yet; `/admin/status` says why";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "route_unavailable", detail)
    }

    /// For an entry without a body: no row, or an error that the SQL raised on purpose.
    pub fn of_status(status: StatusCode) -> Self {
        let code = match status {
            StatusCode::NOT_FOUND => return Self::new(status, "not_found", "there is no such row"),
            StatusCode::UNAUTHORIZED => "unauthorized",
            StatusCode::FORBIDDEN => "forbidden",
            _ => "rejected",
        };
        Self::new(status, code, "the route's SQL refused this request")
    }

    pub fn wrong_method() -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", "the Allow header lists this path's methods")
    }

    pub fn unauthorized(detail: &str) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthorized", detail)
    }

    pub fn forbidden(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", detail)
    }

    pub fn rate_limited() -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", "this caller is past its rate limit")
    }

    pub fn starting() -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "not_ready",
            "this instance is waiting for Postgres, or shutting down",
        )
    }

    pub fn internal() -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", "Levee could not build this answer")
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

impl From<BadParam> for Problem {
    fn from(bad: BadParam) -> Self {
        if bad.is_claim {
            return Self::forbidden(bad.to_string());
        }
        Self::new(StatusCode::BAD_REQUEST, "bad_parameter", bad.to_string())
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let (internal, unavailable) = (StatusCode::INTERNAL_SERVER_ERROR, StatusCode::SERVICE_UNAVAILABLE);
        let (status, code, detail) = match failure {
            Failure::BadParam(bad) => return bad.into(),
            Failure::QueryFailed => (internal, "query_failed", "the route's SQL failed; Levee's log has the cause"),
            Failure::SeveralRows => (internal, "several_rows", "the route returns one row, but its SQL gave several"),
            Failure::TooLarge => (internal, "result_too_large", "the result is larger than the route's max_body"),
            Failure::TimedOut => {
                (StatusCode::GATEWAY_TIMEOUT, "query_timeout", "the query ran past the route's timeout")
            }
            Failure::Unavailable => (unavailable, "database_unavailable", "the database cannot be asked"),
            Failure::NoRoomToFollow => (
                unavailable,
                "too_many_subscribers",
                "the answers that are being followed take as much memory as l1.size",
            ),
            Failure::Overloaded | Failure::Postponed => {
                (unavailable, "overloaded", "the database's budget does not allow this query within max_wait")
            }
        };
        Self::new(status, code, detail)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = Response::new(Body::from(self.to_json()));
        *response.status_mut() = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let extra = match self.status {
            401 => Some((WWW_AUTHENTICATE, "Bearer")),
            503 => Some((RETRY_AFTER, "1")),
            _ => None,
        };
        for (name, value) in [(CONTENT_TYPE, PROBLEM_JSON), (CACHE_CONTROL, "no-store")].into_iter().chain(extra) {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }
}
