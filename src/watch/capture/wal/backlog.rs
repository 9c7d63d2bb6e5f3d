//! Holds streamed transactions until queries can see them, and then makes them records.
//!
//! A commit is streamed once it is on disk, which can be long before it is visible:
//!   A: commits, and waits for its synchronous standby
//!   B: applies that commit, loads the old row, and stamps it as current

use foldhash::HashSet;

use super::Broken;
use super::changes::Changes;
use crate::invalidation::{Invalidation, Position, Record, Tag};

/// About 50 MiB. It fills only while the stream runs and polls fail.
const MOST_WEIGHT: usize = 1 << 21;
/// What a transaction takes besides its tags, counted in tags.
const WEIGHT_OF_A_TRANSACTION: usize = 16;
/// If more transactions have ended since the last poll, they are not awaited one by one.
const MOST_AWAITED: u32 = 4096;

pub struct Transaction {
    /// `None` for a change of our own making, which waits for nothing.
    pub xid: Option<u32>,
    /// Where its commit ends in the WAL.
    pub end: u64,
    pub changes: Changes,
}

/// Which transactions a query could see. Like the stream, it keeps 32 bits of each id.
#[derive(Debug)]
pub struct Snapshot {
    /// In full.
    pub xmax: u64,
    first_unseen: u32,
    running: HashSet<u32>,
}

impl Snapshot {
    /// From the text of a `pg_snapshot`.
    pub fn parse(text: &str) -> Option<Self> {
        let (first_unseen, running) = text.split_once(':')?.1.split_once(':')?;
        let id = |digits: &str| digits.parse::<u64>().ok().map(|id| id as u32);
        Some(Self {
            xmax: first_unseen.parse().ok()?,
            first_unseen: id(first_unseen)?,
            running: running.split_terminator(',').map(id).collect::<Option<_>>()?,
        })
    }

    /// Ids wrap around, and those in use are less than half a turn apart.
    fn sees(&self, xid: u32) -> bool {
        xid.wrapping_sub(self.first_unseen).cast_signed() < 0 && !self.running.contains(&xid)
    }

    /// The transactions that this sees and `earlier` did not, unless there are too many.
    fn ended_since(&self, earlier: &Self) -> Option<HashSet<u32>> {
        let newer =
            Some(self.first_unseen.wrapping_sub(earlier.first_unseen)).filter(|count| *count <= MOST_AWAITED)?;
        let unseen =
            (0..newer).map(|offset| earlier.first_unseen.wrapping_add(offset)).chain(earlier.running.iter().copied());
        Some(unseen.filter(|xid| self.sees(*xid)).collect())
    }
}

/// How a poll knows that the stream has brought every commit that its snapshot sees. Either way will do.
#[derive(Default)]
struct Goal {
    /// The WAL's end after the snapshot.
    position: u64,
    /// The transactions that have ended since the last poll. One that rolled back, or wrote no
    /// published table, never comes.
    awaited: Option<HashSet<u32>>,
}

pub struct Backlog {
    epoch: u64,
    /// In the order of their commits. One with no tags waits too, since a new route may need some of it.
    waiting: Vec<Transaction>,
    weight: usize,
    /// Every commit up to here has been streamed.
    streamed: u64,
    /// The position and the reach of the last record.
    number: u64,
    reach: u64,
    /// Whether the first record has been made.
    has_begun: bool,
    /// All that this sees has been released.
    settled: Option<Snapshot>,
    goal: Goal,
}

fn weight_of(transaction: &Transaction) -> usize {
    WEIGHT_OF_A_TRANSACTION + transaction.changes.size()
}

impl Backlog {
    /// Every commit up to `start` must be visible.
    pub fn new(epoch: u64, start: u64) -> Self {
        Self {
            epoch,
            waiting: Vec::new(),
            weight: 0,
            streamed: start,
            number: start,
            reach: start,
            has_begun: false,
            settled: None,
            goal: Goal::default(),
        }
    }

    pub fn streamed(&self) -> u64 {
        self.streamed
    }

