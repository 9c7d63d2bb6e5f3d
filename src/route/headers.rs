//! The response headers that are the same for all of a route's answers.

use http::HeaderValue;

use super::{Allow, Location, Param, Policy};

pub struct ResponseHeaders {
    pub cache_control: HeaderValue,
    /// For an answer that no downstream cache may reuse unasked: stale, or a 404.
    pub no_cache: HeaderValue,
    pub vary: Option<HeaderValue>,
    /// For an entry that has compressed forms.
    pub vary_with_encoding: HeaderValue,
}

impl ResponseHeaders {
    pub fn new(policy: &Policy, params: &[Param]) -> Self {
        // Header names and digits are always valid in a header's value.
        let value = |text: String| HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static("*"));
        let is_public = policy.allow == Allow::Public && params.iter().all(|param| param.setting.is_none());
        let (no_cache, audience) = if is_public {
            (HeaderValue::from_static("no-cache"), "")
        } else {
            (HeaderValue::from_static("private, no-cache"), "private, ")
        };
        let varied: Vec<&str> = (params.iter())
            .filter_map(|param| match &param.location {
                Location::Header(name) => Some(name.as_str()),
                _ => None,
            })
            .chain((policy.allow == Allow::Token).then_some("authorization"))
            .chain(policy.live.then_some("accept"))
            .collect();
        Self {
            cache_control: policy
                .client_max_age
                .map_or(no_cache.clone(), |age| value(format!("{audience}max-age={}", age.as_secs()))),
            no_cache,
            vary: (!varied.is_empty()).then(|| value(varied.join(", "))),
            vary_with_encoding: value([&varied[..], &["accept-encoding"]].concat().join(", ")),
        }
    }
}
