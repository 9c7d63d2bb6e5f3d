//! A connection in replication mode, which sqlx does not have.

use bytes::{Buf, Bytes};
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::{self, Message};
use postgres_protocol::message::frontend;

use super::Error;
use super::frames::Frame;
use super::wire::{Wire, parse, unexpected};

/// TLS gives a record of up to 16 KiB at a time.
const SHORT_READ_BYTES: usize = 4 << 10;
const HEADER_BYTES: usize = 5;

/// One message of a stream.
pub struct Payload {
    pub bytes: Bytes,
    pub is_cut_short: bool,
}

pub struct Replication {
    wire: Wire,
    /// Whether the last read was so short that it probably left nothing in the socket.
    has_caught_up: bool,
}

impl Replication {
    pub(super) fn over(wire: Wire) -> Self {
        Self { wire, has_caught_up: false }
    }

    /// Runs SQL or a replication command, and returns the first value of its last row.
    pub async fn value(&mut self, sql: &str) -> Result<String, Error> {
        frontend::query(sql, &mut self.wire.to_send)?;
        self.wire.flush().await?;
        let mut value = String::new();
        loop {
            match self.wire.message().await? {
                Some(Message::DataRow(row)) => {
                    let first = row.ranges().next()?.flatten().and_then(|range| row.buffer().get(range));
                    value = String::from_utf8_lossy(first.unwrap_or_default()).into();
                }
                Some(Message::ReadyForQuery(_)) => return Ok(value),
                _ => {}
            }
        }
    }

    pub async fn start_stream(&mut self, command: &str) -> Result<(), Error> {
        frontend::query(command, &mut self.wire.to_send)?;
        self.wire.flush().await?;
        match self.wire.message().await? {
            None => Ok(()),
            Some(_) => Err(unexpected("the server did not start a stream")),
        }
    }

    pub async fn send(&mut self, payload: &[u8]) -> Result<(), Error> {
        frontend::CopyData::new(payload)?.write(&mut self.wire.to_send);
        self.wire.flush().await
    }

    /// Waits for more of the stream. It can be cancelled without loss.
    pub async fn fill(&mut self) -> Result<(), Error> {
        self.has_caught_up = self.wire.fill().await? < SHORT_READ_BYTES;
        Ok(())
    }

    pub fn has_caught_up(&self) -> bool {
        self.has_caught_up
    }

    /// The stream's next message, if it has arrived.
    pub fn payload(&mut self) -> Result<Option<Payload>, Error> {
        while let Some(Frame { tag, mut bytes, is_cut_short }) = self.wire.received.next()? {
            if tag == backend::COPY_DATA_TAG {
                bytes.advance(HEADER_BYTES);
                return Ok(Some(Payload { bytes: bytes.freeze(), is_cut_short }));
            }
            if parse(bytes)?.is_some() {
                return Err(unexpected("the server ended the stream"));
            }
        }
        Ok(None)
    }
}
