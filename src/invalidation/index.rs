//! What this instance knows of the log: when each tag was last invalidated.
//!
//! A [`Stamp`] is this instance's own clock reading at which it applied a record. Stamps keep
//! rising across epochs, so a hard invalidation still holds after the log is lost. Only L2 needs
//! the log's own [`Position`]s, and the history translates between the two.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::time::Instant;

use super::{Invalidation, Position, Tag, Tags};

/// Records whose positions are remembered. An L2 entry stamped before them is a miss.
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

/// The last stamp of every tag, in fixed space. A tag writes two slots and reads the lower one,
/// so a collision can only make it look more recently invalidated than it was.
struct Marks {
    /// Kept apart so that a busy table's rows cannot collide with "everything".
    wide: Box<[AtomicU64]>,
    narrow: Box<[AtomicU64]>,
}

impl Marks {
    fn new(narrow_slots: usize) -> Self {
        let slots = |count: usize| (0..count).map(|_| AtomicU64::new(0)).collect();
        Self { wide: slots(narrow_slots.min(1 << 15)), narrow: slots(narrow_slots) }
    }

    fn slots(&self, tag: Tag) -> [&AtomicU64; 2] {
        let region = if tag.family() == 0 { &self.wide } else { &self.narrow };
        [tag.0, tag.0 >> 24].map(|bits| &region[bits as usize & (region.len() - 1)])
    }

    fn mark(&self, tag: Tag, stamp: Stamp) {
        for slot in self.slots(tag) {
            slot.store(stamp.0, Ordering::Release);
        }
    }

    fn after(&self, tag: Tag, stamp: Stamp) -> Option<u64> {
        let read = |slot: &AtomicU64| Some(slot.load(Ordering::Acquire)).filter(|mark| *mark > stamp.0);
        let [first, second] = self.slots(tag);
        Some(read(first)?.min(read(second)?))
    }
}

#[derive(Default)]
struct History {
    epoch: Option<u64>,
    /// Position numbers of the epoch, with the stamps at which they were applied.
    records: VecDeque<(u64, Stamp)>,
    /// False while old records are replayed: their new stamps are above marks that we hold.
    caught_up: bool,
    /// The first and last stamps of invalidations applied here and not yet read back. Records
    /// that precede them in the log get later stamps, which must not vouch for an L2 entry.
    unread: Option<(Stamp, Stamp)>,
}

pub struct TagIndex {
    origin: Instant,
    applied: AtomicU64,
    hard: Marks,
    soft: Marks,
    /// Also the lock that writers hold. A hit never takes it.
    history: RwLock<History>,
}

impl TagIndex {
    /// 8 MiB of hard marks and 4 MiB of soft ones.
    pub const SLOTS: usize = 1 << 20;

    /// `slots` is a power of two, at least 2.
    pub fn new(slots: usize) -> Self {
        Self {
            origin: Instant::now(),
            applied: AtomicU64::new(0),
            hard: Marks::new(slots),
            soft: Marks::new(slots / 2),
            history: RwLock::default(),
        }
    }

    /// Every invalidation up to this stamp is visible to the caller.
    pub fn applied(&self) -> Stamp {
        Stamp(self.applied.load(Ordering::Acquire))
    }

    pub fn standing(&self, tags: &Tags, stamp: Stamp) -> Standing {
        let mut expired: Option<u64> = None;
        for (tag, lenient) in tags.iter() {
            let hard = self.hard.after(tag, stamp);
            if hard.is_some() && !lenient {
                return Standing::Dropped;
            }
            expired = [expired, hard, self.soft.after(tag, stamp)].into_iter().flatten().min();
        }
        expired.map_or(Standing::Current, |mark| Standing::Expired(self.origin + Duration::from_micros(mark)))
    }

    /// Applies the log's next record. Returns whether it begins a new history, as it does when
    /// it is of another epoch or `follows` is false. All that was cached has then expired.
    pub fn apply(&self, position: Position, invalidation: &Invalidation, follows: bool) -> bool {
        let mut history = self.history.write();
        let stamp = self.mark(invalidation);
        let restarts = !follows || history.epoch != Some(position.epoch);
        if restarts {
            self.soft.mark(Tag::ALL, stamp);
            *history = History { epoch: Some(position.epoch), unread: history.unread, ..History::default() };
        }
        if history.records.len() == HISTORY_LENGTH {
            history.records.pop_front();
        }
        history.records.push_back((position.number, stamp));
        self.applied.store(stamp.0, Ordering::Release);
        restarts
    }

    /// Applies an invalidation without waiting to read it from the log.
    pub fn apply_here(&self, invalidation: &Invalidation) -> Stamp {
        let mut history = self.history.write();
        let stamp = self.mark(invalidation);
        history.unread = Some((history.unread.map_or(stamp, |(first, _)| first), stamp));
        self.applied.store(stamp.0, Ordering::Release);
        stamp
    }

    /// Says that the newest record includes what was applied here at `stamp`. Without that:
    ///   A: appends a purge, reads it in a poll, and only then applies it here, at a later stamp
    ///   B: loads the entry at the purge's position, and A takes it for older than the purge
    pub fn set_read_back(&self, stamp: Stamp) {
        if let Some((_, newest)) = self.history.write().records.back_mut() {
            *newest = stamp.max(*newest);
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
        let index = history.records.partition_point(|(_, applied)| *applied <= stamp).checked_sub(1)?;
        history.caught_up.then_some(Position { epoch: history.epoch?, number: history.records[index].0 })
    }

    /// Our stamp for another instance's position, if we hold all that came after it.
    pub fn stamp_of(&self, position: Position) -> Option<Stamp> {
        let history = self.history.read();
        if !history.caught_up || history.epoch != Some(position.epoch) {
            return None;
        }
        // We cannot vouch for a position ahead of ours: the log may yet lose it.
        let stamp = match *history.records.back()? {
            (newest, stamp) if position.number >= newest => stamp,
            _ => history.records[history.records.binary_search_by_key(&position.number, |(number, _)| *number).ok()?].1,
        };
        Some(history.unread.map_or(stamp, |(first, _)| stamp.min(Stamp(first.0 - 1))))
    }
}
