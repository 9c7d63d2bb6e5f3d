//! The types of parameters and columns, and the canonical form of a parameter's value.

use std::borrow::Cow;
use std::fmt::Display;
use std::num::IntErrorKind;
use std::str::FromStr;

use super::plan::Class;
use super::{decimal, temporal};

/// A Postgres type as far as Levee needs to know it. Domains appear as their base type.
#[derive(Debug, Clone, PartialEq)]
pub enum Type {
    Bool,
    Integer {
        bits: u32,
    },
    Numeric,
    Float4,
    Float8,
    Text,
    /// `char(n)`, which compares without its trailing spaces.
    PaddedText,
    Citext,
    /// `name` and `"char"`, which Postgres would cut to this many bytes.
    ShortText(usize),
    Uuid,
    Date,
    Time,
    Timestamp,
    Timestamptz,
    Json,
    Enum(Vec<String>),
    Array(Box<Type>),
    Composite(Vec<(String, Type)>),
    /// A column whose type has a cast to `json`, as hstore and PostGIS's have.
    CastToJson,
    /// A `bytea` column. As a parameter it is `Other`.
    Bytes,
    /// Only Postgres can judge a value of this type.
    Other,
}

impl Type {
    /// Of an array, that of its elements.
    pub fn class(&self) -> Option<Class> {
        match self.element() {
            Self::Integer { .. } => Some(Class::Integer),
            Self::Uuid => Some(Class::Uuid),
            Self::Bool => Some(Class::Boolean),
            Self::Text => Some(Class::Text),
            Self::Enum(_) => Some(Class::Enum),
            _ => None,
        }
    }

    pub fn element(&self) -> &Type {
        match self {
            Type::Array(element) => element,
            scalar => scalar,
        }
    }

    pub fn is_array(&self) -> bool {
        matches!(self, Type::Array(_))
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Type::Integer { .. } | Type::Numeric | Type::Float4 | Type::Float8)
    }

    pub fn is_text(&self) -> bool {
        matches!(self, Type::Text | Type::PaddedText | Type::Citext | Type::ShortText(_))
    }

    /// Whether text that is empty, or has a comma, could be one value of this type.
    pub fn may_hold(&self, text: &str) -> bool {
        match self {
            Type::Enum(labels) => labels.iter().any(|label| label == text),
            Type::Json => !text.is_empty(),
            Type::Composite(_) | Type::Other => true,
            _ => self.is_text(),
        }
    }

    /// The one spelling of `text` that is bound and keyed, or what a valid value must be.
    pub fn canonical<'a>(&self, text: &'a str) -> Result<Cow<'a, str>, String> {
        let or =
            |value: Option<String>, expected: &str| value.map(Cow::Owned).ok_or_else(|| format!("must be {expected}"));
        if text.bytes().any(|byte| byte == 0) {
            return Err("must not hold a NUL character".into());
        }
        match self {
            Type::Bool => or(boolean(text), "true or false"),
            Type::Integer { bits } => integer(text, *bits),
            Type::Numeric => or(not_finite(text).or_else(|| decimal::canonical(text)), "a decimal number"),
            Type::Float4 => or(float::<f32>(text), "a number in the range of `real`"),
            Type::Float8 => or(float::<f64>(text), "a number in the range of `double precision`"),
            Type::ShortText(limit) if text.len() > *limit => Err(format!("must be at most {limit} bytes long")),
            Type::Uuid => or(uuid::Uuid::try_parse(text).ok().map(|uuid| uuid.to_string()), "a UUID"),
            Type::Date => or(temporal::date(text), "a date such as 2024-12-31"),
            Type::Time => or(temporal::time(text), "a time such as 23:59:00"),
            Type::Timestamp => or(temporal::timestamp(text), "a timestamp such as 2024-12-31T23:59:00, with no offset"),
            Type::Timestamptz => {
                or(temporal::timestamptz(text), "a timestamp such as 2024-12-31T23:59:00Z (send + as %2B)")
            }
            Type::Json if serde_json::from_str::<serde::de::IgnoredAny>(text).is_err() => Err("must be JSON".into()),
            Type::Enum(labels) if !labels.iter().any(|label| label == text) => {
                Err(format!("must be one of: {}", labels.join(", ")))
            }
            _ => Ok(Cow::Borrowed(text)),
        }
    }

    /// One form for canonical values that SQL calls equal but that a route could still tell
    /// apart in its output, like `1.5` and `1.50`. They are separate entries with the same tags.
    pub fn folded<'a>(&self, canonical: &'a str) -> Cow<'a, str> {
        match self.element() {
            Type::Numeric | Type::Float4 | Type::Float8 => decimal::shortest(canonical).into(),
            Type::PaddedText => canonical.trim_end_matches(' ').into(),
            Type::Citext => canonical.to_lowercase().into(),
            _ => canonical.into(),
        }
    }
}

