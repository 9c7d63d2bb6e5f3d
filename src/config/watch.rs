//! The `watch` and `bloom` keys, and the `table.column = :param` form that they share.

use std::time::Duration;

use super::Place;
use super::reader::Value;
use crate::diagnosis::Diagnosis;
use crate::route::Returns;

#[derive(Debug, Clone)]
pub struct WatchSpec {
    pub place: Place,
    /// What the file names. Every other table that the SQL reads is watched whole.
    pub sources: Vec<TableRef>,
}

#[derive(Debug, Clone)]
pub struct BloomSpec {
    /// Always has `rows`.
    pub key: TableRef,
    pub false_positives: f64,
    pub rebuild_every: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub struct TableRef {
    pub place: Place,
    /// The table's name, after its schema if that is given.
    pub table: Vec<String>,
    /// A column and the parameter that it equals.
    pub rows: Option<(String, String)>,
}

impl WatchSpec {
    /// The inner `None` is `watch = false`.
    pub fn read(value: &Value<'_>) -> Option<Option<Self>> {
        let place = value.place();
        if !value.is_list() {
            match value.scalar()?.to_lowercase().as_str() {
                "true" => return Some(Some(Self { place, sources: Vec::new() })),
                "false" => return Some(None),
                _ => {}
            }
        }
        Some(Some(Self { place, sources: value.list().iter().filter_map(TableRef::read).collect() }))
    }
}

impl BloomSpec {
    pub fn read(value: &Value<'_>, returns: Returns) -> Option<Self> {
        const EXAMPLE: &str = "\"album.album_id = :id\"";
        let mut table = value.table()?;
        let key = table.require("key", EXAMPLE).and_then(|key| match TableRef::read(&key)? {
            TableRef { rows: None, .. } => key.reject("names no column", format!("write it like {EXAMPLE}")),
            source => Some(source),
        });
        let (mut false_positives, mut rebuild_every) = (0.001, Duration::from_secs(3600));
        table.set("false_positives", &mut false_positives, |value| value.number(0.000_000_001..=0.5));
        table.set("rebuild_every", &mut rebuild_every, |value| {
            value.duration_within(Duration::from_secs(1)..=Duration::from_secs(30 * 24 * 3600))
        });
        table.finish();
        if returns == Returns::Many {
            return value.reject("guards a route that never answers 404", "add `returns = \"one\"`, or remove `bloom`");
        }
        Some(Self { key: key?, false_positives, rebuild_every })
    }
}

impl TableRef {
    fn read(value: &Value<'_>) -> Option<Self> {
        value.parse(|text| {
            Self::parse(text, value.place()).ok_or_else(|| {
                Diagnosis::new(format!("cannot be {text:?}"), "write `table`, or `table.column = :parameter`")
            })
        })
    }

    fn parse(text: &str, place: Place) -> Option<Self> {
        let (mut table, rest) = dotted_name(text)?;
        let rows = match rest.strip_prefix('=') {
            Some(param) => Some((table.pop()?, param.trim().strip_prefix(':')?.to_owned())),
            None if rest.is_empty() => None,
            None => return None,
        };
        (1..=2).contains(&table.len()).then_some(Self { place, table, rows })
    }
}

/// Splits `a."B".c` as Postgres does, and returns what follows it.
fn dotted_name(mut text: &str) -> Option<(Vec<String>, &str)> {
    let mut parts = Vec::new();
    loop {
        text = text.trim_start();
        let mut part = String::new();
        while let Some(quoted) = text.strip_prefix('"') {
            let (inside, rest) = quoted.split_once('"')?;
            part.extend([inside, if rest.starts_with('"') { "\"" } else { "" }]);
            text = rest;
        }
        if part.is_empty() {
            let end =
                text.find(|letter: char| !letter.is_alphanumeric() && !"_$".contains(letter)).unwrap_or(text.len());
            (part, text) = (text[..end].to_ascii_lowercase(), &text[end..]);
        }
        parts.push(Some(part).filter(|part| !part.is_empty() && !part.contains('\0'))?);
        match text.trim_start().strip_prefix('.') {
            Some(rest) => text = rest,
            None => return Some((parts, text.trim_start())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn unquoted_names_fold_to_lower_case() {
        let source = TableRef::parse("Shop.Album . ID=:id", Place::START).unwrap();
        assert_eq!(
            (source.table, source.rows),
            (vec!["shop".into(), "album".into()], Some(("id".into(), "id".into())))
        );
        for text in ["", "id = :id", "a.b = 1", "a.b.c", "a.", "\"a", "a b"] {
            assert_eq!(TableRef::parse(text, Place::START), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn quoted_names_are_kept_exactly(mut names in prop::collection::vec("[aA.\"=: é]{1,5}", 2..4)) {
            let quoted: Vec<String> = names.iter().map(|name| format!("\"{}\"", name.replace('"', "\"\""))).collect();
            let source = TableRef::parse(&format!("{} = :p", quoted.join(".")), Place::START).unwrap();
            prop_assert_eq!(source.rows, Some((names.pop().unwrap(), "p".to_owned())));
            prop_assert_eq!(source.table, names);
        }
    }
}
