//! An entry's bytes in Valkey. `docs/formats.md` has the layout.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut, Bytes};
use http::StatusCode;
use tokio::time::Instant;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::cache::{Content, Digest, SharedEntry, Timing};
use crate::invalidation::Position;
use crate::route::Witnesses;

const VERSION: u8 = 1;
/// Adds witnesses. An entry without any is still written as version 1, which every release reads.
const VERSION_WITH_WITNESSES: u8 = 2;
/// Adds the kind `RAISED`, and is written for no other.
const VERSION_WITH_STATUS: u8 = 3;
const NOT_FOUND: u8 = 0;
const PLAIN: u8 = 1;
const COMPRESSED: u8 = 2;
const RAISED: u8 = 3;
/// The position follows the version and the kind.
pub const POSITION_END: usize = 18;

/// An entry from further in the future than this comes from a broken clock.
const LARGEST_SKEW: Duration = Duration::from_secs(60);

/// One moment on both clocks. Instances share wall time; within one, time is monotonic.
#[derive(Clone, Copy)]
pub struct Now {
    instant: Instant,
    unix: Duration,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), unix: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default() }
    }
}

/// Includes the key, so that a value under the wrong name is unreadable too.
fn checksum(key: &[u8], bytes: &[u8]) -> u64 {
    xxh3_64_with_seed(bytes, xxh3_64(key))
}

pub fn encode(key: &[u8], entry: &SharedEntry, now: Now) -> Vec<u8> {
    let SharedEntry { content, witnesses: Witnesses(witnesses), timing, position } = entry;
    let mut bytes = Vec::with_capacity(84 + witnesses.len() + content.as_ref().map_or(0, Content::size));
    let kind = match content {
        Ok(content) if content.compressed.is_some() => COMPRESSED,
        Ok(_) => PLAIN,
        Err(StatusCode::NOT_FOUND) => NOT_FOUND,
        Err(_) => RAISED,
    };
    let version = match kind {
        RAISED => VERSION_WITH_STATUS,
        _ if witnesses.is_empty() => VERSION,
        _ => VERSION_WITH_WITNESSES,
    };
    bytes.put_slice(&[version, kind]);
    bytes.put_u64(position.epoch);
    bytes.put_u64(position.number);
    let read_at = now.unix.saturating_sub(now.instant.saturating_duration_since(timing.read_at));
    for duration in [read_at, timing.life, timing.load_time] {
        bytes.put_u64(duration.as_micros() as u64);
    }
    if version != VERSION {
        bytes.put_u32(witnesses.len() as u32);
        bytes.put_slice(witnesses);
    }
    match content {
        Ok(content) => {
            bytes.put_slice(&content.digest);
            for form in content.compressed.iter().flat_map(|forms| forms.iter()) {
                bytes.put_u32(form.len() as u32);
                bytes.put_slice(form);
            }
            bytes.put_slice(&content.plain);
        }
        Err(status) if kind == RAISED => bytes.put_u16(status.as_u16()),
        Err(_) => {}
    }
    bytes.put_u64(checksum(key, &bytes));
    bytes
}

pub fn decode(key: &[u8], mut bytes: Bytes, now: Now) -> Option<SharedEntry> {
    let stored_checksum = bytes.split_off(bytes.len().checked_sub(8)?).get_u64();
    if stored_checksum != checksum(key, &bytes) {
        return None;
    }
    let version = bytes.try_get_u8().ok()?;
    let kind = bytes.try_get_u8().ok()?;
    let position = Position { epoch: bytes.try_get_u64().ok()?, number: bytes.try_get_u64().ok()? };
    let mut duration = || bytes.try_get_u64().ok().map(Duration::from_micros);
    let (read_at, life, load_time) =
        (duration().filter(|read_at| *read_at < now.unix + LARGEST_SKEW)?, duration()?, duration()?);
    let timing = Timing { read_at: now.instant.checked_sub(now.unix.saturating_sub(read_at))?, life, load_time };
    let witnesses = match version {
        VERSION => Witnesses::default(),
        VERSION_WITH_WITNESSES | VERSION_WITH_STATUS => Witnesses(part(&mut bytes)?),
        _ => return None,
    };
    let content = match kind {
        NOT_FOUND => Err(StatusCode::NOT_FOUND),
        RAISED => Err(StatusCode::from_u16(bytes.try_get_u16().ok()?).ok()?),
        _ => Ok(content(bytes, kind == COMPRESSED)?),
    };
    Some(SharedEntry { content, witnesses, timing, position })
}

