//! One server-sent event. A large one is written piece by piece, so no subscriber holds a copy of its body.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;

use crate::http::public::part::Part;

/// A multiple of three, so that pieces in Base64 join up.
const PIECE_BYTES: usize = 12 << 10;
/// Room for what stands around the body.
const FRAMING_BYTES: usize = 160;

pub struct Event {
    /// What precedes the rest of the body.
    head: Vec<u8>,
    body: Bytes,
    is_base64: bool,
    /// Empty once it is written.
    tail: &'static str,
}

impl Event {
    /// A comment, which clients pass over.
    pub fn heartbeat() -> Self {
        Self { head: Vec::new(), body: Bytes::new(), is_base64: false, tail: ":\n\n" }
    }

    /// `index` is its place in a batch.
    pub fn of(part: Part<'_>, index: Option<usize>) -> Self {
        let mut head = Vec::with_capacity(FRAMING_BYTES + part.body_length().min(PIECE_BYTES));
        match (index, &part.etag) {
            (Some(index), _) => {
                head.extend_from_slice(br#"data: {"index":"#);
                head.extend_from_slice(itoa::Buffer::new().format(index).as_bytes());
                head.push(b',');
                part.write_up_to_body(&mut head);
            }
            (None, Some(etag)) => [b"id: ", &etag[1..33], b"\ndata: "].iter().for_each(|it| head.extend_from_slice(it)),
            // Without an empty id, a client would reconnect with that of an answer which it no longer shows.
            (None, None) if part.status == 200 => head.extend_from_slice(b"id:\ndata: "),
            (None, None) => head.extend_from_slice(b"event: problem\nid:\ndata: "),
        }
        let is_base64 = part.content_type.is_some();
        head.extend(is_base64.then_some(b'"'));
        let tail = match (is_base64, index.is_some()) {
            (true, true) => "\"}\n\n",
            (true, false) => "\"\n\n",
            (false, true) => "}\n\n",
            (false, false) => "\n\n",
        };
        Self { head, body: part.body.unwrap_or_default().into_owned(), is_base64, tail }
    }
}

impl Iterator for Event {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        if self.tail.is_empty() {
            return None;
        }
        let (mut piece, mut length) = (std::mem::take(&mut self.head), self.body.len().min(PIECE_BYTES));
        if self.is_base64 {
            piece.extend_from_slice(BASE64_STANDARD.encode(&self.body[..length]).as_bytes());
        } else {
            length += usize::from(length > 0 && self.body[length - 1..].starts_with(b"\r\n"));
            write_lines(&self.body[..length], &mut piece);
        }
        self.body = self.body.slice(length..);
        if self.body.is_empty() {
            piece.extend_from_slice(std::mem::take(&mut self.tail).as_bytes());
        }
        Some(piece.into())
    }
}

/// A `json` column keeps its line breaks, and each would end the field.
fn write_lines(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some(end) = memchr::memchr2(b'\n', b'\r', text) {
        out.extend_from_slice(&text[..end]);
        out.extend_from_slice(b"\ndata: ");
        text = &text[end + if text[end..].starts_with(b"\r\n") { 2 } else { 1 }..];
    }
    out.extend_from_slice(text);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::public::outcome::Outcome;
    use crate::route::Route;
    use crate::telemetry::AnsweredBy;
    use proptest::prelude::*;

    /// The data of the one event, as a client reads it.
    fn sent(body: &str, route: &Route, index: Option<usize>) -> String {
        let outcome = Outcome::Fallback(body.to_owned().into());
        let pieces = Vec::from_iter(Event::of(Part::of(&outcome, AnsweredBy::Fallback, route), index));
        let text = String::from_utf8(pieces.concat()).unwrap();
        let lines = text.strip_prefix("id:\n").unwrap_or(&text).strip_suffix("\n\n").unwrap().split(['\n', '\r']);
        Vec::from_iter(lines.map(|line| line.strip_prefix("data: ").unwrap())).join("\n")
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn no_body_breaks_out_of_its_event(
            filler in prop::sample::select(&[0, PIECE_BYTES - 2, PIECE_BYTES - 1][..]),
            end in "(\r|\n|é| |data: |event: x){0,6}",
        ) {
            let (body, mut route) = ("x".repeat(filler) + &end, crate::testing::route(Default::default()));
            prop_assert_eq!(sent(&body, &route, None), body.replace("\r\n", "\n").replace('\r', "\n"));
            route.content_type = Some("text/plain".parse().unwrap());
            let part: serde_json::Value = serde_json::from_str(&sent(&body, &route, Some(7))).unwrap();
            prop_assert_eq!((&part["index"], &part["body"]), (&7.into(), &BASE64_STANDARD.encode(&body).into()));
            prop_assert_eq!(sent(&body, &route, None), part["body"].to_string());
        }
    }
}
