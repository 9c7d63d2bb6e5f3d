//! The functions that triggers call: their names and their source.
//!
//! A name follows from the table's, so config files share a function. Each table has one for its
//! rows and one for TRUNCATE. Version 1 had one for each key column, and those stay until pruned.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use crate::invalidation::{Aspect, ROW_VALUE_CHARS, Tag};
use crate::postgres::quote::{self, fill};
use crate::route::{Form, Recording, RelationName};

const ROWS: &str = include_str!("../../../../migrations/triggers/rows.sql");
const MERGE: &str = include_str!("../../../../migrations/triggers/merge.sql");
const GIVE_UP: &str = include_str!("../../../../migrations/triggers/give_up.sql");
const COLUMN: &str = include_str!("../../../../migrations/triggers/column.sql");
const TABLE: &str = include_str!("../../../../migrations/triggers/table.sql");
const GUARD: &str = include_str!("../../../../migrations/triggers/guard.sql");
const READ_ONLY: &str = include_str!("../../../../migrations/triggers/read_only.sql");
const COMPACT: &str = include_str!("../../../../migrations/triggers/compact.sql");

/// Starts the first line of a row function, which says what it records.
const MANIFEST: &str = "-- records ";
/// Comparing a value means fetching it twice, so a larger one counts as changed.
const LARGEST_COMPARED_BYTES: usize = 64 << 10;
/// How many of a transaction's rows are recorded one by one. A poll must merge all their keys' values.
const MOST_VALUES: usize = 400_000;
const MOST_ROWS: RangeInclusive<usize> = 52_000..=110_000;

/// A table as its trigger functions need to know it.
#[derive(Debug, Clone, serde::Deserialize)]
pub struct CapturedTable {
    pub name: RelationName,
    pub is_partitioned: bool,
    /// Each column, and whether its values can be long.
    pub columns: BTreeMap<String, bool>,
    /// The tables under it that hold rows, from the bottom up.
    pub parts: Vec<Part>,
}

/// A partition or a child table.
#[derive(Debug, Clone, serde::Deserialize)]
pub struct Part {
    pub sql_name: String,
    pub is_child: bool,
    /// With whole old rows.
    pub is_published: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Rows,
    Truncate,
    /// Version 1's, for a table that is watched whole.
    WholeTable,
    /// Version 1's, with the column's tag.
    Column(Tag),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Function {
    pub table: Tag,
    pub kind: Kind,
}

impl std::fmt::Display for Function {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "levee_{:012x}_", self.table.0)?;
        match self.kind {
            Kind::Rows => write!(out, "rows_v2"),
            Kind::Truncate => write!(out, "truncate"),
            Kind::WholeTable => write!(out, "rows"),
            Kind::Column(column) => write!(out, "rows_{:016x}", column.0),
        }
    }
}

impl Function {
    pub fn of(table: &RelationName, kind: Kind) -> Self {
        Self { table: Tag::table(&table.to_string()), kind }
    }

    pub fn parse(name: &str) -> Option<Self> {
        let tag = |digits: &str| u64::from_str_radix(digits, 16).ok().map(Tag);
        let (table, rest) = name.strip_prefix("levee_")?.split_once('_')?;
        let kind = match rest {
            "rows_v2" => Kind::Rows,
            "truncate" => Kind::Truncate,
            "rows" => Kind::WholeTable,
            _ => Kind::Column(tag(rest.strip_prefix("rows_")?)?),
        };
        Some(Self { table: tag(table)?, kind })
    }

    /// Partitions copy row triggers, and whoever makes one needs the right to the function.
    pub fn is_public(&self, table: Option<&CapturedTable>) -> bool {
        self.kind != Kind::Truncate && table.is_some_and(|table| table.is_partitioned)
    }

    /// `table` is `None` if none of that name calls the function any more. Only `Kind::Rows` uses `capture`.
    pub fn source(&self, table: Option<&CapturedTable>, capture: &Recording) -> String {
        let (name, any, bulk) = (self.to_string(), number(self.table.0), number(self.table.0 | 1));
        let guard = match table.filter(|_| self.is_public(table)) {
            Some(table) => fill(GUARD.trim_end(), &[("relation", &quote::literal(&quote::relation(&table.name)))]),
            None => String::new(),
        };
        let common = [
            ("name", &*name),
            ("table", &any),
            ("bulk", &bulk),
            ("guard", &guard),
            ("read_only", READ_ONLY.trim_end()),
            ("compact", COMPACT.trim_end()),
        ];
        let filled = |template: &str, more: &[(&str, &str)]| fill(template, &[&common, more].concat());
        let bulk_change = || filled(TABLE, &[("tags", &format!("('{any}'), ('{bulk}')"))]);
        match (self.kind, table) {
            (Kind::Rows, Some(table)) if *capture != Recording::default() => {
                let (own, give_up) = (row_holes(table, capture), filled(GIVE_UP.trim_end(), &[]));
                let mut holes = Vec::from_iter(own.iter().map(|(hole, text)| (*hole, text.as_str())));
                holes.push(("give_up", &give_up));
                let merge = filled(MERGE.trim_end(), &holes);
                filled(ROWS, &[&holes[..], &[("merge", &merge)]].concat())
            }
            (Kind::Rows, Some(_)) | (Kind::WholeTable, _) => filled(TABLE, &[("tags", &format!("('{any}')"))]),
            (Kind::Column(base), Some(table)) => {
                let qualified = table.name.to_string();
                let Some(column) = table.columns.keys().find(|column| Tag::column(&qualified, column) == base) else {
                    return bulk_change();
                };
                let (column, chars) = (quote::identifier(column), ROW_VALUE_CHARS.to_string());
                filled(COLUMN, &[("column", &column), ("base", &number(base.0)), ("value_chars", &chars)])
            }
            (Kind::Truncate | Kind::Rows | Kind::Column(_), _) => bulk_change(),
        }
    }
}

