//! From a row of the stream to its keys and its changed columns.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use pg_walstream::{ColumnData, ColumnInfo, TupleData};
use smallvec::SmallVec;

use super::changes::Changes;
use crate::invalidation::sharing::Interest;
use crate::invalidation::{Aspect, Tag};
use crate::route::{Form, Recording, RouteTable};

/// For each table, partition and child, the watched tables that it is part of, and what routes need of them.
/// Its JSON is what instances tell each other, and part of the relay's format.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Watched(BTreeMap<u32, BTreeMap<String, Recording>>);

impl Watched {
    pub fn by(routes: &RouteTable) -> Self {
        let mut watched = Self::default();
        for table in routes.all().iter().flat_map(|route| &route.watch).flat_map(|watch| watch.tables()) {
            for member in &table.members {
                watched.0.entry(*member).or_default().entry(table.name.to_string()).or_default().add(&table.wanted);
            }
        }
        watched
    }

    /// One that cannot be read names nothing.
    pub fn of(interest: &Interest) -> Self {
        serde_json::from_slice(&interest.text).unwrap_or_default()
    }

    pub fn interest(&self) -> Interest {
        Interest::of(serde_json::to_vec(self).unwrap_or_default().into())
    }

    pub fn add(&mut self, other: Self) {
        for (member, tables) in other.0 {
            for (name, recording) in tables {
                self.0.entry(member).or_default().entry(name).or_default().add(&recording);
            }
        }
    }

    /// Tags for any change that matters now, and that a stream read for `earlier` would not have named.
    pub fn missed_by(&self, earlier: &Self) -> Vec<Tag> {
        let mut missed = BTreeSet::new();
        for (member, tables) in &self.0 {
            for (name, now) in tables {
                let had = earlier.0.get(member).and_then(|tables| tables.get(name));
                missed.extend(missed_of_table(name, had, now));
            }
        }
        Vec::from_iter(missed)
    }

    pub fn layouts(&self, member: u32, columns: &[ColumnInfo]) -> Vec<Layout> {
        let place = |name: &str| columns.iter().position(|column| *column.name == *name);
        let layout = |(name, capture): (&String, &Recording)| {
            let key = |key: &String| {
                let (column, form) = Form::of(key);
                KeyLayout {
                    base: Tag::column(name, key),
                    form,
                    place: place(column),
                    is_in_identity: place(column).is_some_and(|place| columns[place].is_key()),
                }
            };
            Layout {
                table: Tag::table(name),
                keys: capture.keys.iter().map(key).collect(),
                columns: capture.columns.iter().map(|column| (Aspect::column(column), place(column))).collect(),
            }
        };
        self.0.get(&member).into_iter().flatten().map(layout).collect()
    }
}

/// Where only columns are new, it is an update of those in any row. Otherwise it is a table-wide change.
fn missed_of_table(name: &str, had: Option<&Recording>, now: &Recording) -> Vec<Tag> {
    let table = Tag::table(name);
    let without_columns = Recording { columns: BTreeSet::new(), ..now.clone() };
    let Some(had) = had.filter(|had| had.includes(&without_columns)) else {
        return vec![table, table.in_bulk()];
    };
    let any_row = || now.keys.iter().map(|key| Tag::column(name, key)).chain([table]);
    let updates = now.columns.difference(&had.columns).map(|column| Aspect::column(column));
    updates.flat_map(|update| any_row().flat_map(move |tag| [tag, tag.with(update)])).collect()
}

/// Where a watched table's columns are in the rows of one of its members.
pub struct Layout {
    pub table: Tag,
    keys: Vec<KeyLayout>,
    /// One that the stream lacks, as it does a generated one before Postgres 18, counts as changed.
    columns: Vec<(Aspect, Option<usize>)>,
}

struct KeyLayout {
    base: Tag,
    form: Form,
    /// `None` if the stream lacks its column.
    place: Option<usize>,
    is_in_identity: bool,
}

/// A row before its change.
#[derive(Clone, Copy)]
pub enum Old<'a> {
    Whole(&'a TupleData),
    /// Only the columns of the replica identity. An update that changed none of them leaves those out too.
    Identity(Option<&'a TupleData>),
}

#[derive(Clone, Copy)]
pub enum Row<'a> {
    Inserted(&'a TupleData),
    Updated(Old<'a>, &'a TupleData),
    Deleted(Old<'a>),
}

impl Layout {
    pub fn add(&self, row: Row<'_>, changes: &mut Changes) {
        let aspects: SmallVec<[Aspect; 8]> = match row {
            Row::Updated(Old::Whole(old), new) => {
                let has_changed = |place: usize| match (old.get_column(place), new.get_column(place)) {
                    (Some(old), Some(new)) => !new.is_unchanged() && old != new,
                    _ => true,
                };
                self.columns
                    .iter()
                    .filter(|(_, place)| place.is_none_or(has_changed))
                    .map(|(aspect, _)| *aspect)
                    .collect()
            }
            // Every entry minds an insert, so that stands for an update of which nothing is known.
            Row::Inserted(_) | Row::Updated(Old::Identity(_), _) => [Aspect::INSERT].into_iter().collect(),
            Row::Deleted(_) => [Aspect::DELETE].into_iter().collect(),
        };
        let (old, new) = match row {
            Row::Inserted(new) => (None, Some(new)),
            Row::Updated(old, new) => (Some(old), Some(new)),
            Row::Deleted(old) => (Some(old), None),
        };
        let mut keys: SmallVec<[_; 8]> = SmallVec::new();
        for key in &self.keys {
            let old = match old {
                Some(Old::Whole(old) | Old::Identity(Some(old))) => Some(key.column_in(old)),
                Some(Old::Identity(None)) | None => None,
            };
            let is_old_unknown = matches!(row, Row::Updated(Old::Identity(_), _) | Row::Deleted(Old::Identity(_)))
                && !key.is_in_identity;
            // A long value that did not change is in the old row alone.
            let is_same = |new: &Option<&ColumnData>| {
                old.is_some_and(|old| old == *new || new.is_some_and(ColumnData::is_unchanged))
            };
            let new = new.map(|new| key.column_in(new)).filter(|new| !is_same(new));
            keys.extend([old, new].into_iter().flatten().map(|column| (key.base, key.value_of(column))));
            keys.extend(is_old_unknown.then_some((key.base, None)));
        }
        changes.add_row(self.table, &aspects, &keys);
    }
}

impl KeyLayout {
    fn column_in<'a>(&self, tuple: &'a TupleData) -> Option<&'a ColumnData> {
        tuple.get_column(self.place?)
    }

    /// `None` if it is unknown.
    fn value_of<'a>(&self, column: Option<&'a ColumnData>) -> Option<Cow<'a, str>> {
        let text = str::from_utf8(column.filter(|column| !column.is_unchanged())?.as_bytes()).ok()?;
        Some(self.form.apply(text))
    }
}
