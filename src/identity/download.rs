//! Gets a key set over HTTP or HTTPS. It follows no redirect and uses no proxy.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::{ACCEPT, HOST, USER_AGENT};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;
use url::{Position, Url};

const LARGEST: usize = 1 << 20;

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub async fn download(url: &Url) -> Result<Vec<u8>, Failure> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let stream = TcpStream::connect((host, url.port_or_known_default().unwrap_or(443))).await?;
    if url.scheme() == "http" {
        return get(url, stream).await;
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(tokio::task::spawn_blocking(rustls_native_certs::load_native_certs).await?.certs);
    let config = ClientConfig::builder_with_provider(crate::crypto::provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    get(url, TlsConnector::from(Arc::new(config)).connect(host.to_owned().try_into()?, stream).await?).await
}

async fn get(url: &Url, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Vec<u8>, Failure> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let request = http::Request::get(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, url.authority())
        .header(ACCEPT, "application/jwk-set+json, application/json")
        .header(USER_AGENT, concat!("levee/", env!("CARGO_PKG_VERSION")))
        .body(Empty::<Bytes>::new())?;
    let response = sender.send_request(request).await?;
    match response.status() {
        StatusCode::OK => Ok(Limited::new(response.into_body(), LARGEST).collect().await?.to_bytes().into()),
        status if status.is_redirection() => {
            Err(format!("the server answered {status}; give the URL that it leads to").into())
        }
        status => Err(format!("the server answered {status}").into()),
    }
}
