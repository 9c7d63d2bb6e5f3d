//! Lets pages of other origins read the answers.

use std::time::Duration;

use http::Method;
use http::header::{AGE, CACHE_STATUS, ETAG, RETRY_AFTER, WWW_AUTHENTICATE};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::config::Origins;
use crate::http::request::REQUEST_ID;

/// The longest that Chromium keeps a preflight's answer.
const PREFLIGHT_LASTS: Duration = Duration::from_secs(2 * 3600);

pub fn layer(origins: &Origins) -> CorsLayer {
    let allowed = match origins {
        Origins::Any => AllowOrigin::any(),
        Origins::Listed(origins) => AllowOrigin::list(origins.iter().cloned()),
    };
    CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::HEAD, Method::POST])
        // A `*` would not cover `Authorization`.
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([AGE, CACHE_STATUS, ETAG, REQUEST_ID, RETRY_AFTER, WWW_AUTHENTICATE])
        .max_age(PREFLIGHT_LASTS)
}
