//! Reads a request's JSON body, within a size and a time.

use std::time::Duration;

use axum::body::Body;
use http::StatusCode;
use serde::de::DeserializeOwned;

use super::problem::Problem;

const MAX_BYTES: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(5);

pub async fn read<T: DeserializeOwned>(body: Body) -> Result<T, Problem> {
    let bytes = tokio::time::timeout(TIMEOUT, axum::body::to_bytes(body, MAX_BYTES)).await;
    let bytes = bytes.map_err(|_| {
        Problem::new(StatusCode::REQUEST_TIMEOUT, "body_timeout", "the body did not arrive within 5 seconds")
    })?;
    let bytes = bytes.map_err(|_| {
        let detail = format!("the body is larger than {MAX_BYTES} bytes, or was cut off");
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", detail)
    })?;
    let json = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes);
    serde_json::from_slice(json)
        .map_err(|error| Problem::bad_request(format!("the body is not what this call takes: {error}")))
}
