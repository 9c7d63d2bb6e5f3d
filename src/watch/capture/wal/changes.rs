//! What one transaction did, as tags, in bounded space. `levee.pending` makes the same tags of a trigger's rows.

use std::borrow::Cow;

use foldhash::{HashMap, HashSet};

use crate::invalidation::{Aspect, Invalidation, Tag};

/// Past this many values, a key becomes "any value".
const MOST_VALUES: usize = 50_000;
/// Past this many tags, the key that has the most does.
const MOST_ROW_TAGS: usize = 200_000;
const WEIGHT_OF_A_KEY: usize = 8;
const MOST_PURGES: usize = 50_000;
/// A row with more changed columns counts as a new one.
const MOST_ASPECTS: usize = 8;

#[derive(Default)]
pub struct Changes {
    tables: HashMap<Tag, TableChanges>,
    row_tags: usize,
    hard_purges: Vec<Tag>,
    soft_purges: Vec<Tag>,
}

#[derive(Default)]
struct TableChanges {
    /// The table's tag with each aspect.
    tags: HashSet<Tag>,
    /// By their bases.
    keys: HashMap<Tag, KeyChanges>,
    is_bulk: bool,
}

#[derive(Default)]
struct KeyChanges {
    /// Each value's tag, alone and with its aspects. Empty once it is any value.
    tags: HashSet<Tag>,
    values: usize,
    /// Its base, alone and with each aspect.
    for_any_value: HashSet<Tag>,
    is_any: bool,
}

impl KeyChanges {
    /// Returns how many tags that frees.
    fn give_up(&mut self) -> usize {
        self.is_any = true;
        std::mem::take(&mut self.tags).len()
    }
}

impl Changes {
    /// `keys` are the bases of the row's keys, each with its old or its new value. `None` is one that is unknown.
    pub fn add_row(&mut self, table: Tag, aspects: &[Aspect], keys: &[(Tag, Option<Cow<'_, str>>)]) {
        let known = self.tables.entry(table).or_default();
        if known.is_bulk {
            return;
        }
        known.tags.extend(aspects.iter().map(|aspect| table.with(*aspect)));
        let aspects = if aspects.len() > MOST_ASPECTS { &[Aspect::INSERT] } else { aspects };
        let with_aspects = |tag: Tag| aspects.iter().map(move |aspect| tag.with(*aspect));
        for (base, value) in keys {
            let key = known.keys.entry(*base).or_default();
            key.for_any_value.extend(with_aspects(*base).chain([*base]));
            if let Some(row) = value.as_ref().filter(|_| !key.is_any).map(|value| base.row(value)) {
                let before = key.tags.len();
                key.values += usize::from(key.tags.insert(row));
                key.tags.extend(with_aspects(row));
                self.row_tags += key.tags.len() - before;
            }
            if value.is_none() || key.values > MOST_VALUES {
                self.row_tags -= key.give_up();
            }
        }
        if self.row_tags > MOST_ROW_TAGS {
            let keys = self.tables.values_mut().flat_map(|table| table.keys.values_mut());
            self.row_tags -= keys.max_by_key(|key| key.tags.len()).map_or(0, KeyChanges::give_up);
        }
    }

    pub fn add_bulk(&mut self, table: Tag) {
        let before = self.tables.insert(table, TableChanges { is_bulk: true, ..TableChanges::default() });
        self.row_tags -= before.iter().flat_map(|table| table.keys.values()).map(|key| key.tags.len()).sum::<usize>();
    }

    pub fn is_bulk(&self, table: Tag) -> bool {
        self.tables.get(&table).is_some_and(|known| known.is_bulk)
    }

    pub fn add_purge(&mut self, purge: Invalidation) {
        let tags = if purge.soft { &mut self.soft_purges } else { &mut self.hard_purges };
        tags.extend(purge.tags);
        if tags.len() > MOST_PURGES {
            self.hard_purges = vec![Tag::ALL];
            self.soft_purges = Vec::new();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.hard_purges.is_empty() && self.soft_purges.is_empty()
    }

    /// The memory that it takes, counted in tags.
    pub fn size(&self) -> usize {
        let of_table = |table: &TableChanges| {
            2 + table.tags.len()
                + table.keys.values().map(|key| WEIGHT_OF_A_KEY + key.for_any_value.len()).sum::<usize>()
        };
        self.row_tags
            + self.tables.values().map(of_table).sum::<usize>()
            + self.hard_purges.len()
            + self.soft_purges.len()
    }

    pub fn into_invalidations(self) -> impl Iterator<Item = Invalidation> {
        let mut hard = self.hard_purges;
        for (table, known) in self.tables {
            hard.push(table);
            hard.extend(known.is_bulk.then(|| table.in_bulk()));
            hard.extend(known.tags);
            hard.extend(known.keys.into_values().flat_map(|key| if key.is_any { key.for_any_value } else { key.tags }));
        }
        [Invalidation { tags: hard, soft: false }, Invalidation { tags: self.soft_purges, soft: true }]
            .into_iter()
            .filter(|invalidation| !invalidation.tags.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_transaction_gives_up_its_largest_key_and_keeps_the_rest() {
        let (table, [id, tenant]) = (Tag::table("s.t"), ["id", "tenant"].map(|column| Tag::column("s.t", column)));
        let (title, body) = (Aspect::column("title"), Aspect::column("body"));
        for (rows, aspects, is_exact) in [(MOST_VALUES, 1, true), (MOST_VALUES + 1, 1, false), (MOST_VALUES, 4, false)]
        {
            let aspects = &[title, Aspect::column("a"), Aspect::column("b"), Aspect::column("c")][..aspects];
            let mut changes = Changes::default();
            for row in 0..rows {
                changes.add_row(table, aspects, &[(id, Some(row.to_string().into())), (tenant, Some("7".into()))]);
                assert!(changes.row_tags <= MOST_ROW_TAGS);
            }
            let tags = HashSet::from_iter(changes.into_invalidations().flat_map(|invalidation| invalidation.tags));
            assert_eq!([id.row("0").with(title), id.with(title)].map(|tag| tags.contains(&tag)), [is_exact, !is_exact]);
            assert!(tags.contains(&tenant.row("7").with(title)) && tags.contains(&table.with(title)));
            assert!([tenant, table.in_bulk(), table.with(body), id.with(body)].iter().all(|tag| !tags.contains(tag)));
        }
    }
}
