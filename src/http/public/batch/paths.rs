//! The paths that a batch asks for.

use std::ops::Range;

use percent_encoding::percent_decode_str;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::http::problem::Problem;
use crate::route::BadParam;

pub const MAX_PATHS: usize = 256;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BatchRequest {
    /// Each with its query string, as it would be sent in a GET.
    #[schema(max_items = 256)]
    paths: Vec<String>,
}

/// In one string, since an allocation would be a good part of a hit's cost.
#[derive(Default)]
pub struct Paths {
    text: String,
    ranges: Vec<Range<usize>>,
}

impl Paths {
    pub fn of_query(query: &str) -> Result<Self, Problem> {
        let (mut paths, mut decoded) = (Self::default(), Vec::new());
        paths.text.reserve(query.len());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let Some(value) = ["path=", "path[]=", "path%5B%5D="].iter().find_map(|name| pair.strip_prefix(name))
            else {
                let name = pair.split('=').next().unwrap_or_default();
                return Err(BadParam::new(name, "is not a parameter of a batch; write a path's own `&` as %26").into());
            };
            if !value.bytes().any(|byte| matches!(byte, b'%' | b'+')) {
                paths.push(value)?;
                continue;
            }
            decoded.clear();
            for (index, word) in value.split('+').enumerate() {
                decoded.extend((index > 0).then_some(b' '));
                decoded.extend(percent_decode_str(word));
            }
            paths.push(str::from_utf8(&decoded).map_err(|_| BadParam::new("path", "is not valid UTF-8"))?)?;
        }
        Ok(paths)
    }

    pub fn of_body(request: BatchRequest) -> Result<Self, Problem> {
        let mut paths = Self::default();
        // Growing by doubling would hold more than the body was charged for.
        paths.text.reserve_exact(request.paths.iter().map(String::len).sum());
        request.paths.iter().try_for_each(|path| paths.push(path))?;
        Ok(paths)
    }

    fn push(&mut self, path: &str) -> Result<(), Problem> {
        if self.ranges.len() == MAX_PATHS {
            return Err(Problem::bad_request(format!("a batch takes at most {MAX_PATHS} paths")));
        }
        let start = self.text.len();
        self.text.push_str(path);
        self.ranges.push(start..self.text.len());
        Ok(())
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        self.ranges.iter().map(|range| &self.text[range.clone()])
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
    }
}
