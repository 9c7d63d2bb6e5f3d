//! The paths that a batch asks for.

use std::ops::Range;

use serde::Deserialize;
use utoipa::ToSchema;

use crate::http::problem::Problem;
use crate::route::BadParam;

pub const MAX_PATHS: usize = 256;
/// Of a short path in a query, with its name.
const USUAL_BYTES: usize = 16;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BatchRequest {
    /// Each with its query string, as it would be sent in a GET.
    #[schema(max_items = 256)]
    paths: Vec<String>,
}

/// In one string, since an allocation would be a good part of a hit's cost.
pub struct Paths {
    text: String,
    ranges: Vec<Range<usize>>,
}

impl Paths {
    pub fn of_query(query: &str) -> Result<Self, Problem> {
        let (mut text, mut ranges) = (Vec::with_capacity(query.len()), Vec::with_capacity(query.len() / USUAL_BYTES));
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let Some(value) = ["path=", "path[]=", "path%5B%5D="].iter().find_map(|name| pair.strip_prefix(name))
            else {
                let name = pair.split('=').next().unwrap_or_default();
                return Err(BadParam::new(name, "is not a parameter of a batch; write a path's own `&` as %26").into());
            };
            let start = text.len();
            decode_into(value.as_bytes(), &mut text);
            ranges.push(start..text.len());
        }
        let is_whole = |text: &String| ranges.iter().all(|range| text.is_char_boundary(range.end));
        let text =
            String::from_utf8(text).ok().filter(is_whole).ok_or_else(|| BadParam::new("path", "is not valid UTF-8"))?;
        Self::within_limit(text, ranges)
    }

    pub fn of_body(request: BatchRequest) -> Result<Self, Problem> {
        let next = |end: &mut usize, path: &String| Some(std::mem::replace(end, *end + path.len())..*end);
        Self::within_limit(request.paths.concat(), request.paths.iter().take(MAX_PATHS + 1).scan(0, next).collect())
    }

    fn within_limit(text: String, ranges: Vec<Range<usize>>) -> Result<Self, Problem> {
        if ranges.len() > MAX_PATHS {
            return Err(Problem::bad_request(format!("a batch takes at most {MAX_PATHS} paths")));
        }
        Ok(Self { text, ranges })
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        self.ranges.iter().map(|range| &self.text[range.clone()])
    }
}

/// In one pass. With the percent-encoding crate, this was a tenth of a key's cost.
fn decode_into(mut rest: &[u8], text: &mut Vec<u8>) {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    while let [byte, tail @ ..] = rest {
        let (decoded, tail) = match (byte, tail) {
            (b'%', [high, low, tail @ ..]) if let Some((high, low)) = digit(high).zip(digit(low)) => {
                ((high << 4 | low) as u8, tail)
            }
            (b'+', _) => (b' ', tail),
            _ => (*byte, tail),
        };
        text.push(decoded);
        rest = tail;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn paths_come_back_as_a_client_encoded_them(paths in prop::collection::vec("[a/?&=+% é]{0,8}", 0..5)) {
            let mut query = url::form_urlencoded::Serializer::new(String::new());
            query.extend_pairs(paths.iter().map(|path| ("path", path)));
            let read = Paths::of_query(&query.finish()).ok().unwrap();
            prop_assert_eq!(Vec::from_iter(read.iter()), paths);
        }

        #[test]
        fn any_query_is_read_as_the_url_crate_does_or_refused(values in prop::collection::vec("(%|%c3|%A9|[a2g+]){0,4}", 0..4)) {
            let query = String::from_iter(values.iter().map(|value| format!("path={value}&")));
            let expected = Vec::from_iter(url::form_urlencoded::parse(query.as_bytes()).map(|(_, value)| value));
            match Paths::of_query(&query) {
                Ok(read) => prop_assert_eq!(Vec::from_iter(read.iter()), expected),
                Err(_) => prop_assert!(expected.concat().contains(char::REPLACEMENT_CHARACTER)),
            }
        }
    }
}
