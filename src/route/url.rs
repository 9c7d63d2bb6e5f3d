//! The way back from a key to a URL, for people to read.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Key, Location, Route};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

impl Route {
    /// Leaves out headers and claims, which may carry credentials, and values at their default.
    pub fn url(&self, key: &Key) -> String {
        let values = key.values();
        let encoded =
            |index: usize| values[index].iter().flatten().map(|value| utf8_percent_encode(value, ESCAPED).to_string());
        let index_of = |name: &str| self.params.iter().position(|param| param.name == name);
        let mut url = self.path.fill(|name| index_of(name).into_iter().flat_map(encoded).collect::<Vec<_>>().join(","));
        let mut separator = "?";
        for (index, param) in self.params.iter().enumerate().filter(|(_, param)| param.location == Location::Query) {
            for value in encoded(index).filter(|_| !param.is_at_default(&values[index])) {
                url.extend([std::mem::replace(&mut separator, "&"), &param.name, "=", &value]);
            }
        }
        url
    }
}