/// What a row function with this source, or this first line, records.
pub fn recorded_by(source: &str) -> Recording {
    let manifest = source.lines().next().and_then(|line| line.strip_prefix(MANIFEST));
    manifest.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
}

fn number(bits: u64) -> String {
    bits.cast_signed().to_string()
}

fn row_holes(table: &CapturedTable, capture: &Recording) -> [(&'static str, String); 11] {
    let can_be_long = |column: &str| table.columns.get(column).copied().unwrap_or(true);
    let values = |row: &str| {
        let text = |key: &String| {
            let (column, form) = Form::of(key);
            let value = form.sql(&format!("pg_catalog.concat({row}.{})", quote::identifier(column)));
            let is_short = !can_be_long(column) || matches!(form, Form::Prefix(_));
            if is_short { value } else { format!("pg_catalog.left({value}, {ROW_VALUE_CHARS})") }
        };
        array(capture.keys.iter().map(text), "text")
    };
    // Stored images are compared, since `json` has no `=`, 1.0 = 1.00, and an operator can be a user's.
    let if_changed = |column: &String| {
        let (name, mut test) = (quote::identifier(column), String::new());
        if can_be_long(column) {
            test = format!("pg_catalog.pg_column_size(old.{name}) operator(pg_catalog.>) {LARGEST_COMPARED_BYTES} or ");
        }
        format!(
            "\n                case when {test}pg_catalog.record_image_ne(row(old.{name}), row(new.{name})) then \
             '{}'::pg_catalog.int8 end",
            number(Aspect::column(column).0)
        )
    };
    let changed = |columns: Vec<&String>| {
        format!("pg_catalog.array_remove({}, null)", array(columns.into_iter().map(if_changed), "int8"))
    };
    let key_columns = BTreeSet::from_iter(capture.keys.iter().map(|key| Form::column_of(key).to_owned()));
    let keys_of = |row: &str| {
        let keys = key_columns.iter().map(|key| format!("{row}.{}", quote::identifier(key)));
        format!("row({})", Vec::from_iter(keys).join(", "))
    };
    let bases: Vec<String> =
        capture.keys.iter().map(|key| number(Tag::column(&table.name.to_string(), key).0)).collect();
    let places = bases.len().max(1);
    [
        ("places", places.to_string()),
        ("most_rows", (MOST_VALUES / places).clamp(*MOST_ROWS.start(), *MOST_ROWS.end()).to_string()),
        ("manifest", serde_json::json!(capture).to_string()),
        ("bases", if bases.is_empty() { "null".into() } else { format!("'{{{}}}'", bases.join(",")) }),
        ("old_values", values("old")),
        ("new_values", values("new")),
        ("has_same_keys", format!("pg_catalog.record_image_eq({}, {})", keys_of("old"), keys_of("new"))),
        ("changed_columns", changed(capture.columns.iter().collect())),
        ("changed_but_for_keys", changed(capture.columns.difference(&key_columns).collect())),
        ("inserted", number(Aspect::INSERT.0)),
        ("deleted", number(Aspect::DELETE.0)),
    ]
}

fn array(elements: impl Iterator<Item = String>, element_type: &str) -> String {
    format!("array[{}]::pg_catalog.{element_type}[]", Vec::from_iter(elements).join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_function_is_known_again_by_its_name_and_its_first_line(
            keys in prop::collection::btree_set("[a@$\"'\n\ré\\\\ ]{1,5}", 0..3),
            columns in prop::collection::btree_set("[a@$\"\n]{1,5}", 0..3),
            base: u64,
        ) {
            let name = RelationName { schema: "s".into(), name: "t".into() };
            for kind in [Kind::Rows, Kind::Truncate, Kind::WholeTable, Kind::Column(Tag(base))] {
                let function = Function::of(&name, kind);
                prop_assert_eq!(Function::parse(&function.to_string()), Some(function));
            }
            let (function, capture) = (Function::of(&name, Kind::Rows), Recording { keys, columns, tells_aspects: true });
            let table = CapturedTable { name, is_partitioned: true, columns: BTreeMap::new(), parts: Vec::new() };
            prop_assert_eq!(recorded_by(&function.source(Some(&table), &capture)), capture);
        }
    }
}
