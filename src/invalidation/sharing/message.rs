//! What instances send each other, and its bytes. `docs/formats.md` has the layout.

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::invalidation::{Invalidation, Position, Record, Tag, WalPoint};

const VERSION: u8 = 1;

/// What one poll of a reader brought.
#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    /// Names an unbroken run of one reader's polls, within which `sequence` counts.
    pub session: u64,
    pub sequence: u64,
    /// Those of the record before its first. The rest are of the same epoch.
    pub after: Position,
    pub after_reach: u64,
    /// Whether the reader itself lacks what came before.
    pub follows_gap: bool,
    /// What the reader's look found. 0 if that is unknown.
    pub schema: u64,
    /// The digest of the interest that the records were made for.
    pub served: u64,
    pub wal_point: Option<WalPoint>,
    /// Those that the reader had seen before the poll began. The poll brought all that had committed by then.
    pub tickets: Vec<u64>,
    pub records: Vec<Record>,
}

/// A follower's request for a poll.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Ticket {
    pub number: u64,
    /// How many callers wait for it. With none, any poll may answer it, and it confirms nothing but that polls arrive.
    pub waiting: u32,
}

impl Message {
    /// The last position and reach.
    pub fn end(&self) -> (Position, u64) {
        self.records.last().map_or((self.after, self.after_reach), |last| (last.position, last.reach))
    }

    pub fn encode(&self, server: u64) -> Vec<u8> {
        let mut bytes = vec![VERSION, self.follows_gap.into()];
        let WalPoint { inserted, flushed, xid_bound } = self.wal_point.unwrap_or_default();
        let Self { session, sequence, after, after_reach, schema, served, .. } = *self;
        for number in
            [session, sequence, after.epoch, after.number, after_reach, schema, served, inserted, flushed, xid_bound]
        {
            bytes.put_u64(number);
        }
        put_numbers(&mut bytes, self.tickets.iter().copied());
        for Record { position, reach, invalidation } in &self.records {
            bytes.put_u64(position.number);
            bytes.put_u64(*reach);
            bytes.put_u8(invalidation.soft.into());
            put_numbers(&mut bytes, invalidation.tags.iter().map(|tag| tag.0));
        }
        seal(bytes, server)
    }

    pub fn decode(bytes: &[u8], server: u64) -> Option<Self> {
        let mut bytes = unseal(bytes, server)?;
        let follows_gap = bytes.try_get_u8().ok()? == 1;
        let mut number = || bytes.try_get_u64().ok();
        let (session, sequence) = (number()?, number()?);
        let (after, after_reach) = (Position { epoch: number()?, number: number()? }, number()?);
        let (schema, served) = (number()?, number()?);
        let point = WalPoint { inserted: number()?, flushed: number()?, xid_bound: number()? };
        let (tickets, mut records) = (numbers(&mut bytes)?.collect(), Vec::new());
        while bytes.has_remaining() {
            let position = Position { epoch: after.epoch, number: bytes.try_get_u64().ok()? };
            let (reach, soft) = (bytes.try_get_u64().ok()?, bytes.try_get_u8().ok()? == 1);
            let tags = numbers(&mut bytes)?.map(Tag).collect();
            records.push(Record { position, reach, invalidation: Invalidation { tags, soft } });
        }
        let wal_point = Some(point).filter(|point| point.inserted > 0);
        Some(Self { session, sequence, after, after_reach, follows_gap, schema, served, wal_point, tickets, records })
    }
}

impl Ticket {
    pub fn encode(self, server: u64) -> Vec<u8> {
        seal([&[VERSION][..], &self.number.to_be_bytes(), &self.waiting.to_be_bytes()].concat(), server)
    }

    pub fn decode(bytes: &[u8], server: u64) -> Option<Self> {
        let mut bytes = unseal(bytes, server)?;
        Some(Self { number: bytes.try_get_u64().ok()?, waiting: bytes.try_get_u32().ok()? })
    }
}

