//! One client connection, from its first request to its last byte.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::service::Service;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::outbox::Recipient;
use super::socket::Socket;

/// `closing` tells it to end within the given time.
pub async fn serve<S, B>(
    stream: Arc<std::net::TcpStream>,
    tls: Option<Arc<ServerConfig>>,
    builder: &Builder<TokioExecutor>,
    service: S,
    mut closing: oneshot::Receiver<Duration>,
) where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send + 'static>,
    B: Body<Data: Send, Error = axum::Error> + Send + 'static,
{
    let socket = Socket::adopt(stream).await;
    let recipient = socket.recipient();
    let mut serving = pin!(async {
        let Some(tls) = tls else { return speak_http(socket, &recipient, builder, service, closing).await };
        // Boxed, so that a plain connection does not carry the room for it.
        Box::pin(async {
            tokio::select! {
                secured = TlsAcceptor::from(tls).accept(socket) => match secured {
                    Ok(socket) => speak_http(socket, &recipient, builder, service, closing).await,
                    Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
                },
                _ = &mut closing => {}
            }
        })
        .await;
    });
    if poll_fn(|context| Poll::Ready(serving.as_mut().poll(context).is_ready())).await {
        return;
    }
    match recipient.register() {
        Ok(_) => serving.await,
        Err(error) => tracing::warn!(%error, "a connection could not be served"),
    }
}

async fn speak_http<S, B>(
    socket: impl AsyncRead + AsyncWrite + Unpin + 'static,
    recipient: &Recipient,
    builder: &Builder<TokioExecutor>,
    service: S,
    mut closing: oneshot::Receiver<Duration>,
) where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send + 'static>,
    B: Body<Data: Send, Error = axum::Error> + Send + 'static,
{
    // When hyper ends with an error, it takes what it has flushed for sent.
    let all_sent = poll_fn(|context| recipient.poll_all_sent(context));
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), service));
    tokio::select! {
        biased;
        _ = connection.as_mut() => tokio::select! {
            biased;
            _ = all_sent => {}
            _ = closing => {}
        },
        patience = &mut closing => {
            connection.as_mut().graceful_shutdown();
            let _ = timeout(patience.unwrap_or_default(), async { (connection.await, all_sent.await) }).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::transport::Reply;
    use std::io::Write;
    use std::net::{Shutdown, TcpListener, TcpStream};
    use tokio::io::AsyncReadExt;
    use tokio::sync::mpsc;

    /// Asks for `/now` on a connection whose buffers are full, and reads once the answer has met them.
    async fn answer_behind_full_buffers(and_then: impl FnOnce(&mut TcpStream)) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut accepted, mut filler) = (listener.accept().unwrap().0, 0);
        client.write_all(b"GET /now HTTP/1.1\r\n\r\n").unwrap();
        and_then(&mut client);
        [&client, &accepted].iter().for_each(|stream| stream.set_nonblocking(true).unwrap());
        rustix::net::sockopt::set_socket_send_buffer_size(&accepted, 4096).unwrap();
        while let Ok(written) = accepted.write(&[0; 4096]) {
            filler += written;
        }

        let ((asked, mut questions), (_close, closing)) = (mpsc::unbounded_channel(), oneshot::channel());
        let service = hyper::service::service_fn(move |request: Request<Incoming>| {
            asked.send(()).unwrap();
            match request.uri().path() {
                "/now" => Reply::now(Response::new(axum::body::Body::from("x".repeat(8000)))),
                _ => Reply::later(std::future::pending()),
            }
        });
        tokio::spawn(serve(
            accepted.into(),
            None,
            Box::leak(Builder::new(TokioExecutor::new()).into()),
            service,
            closing,
        ));
        questions.recv().await.unwrap();
        // Runs after the outbox's task.
        tokio::spawn(async {}).await.unwrap();

        let (mut client, mut received) = (tokio::net::TcpStream::from_std(client).unwrap(), vec![0; filler + 8000]);
        timeout(Duration::from_secs(20), client.read_exact(&mut received)).await.unwrap().unwrap();
        String::from_utf8(received.split_off(filler)).unwrap()
    }

    #[tokio::test]
    async fn an_idle_connection_is_woken_to_send_what_the_kernel_refused() {
        assert!(answer_behind_full_buffers(|_| ()).await.starts_with("HTTP/1.1 200 OK"));
    }

    #[tokio::test]
    async fn a_finished_answer_is_sent_though_the_next_request_is_abandoned() {
        let abandon = |client: &mut TcpStream| {
            client.write_all(b"GET /never HTTP/1.1\r\n\r\n").unwrap();
            client.shutdown(Shutdown::Write).unwrap();
        };
        assert!(answer_behind_full_buffers(abandon).await.starts_with("HTTP/1.1 200 OK"));
    }
}
