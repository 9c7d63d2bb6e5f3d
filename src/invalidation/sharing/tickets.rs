//! The tickets that this instance posts. Only they show that messages are not merely coming, but recent.

use std::time::Duration;

use tokio::time::Instant;

use super::link::Link;
use super::message::Ticket;

struct Posted {
    number: u64,
    first_at: Instant,
    last_at: Instant,
    is_answered: bool,
}

#[derive(Default)]
pub struct Tickets {
    last: Option<Posted>,
    /// How long the last answer took.
    pub round_trip: Duration,
}

impl Tickets {
    /// With nobody `waiting`, it is answered by the next poll that the reader makes anyway.
    pub fn post(&mut self, link: &Link, number: u64, waiting: u32) {
        let first_at =
            self.last.as_ref().filter(|last| last.number == number).map_or(Instant::now(), |last| last.first_at);
        self.last = Some(Posted { number, first_at, last_at: Instant::now(), is_answered: false });
        link.post(Ticket { number, waiting });
    }

    /// Returns whether the last one is among those that have been answered.
    pub fn note_answers(&mut self, answered: &[u64]) -> bool {
        let Some(last) = self.last.as_mut().filter(|last| answered.contains(&last.number)) else { return false };
        (last.is_answered, self.round_trip) = (true, last.first_at.elapsed());
        true
    }

    pub fn is_last(&self, number: u64) -> bool {
        self.last.as_ref().is_some_and(|last| last.number == number)
    }

    pub fn since_post(&self) -> Duration {
        self.last.as_ref().map_or(Duration::MAX, |last| last.last_at.elapsed())
    }

    /// How long the last one has waited, unless it has its answer.
    pub fn unanswered_for(&self) -> Option<Duration> {
        self.last.as_ref().filter(|last| !last.is_answered).map(|last| last.first_at.elapsed())
    }
}
