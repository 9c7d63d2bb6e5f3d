//! One cached answer.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::freshness::{self, Timing, Verdict};
use super::{Content, SharedEntry};
use crate::invalidation::{Culprit, Position, Stamp, Standing, TagIndex, Tags};
use crate::route::{Policy, Witnesses};

pub struct Entry {
    /// `Err` is 404 for no row, or the status of an error that the SQL raised on purpose.
    pub content: Result<Content, StatusCode>,
    pub timing: Timing,
    pub tags: Tags,
    pub witnesses: Witnesses,
    /// What invalidated the entry whose place this one took.
    pub predecessor: Option<Box<Culprit>>,
    stamp: AtomicU64,
    /// The age, in milliseconds, before which no hit may start a refresh.
    refresh_from: AtomicU64,
    /// The age, in milliseconds, before which a use is no news to the reloader.
    report_use_from: AtomicU64,
    l1_hits: AtomicU8,
    /// L1's round in which moka last saw it used.
    pub l1_round: AtomicU8,
    has_left_l1: AtomicBool,
}

impl Entry {
    pub fn new(content: Result<Content, StatusCode>, timing: Timing, tags: Tags, stamp: Stamp) -> Self {
        Self {
            content,
            timing,
            tags,
            witnesses: Witnesses::default(),
            predecessor: None,
            stamp: AtomicU64::new(stamp.0),
            refresh_from: AtomicU64::new(0),
            report_use_from: AtomicU64::new(0),
            l1_hits: AtomicU8::new(0),
            l1_round: AtomicU8::new(0),
            has_left_l1: AtomicBool::new(false),
        }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp(self.stamp.load(Ordering::Relaxed))
    }

    /// An entry found current moves its stamp up. Until the next record its hits then skip the
    /// tags, and older collisions in the index no longer matter to it.
    pub fn standing(&self, index: &TagIndex) -> Standing {
        let (applied, stamp) = (index.applied(), self.stamp());
        if stamp >= applied {
            return Standing::Current;
        }
        let standing = index.standing(&self.tags, stamp);
        if standing == Standing::Current {
            self.stamp.fetch_max(applied.0, Ordering::Relaxed);
        }
        standing
    }

    pub fn judge(&self, index: &TagIndex, policy: &Policy, now: Instant) -> Verdict {
        freshness::judge(&self.timing, self.content.is_ok(), self.standing(index), policy, now)
    }

    pub fn has_same_answer(&self, other: &Self) -> bool {
        self.content.as_ref().map(|content| content.digest) == other.content.as_ref().map(|content| content.digest)
    }

    /// `position` is that of its stamp.
    pub fn shared(&self, position: Position) -> SharedEntry {
        SharedEntry { content: self.content.clone(), witnesses: self.witnesses.clone(), timing: self.timing, position }
    }

    /// How much longer a tier should keep it.
    pub fn useful_for(&self, policy: &Policy) -> Duration {
        (self.timing.life + policy.grace(self.content.is_ok())).saturating_sub(self.timing.read_at.elapsed())
    }

    /// Says whether the count had already reached `limit`.
    pub fn count_hit_up_to(&self, limit: u8) -> bool {
        self.l1_hits
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |hits| (hits < limit).then(|| hits + 1))
            .is_err()
    }

    pub fn leave_l1(&self) {
        self.has_left_l1.store(true, Ordering::Release);
    }

    pub fn has_left_l1(&self) -> bool {
        self.has_left_l1.load(Ordering::Acquire)
    }

    /// Lets one of the hits that want a refresh go on, so that the rest take no lock.
    pub fn claim_refresh(&self) -> bool {
        let age = self.age_in_ms(Duration::ZERO);
        self.refresh_from
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |from| (from <= age).then_some(u64::MAX))
            .is_ok()
    }

    pub fn allow_refresh_in(&self, pause: Duration) {
        self.refresh_from.store(self.age_in_ms(pause), Ordering::Relaxed);
    }

    /// True for its first use, and then once in each `period`.
    pub fn claim_report_of_use(&self, period: Duration) -> bool {
        let age = self.age_in_ms(Duration::ZERO);
        let next = |from: u64| (from <= age).then_some(age + period.as_millis() as u64);
        self.report_use_from.fetch_update(Ordering::Relaxed, Ordering::Relaxed, next).is_ok()
    }

    fn age_in_ms(&self, after: Duration) -> u64 {
        (self.timing.read_at.elapsed() + after).as_millis() as u64
    }
}
