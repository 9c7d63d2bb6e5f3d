//! A route's parameters, and how a request's text becomes their values.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName};
use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::key::{Bound, KeyBuffer};
use super::{Claim, Type, decimal};

pub const MAX_VALUE_BYTES: usize = 4096;
pub const USUAL_MAX_ITEMS: usize = 256;

#[derive(Debug, Clone)]
pub struct Param {
    pub name: String,
    pub location: Location,
    /// The name under which the query can also read it.
    pub setting: Option<String>,
    pub kind: Type,
    pub absent: Absent,
    /// Canonical decimals. They bound a number's value or a text's length.
    pub min: Option<String>,
    pub max: Option<String>,
    /// The longest list.
    pub max_items: usize,
    pub description: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Location {
    /// The n-th hole of the path.
    Path(usize),
    Query,
    Header(HeaderName),
    /// The steps into a verified token's claims.
    Claim(Vec<String>),
}

/// What is bound when the request does not give the parameter.
#[derive(Debug, Clone, PartialEq)]
pub enum Absent {
    Refused,
    Null,
    Default(Vec<String>),
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("parameter `{name}` {complaint}")]
pub struct BadParam {
    pub name: String,
    pub complaint: String,
    /// The database may since have gained the label, or widened the column.
    pub type_may_be_outdated: bool,
    /// No other request with this token would do better.
    pub is_claim: bool,
}

impl BadParam {
    pub fn new(name: &str, complaint: impl Into<String>) -> Self {
        Self {
            name: name.chars().take(64).collect(),
            complaint: complaint.into(),
            type_may_be_outdated: false,
            is_claim: false,
        }
    }
}

/// Decoded values, each with the index of its parameter.
pub type Given<'a> = SmallVec<[(usize, Cow<'a, str>); 4]>;

impl Param {
    pub fn is_outside_url(&self) -> bool {
        matches!(self.location, Location::Header(_) | Location::Claim(_))
    }

    pub fn is_at_default(&self, bound: &Bound<'_>) -> bool {
        matches!((&self.absent, bound), (Absent::Default(default), Some(values)) if default == values)
    }