fn boolean(text: &str) -> Option<String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "on" | "1" => Some("true".into()),
        "false" | "f" | "no" | "n" | "off" | "0" => Some("false".into()),
        _ => None,
    }
}

fn integer(text: &str, bits: u32) -> Result<Cow<'_, str>, String> {
    let (min, max) = (i64::MIN >> (64 - bits), i64::MAX >> (64 - bits));
    match text.parse::<i64>() {
        Ok(number) if (min..=max).contains(&number) => Ok(match text.as_bytes() {
            [b'1'..=b'9', ..] => Cow::Borrowed(text),
            _ => Cow::Owned(number.to_string()),
        }),
        Err(error) if !matches!(error.kind(), IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) => {
            Err("must be an integer".into())
        }
        _ => Err(format!("must be an integer from {min} to {max}")),
    }
}

fn not_finite(text: &str) -> Option<String> {
    match text.to_ascii_lowercase().as_str() {
        "nan" => Some("NaN".into()),
        "infinity" | "+infinity" | "inf" | "+inf" => Some("Infinity".into()),
        "-infinity" | "-inf" => Some("-Infinity".into()),
        _ => None,
    }
}

fn float<F: FromStr + Display + Into<f64> + Copy>(text: &str) -> Option<String> {
    not_finite(text).or_else(|| {
        let is_zero = decimal::shortest(&decimal::canonical(text)?) == "0";
        let number: F = text.parse().ok()?;
        let in_range = number.into().is_finite() && (is_zero || number.into() != 0.0);
        in_range.then(|| number.to_string())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_value_that_does_not_fit_is_refused() {
        for (kind, text) in [
            (Type::Integer { bits: 16 }, "32768"),
            (Type::Integer { bits: 32 }, "1.5"),
            (Type::Integer { bits: 64 }, "9223372036854775808"),
            (Type::Float4, "1e39"),
            (Type::Float4, "1e-60"),
            (Type::ShortText(1), "ab"),
            (Type::Text, "a\0"),
            (Type::Json, "{"),
        ] {
            assert!(kind.canonical(text).is_err(), "{kind:?} {text}");
        }
    }

    const NUMBER_LIKE: &str = r"[+-]?[0-9]{0,4}[.e]?[0-9]{0,2}";
    const DATE_LIKE: &str = r"[0-9]{4}-0[0-9]-[0-3][0-9]([T ][0-2][0-9]:[0-6]0(:[0-6]0(\.[0-9]{1,7})?)?(Z|\+0[0-9])?)?";

    proptest! {
        #![proptest_config(crate::testing::seeded(2048))]

        #[test]
        fn the_canonical_form_is_its_own_canonical_form(
            text in prop_oneof![NUMBER_LIKE, DATE_LIKE, "[0-9a-fA-F]{32}", r"\PC{0,6}"],
        ) {
            for kind in [
                Type::Bool,
                Type::Integer { bits: 16 },
                Type::Numeric,
                Type::Float4,
                Type::Float8,
                Type::Uuid,
                Type::Date,
                Type::Time,
                Type::Timestamp,
                Type::Timestamptz,
            ] {
                if let Ok(form) = kind.canonical(&text) {
                    prop_assert_eq!(kind.canonical(&form), Ok(form.clone()));
                }
            }
        }

        #[test]
        fn padding_does_not_change_an_integer(number in any::<i32>(), width in 0usize..14) {
            let padded = format!("{number:+0width$}");
            prop_assert_eq!(Type::Integer { bits: 32 }.canonical(&padded).unwrap(), number.to_string());
        }
    }
}
