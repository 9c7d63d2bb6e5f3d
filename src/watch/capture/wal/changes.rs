//! What one transaction did, as tags, in bounded space. `levee.pending` makes the same tags of a trigger's rows.

use foldhash::{HashMap, HashSet};

use crate::invalidation::{Aspect, Invalidation, Tag};

/// Past either of these, a table's rows are not named.
const MOST_ROWS: usize = 1000;
const MOST_TAGS: usize = 50_000;
/// A row with more changed columns counts as a new one.
const MOST_ASPECTS: usize = 8;

#[derive(Default)]
pub struct Changes {
    tables: HashMap<Tag, TableChanges>,
    /// Counts a tag each time that it is added.
    added: usize,
    hard_purges: Vec<Tag>,
    soft_purges: Vec<Tag>,
}

#[derive(Default)]
struct TableChanges {
    rows: usize,
    tags: HashSet<Tag>,
    is_bulk: bool,
}

impl Changes {
    /// `keys` are the row's tags, by its old and its new values.
    pub fn add_row(&mut self, table: Tag, aspects: &[Aspect], keys: &[Tag]) {
        let known = self.tables.entry(table).or_default();
        known.rows += usize::from(!keys.is_empty());
        if known.is_bulk || known.rows > MOST_ROWS || self.added > MOST_TAGS {
            return self.add_bulk(table);
        }
        let before = known.tags.len();
        known.tags.extend(aspects.iter().map(|aspect| table.with(*aspect)));
        let aspects = if aspects.len() > MOST_ASPECTS { &[Aspect::INSERT] } else { aspects };
        for key in keys {
            known.tags.insert(*key);
            known.tags.extend(aspects.iter().map(|aspect| key.with(*aspect)));
        }
        self.added += known.tags.len() - before;
    }

    pub fn add_bulk(&mut self, table: Tag) {
        self.tables.insert(table, TableChanges { is_bulk: true, ..TableChanges::default() });
    }

    pub fn is_bulk(&self, table: Tag) -> bool {
        self.tables.get(&table).is_some_and(|known| known.is_bulk)
    }

    pub fn add_purge(&mut self, purge: Invalidation) {
        let tags = if purge.soft { &mut self.soft_purges } else { &mut self.hard_purges };
        tags.extend(purge.tags);
        if tags.len() > MOST_TAGS {
            self.hard_purges = vec![Tag::ALL];
            self.soft_purges = Vec::new();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.hard_purges.is_empty() && self.soft_purges.is_empty()
    }

    /// The most tags that it holds.
    pub fn size(&self) -> usize {
        self.added + self.tables.len() * 2 + self.hard_purges.len() + self.soft_purges.len()
    }

    pub fn into_invalidations(self) -> impl Iterator<Item = Invalidation> {
        let mut hard = self.hard_purges;
        for (table, known) in self.tables {
            hard.push(table);
            hard.extend(known.is_bulk.then(|| table.in_bulk()));
            hard.extend(known.tags);
        }
        [Invalidation { tags: hard, soft: false }, Invalidation { tags: self.soft_purges, soft: true }]
            .into_iter()
            .filter(|invalidation| !invalidation.tags.is_empty())
    }
}
