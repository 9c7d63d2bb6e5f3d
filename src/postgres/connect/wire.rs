//! A socket to Postgres for a protocol that sqlx lacks, made with sqlx's own settings and TLS.

use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::task::{Poll, ready};

use bytes::BytesMut;
use percent_encoding::percent_decode_str;
use postgres_protocol::message::frontend;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx_core::net::tls::{self, CertificateInput, TlsConfig};
use sqlx_core::net::{Socket, SocketHost, WithSocket, connect_tcp, connect_uds};
use url::Url;

pub struct Wire(Box<dyn Socket>);

/// sqlx gives out some settings only this way. It has taken them from the environment and `.pgpass` too.
fn as_url(options: &PgConnectOptions) -> Url {
    // It does not escape these two, and panics if that spoils the URL.
    options.clone().username("levee").host("levee").to_url_lossy()
}

fn setting(options: &PgConnectOptions, name: &str) -> Option<String> {
    as_url(options).query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

pub fn password(options: &PgConnectOptions) -> Vec<u8> {
    percent_decode_str(as_url(options).password().unwrap_or_default()).collect()
}

fn host(options: &PgConnectOptions) -> &str {
    options.get_host().trim_matches(['[', ']'])
}

impl Wire {
    pub async fn open(options: &PgConnectOptions) -> sqlx::Result<Self> {
        let (host, port) = (host(options), options.get_port());
        match options.get_socket().cloned().or_else(|| host.starts_with('/').then(|| host.into())) {
            Some(folder) => connect_uds(folder.join(format!(".s.PGSQL.{port}")), Secure(options)).await?,
            None => {
                let address: Option<IpAddr> = setting(options, "hostaddr").and_then(|address| address.parse().ok());
                connect_tcp(address.map_or(SocketHost::Str(host), Into::into), port, Secure(options)).await?
            }
        }
    }

    /// It can be cancelled without loss.
    pub async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        poll_fn(|context| {
            loop {
                match self.0.try_read(&mut &mut *buffer) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => ready!(self.0.poll_read_ready(context))?,
                    other => return Poll::Ready(other),
                }
            }
        })
        .await
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        poll_fn(|context| {
            while !bytes.is_empty() {
                match self.0.try_write(bytes) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        ready!(self.0.poll_write_ready(context))?
                    }
                    written => bytes = &bytes[written?..],
                }
            }
            self.0.poll_flush(context)
        })
        .await
    }
}

/// Uses a socket as it is.
struct Plain;

impl WithSocket for Plain {
    type Output = Wire;

    async fn with_socket<S: Socket>(self, socket: S) -> Wire {
        Wire(Box::new(socket))
    }
}

/// Asks for TLS as `sslmode` says.
struct Secure<'a>(&'a PgConnectOptions);

impl WithSocket for Secure<'_> {
    type Output = sqlx::Result<Wire>;

    async fn with_socket<S: Socket>(self, mut socket: S) -> Self::Output {
        let (options, mode) = (self.0, self.0.get_ssl_mode());
        if matches!(mode, PgSslMode::Disable | PgSslMode::Allow) {
            return Ok(Plain.with_socket(socket).await);
        }
        let (mut request, mut answer) = (BytesMut::new(), [0]);
        frontend::ssl_request(&mut request);
        socket.write(&request).await?;
        socket.read(&mut &mut answer[..]).await?;
        match (answer, mode) {
            ([b'S'], _) => {}
            ([b'N'], PgSslMode::Prefer) => return Ok(Plain.with_socket(socket).await),
            ([b'N'], _) => return Err(sqlx::Error::Tls("server does not support TLS".into())),
            _ => return Err(sqlx::Error::Protocol("the server did not answer the request for TLS".into())),
        }
        let certificate = |text: String| match text.strip_prefix("file: ") {
            Some(path) => CertificateInput::File(path.into()),
            None => CertificateInput::Inline(text.into()),
        };
        let [root, own, key] = ["sslrootcert", "sslcert", "sslkey"].map(|name| setting(options, name).map(certificate));
        let config = TlsConfig {
            accept_invalid_certs: !matches!(mode, PgSslMode::VerifyCa | PgSslMode::VerifyFull),
            accept_invalid_hostnames: !matches!(mode, PgSslMode::VerifyFull),
            root_cert_path: root.as_ref(),
            client_cert_path: own.as_ref(),
            client_key_path: key.as_ref(),
        };
        tls::handshake(socket, host(options), &tls::connector(config).await?, Plain).await
    }
}
