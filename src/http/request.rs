//! What a request asks for beyond its route and parameters, read in one pass over its headers.

use std::collections::BTreeSet;

use http::header::{ACCEPT_ENCODING, CACHE_CONTROL, IF_NONE_MATCH};
use http::{HeaderName, HeaderValue, Method, Request, StatusCode};

use super::problem::Problem;
use crate::cache::Encoding;
use crate::telemetry::TraceParent;

pub const MAX_URL_BYTES: usize = 8 << 10;
const MAX_HEADER_BYTES: usize = 16 << 10;
const MAX_REQUEST_ID_BYTES: usize = 128;

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub struct RequestOptions {
    pub is_head: bool,
    pub is_strict: bool,
    pub encoding: Option<Encoding>,
    pub trace: Option<TraceParent>,
    own_request_id: Option<HeaderValue>,
    if_none_match: Vec<HeaderValue>,
    url_bytes: usize,
    header_bytes: usize,
}

impl RequestOptions {
    pub fn read<B>(request: &Request<B>) -> Self {
        let (mut is_strict, mut encoding, mut trace, mut request_id, mut if_none_match) =
            (false, None, None, None, Vec::new());
        let mut header_bytes = 0;
        for (name, value) in request.headers() {
            header_bytes += name.as_str().len() + value.len();
            if name == IF_NONE_MATCH {
                if_none_match.push(value.clone());
            } else if name == ACCEPT_ENCODING {
                encoding = encoding.or(preferred_encoding(value));
            } else if name == CACHE_CONTROL {
                is_strict |= items(value)
                    .any(|item| item.eq_ignore_ascii_case("no-cache") || item.eq_ignore_ascii_case("max-age=0"));
            } else if name.as_str() == "traceparent" {
                trace = TraceParent::parse(value.as_bytes());
            } else if name.as_str() == "x-request-id"
                && (1..=MAX_REQUEST_ID_BYTES).contains(&value.len())
                && value.as_bytes().iter().all(u8::is_ascii_graphic)
            {
                request_id = Some(value.clone());
            }
        }
        let url_bytes = request.uri().path_and_query().map_or(0, |url| url.as_str().len());
        Self {
            is_head: request.method() == Method::HEAD,
            is_strict,
            encoding,
            trace,
            own_request_id: request_id,
            if_none_match,
            url_bytes,
            header_bytes,
        }
    }

    /// The caller's own, or a new one.
    pub fn request_id(&self) -> HeaderValue {
        self.own_request_id.clone().unwrap_or_else(|| new_request_id(self.trace))
    }

    pub fn past_a_limit(&self, takes_long_lists: impl FnOnce() -> bool) -> Option<Problem> {
        if self.url_bytes > MAX_URL_BYTES && !takes_long_lists() {
            return Some(url_too_long());
        }
        (self.header_bytes > MAX_HEADER_BYTES).then(|| {
            let detail = format!("the headers are larger than {MAX_HEADER_BYTES} bytes");
            Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "headers_too_large", detail)
        })
    }

    pub fn already_has(&self, etag: &[u8]) -> bool {
        self.if_none_match
            .iter()
            .flat_map(items)
            .any(|item| item == "*" || item.strip_prefix("W/").unwrap_or(item).as_bytes() == etag)
    }

    /// For a request that asks about many ETags.
    pub fn known_digests(&self) -> KnownDigests {
        let listed = || self.if_none_match.iter().flat_map(items);
        let digest = |item: &str| item.strip_prefix("W/").unwrap_or(item).as_bytes().get(1..33)?.try_into().ok();
        KnownDigests { is_any: listed().any(|item| item == "*"), hex: listed().filter_map(digest).collect() }
    }
}

/// The bodies that `If-None-Match` names, in any of their encodings.
pub struct KnownDigests {
    is_any: bool,
    hex: BTreeSet<[u8; 32]>,
}

impl KnownDigests {
    pub fn holds(&self, etag: &[u8; 34]) -> bool {
        self.is_any || etag[1..].first_chunk().is_some_and(|hex| self.hex.contains(hex))
    }
}

pub fn url_too_long() -> Problem {
    Problem::new(StatusCode::URI_TOO_LONG, "url_too_long", format!("the URL is longer than {MAX_URL_BYTES} bytes"))
}

/// The trace's id, so that one search finds both; or 64 random bits.
fn new_request_id(trace: Option<TraceParent>) -> HeaderValue {
    let (number, digits) = trace.map_or_else(|| (fastrand::u64(..).into(), 16), |trace| (trace.trace_id, 32));
    let mut buffer = [0; 32];
    let hex = uuid::Uuid::from_u128(number).simple().encode_lower(&mut buffer);
    HeaderValue::from_str(&hex[32 - digits..]).unwrap_or(HeaderValue::from_static("0"))
}

fn items(value: &HeaderValue) -> impl Iterator<Item = &str> {
    value.to_str().unwrap_or_default().split(',').map(str::trim)
}

/// Of `Accept` and its like. A weight that cannot be read is 0.
pub fn weighted_items(value: &HeaderValue) -> impl Iterator<Item = (&str, f32)> {
    items(value).map(|item| {
        let mut fields = item.split(';').map(str::trim);
        let name = fields.next().unwrap_or_default();
        let weight = fields.find_map(|field| field.strip_prefix(['q', 'Q'])?.strip_prefix('='));
        (name, weight.map_or(1.0, |number| number.parse().unwrap_or(0.0)))
    })
}

/// The one with the higher weight, and zstd on a tie.
fn preferred_encoding(value: &HeaderValue) -> Option<Encoding> {
    let mut weights: [Option<f32>; 4] = [None; 4];
    for (name, weight) in weighted_items(value) {
        if let Some(index) = ["gzip", "zstd", "identity", "*"].iter().position(|known| name.eq_ignore_ascii_case(known))
        {
            weights[index] = Some(weight);
        }
    }
    let [gzip, zstd, identity, any] = weights;
    let (gzip, zstd) = (gzip.or(any).unwrap_or(0.0), zstd.or(any).unwrap_or(0.0));
    let (encoding, weight) = if zstd >= gzip { (Encoding::Zstd, zstd) } else { (Encoding::Gzip, gzip) };
    (weight > 0.0 && weight >= identity.unwrap_or(0.0)).then_some(encoding)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn options(name: HeaderName, value: &str) -> RequestOptions {
        RequestOptions::read(&Request::get("/").header(name, value).body(()).unwrap())
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn the_encoding_with_the_highest_weight_wins(gzip in 0u8..3, zstd in 0u8..3, space in " ?") {
            let header = format!("br, GZIP;{space}q=0.{gzip},{space}zstd;q=0.{zstd}");
            let expected = (gzip + zstd > 0).then_some(if zstd >= gzip { Encoding::Zstd } else { Encoding::Gzip });
            prop_assert_eq!(options(ACCEPT_ENCODING, &header).encoding, expected);
        }

        #[test]
        fn an_etag_matches_anywhere_in_the_list(tags in prop::collection::vec(("(W/)?", "[ab]{1,2}"), 1..4)) {
            let header = tags.iter().map(|(weak, tag)| format!("{weak}\"{tag}\"")).collect::<Vec<_>>().join(" , ");
            prop_assert_eq!(
                options(IF_NONE_MATCH, &header).already_has(b"\"a\""),
                tags.iter().any(|(_, tag)| tag == "a")
            );
        }
    }
}
