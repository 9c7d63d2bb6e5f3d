//! Splits what a server sends into messages, in bounded space.

use std::io;

use bytes::BytesMut;
use postgres_protocol::message::backend::Header;

/// Enough to tell what a message that is too long was about.
const KEPT_OF_A_LONGER: usize = 64;

pub struct Frame {
    pub tag: u8,
    /// With the tag and the length.
    pub bytes: BytesMut,
    pub is_cut_short: bool,
}

pub struct Frames {
    largest: usize,
    received: BytesMut,
    /// What is still to come of a message that was cut short.
    to_skip: usize,
}

impl Frames {
    pub fn new(largest: usize) -> Self {
        Self { largest: largest.max(KEPT_OF_A_LONGER), received: BytesMut::new(), to_skip: 0 }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let skipped = bytes.len().min(self.to_skip);
        self.to_skip -= skipped;
        self.received.extend_from_slice(&bytes[skipped..]);
    }

    pub fn next(&mut self) -> io::Result<Option<Frame>> {
        let Some(header) = Header::parse(&self.received)? else { return Ok(None) };
        let length = header.len().unsigned_abs() as usize + 1;
        let kept = if length > self.largest { KEPT_OF_A_LONGER } else { length };
        if self.received.len() < kept {
            return Ok(None);
        }
        let mut bytes = self.received.split_to(length.min(self.received.len()));
        self.to_skip = length - bytes.len();
        bytes.truncate(kept);
        Ok(Some(Frame { tag: header.tag(), bytes, is_cut_short: kept < length }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn messages_come_out_the_same_however_their_bytes_arrive(
            bodies in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..200), 0..8),
            chunk in 1..300usize,
        ) {
            let message = |body: &Vec<u8>| [&b"d"[..], &(body.len() as u32 + 4).to_be_bytes(), body].concat();
            let messages = Vec::from_iter(bodies.iter().map(message));
            let (mut frames, mut read) = (Frames::new(100), Vec::new());
            for bytes in messages.concat().chunks(chunk) {
                frames.push(bytes);
                read.extend(std::iter::from_fn(|| frames.next().unwrap()).map(|frame| (frame.bytes.to_vec(), frame.is_cut_short)));
                prop_assert!(frames.received.len() < 100);
            }
            let expect = |whole: Vec<u8>| if whole.len() > 100 { (whole[..64].to_vec(), true) } else { (whole, false) };
            prop_assert_eq!(read, Vec::from_iter(messages.into_iter().map(expect)));
        }
    }
}
