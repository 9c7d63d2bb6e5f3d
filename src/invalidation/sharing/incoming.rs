//! Turns the messages that have arrived into pages, and holds back those that lie beyond a hole.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use super::chain::Chain;
use super::link::{Link, Received};
use super::queue::Queue;
use super::{Interest, Readiness, Source};
use crate::invalidation::{Invalidation, Page, Record};

/// How long a hole may wait to be filled from a stream of this instance's own. Then it is a gap.
const LONGEST_HOLE: Duration = Duration::from_secs(4);

#[derive(Default)]
pub struct Incoming {
    pub chain: Chain,
    /// Messages that do not join yet.
    ahead: Queue<Received>,
    hole_since: Option<Instant>,
    /// Whether a poll has reached the log's end since this relay was first read.
    pub has_caught_up: bool,
    pub heard_at: Option<Instant>,
}

/// What the messages that were applied say besides their records.
#[derive(Default)]
pub struct Heard {
    pub tickets: Vec<u64>,
    pub schemas: BTreeSet<u64>,
}

impl Incoming {
    /// For another server's relay.
    pub fn start_over(&mut self) {
        *self = Self { chain: std::mem::take(&mut self.chain), ..Self::default() };
    }

    pub fn has_hole(&self) -> bool {
        self.hole_since.is_some()
    }

    pub fn take(&mut self, link: &Link, source: &dyn Source) -> (Page, Heard) {
        let (mut page, mut heard, mut served) = (Page::default(), Heard::default(), None::<Interest>);
        let mut first = self.next_that_joins(link);
        if first.is_none() && self.gives_up_hole(link, source) {
            (page.has_gap, first, self.hole_since) = (true, self.ahead.pop_if(|_| true), None);
        }
        while let Some(Received { message, interest, .. }) = first.take().or_else(|| self.next_that_joins(link)) {
            let is_restart = page.has_gap && page.records.is_empty();
            if !is_restart && self.chain.has_applied(&message) {
                continue;
            }
            self.heard_at = Some(Instant::now());
            heard.tickets.extend(&message.tickets);
            heard.schemas.insert(message.schema);
            let earlier = served.replace(interest.clone()).filter(|earlier| earlier.digest != interest.digest);
            page.records.extend(self.missed(earlier, source));
            page.wal_points.extend(message.wal_point.map(|point| (message.end().0, point)));
            page.records.extend(if is_restart { self.chain.restart(message) } else { self.chain.extend(message) });
        }
        page.records.extend(self.missed(served, source));
        if self.ahead.front().is_none() {
            self.hole_since = None;
        } else if self.hole_since.is_none() {
            self.hole_since = Some(Instant::now());
            link.counters.holes.inc_by(self.has_caught_up.into());
        }
        (page, heard)
    }

    /// To follow a run of messages that were made for this interest.
    fn missed(&self, served: Option<Interest>, source: &dyn Source) -> Option<Record> {
        let tags = Some(source.missed(&served?)).filter(|tags| !tags.is_empty())?;
        self.chain.record(Invalidation { tags, soft: false })
    }

    fn next_that_joins(&mut self, link: &Link) -> Option<Received> {
        loop {
            if let Some(first) = self.ahead.pop_if(|first| self.chain.is_joined_by(&first.message)) {
                return Some(first);
            }
            let received = link.next_received()?;
            if self.chain.is_joined_by(&received.message) {
                return Some(received);
            }
            let bytes = received.bytes;
            self.ahead.push_over(received, bytes);
        }
    }

    fn gives_up_hole(&mut self, link: &Link, source: &dyn Source) -> bool {
        let epoch = self.chain.position().map(|position| position.epoch);
        if source.readiness() == Readiness::Ready {
            // The source fills any hole, and only it can tell which epoch is the later.
            while self.ahead.pop_if(|first| Some(first.message.after.epoch) != epoch).is_some() {}
            return false;
        }
        self.ahead.front().is_some_and(|Received { message, .. }| {
            let is_old = self.hole_since.is_some_and(|since| since.elapsed() > LONGEST_HOLE);
            let is_in_history = !self.has_caught_up && link.has_history();
            Some(message.after.epoch) != epoch || message.follows_gap || is_old || is_in_history
        })
    }
}
