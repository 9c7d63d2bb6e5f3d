//! What this instance knows of the log: when each tag was last invalidated.
//!
//! A [`Stamp`] is this instance's own clock reading at which it applied a record. Stamps keep
//! rising across epochs, so a hard invalidation still holds after the log is lost. Only L2 needs
//! the log's own [`Position`]s, and the history translates between the two.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::time::Instant;

use super::marks::Marks;
use super::wakers::Wakers;
use super::{Aspect, Invalidation, Position, Record, TableTags, Tag, Tags};

/// Records whose positions are remembered. An L2 entry stamped between two counts as of the earlier.
const HISTORY_LENGTH: usize = 1 << 18;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub u64);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Standing {
    Current,
    /// Softly invalidated at this time.
    Expired(Instant),
    Dropped,
}

/// An invalidation that came after an entry's stamp.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Culprit {
    /// One that a purge can name, a table's, or a row's.
    pub tag: Tag,
    pub aspect: Option<Aspect>,
    at: Stamp,
    is_hard: bool,
}

/// A record's place in the log, and when it was applied.
#[derive(Clone, Copy)]
struct Applied {
    number: u64,
    reach: u64,
    stamp: Stamp,
}

#[derive(Default)]
struct History {
    epoch: Option<u64>,
    /// Those of the epoch. All three numbers only rise.
    records: Vec<Applied>,
    /// False while old records are replayed: their new stamps are above marks that we hold.
    caught_up: bool,
    /// The first and last stamps of invalidations applied here and not yet read back. Records
    /// that precede them in the log get later stamps, which must not vouch for an L2 entry.
    unread: Option<(Stamp, Stamp)>,
}

impl History {
    /// Forgets every other record of the older half.
    fn thin(&mut self) {
        let mut places = 0..;
        self.records.retain(|_| places.next().is_some_and(|place| place % 2 == 0 || place >= HISTORY_LENGTH / 2));
    }
}

pub struct TagIndex {
    origin: Instant,
    applied: AtomicU64,
    hard: Marks,
    soft: Marks,
    /// Also the lock that writers hold. A hit never takes it.
    history: RwLock<History>,
    pub wakers: Wakers,
}

impl TagIndex {
    /// 16 MiB of hard marks, for 1.8 million tags, and 2 MiB of soft ones.
    pub const BUCKETS: usize = 1 << 18;

    /// `buckets` is a power of two.
    pub fn new(buckets: usize) -> Self {
        Self {
            origin: Instant::now(),
            applied: AtomicU64::new(0),
            hard: Marks::new(buckets),
            soft: Marks::new(buckets.div_ceil(8)),
            history: RwLock::default(),
            wakers: Wakers::default(),
        }
    }

    /// Every invalidation up to this stamp is visible to the caller.
    pub fn applied(&self) -> Stamp {
        Stamp(self.applied.load(Ordering::Acquire))
    }

    pub fn standing(&self, tags: &Tags, stamp: Stamp) -> Standing {
        match self.culprit(tags, stamp) {
            None => Standing::Current,
            Some(Culprit { is_hard: true, .. }) => Standing::Dropped,
            Some(Culprit { at, .. }) => Standing::Expired(self.origin + Duration::from_micros(at.0)),
        }
    }

    /// One that drops the entry, or else the first that expired it.
    pub fn culprit(&self, tags: &Tags, stamp: Stamp) -> Option<Culprit> {
        let marked = |marks: &Marks, tag: Tag, is_hard: bool| {
            Some(Culprit { tag, aspect: None, at: marks.after(tag, stamp)?, is_hard })
        };
        let mut purges = tags.named.iter().filter_map(|tag| marked(&self.hard, *tag, true));
        let discarded = tags.tables.first().and_then(|_| marked(&self.hard, Tag::ANY_TABLE, true));
        let written = tags.tables.iter().filter(|tags| self.hard.after(tags.table, stamp).is_some());
        let mut changes = discarded.into_iter().chain(written.filter_map(|tags| self.change_to(tags, stamp)));
        let dropped = purges.next().or_else(|| if tags.changes_only_expire { None } else { changes.next() });
        dropped.or_else(|| {
            let soft_purges = tags.named.iter().filter_map(|tag| marked(&self.soft, *tag, false));
            let expiries = changes.map(|change| Culprit { is_hard: false, ..change });
            soft_purges.chain(expiries).min_by_key(|culprit| culprit.at)
        })
    }

