//! Wakes whoever waits on an entry's tags. A record finds them by its own tags, so those whom it does not
//! concern cost it nothing.
//!
//! A wake-up only says that the entry is worth judging again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{TableTags, Tag, Tags};

/// An entry that names more rows of a table is woken by every write to it.
const MOST_ROWS: usize = 256;

#[derive(Default)]
pub struct Wakers {
    by_tag: Mutex<BTreeMap<(Tag, u64), Arc<Notify>>>,
    next_id: AtomicU64,
}

/// Lasts until it is dropped.
pub struct Registration<'a> {
    wakers: &'a Wakers,
    id: u64,
    tags: Vec<Tag>,
    notify: Arc<Notify>,
}

impl Wakers {
    pub fn register(&self, notify: Arc<Notify>) -> Registration<'_> {
        Registration { wakers: self, id: self.next_id.fetch_add(1, Ordering::Relaxed), tags: Vec::new(), notify }
    }

    pub(super) fn wake(&self, tags: &[Tag]) {
        let by_tag = self.by_tag.lock();
        if by_tag.is_empty() {
            return;
        }
        for tag in tags {
            by_tag.range((*tag, 0)..=(*tag, u64::MAX)).for_each(|(_, notify)| notify.notify_one());
        }
    }
}

impl Registration<'_> {
    /// Judge the entry after this call, since an invalidation before it wakes nobody.
    pub fn follow(&mut self, tags: &Tags) {
        let mut wanted = tags.named.to_vec();
        wanted.extend(tags.tables.first().map(|_| Tag::ANY_TABLE));
        for TableTags { table, aspects, covers } in &tags.tables {
            wanted.push(table.in_bulk());
            // A write that matters touches every cover, so one is enough.
            match covers.iter().find(|rows| rows.len() <= MOST_ROWS) {
                Some(rows) => wanted.extend(rows),
                None if aspects.is_empty() => wanted.push(*table),
                None => wanted.extend(aspects.iter().map(|aspect| table.with(*aspect))),
            }
        }
        if wanted != self.tags {
            self.replace(wanted);
        }
    }

    fn replace(&mut self, tags: Vec<Tag>) {
        let mut by_tag = self.wakers.by_tag.lock();
        self.tags.iter().for_each(|tag| _ = by_tag.remove(&(*tag, self.id)));
        by_tag.extend(tags.iter().map(|tag| ((*tag, self.id), self.notify.clone())));
        self.tags = tags;
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.replace(Vec::new());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::invalidation::{Aspect, Invalidation, Standing, TagIndex};
    use futures_util::FutureExt;
    use proptest::prelude::*;

    const ASPECTS: [Aspect; 2] = [Aspect::INSERT, Aspect::DELETE];

    fn row(column: usize, value: usize) -> Tag {
        Tag::column("t", &column.to_string()).row(&value.to_string())
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_write_wakes_an_entry_that_it_drops_and_none_with_other_rows(
            sizes in prop::collection::vec(prop::sample::select(&[0, 2, MOST_ROWS + 1][..]), 0..3),
            minded in 0..3usize,
            (values, aspect, is_bulk) in ([0..4usize, 0..4usize], 0..2usize, prop::bool::weighted(0.1)),
        ) {
            let (index, notify, table) = (TagIndex::new(1 << 10), Arc::<Notify>::default(), Tag::table("t"));
            let covers = sizes.iter().enumerate().map(|(column, size)| (0..*size).map(|n| row(column, n)).collect());
            let of_table = TableTags { table, aspects: ASPECTS[..minded].into(), covers: covers.collect() };
            let (tags, stamp) = (Tags { tables: [of_table].into(), ..Tags::default() }, index.applied());
            let mut registration = index.wakers.register(notify.clone());
            registration.follow(&tags);

            let changed = [table, row(0, values[0]), row(1, values[1])];
            let written = changed.into_iter().flat_map(|tag| [tag, tag.with(ASPECTS[aspect])]);
            index.apply_here(&Invalidation { tags: written.chain(is_bulk.then(|| table.in_bulk())).collect(), soft: false });
            let was_woken = notify.notified().now_or_never().is_some();
            prop_assert!(was_woken || index.standing(&tags, stamp) == Standing::Current);
            prop_assert!(!was_woken || is_bulk || sizes.first().is_none_or(|size| values[0] < *size));
            drop(registration);
            prop_assert!(index.wakers.by_tag.lock().is_empty());
        }
    }
}