fn content(mut bytes: Bytes, is_compressed: bool) -> Option<Content> {
    let mut digest = Digest::default();
    bytes.try_copy_to_slice(&mut digest).ok()?;
    let compressed = if is_compressed { Some(Box::new([part(&mut bytes)?, part(&mut bytes)?])) } else { None };
    Some(Content { digest, plain: bytes, compressed })
}

/// From an entry's first bytes.
pub fn position(start: &[u8]) -> Option<Position> {
    let mut bytes = start.get(2..POSITION_END)?;
    Some(Position { epoch: bytes.get_u64(), number: bytes.get_u64() })
}

fn part(bytes: &mut Bytes) -> Option<Bytes> {
    let length = bytes.try_get_u32().ok()? as usize;
    (length <= bytes.len()).then(|| bytes.split_to(length))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn now() -> Now {
        Now { instant: Instant::now(), unix: Duration::from_secs(1_800_000_000) }
    }

    fn entry(body: Result<Vec<u8>, u16>, now: Now) -> SharedEntry {
        let timing = Timing {
            read_at: now.instant - Duration::from_millis(1500),
            life: Duration::from_secs(60),
            load_time: Duration::from_micros(250),
        };
        SharedEntry {
            content: body.map(|body| Content::new(body.into())).map_err(|status| status.try_into().unwrap()),
            witnesses: Witnesses::default(),
            timing,
            position: Position { epoch: 7, number: 9 },
        }
    }

    fn in_hex(body: Result<Vec<u8>, u16>) -> String {
        let now = now();
        encode(b"key", &entry(body, now), now).iter().map(|byte| format!("{byte:02x}")).collect()
    }

    #[test]
    fn version_one_stays_readable() {
        let stored = concat!(
            "0101",
            "0000000000000007",
            "0000000000000009",
            "0006651728819ca0",
            "0000000003938700",
            "00000000000000fa",
            "6e46dd10defc9b56c29a6ec56b508c21",
            "7b7d",
            "7d1f9b04fe297042"
        );
        assert_eq!(in_hex(Ok(b"{}".to_vec())), stored);
    }

    #[test]
    fn version_three_stays_readable() {
        let stored = concat!(
            "0303",
            "0000000000000007",
            "0000000000000009",
            "0006651728819ca0",
            "0000000003938700",
            "00000000000000fa",
            "00000000",
            "0193",
            "6bbef8cec75570d7"
        );
        assert_eq!(in_hex(Err(403)), stored);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn an_entry_comes_back_whole_or_not_at_all(
            body in prop::result::maybe_ok(prop::collection::vec(0..16u8, 0..2000), 403..406u16),
            witnesses in prop::collection::vec(any::<u8>(), 0..3),
            damage: prop::sample::Index,
        ) {
            let now = now();
            let entry = SharedEntry { witnesses: Witnesses(witnesses.into()), ..entry(body, now) };
            let mut bytes = encode(b"key", &entry, now);
            prop_assert_eq!(position(&bytes[..POSITION_END]), Some(entry.position));
            prop_assert_eq!(decode(b"key", bytes.clone().into(), now), Some(entry));
            prop_assert_eq!(decode(b"other", bytes.clone().into(), now), None);
            let at = damage.index(bytes.len());
            prop_assert_eq!(decode(b"key", bytes[..at].to_vec().into(), now), None);
            bytes[at] ^= 1;
            prop_assert_eq!(decode(b"key", bytes.into(), now), None);
        }
    }
}