    /// Every change marks its table, its rows, and each of those with each of its aspects. Testing from
    /// wide to narrow skips most of the work, and it takes several false positives to drop an entry.
    fn change_to(&self, TableTags { table, aspects, covers }: &TableTags, stamp: Stamp) -> Option<Culprit> {
        let marked = |tag: Tag, aspect: Option<Aspect>| {
            let at = self.hard.after(aspect.map_or(tag, |aspect| tag.with(aspect)), stamp)?;
            Some(Culprit { tag, aspect, at, is_hard: true })
        };
        let changed = |tag: Tag| {
            let by_aspect = || aspects.iter().find_map(|aspect| marked(tag, Some(*aspect)));
            marked(tag, None).and_then(|any_change| if aspects.is_empty() { Some(any_change) } else { by_aspect() })
        };
        if let Some(bulk) = marked(table.in_bulk(), None) {
            return Some(bulk);
        }
        let in_any_row = changed(*table)?;
        // The first cover names the culprit. The others are smaller, so they are tried before it.
        covers.iter().rev().try_fold(in_any_row, |_, rows| rows.iter().find_map(|row| changed(*row)))
    }

    /// Applies the log's next record. Returns whether it begins a new history, as it does when
    /// it is of another epoch or `follows` is false. All that was cached has then expired.
    pub fn apply(&self, Record { position, reach, invalidation }: &Record, follows: bool) -> bool {
        let mut history = self.history.write();
        let stamp = self.mark(invalidation);
        let restarts = !follows || history.epoch != Some(position.epoch);
        if restarts {
            self.soft.mark(Tag::ALL, stamp);
            *history = History { epoch: Some(position.epoch), unread: history.unread, ..History::default() };
        }
        if history.records.len() == HISTORY_LENGTH {
            history.thin();
        }
        history.records.push(Applied { number: position.number, reach: *reach, stamp });
        self.applied.store(stamp.0, Ordering::Release);
        drop(history);
        self.wakers.wake(if restarts { &[Tag::ALL] } else { &invalidation.tags });
        restarts
    }

    /// Applies an invalidation without waiting to read it from the log.
    pub fn apply_here(&self, invalidation: &Invalidation) -> Stamp {
        let mut history = self.history.write();
        let stamp = self.mark(invalidation);
        history.unread = Some((history.unread.map_or(stamp, |(first, _)| first), stamp));
        self.applied.store(stamp.0, Ordering::Release);
        drop(history);
        self.wakers.wake(&invalidation.tags);
        stamp
    }

    pub fn has_unread(&self) -> bool {
        self.history.read().unread.is_some()
    }

    /// Says that the newest record includes what was applied here at `stamp`. Without that:
    ///   A: appends a purge, reads it in a poll, and only then applies it here, at a later stamp
    ///   B: loads the entry at the purge's position, and A takes it for older than the purge
    pub fn set_read_back(&self, stamp: Stamp) {
        if let Some(newest) = self.history.write().records.last_mut() {
            newest.stamp = stamp.max(newest.stamp);
        }
    }

    fn mark(&self, invalidation: &Invalidation) -> Stamp {
        let stamp = Stamp((self.applied().0 + 1).max(self.origin.elapsed().as_micros() as u64));
        let marks = if invalidation.soft { &self.soft } else { &self.hard };
        invalidation.tags.iter().for_each(|tag| marks.mark(*tag, stamp));
        stamp
    }

    /// Says that the log was read to its end, by a poll that began when `began` was applied.
    pub fn set_caught_up(&self, began: Stamp) {
        let mut history = self.history.write();
        history.caught_up = true;
        history.unread =
            history.unread.filter(|(_, last)| *last > began).map(|(first, last)| (first.max(Stamp(began.0 + 1)), last));
    }

    /// The position that other instances know this stamp by.
    pub fn position_of(&self, stamp: Stamp) -> Option<Position> {
        let history = self.history.read();
        let index = history.records.partition_point(|record| record.stamp <= stamp).checked_sub(1)?;
        history.caught_up.then_some(Position { epoch: history.epoch?, number: history.records[index].number })
    }

    /// Our stamp for another instance's position, if we hold all that came after it.
    pub fn stamp_of(&self, position: Position) -> Option<Stamp> {
        let history = self.history.read();
        if !history.caught_up || history.epoch != Some(position.epoch) {
            return None;
        }
        // The last moment at which we had applied nothing that the other instance had not.
        let index = history.records.partition_point(|record| record.reach <= position.number).checked_sub(1)?;
        let stamp = history.records[index].stamp;
        Some(history.unread.map_or(stamp, |(first, _)| stamp.min(Stamp(first.0 - 1))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_history_still_places_old_positions_and_never_too_late() {
        let (index, at) = (TagIndex::new(256), |number| Position { epoch: 1, number });
        let stamps = Vec::from_iter((10..HISTORY_LENGTH as u64 * 3 / 2).map(|number| {
            index.apply(&Record::in_order(at(number), Invalidation::default()), true);
            (number, index.applied())
        }));
        index.set_caught_up(index.applied());
        assert_eq!(index.stamp_of(at(9)), None);
        for (number, stamp) in stamps.into_iter().step_by(101) {
            assert!(index.stamp_of(at(number)).unwrap() <= stamp);
            assert!((number.saturating_sub(7)..=number).contains(&index.position_of(stamp).unwrap().number));
        }
    }
}
