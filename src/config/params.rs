//! A route's `params` table.

use http::HeaderName;

use super::Place;
use super::reader::Value;
use crate::diagnosis::Diagnosis;
use crate::route::{Location, decimal};

#[derive(Clone)]
pub struct ParamSpec {
    pub name: String,
    pub place: Place,
    pub location: Location,
    pub setting: Option<String>,
    pub default: Option<Vec<String>>,
    pub optional: bool,
    pub min: Option<String>,
    pub max: Option<String>,
    pub max_items: Option<usize>,
    pub description: Option<String>,
}

pub fn plain_param(name: &str, place: Place, holes: &[&str]) -> ParamSpec {
    let location = holes.iter().position(|hole| *hole == name).map_or(Location::Query, Location::Path);
    ParamSpec {
        name: name.to_owned(),
        place,
        location,
        setting: None,
        default: None,
        optional: false,
        min: None,
        max: None,
        max_items: None,
        description: None,
    }
}

pub fn read_param(name: &str, value: &Value<'_>, holes: &[&str]) -> Option<ParamSpec> {
    let mut table = value.table()?;
    let mut param = plain_param(name, value.place(), holes);
    let bound = |value: Value<'_>| {
        let help = "it bounds a number's value or a text's length";
        value.parse(|text| decimal::canonical(text).ok_or_else(|| Diagnosis::new("is not a number", help)))
    };
    param.default = table.get("default").and_then(|value| value.list().iter().map(Value::scalar).collect());
    table.set("optional", &mut param.optional, Value::flag);
    param.min = table.get("min").and_then(bound);
    param.max = table.get("max").and_then(bound);
    param.max_items = table.get("max_items").and_then(|value| value.number(1..=10_000));
    param.description = table.get("description").and_then(|value| value.string());
    let header = table.get("header").and_then(|value| read_header(&value));
    let claim = table.get("claim").and_then(|value| read_claim(&value));
    param.setting = table.get("setting").and_then(|value| read_setting(&value));
    table.finish();

    if claim.is_some() && (param.location != Location::Query || header.is_some() || param.default.is_some()) {
        return value.reject(
            "comes from a claim, so it takes no `header` or `default`, and is not in the path",
            "remove one of the two; with `optional`, a token without the claim binds NULL",
        );
    }
    if param.location != Location::Query && (header.is_some() || param.optional || param.default.is_some()) {
        return value.reject(
            "is in the path, so it takes no `header`, `default` or `optional`",
            "remove that key, or take the parameter out of the path",
        );
    }
    if param.optional && param.default.is_some() {
        return value.reject(
            "has both `default` and `optional`",
            "keep `default` to bind that value when it is absent, or `optional` to bind NULL",
        );
    }
    if param.min.as_ref().zip(param.max.as_ref()).is_some_and(|(min, max)| decimal::compare(min, max).is_gt()) {
        return value.reject("has a `min` above its `max`", "swap them");
    }
    param.location = claim.map(Location::Claim).or(header.map(Location::Header)).unwrap_or(param.location);
    Some(param)
}

fn read_header(value: &Value<'_>) -> Option<HeaderName> {
    value.parse(|text| {
        text.trim().parse().map_err(|_| Diagnosis::new("is not a header name", "write it like \"X-Tenant\""))
    })
}

/// A dot steps into an object. In a list, each name is one step, and no step at all means every claim.
fn read_claim(value: &Value<'_>) -> Option<Vec<String>> {
    let path: Vec<String> = if value.is_list() {
        value.list().iter().map(Value::string).collect::<Option<_>>()?
    } else {
        value.string()?.split('.').map(str::to_owned).collect()
    };
    if path.iter().any(|step| step.is_empty() || (!value.is_list() && step.contains("://"))) {
        return value.reject(
            "is not the path of a claim",
            "write \"org.id\", or a list if a name holds a dot: [\"https://app.example/org\"]",
        );
    }
    Some(path)
}

/// Only a name with a dot, which keeps callers from `role`, `search_path` and the like.
fn read_setting(value: &Value<'_>) -> Option<String> {
    let name = value.string()?.trim().to_ascii_lowercase();
    let is_word = |word: &str| {
        word.starts_with(|letter: char| !letter.is_ascii_digit())
            && word.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
    };
    if !name.contains('.') || !name.split('.').all(is_word) || name.starts_with("levee.") {
        return value.reject(
            "is not the name of a setting of your own",
            "write words joined by dots, such as \"app.tenant\", outside `levee.`",
        );
    }
    Some(name)
}
