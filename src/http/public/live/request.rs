//! What a request for a stream can say beyond a GET.

use http::header::{ACCEPT, AUTHORIZATION};
use http::{HeaderMap, HeaderValue, Request, Uri};

use crate::http::request::weighted_items;

pub const EVENT_STREAM: &str = "text/event-stream";
pub const TOKEN_PARAM: &str = "access_token";

/// Generated clients list every type that a route has, and expect its plain one, so that wins a tie.
pub fn asks_for_events(headers: &HeaderMap, plain_type: Option<&HeaderValue>) -> bool {
    let plain_type = plain_type.and_then(|name| name.to_str().ok()?.split(';').next()).unwrap_or("application/json");
    let weight_of = |wanted: &str| {
        let mut listed = headers.get_all(ACCEPT).iter().flat_map(weighted_items);
        listed.find(|(name, _)| name.eq_ignore_ascii_case(wanted.trim())).map_or(0.0, |(_, weight)| weight)
    };
    let events = weight_of(EVENT_STREAM);
    events > weight_of(plain_type) && events >= weight_of("*/*")
}

/// `EventSource` cannot send a header, so a token may come in the query. An API key, which never expires, may not.
/// Returns the URL without it, and the header that stands for it.
pub fn token_in_query<B>(request: &Request<B>) -> Option<(Uri, HeaderValue)> {
    let query = request.uri().query().filter(|_| !request.headers().contains_key(AUTHORIZATION))?;
    let mut pairs = Vec::from_iter(query.split('&'));
    let token_of = |pair: &str| Some(pair.strip_prefix(TOKEN_PARAM)?.strip_prefix('=')?.to_owned());
    let (place, token) = pairs.iter().enumerate().find_map(|(place, pair)| Some((place, token_of(pair)?)))?;
    if token.split('.').count() != 3 {
        return None;
    }
    pairs.remove(place);
    Some((
        format!("{}?{}", request.uri().path(), pairs.join("&")).parse().ok()?,
        format!("Bearer {token}").parse().ok()?,
    ))
}

/// As an ETag, with quotes.
pub fn last_event_id(headers: &HeaderMap) -> Option<[u8; 34]> {
    let id = headers.get("last-event-id")?.to_str().ok()?.trim_matches('"');
    format!("\"{id}\"").as_bytes().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn events_must_be_preferred_to_the_plain_type(events in 0u8..3, json in prop::option::of(0u8..3), space in " ?") {
            let json_item = json.map_or("*/*;q=0.2".into(), |weight| format!("application/json; charset=utf-8; q=0.{weight}"));
            let accept = format!("{json_item},{space}Text/Event-Stream;{space}q=0.{events}");
            let headers = HeaderMap::from_iter([(ACCEPT, accept.parse().unwrap())]);
            prop_assert_eq!(asks_for_events(&headers, None), events > json.unwrap_or(1));
        }

        #[test]
        fn only_the_token_is_taken_out_of_a_query(before in "(x?access_tokens=a&){0,2}", after in "(&[a=.]{1,5}){0,2}") {
            let request = Request::get(format!("/a?{before}access_token=x.y.z{after}")).body(()).unwrap();
            let (url, header) = token_in_query(&request).unwrap();
            let rest = format!("{}{after}", before.trim_end_matches('&'));
            prop_assert_eq!((url.query().unwrap(), header.to_str().unwrap()), (rest.trim_start_matches('&'), "Bearer x.y.z"));
        }
    }
}