    pub fn canonical<'a>(&self, text: &'a str) -> Result<Cow<'a, str>, BadParam> {
        if text.len() > MAX_VALUE_BYTES {
            return Err(self.bad(format!("must be at most {MAX_VALUE_BYTES} bytes long")));
        }
        let kind = self.kind.element();
        let value = kind.canonical(text).map_err(|complaint| BadParam {
            type_may_be_outdated: matches!(kind, Type::Enum(_)) || (kind.is_number() && text.parse::<i64>().is_ok()),
            ..self.bad(complaint)
        })?;
        if self.min.is_some() || self.max.is_some() {
            self.check_bounds(&value)?;
        }
        Ok(value)
    }

    fn check_bounds(&self, value: &str) -> Result<(), BadParam> {
        let mut digits = itoa::Buffer::new();
        let (measure, unit) = if self.kind.element().is_text() {
            (digits.format(value.chars().count()), " characters long")
        } else {
            (value, "")
        };
        match (&self.min, &self.max) {
            _ if measure.contains(char::is_alphabetic) => Err(self.bad("must be a finite number")),
            (Some(min), _) if decimal::compare(measure, min).is_lt() => {
                Err(self.bad(format!("must be at least {min}{unit}")))
            }
            (_, Some(max)) if decimal::compare(measure, max).is_gt() => {
                Err(self.bad(format!("must be at most {max}{unit}")))
            }
            _ => Ok(()),
        }
    }

    /// Checks this parameter's values and appends them to the key.
    pub fn bind(&self, given: &Given<'_>, own_index: usize, key: &mut KeyBuffer) -> Result<(), BadParam> {
        let mut values = given.iter().filter(|(index, _)| *index == own_index).map(|(_, text)| &**text);
        let mut is_given = false;
        if self.kind.is_array() {
            is_given = self.bind_list(values, key)?;
        } else if let Some(text) = values.next() {
            if values.next().is_some() {
                return Err(self.bad("is given more than once"));
            }
            // A form sends a field that was left blank.
            is_given = !text.is_empty() || self.absent == Absent::Refused || self.kind.may_hold("");
            if is_given {
                key.push_value(&self.canonical(text)?);
            }
        }
        self.finish(is_given, key)
    }

    /// A claim is JSON, so neither a comma nor an empty string has a second meaning.
    pub fn bind_claim(&self, claim: Option<&Claim>, key: &mut KeyBuffer) -> Result<(), BadParam> {
        if let Some(claim) = claim {
            let items = if self.kind.is_array() { claim.items() } else { std::slice::from_ref(claim) };
            if items.len() > self.max_items {
                return Err(self.too_long());
            }
            for item in items {
                key.push_value(&self.canonical(item.text())?);
            }
        }
        self.finish(claim.is_some(), key)
    }

    fn finish(&self, is_given: bool, key: &mut KeyBuffer) -> Result<(), BadParam> {
        match &self.absent {
            _ if is_given => key.end_values(),
            Absent::Refused => return Err(self.bad("is missing")),
            Absent::Null => key.push_null(),
            Absent::Default(values) => {
                values.iter().for_each(|value| key.push_value(value));
                key.end_values();
            }
        }
        Ok(())
    }

    /// Says whether the list was given, if only as an empty one.
    fn bind_list<'a>(&self, texts: impl Iterator<Item = &'a str>, key: &mut KeyBuffer) -> Result<bool, BadParam> {
        let (element, mut is_given, mut count) = (self.kind.element(), false, 0);
        for text in texts {
            is_given = true;
            if text.is_empty() && !element.may_hold(text) {
                continue;
            }
            let most_items = if element.may_hold(text) { 1 } else { usize::MAX };
            for item in text.splitn(most_items, ',') {
                count += 1;
                if count > self.max_items {
                    return Err(self.too_long());
                }
                key.push_value(&self.canonical(item)?);
            }
        }
        Ok(is_given)
    }

    fn too_long(&self) -> BadParam {
        self.bad(format!("must have at most {} values", self.max_items))
    }

    pub fn bad(&self, complaint: impl Into<String>) -> BadParam {
        let complaint = complaint.into();
        match &self.location {
            Location::Header(header) => BadParam::new(&self.name, format!("(header {header}) {complaint}")),
            Location::Claim(path) => BadParam {
                is_claim: true,
                ..BadParam::new(&self.name, format!("(the token's claim {}) {complaint}", path.join(".")))
            },
            _ => BadParam::new(&self.name, complaint),
        }
    }

    /// In a query string. PHP, Rails and axios send a list as `ids[]` or `ids[0]`.
    fn answers_to(&self, name: &str) -> bool {
        let is_subscript = |rest: &str| {
            let inside = rest.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
            self.kind.is_array() && inside.is_some_and(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))
        };
        self.location == Location::Query
            && name.strip_prefix(&self.name).is_some_and(|rest| rest.is_empty() || is_subscript(rest))
    }

    /// A path segment or a header holds an array as a comma-separated list.
    fn items<'a>(&self, text: &'a str) -> impl Iterator<Item = &'a str> {
        text.splitn(if self.kind.is_array() { usize::MAX } else { 1 }, ',')
    }
}

