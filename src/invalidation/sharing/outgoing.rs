//! Turns the pages of this instance's own polls into messages.

use super::chain::Chain;
use super::message::Message;
use crate::invalidation::{Page, Position};

#[derive(Default)]
pub struct Outgoing {
    session: u64,
    sequence: u64,
    /// The last message's position and reach.
    end: Option<(Position, u64)>,
}

impl Outgoing {
    /// Makes the page's message, which lacks what only the caller knows, and moves the chain on. A source without
    /// history gives its records whatever the cursor, so the page loses those that other messages have brought.
    pub fn pass(&mut self, page: &mut Page, chain: &mut Chain, keeps_history: bool) -> Option<Message> {
        let cursor = chain.position().map(|position| (position, position.number));
        let before = if keeps_history { cursor } else { self.end };
        let epoch = page.records.last().map(|last| last.position.epoch).or(before.map(|(at, _)| at.epoch))?;
        let of_last_epoch =
            page.records.iter().rposition(|record| record.position.epoch != epoch).map_or(0, |at| at + 1);
        let unbroken = before.filter(|(at, _)| at.epoch == epoch && !page.has_gap && of_last_epoch == 0);
        let ((after, after_reach), records) = match unbroken {
            Some(before) => (before, &page.records[..]),
            None => page.records[of_last_epoch..]
                .split_first()
                .map(|(first, rest)| ((first.position, first.reach), rest))?,
        };
        if unbroken.is_none() || before != self.end {
            (self.session, self.sequence) = (fastrand::u64(..), 0);
        }
        self.sequence += 1;
        let mut message = Message {
            session: self.session,
            sequence: self.sequence,
            after,
            after_reach,
            follows_gap: false,
            schema: 0,
            served: 0,
            wal_point: page.wal_points.last().map(|(_, point)| *point),
            tickets: Vec::new(),
            records: records.to_vec(),
        };
        let (position, reach) = message.end();
        self.end = Some((position, reach));
        if keeps_history {
            chain.reset_to(position, reach);
        } else {
            message.follows_gap = !chain.is_joined_by(&message);
            page.has_gap = message.follows_gap;
            page.records = if page.has_gap { chain.restart(message.clone()) } else { chain.extend(message.clone()) };
        }
        Some(message)
    }
}
