//! Which messages an instance may apply, whoever sent them and in whatever order.

use std::collections::VecDeque;

use super::message::Message;
use crate::invalidation::{Invalidation, Position, Record};

/// An instance hears of its own source and of a reader, and for a moment of two.
const KEPT_SESSIONS: usize = 4;

/// How far this instance has come.
#[derive(Default)]
pub struct Chain {
    /// The last record's position and reach.
    end: Option<(Position, u64)>,
    /// For each recent session, the last message up to which all has been applied.
    sessions: VecDeque<(u64, u64)>,
}

impl Chain {
    pub fn position(&self) -> Option<Position> {
        self.end.map(|(position, _)| position)
    }

    /// Whether all that came before the message has been applied. A reader on the WAL may have sent commits
    /// past its position, so only its reach, or the message before, shows that.
    pub fn is_joined_by(&self, message: &Message) -> bool {
        let is_next =
            |(session, last): &(u64, u64)| *session == message.session && message.sequence <= last.saturating_add(1);
        self.position().is_some_and(|position| {
            position.epoch == message.after.epoch
                && (position.number >= message.after_reach || self.sessions.iter().any(is_next))
        })
    }

    pub fn has_applied(&self, message: &Message) -> bool {
        self.sessions.iter().any(|(session, last)| *session == message.session && message.sequence <= *last)
    }

    /// Takes a message that joins, and returns those of its records that are new here.
    pub fn extend(&mut self, message: Message) -> Vec<Record> {
        let is_new = !self.has_applied(&message);
        let Some((position, reach)) = self.end.as_mut().filter(|_| is_new) else { return Vec::new() };
        self.sessions.retain(|(session, _)| *session != message.session);
        self.sessions.push_front((message.session, message.sequence));
        self.sessions.truncate(KEPT_SESSIONS);
        let had = position.number;
        let advance = |record: Record| {
            (position.number, *reach) = (position.number.max(record.position.number), record.reach.max(*reach));
            Record { position: *position, reach: *reach, ..record }
        };
        message.records.into_iter().filter(|record| record.reach > had).map(advance).collect()
    }

    /// Gives up what lies before the message. The first record that it returns follows a gap.
    pub fn restart(&mut self, message: Message) -> Vec<Record> {
        self.reset_to(message.after, message.after_reach);
        self.record(Invalidation::default()).into_iter().chain(self.extend(message)).collect()
    }

    pub fn reset_to(&mut self, position: Position, reach: u64) {
        *self = Self { end: Some((position, reach)), sessions: VecDeque::new() };
    }

    /// A further record at the present position.
    pub fn record(&self, invalidation: Invalidation) -> Option<Record> {
        self.end.map(|(position, reach)| Record { position, reach, invalidation })
    }
}
