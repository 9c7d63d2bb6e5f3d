//! Batches whose bodies never end, many on one HTTP/2 connection.

use std::convert::Infallible;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::Reply;

pub const MB: usize = 1_000_000;

#[derive(Clone)]
pub struct Http2(SendRequest<Body>);

impl Http2 {
    pub async fn connect(port: u16) -> Self {
        let stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        let (sender, connection) = handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    pub async fn post(mut self, body: Body) -> Reply {
        let request = hyper::Request::post("http://levee/_batch").body(body).unwrap();
        let (head, body) = self.0.send_request(request).await.unwrap().into_parts();
        let headers = head.headers.iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()));
        let body = body.collect().await.unwrap().to_bytes().into();
        Reply { status: head.status.as_u16(), headers: headers.collect(), body }
    }
}

/// Sends 1 MB with no declared length, and then nothing.
pub fn unfinished() -> Body {
    static SPACES: [u8; MB] = [b' '; MB];
    Body::from_stream(stream::iter([Ok::<_, Infallible>(Bytes::from_static(&SPACES))]).chain(stream::pending()))
}

/// The same over HTTP/1.1, where one more byte is declared.
pub fn unfinished_request() -> String {
    format!("POST /_batch HTTP/1.1\r\nhost: levee\r\ncontent-length: {}\r\n\r\n{}", MB + 1, " ".repeat(MB))
}
