//! A socket to Postgres that carries its protocol's messages, for what sqlx cannot do.

use std::io;
use std::sync::Arc;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::{ErrorResponseBody, Message};
use postgres_protocol::message::frontend;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::frames::{Frame, Frames};
use super::target::{Host, Security};
use super::{Error, tls};

/// Of a longer message only the start is kept.
const LARGEST_MESSAGE: usize = 8 << 20;
const COPY_BOTH_RESPONSE_TAG: u8 = b'W';

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

#[derive(Clone, Copy, PartialEq)]
pub enum Encryption {
    Never,
    IfOffered,
    Always,
}

pub struct Wire {
    pub socket: Box<dyn Socket>,
    /// What a login can be bound to, if there is TLS.
    pub end_point: Option<Vec<u8>>,
    pub received: Frames,
    pub to_send: BytesMut,
    chunk: Box<[u8]>,
}

pub fn unexpected(what: &str) -> Error {
    sqlx::Error::Protocol(what.into()).into()
}

impl Wire {
    pub async fn open(host: &Host, security: &Security, encryption: Encryption) -> Result<Self, Error> {
        let (name, port) = (host.options.get_host(), host.options.get_port());
        let mut socket = match (host.folder(), host.address) {
            (Some(folder), _) => {
                return Ok(Self::over(UnixStream::connect(folder.join(format!(".s.PGSQL.{port}"))).await?, None));
            }
            (None, Some(address)) => TcpStream::connect((address, port)).await?,
            (None, None) => TcpStream::connect((name, port)).await?,
        };
        socket.set_nodelay(true)?;
        if encryption == Encryption::Never {
            return Ok(Self::over(socket, None));
        }
        if !security.is_direct {
            let mut request = BytesMut::new();
            frontend::ssl_request(&mut request);
            socket.write_all(&request).await?;
            // One byte and no more, since whatever follows it in the clear could be anyone's.
            match socket.read_u8().await? {
                b'S' => {}
                b'N' if encryption == Encryption::IfOffered => return Ok(Self::over(socket, None)),
                b'N' => return Err(Error::Unsafe("the server does not support TLS".into())),
                _ => return Err(unexpected("the server did not answer the request for TLS")),
            }
        }
        let security = security.clone();
        let config =
            tokio::task::spawn_blocking(move || tls::client_config(&security)).await.map_err(io::Error::other)?;
        let name = ServerName::try_from(name.to_owned())
            .map_err(|_| Error::Unsafe("the host's name will not do for TLS".into()))?;
        let socket = TlsConnector::from(Arc::new(config.map_err(Error::Unsafe)?)).connect(name, socket).await.map_err(
            |error| {
                if error.kind() == io::ErrorKind::InvalidData {
                    Error::Unsafe(format!("TLS failed: {error}"))
                } else {
                    error.into()
                }
            },
        )?;
        let end_point = socket.get_ref().1.peer_certificates().and_then(<[_]>::first).and_then(tls::end_point);
        Ok(Self::over(socket, end_point))
    }

    fn over(socket: impl Socket + 'static, end_point: Option<Vec<u8>>) -> Self {
        let (received, chunk) = (Frames::new(LARGEST_MESSAGE), vec![0; 64 << 10].into());
        Self { socket: Box::new(socket), end_point, received, to_send: BytesMut::new(), chunk }
    }

    /// Waits for more bytes, and says how many came. It can be cancelled without loss.
    pub async fn fill(&mut self) -> Result<usize, Error> {
        let length = self.socket.read(&mut self.chunk).await?;
        if length == 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection").into());
        }
        self.received.push(&self.chunk[..length]);
        Ok(length)
    }

    /// `None` is the start of a stream, for which postgres-protocol has no type.
    pub async fn message(&mut self) -> Result<Option<Message>, Error> {
        loop {
            match self.received.next()? {
                None => _ = self.fill().await?,
                Some(Frame { tag: COPY_BOTH_RESPONSE_TAG, .. }) => return Ok(None),
                Some(Frame { bytes, .. }) => {
                    if let Some(message) = parse(bytes)? {
                        return Ok(Some(message));
                    }
                }
            }
        }
    }

    pub async fn flush(&mut self) -> Result<(), Error> {
        self.socket.write_all(&self.to_send.split()).await?;
        Ok(self.socket.flush().await?)
    }
}

/// `None` for a message that can come at any time and needs no answer.
pub fn parse(mut frame: BytesMut) -> Result<Option<Message>, Error> {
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
    Ok(Error::OnWire { code: field(b'C')?, message: field(b'M')? })
}