/// Sorts the parts of a request by parameter and undoes their percent-encoding.
pub fn gather<'a>(
    params: &[Param],
    ignored: &[String],
    segments: &[&'a str],
    query: &'a str,
    headers: &'a HeaderMap,
) -> Result<Given<'a>, BadParam> {
    const NOT_UTF8: &str = "is not valid UTF-8";
    let mut given = Given::new();
    for (index, param) in params.iter().enumerate() {
        match &param.location {
            Location::Path(hole) => {
                for item in param.items(segments.get(*hole).unwrap_or(&"")) {
                    given.push((index, decode(item).ok_or_else(|| param.bad(NOT_UTF8))?));
                }
            }
            Location::Header(name) => {
                for line in headers.get_all(name) {
                    let text = str::from_utf8(line.as_bytes()).map_err(|_| param.bad(NOT_UTF8))?;
                    given.extend(param.items(text).map(|item| (index, item.trim_ascii().into())));
                }
            }
            Location::Query | Location::Claim(_) => {}
        }
    }
    if query.is_empty() {
        return Ok(given);
    }
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (raw_name, raw_value) = pair.split_once('=').unwrap_or((pair, ""));
        let name = decode_query(raw_name).ok_or_else(|| BadParam::new(raw_name, NOT_UTF8))?;
        let Some(index) = params.iter().position(|param| param.answers_to(&name)) else {
            if ignored
                .iter()
                .any(|pattern| pattern.strip_suffix('*').map_or(*pattern == name, |start| name.starts_with(start)))
            {
                continue;
            }
            return Err(BadParam::new(&name, "is not a query parameter of this route"));
        };
        given.push((index, decode_query(raw_value).ok_or_else(|| BadParam::new(&name, NOT_UTF8))?));
    }
    Ok(given)
}

fn decode_query(text: &str) -> Option<Cow<'_, str>> {
    if text.contains('+') {
        let spaced = text.replace('+', " ");
        return Some(decode(&spaced)?.into_owned().into());
    }
    decode(text)
}

fn decode(text: &str) -> Option<Cow<'_, str>> {
    if text.bytes().any(|byte| byte == b'%') { percent_decode_str(text).decode_utf8().ok() } else { Some(text.into()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn query_param(name: &str) -> Param {
        Param {
            name: name.into(),
            location: Location::Query,
            setting: None,
            kind: Type::Text,
            absent: Absent::Refused,
            min: None,
            max: None,
            max_items: USUAL_MAX_ITEMS,
            description: None,
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_query_string_gives_back_what_a_client_encoded(
            pairs in prop::collection::vec((0usize..2, r"[&=+% a\PC]{0,6}"), 0..5),
        ) {
            let params = [query_param("a"), query_param("é")];
            let mut encoder = url::form_urlencoded::Serializer::new(String::new());
            let query = encoder.extend_pairs(pairs.iter().map(|(index, value)| (&params[*index].name, value))).finish();
            let headers = HeaderMap::new();
            let given = gather(&params, &[], &[], &query, &headers).unwrap();
            prop_assert_eq!(
                given.into_iter().map(|(index, value)| (index, value.into_owned())).collect::<Vec<_>>(),
                pairs
            );
        }

        #[test]
        fn a_list_of_numbers_has_one_key_however_it_is_sent(
            numbers in prop::collection::vec((any::<i16>(), prop::sample::select(&["&a=", "&a[]=", "&a%5B7%5D=", ",", "%2C"][..])), 0..5),
        ) {
            let params = [Param { kind: Type::Array(Type::Integer { bits: 16 }.into()), ..query_param("a") }];
            let spelt: String = numbers.iter().map(|(number, joint)| format!("{joint}{number}")).collect();
            let (query, headers) = (format!("a={}", spelt.trim_start_matches(',').trim_start_matches("%2C")), HeaderMap::new());
            let mut key = KeyBuffer::new(&[0; 16]);
            params[0].bind(&gather(&params, &[], &[], &query, &headers).unwrap(), 0, &mut key).unwrap();
            let expected = Vec::from_iter(numbers.iter().map(|(number, _)| number.to_string()));
            let key = key.to_key();
            prop_assert_eq!(key.values(), [Some(Vec::from_iter(expected.iter().map(String::as_str)))]);
        }

        #[test]
        fn a_malformed_query_names_a_parameter(query in "[a&=+%0cF]{0,12}") {
            if let Err(bad) = gather(&[query_param("a")], &[], &[], &query, &HeaderMap::new()) {
                prop_assert!(bad.name != "a" || bad.complaint.contains("UTF-8"));
            }
        }
    }
}