fn put_numbers(bytes: &mut Vec<u8>, numbers: impl ExactSizeIterator<Item = u64>) {
    bytes.put_u32(numbers.len() as u32);
    numbers.for_each(|number| bytes.put_u64(number));
}

fn numbers<'a>(bytes: &mut &'a [u8]) -> Option<impl Iterator<Item = u64> + use<'a>> {
    let length = (bytes.try_get_u32().ok()? as usize).checked_mul(size_of::<u64>())?;
    Some(bytes.split_off(..length)?.as_chunks().0.iter().copied().map(u64::from_be_bytes))
}

/// The checksum includes the server, so that what was sent for another is unreadable too.
fn seal(mut bytes: Vec<u8>, server: u64) -> Vec<u8> {
    bytes.put_u64(xxh3_64_with_seed(&bytes, server));
    bytes
}

/// What lies between the version and the checksum.
fn unseal(bytes: &[u8], server: u64) -> Option<&[u8]> {
    let (body, checksum) = bytes.split_last_chunk()?;
    body.strip_prefix(&[VERSION]).filter(|_| u64::from_be_bytes(*checksum) == xxh3_64_with_seed(body, server))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn message(tickets: Vec<u64>, records: Vec<(u64, bool, Vec<u64>)>) -> Message {
        let record = |(number, soft, tags): (u64, bool, Vec<u64>)| Record {
            position: Position { epoch: 3, number },
            reach: number.saturating_add(1),
            invalidation: Invalidation { tags: tags.into_iter().map(Tag).collect(), soft },
        };
        Message {
            session: 1,
            sequence: 2,
            after: Position { epoch: 3, number: 4 },
            after_reach: 5,
            follows_gap: tickets.len() % 2 == 1,
            schema: 6,
            served: 7,
            wal_point: (!records.is_empty()).then_some(WalPoint { inserted: 9, flushed: 8, xid_bound: 10 }),
            tickets,
            records: records.into_iter().map(record).collect(),
        }
    }

    #[test]
    fn version_one_stays_as_it_is() {
        let hex = |bytes: Vec<u8>| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
        let numbers = String::from_iter([1, 2, 3, 4, 5, 6, 7, 9, 8, 10].map(|number| format!("{number:016x}")));
        assert_eq!(
            hex(message(vec![11], vec![(12, true, vec![14])]).encode(15)),
            format!("0101{numbers}00000001{:016x}{:016x}{:016x}0100000001{:016x}f00fbaf6c4f3d00f", 11, 12, 13, 14)
        );
        assert_eq!(hex(Ticket { number: 1, waiting: 2 }.encode(15)), "010000000000000001000000022eca9e9bdb525ed3");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_message_comes_back_whole_or_not_at_all(
            tickets in prop::collection::vec(any::<u64>(), 0..4),
            records in prop::collection::vec((any::<u64>(), any::<bool>(), prop::collection::vec(any::<u64>(), 0..4)), 0..4),
            damage: prop::sample::Index,
        ) {
            let message = message(tickets, records);
            let mut bytes = message.encode(1);
            prop_assert_eq!(Message::decode(&bytes, 1), Some(message));
            prop_assert_eq!(Message::decode(&bytes, 2), None);
            let at = damage.index(bytes.len());
            prop_assert_eq!(Message::decode(&bytes[..at], 1), None);
            bytes[at] ^= 1;
            prop_assert_eq!(Message::decode(&bytes, 1), None);
        }

        #[test]
        fn no_bytes_with_a_right_checksum_make_it_panic_or_pass_for_another_version(
            version in 0..3u8,
            rest in prop::collection::vec(prop::sample::select(&[0u8, 0, 0, 1, 255][..]), 0..140),
        ) {
            let bytes = seal([vec![version], rest].concat(), 1);
            let is_read = Message::decode(&bytes, 1).is_some() | Ticket::decode(&bytes, 1).is_some();
            prop_assert!(version == VERSION || !is_read);
        }
    }
}
