//! The claims of a verified token, in the form in which parameters take them.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

/// Deeper objects and lists can be taken only whole.
const DEEPEST: usize = 8;

pub struct Claim {
    /// A string's contents, and anything else as the token spells it, so that no digit is lost.
    text: Box<str>,
    parts: Parts,
}

enum Parts {
    None,
    Items(Vec<Claim>),
    Fields(Vec<(String, Claim)>),
}

impl Claim {
    /// `None` for null.
    pub fn read(json: &RawValue) -> Option<Self> {
        Self::at_depth(json.get(), 0)
    }

    fn at_depth(json: &str, depth: usize) -> Option<Self> {
        let inner = |json: &RawValue| Self::at_depth(json.get(), depth + 1);
        let parts = match json.as_bytes().first()? {
            b'n' => return None,
            b'"' => return Some(Self { text: serde_json::from_str(json).ok()?, parts: Parts::None }),
            b'[' if depth < DEEPEST => {
                Parts::Items(serde_json::from_str::<Vec<&RawValue>>(json).ok()?.into_iter().filter_map(inner).collect())
            }
            b'{' if depth < DEEPEST => {
                let fields: BTreeMap<String, &RawValue> = serde_json::from_str(json).ok()?;
                Parts::Fields(fields.into_iter().filter_map(|(name, json)| Some((name, inner(json)?))).collect())
            }
            _ => Parts::None,
        };
        Some(Self { text: json.into(), parts })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn field(&self, name: &str) -> Option<&Self> {
        let Parts::Fields(fields) = &self.parts else { return None };
        fields.iter().find(|(known, _)| known == name).map(|(_, field)| field)
    }

    pub fn at(&self, path: &[String]) -> Option<&Self> {
        path.iter().try_fold(self, |claim, step| claim.field(step))
    }

    /// A claim that is no list counts as a list of one.
    pub fn items(&self) -> &[Self] {
        match &self.parts {
            Parts::Items(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// Roughly the memory that it takes.
    pub fn size(&self) -> usize {
        let parts: usize = match &self.parts {
            Parts::None => 0,
            Parts::Items(items) => items.iter().map(Self::size).sum(),
            Parts::Fields(fields) => {
                fields.iter().map(|(name, field)| size_of::<String>() + name.len() + field.size()).sum()
            }
        };
        2 * size_of::<Self>() + self.text.len() + parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_claim_is_found_by_its_path_with_every_character(
            path in prop::collection::vec(r#"[a."é]{1,3}"#, 1..DEEPEST),
            text in r"\PC{0,6}",
            number: u128,
        ) {
            let list = format!("[{}, null, {number}]", serde_json::json!(text));
            let json = path.iter().rev().fold(list, |inner, name| format!(r#"{{"other": null, {}: {inner}}}"#, serde_json::json!(name)));
            let claims = Claim::read(&RawValue::from_string(json).unwrap()).unwrap();
            let items = Vec::from_iter(claims.at(&path).unwrap().items().iter().map(Claim::text));
            prop_assert_eq!(items, [text, number.to_string()]);
            prop_assert!(claims.field("other").is_none());
        }
    }
}
