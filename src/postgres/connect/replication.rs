//! A connection in replication mode, which sqlx does not have.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::{self, ErrorResponseBody, Message};
use postgres_protocol::message::frontend;
use sqlx::postgres::PgConnectOptions;

use super::Error;
use super::frames::{Frame, Frames};
use super::wire::{self, Wire};

/// Of a longer message only the start is kept.
const LARGEST_MESSAGE: usize = 8 << 20;
/// TLS gives a record of up to 16 KiB at a time.
const SHORT_READ_BYTES: usize = 4 << 10;
const HEADER_BYTES: usize = 5;
const COPY_BOTH_RESPONSE_TAG: u8 = b'W';

/// One message of a stream.
pub struct Payload {
    pub bytes: Bytes,
    pub is_cut_short: bool,
}

pub struct Replication {
    socket: Wire,
    chunk: Box<[u8]>,
    received: Frames,
    /// Whether the last read was so short that it probably left nothing in the socket.
    has_caught_up: bool,
    to_send: BytesMut,
}

fn unexpected(what: &str) -> Error {
    sqlx::Error::Protocol(what.into()).into()
}

impl Replication {
    pub(super) async fn connect(options: &PgConnectOptions, name: &str) -> Result<Self, Error> {
        let mut connection = Self {
            socket: Wire::open(options).await?,
            chunk: vec![0; 64 << 10].into(),
            received: Frames::new(LARGEST_MESSAGE),
            has_caught_up: false,
            to_send: BytesMut::new(),
        };
        let user = options.get_username();
        let mut parameters = vec![
            ("user", user),
            ("database", options.get_database().unwrap_or(user)),
            ("replication", "database"),
            ("application_name", name),
            ("client_encoding", "UTF8"),
        ];
        parameters.extend(options.get_options().map(|options| ("options", options)));
        frontend::startup_message(parameters, &mut connection.to_send)?;
        connection.authenticate(user, &wire::password(options)).await?;
        Ok(connection)
    }

    async fn authenticate(&mut self, user: &str, password: &[u8]) -> Result<(), Error> {
        // It is `Some` until the server has proved that it knows the password too.
        let mut scram: Option<ScramSha256> = None;
        loop {
            self.flush().await?;
            match (self.message().await?, &mut scram) {
                (Some(Message::AuthenticationCleartextPassword), None) => {
                    frontend::password_message(password, &mut self.to_send)?;
                }
                (Some(Message::AuthenticationMd5Password(body)), None) => {
                    let hash = md5_hash(user.as_bytes(), password, body.salt());
                    frontend::password_message(hash.as_bytes(), &mut self.to_send)?;
                }
                (Some(Message::AuthenticationSasl(_)), None) => {
                    let first = scram.insert(ScramSha256::new(password, ChannelBinding::unsupported())).message();
                    frontend::sasl_initial_response(SCRAM_SHA_256, first, &mut self.to_send)?;
                }
                (Some(Message::AuthenticationSaslContinue(body)), Some(exchange)) => {
                    exchange.update(body.data())?;
                    frontend::sasl_response(exchange.message(), &mut self.to_send)?;
                }
                (Some(Message::AuthenticationSaslFinal(body)), Some(exchange)) => {
                    exchange.finish(body.data())?;
                    scram = None;
                }
                (Some(Message::AuthenticationOk | Message::BackendKeyData(_)), None) => {}
                (Some(Message::ReadyForQuery(_)), None) => return Ok(()),
                _ => return Err(unexpected("the server asks for a kind of authentication that Levee lacks")),
            }
        }
    }

    /// Runs SQL or a replication command, and returns the first value of its last row.
    pub async fn value(&mut self, sql: &str) -> Result<String, Error> {
        frontend::query(sql, &mut self.to_send)?;
        self.flush().await?;
        let mut value = String::new();
        loop {
            match self.message().await? {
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
        frontend::query(command, &mut self.to_send)?;
        self.flush().await?;
        match self.message().await? {
            None => Ok(()),
            Some(_) => Err(unexpected("the server did not start a stream")),
        }
    }

    pub async fn send(&mut self, payload: &[u8]) -> Result<(), Error> {
        frontend::CopyData::new(payload)?.write(&mut self.to_send);
        self.flush().await
    }

    /// Waits for more of the stream. It can be cancelled without loss.
    pub async fn fill(&mut self) -> Result<(), Error> {
        let length = self.socket.read(&mut self.chunk).await?;
        if length == 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection").into());
        }
        self.has_caught_up = length < SHORT_READ_BYTES;
        self.received.push(&self.chunk[..length]);
        Ok(())
    }

    pub fn has_caught_up(&self) -> bool {
        self.has_caught_up
    }

    /// The stream's next message, if it has arrived.
    pub fn payload(&mut self) -> Result<Option<Payload>, Error> {
        while let Some(Frame { tag, mut bytes, is_cut_short }) = self.received.next()? {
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

    /// `None` is the start of a stream, for which postgres-protocol has no type.
    async fn message(&mut self) -> Result<Option<Message>, Error> {
        loop {
            match self.received.next()? {
                None => self.fill().await?,
                Some(Frame { tag: COPY_BOTH_RESPONSE_TAG, .. }) => return Ok(None),
                Some(Frame { bytes, .. }) => {
                    if let Some(message) = parse(bytes)? {
                        return Ok(Some(message));
                    }
                }
            }
        }
    }

    async fn flush(&mut self) -> Result<(), Error> {
        Ok(self.socket.write(&self.to_send.split()).await?)
    }
}

/// `None` for a message that can come at any time and needs no answer.
fn parse(mut frame: BytesMut) -> Result<Option<Message>, Error> {
    match Message::parse(&mut frame)?.ok_or_else(|| unexpected("the server sent a message that is too long"))? {
        Message::ErrorResponse(body) => Err(refusal(&body)?),
        Message::NoticeResponse(_) | Message::ParameterStatus(_) => Ok(None),
        message => Ok(Some(message)),
    }
}

fn refusal(body: &ErrorResponseBody) -> io::Result<Error> {
    let field = |kind: u8| {
        let found = body.fields().find(|field| Ok(field.type_() == kind))?;
        io::Result::Ok(found.map_or(String::new(), |field| String::from_utf8_lossy(field.value_bytes()).into()))
    };
    Ok(Error::Replication { code: field(b'C')?, message: field(b'M')? })
}
