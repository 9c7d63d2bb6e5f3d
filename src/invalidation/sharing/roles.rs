//! Whether this instance follows, which roles it bids for, and when it starts to read for itself.

use std::time::Duration;

use tokio::time::Instant;

use super::incoming::Incoming;
use super::link::{Bid, Link, Standing};
use super::status::{Note, Role};
use super::{Duty, Readiness, Source};

/// A reader whose polls fail for this long gives way, and does not bid for as long again.
const LONGEST_FAILURE: Duration = Duration::from_secs(2);
/// An instance that has heard from a reader within this can go on where that one stopped.
const RECENT: Duration = Duration::from_secs(3);
/// Any other leaves a free role to those who can for this long.
const HEAD_START: Duration = Duration::from_millis(750);
/// One that has heard of none may have come just after the relay lost everything, the reader's role included.
const NEWCOMERS_WAIT: Duration = Duration::from_millis(300);
/// Without the relay or a reader, an instance starts a stream of its own after this many milliseconds.
const ALONE_AFTER_MS: std::ops::Range<u64> = 500..1500;
const ALONE_AT_START_AFTER_MS: std::ops::Range<u64> = 0..250;

pub struct Roles {
    /// Whether the reader's messages are relied on. A ticket that comes back makes it so.
    pub is_following: bool,
    pub standing: Standing,
    duty: Duty,
    alone_from: Option<Instant>,
    lacks_reader_since: Option<Instant>,
    failing_since: Option<Instant>,
    abstains_until: Instant,
}

impl Roles {
    pub fn new() -> Self {
        Self {
            is_following: false,
            standing: Standing::default(),
            duty: Duty::Rest,
            alone_from: None,
            lacks_reader_since: None,
            failing_since: None,
            abstains_until: Instant::now(),
        }
    }

    pub fn role(&self) -> Role {
        match (self.standing.is_reader, self.is_following) {
            (true, _) => Role::Reader,
            (false, true) => Role::Follower,
            (false, false) => Role::Alone,
        }
    }

    pub fn note_poll(&mut self, has_failed: bool) {
        self.failing_since = has_failed.then(|| self.failing_since.unwrap_or_else(Instant::now));
        if self.failing_since.take_if(|since| since.elapsed() > LONGEST_FAILURE).is_some() {
            self.abstains_until = Instant::now() + LONGEST_FAILURE;
        }
    }

    /// Acts on what the link and the messages say now.
    pub fn update(&mut self, link: &Link, incoming: &Incoming, source: &dyn Source, lag: Duration) {
        self.standing = link.standing();
        let Standing { is_reader, has_trouble, lacks_reader, .. } = self.standing;
        let is_cut_off = has_trouble || lacks_reader || incoming.has_hole();
        self.is_following &= !is_reader && !is_cut_off;
        self.lacks_reader_since = lacks_reader.then(|| self.lacks_reader_since.unwrap_or_else(Instant::now));
        // Spread in time, so that a fleet does not ask for its slots at once.
        let delay =
            if incoming.chain.position().is_some() || !has_trouble { ALONE_AFTER_MS } else { ALONE_AT_START_AFTER_MS };
        let in_a_while = || Instant::now() + Duration::from_millis(fastrand::u64(delay));
        self.alone_from = is_cut_off.then(|| self.alone_from.unwrap_or_else(in_a_while));
        self.duty = self.duty();
        source.assign(self.duty, incoming.chain.position());
        link.bid(Bid {
            would_read: self.would_read(incoming, source),
            would_keep_spare: !source.keeps_history() && self.is_following | self.standing.is_spare,
            note: Note { interest: source.interest().digest, role: self.role(), lag },
        });
    }

    fn duty(&self) -> Duty {
        let was_reading = matches!(self.duty, Duty::Read | Duty::ReadAlone);
        match self.role() {
            Role::Reader => Duty::Read,
            Role::Follower if self.standing.is_spare => Duty::KeepSpare,
            Role::Follower => Duty::Rest,
            Role::Alone if was_reading || self.alone_from.is_some_and(|from| from <= Instant::now()) => Duty::ReadAlone,
            // A reader that is only slow would be no faster here, and the server would decode the WAL again.
            Role::Alone => self.duty,
        }
    }

    fn would_read(&self, incoming: &Incoming, source: &dyn Source) -> bool {
        let head_start = if incoming.heard_at.is_some() { HEAD_START } else { NEWCOMERS_WAIT };
        let can_go_on = self.standing.is_reader
            || source.readiness() == Readiness::Ready
            || incoming.heard_at.is_some_and(|at| at.elapsed() < RECENT)
            || self.lacks_reader_since.is_some_and(|since| since.elapsed() > head_start);
        // A new instance first finds out where the last reader stopped.
        self.standing.has_history && can_go_on && self.abstains_until <= Instant::now()
    }
}
