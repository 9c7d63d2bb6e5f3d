//! The last stamp of every tag, in fixed space. It can overstate a stamp, and never understates one.

use std::sync::atomic::{AtomicU64, Ordering};

use super::{Stamp, Tag};

/// A way holds a stamp above this many bits of its tag's hash. That leaves 35 years of microseconds.
const CHECK_BITS: u32 = 14;
const CHECK_MASK: u64 = (1 << CHECK_BITS) - 1;
const WIDE_BUCKETS: usize = 1 << 12;
/// Small enough to stay in the processor's cache.
const RECENT_SLOTS: usize = 1 << 13;

/// One cache line: the seven tags of this bucket that were marked last.
#[derive(Default)]
#[repr(align(64))]
struct Bucket {
    ways: [AtomicU64; 7],
    /// The stamp of the last tag that had to go. Any tag that is not here may have that one.
    floor: AtomicU64,
}

/// One thread writes, and any number read without a lock.
pub struct Marks {
    /// Kept apart so that a busy table's rows cannot push out "everything".
    wide: Box<[Bucket]>,
    narrow: Box<[Bucket]>,
    /// The last stamp of all the tags that share a slot. For an entry that was checked a moment ago,
    /// it rules out nearly every tag without a trip to memory.
    recent: Box<[AtomicU64]>,
}

fn mix(tag: Tag) -> u64 {
    let product = u128::from(tag.0 ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

impl Marks {
    /// `buckets` is a power of two.
    pub fn new(buckets: usize) -> Self {
        let region = |count: usize| (0..count).map(|_| Bucket::default()).collect();
        let recent = (0..RECENT_SLOTS).map(|_| AtomicU64::new(0)).collect();
        Self { wide: region(buckets.min(WIDE_BUCKETS)), narrow: region(buckets), recent }
    }

    fn recent(&self, hash: u64) -> &AtomicU64 {
        &self.recent[(hash >> 48) as usize % RECENT_SLOTS]
    }

    fn bucket(&self, tag: Tag, hash: u64) -> &Bucket {
        let region = if tag.family() == 0 { &self.wide } else { &self.narrow };
        &region[(hash >> CHECK_BITS) as usize & (region.len() - 1)]
    }

    /// Stamps must not fall from one call to the next.
    pub fn mark(&self, tag: Tag, stamp: Stamp) {
        let hash = mix(tag);
        let (Bucket { ways, floor }, check) = (self.bucket(tag, hash), hash & CHECK_MASK);
        let held = |way: &AtomicU64| way.load(Ordering::Relaxed);
        let own = ways.iter().find(|way| held(way) != 0 && held(way) & CHECK_MASK == check);
        let way = own.unwrap_or_else(|| {
            let oldest = ways.iter().min_by_key(|way| held(way)).unwrap_or(&ways[0]);
            // Before the way is overwritten, so that a reader who misses the tag there finds it here.
            floor.store(held(oldest) >> CHECK_BITS, Ordering::Release);
            oldest
        });
        way.store(stamp.0 << CHECK_BITS | check, Ordering::Release);
        self.recent(hash).store(stamp.0, Ordering::Release);
    }

    /// The tag's stamp, if that is above this one.
    #[inline]
    pub fn after(&self, tag: Tag, stamp: Stamp) -> Option<Stamp> {
        let hash = mix(tag);
        if self.recent(hash).load(Ordering::Acquire) <= stamp.0 {
            return None;
        }
        let Bucket { ways, floor } = self.bucket(tag, hash);
        let own = ways
            .iter()
            .map(|way| way.load(Ordering::Acquire))
            .find(|way| *way != 0 && way & CHECK_MASK == hash & CHECK_MASK);
        let mark = own.map_or_else(|| floor.load(Ordering::Acquire), |way| way >> CHECK_BITS);
        (mark > stamp.0).then_some(Stamp(mark))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_tag_never_looks_older_than_it_is(tags in prop::collection::vec((0..3u64, 0..30u64), 1..200)) {
            let (marks, mut last) = (Marks::new(2), std::collections::BTreeMap::new());
            for (stamp, (family, low)) in (1..).zip(tags) {
                marks.mark(Tag(family << 48 | low), Stamp(stamp));
                last.insert(Tag(family << 48 | low), stamp);
                prop_assert!(last.iter().all(|(tag, stamp)| marks.after(*tag, Stamp(stamp - 1)).is_some()));
            }
        }
    }

    #[test]
    fn below_its_capacity_it_is_nearly_exact() {
        let (marks, column) = (Marks::new(1 << 12), Tag::column("s.t", "c"));
        (1..8000).for_each(|row| marks.mark(column.row(&row.to_string()), Stamp(row)));
        let mistaken =
            (8000..28_000).filter(|row| marks.after(column.row(&row.to_string()), Stamp(0)).is_some()).count();
        assert!(mistaken < 60, "{mistaken} of 20,000");
    }
}
