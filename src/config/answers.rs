//! A route's keys that shape its answers: `content_type`, `errors` and `fallback`.

use bytes::Bytes;
use http::{HeaderValue, StatusCode};

use super::reader::Value;
use crate::route::{Errors, Returns};

/// Timeouts and conflicts. They say nothing of the data, so they must not be cached.
const PASSING: [&str; 5] = ["57014", "55P03", "40001", "40P01", "08P01"];

pub fn read_content_type(value: &Value<'_>, returns: Returns) -> Option<HeaderValue> {
    if returns != Returns::Value {
        return value.reject("needs `returns = \"value\"`", "add that, and select one `bytea` or text column");
    }
    let (text, help) = (value.string()?, "write it like \"image/png\" or \"text/csv; charset=utf-8\"");
    let is_one_type = |kind: &mime::Mime| kind.type_() != mime::STAR && !matches!(kind.subtype().as_str(), "*" | "");
    match text.trim().parse::<mime::Mime>().ok().filter(is_one_type).zip(text.trim().parse().ok()) {
        Some((kind, _)) if kind.essence_str() == mime::TEXT_EVENT_STREAM.essence_str() => {
            value.reject("is that of a live route's stream", "use `live = true` for one")
        }
        Some((_, header)) if text.is_ascii() => Some(header),
        _ => value.reject(format!("is not a media type: {text:?}"), help),
    }
}

pub fn read_errors(value: &Value<'_>) -> Option<Errors> {
    let mut errors = Errors::default();
    for (name, status) in value.table()?.entries() {
        let sqlstate = name.to_ascii_uppercase();
        if sqlstate.len() != 5 || !sqlstate.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            status.reject::<()>("is not a SQLSTATE", "use its five letters and digits, as in `P0001 = 403`");
        } else if PASSING.contains(&&*sqlstate) {
            status.reject::<()>("is how Postgres reports a timeout, a conflict or an outage", "raise another SQLSTATE");
        } else if let Some(code) = status.number(400..=499).and_then(|code| StatusCode::from_u16(code).ok())
            && errors.0.insert(sqlstate, code).is_some()
        {
            status.reject::<()>("is listed twice", "remove one; case does not matter");
        }
    }
    Some(errors)
}

/// It is served with the route's own type.
pub fn read_fallback(value: &Value<'_>, is_json: bool) -> Option<Bytes> {
    let text = value.string()?;
    match serde_json::from_str::<serde::de::IgnoredAny>(&text) {
        Err(error) if is_json => value.reject(format!("is not JSON: {error}"), "write JSON text, such as '[]'"),
        _ => Some(text.into()),
    }
}