    /// Every commit up to here has been made a record.
    pub fn released(&self) -> u64 {
        self.number
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    pub fn has_tags(&self) -> bool {
        self.waiting.iter().any(|transaction| !transaction.changes.is_empty())
    }

    /// `inserted` is where the WAL ended after the snapshot was taken.
    pub fn aim_for(&mut self, snapshot: &Snapshot, inserted: u64) {
        let mut awaited = self.settled.as_ref().and_then(|settled| snapshot.ended_since(settled));
        if let Some(awaited) = &mut awaited {
            self.waiting.iter().filter_map(|transaction| transaction.xid).for_each(|xid| _ = awaited.remove(&xid));
        }
        self.goal = Goal { position: inserted, awaited };
    }

    pub fn has_met_goal(&self) -> bool {
        self.streamed >= self.goal.position || self.goal.awaited.as_ref().is_some_and(HashSet::is_empty)
    }

    pub fn advance(&mut self, streamed: u64) {
        self.streamed = self.streamed.max(streamed);
    }

    pub fn push(&mut self, transaction: Transaction) -> Result<(), Broken> {
        self.advance(transaction.end);
        if let (Some(awaited), Some(xid)) = (&mut self.goal.awaited, transaction.xid) {
            awaited.remove(&xid);
        }
        self.weight += weight_of(&transaction);
        self.waiting.push(transaction);
        if self.weight > MOST_WEIGHT { Err(Broken::Overfull) } else { Ok(()) }
    }

    /// All that was streamed so far may lack these tags.
    pub fn outdate(&mut self, missed: &[Tag]) {
        if missed.is_empty() {
            return;
        }
        self.waiting.push(Transaction { xid: None, end: self.streamed, changes: Changes::default() });
        for transaction in &mut self.waiting {
            transaction.changes.add_purge(Invalidation { tags: missed.to_vec(), soft: false });
        }
    }

    /// The records of all that the snapshot sees. They pass a transaction that it does not see, and
    /// their positions stay below that one. The snapshot is the one that was last aimed for.
    pub fn release(&mut self, snapshot: Snapshot) -> Vec<Record> {
        let mut records = Vec::new();
        if !std::mem::replace(&mut self.has_begun, true) {
            records.push(self.record(Invalidation::default()));
        }
        let (mut ceiling, mut last) = (u64::MAX, (self.number, self.reach));
        for transaction in std::mem::take(&mut self.waiting) {
            if transaction.xid.is_some_and(|xid| !snapshot.sees(xid)) {
                ceiling = ceiling.min(transaction.end - 1);
                self.waiting.push(transaction);
                continue;
            }
            // Also without tags, since an instance with other routes would have had some.
            self.reach = self.reach.max(transaction.end);
            // Its records complete only what came before it. The next one's position includes it.
            for invalidation in transaction.changes.into_invalidations() {
                self.number = self.number.max(ceiling.min(transaction.end - 1));
                records.push(self.record(invalidation));
                last = (self.number, self.reach);
            }
        }
        self.number = self.number.max(ceiling.min(self.streamed));
        self.reach = self.reach.max(self.number);
        if last != (self.number, self.reach) {
            records.push(self.record(Invalidation::default()));
        }
        self.weight = self.waiting.iter().map(weight_of).sum();
        self.settled = self.has_met_goal().then_some(snapshot);
        records
    }

    fn record(&self, invalidation: Invalidation) -> Record {
        Record { position: Position { epoch: self.epoch, number: self.number }, reach: self.reach, invalidation }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::invalidation::{Standing, TagIndex, Tags};
    use proptest::prelude::*;

    /// Ids that cross the end of their 32 bits.
    const FIRST_ID: u64 = (3 << 32) - 4;

    fn snapshot(visible: &[bool]) -> Snapshot {
        let hidden = (FIRST_ID..).zip(visible).filter(|(_, is_visible)| !**is_visible).map(|(id, _)| id.to_string());
        Snapshot::parse(&format!("0:{}:{}", FIRST_ID + visible.len() as u64, Vec::from_iter(hidden).join(","))).unwrap()
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn a_snapshot_sees_what_its_text_says(visible: Vec<bool>) {
            for (id, expected) in (FIRST_ID - 1..).zip([&[true], &visible[..], &[false, false]].concat()) {
                prop_assert_eq!(snapshot(&visible).sees(id as u32), expected);
            }
        }

        /// Transaction `n` changes tag `n`. Two instances stream and poll at their own pace, and share their loads.
        #[test]
        fn an_entry_from_another_instance_is_never_current_after_a_commit_that_it_missed(
            steps in prop::collection::vec((0..5, 0..2usize, any::<prop::sample::Index>()), 0..60),
        ) {
            let mut instances = [(); 2].map(|()| (Backlog::new(1, 5), TagIndex::new(256), 0, Vec::<Tag>::new()));
            let (mut visible, mut loads) = (Vec::new(), Vec::new());
            for (kind, which, pick) in steps {
                let (backlog, index, streamed, applied) = &mut instances[which];
                match kind {
                    0 => visible.push(false),
                    1 if !visible.is_empty() => *pick.get_mut(&mut visible) = true,
                    2 if *streamed < visible.len() => {
                        let mut changes = Changes::default();
                        changes.add_purge(Invalidation { tags: vec![Tag(2 + *streamed as u64)], soft: false });
                        let xid = Some((FIRST_ID + *streamed as u64) as u32);
                        *streamed += 1;
                        backlog.push(Transaction { xid, end: *streamed as u64 * 10, changes }).unwrap();
                    }
                    3 => {
                        backlog.aim_for(&snapshot(&visible), visible.len() as u64 * 10);
                        for record in backlog.release(snapshot(&visible)) {
                            index.apply(&record, true);
                            index.set_caught_up(index.applied());
                            applied.extend(record.invalidation.tags);
                        }
                        prop_assert!(applied.iter().all(|tag| visible[tag.0 as usize - 2]));
                        prop_assert!(!backlog.has_met_goal() || applied.len() == visible.iter().filter(|seen| **seen).count());
                    }
                    _ => loads.extend(index.position_of(index.applied()).map(|position| (position, visible.clone()))),
                }
                for (position, seen) in &loads {
                    let Some(stamp) = index.stamp_of(*position) else { continue };
                    for missed in applied.iter().filter(|tag| seen.get(tag.0 as usize - 2) != Some(&true)) {
                        prop_assert_eq!(index.standing(&Tags::named(vec![*missed]), stamp), Standing::Dropped);
                    }
                }
            }
        }
    }
}
