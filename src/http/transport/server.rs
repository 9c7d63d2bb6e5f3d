//! Accepts connections, speaks HTTP/1.1 and HTTP/2 on them, and bounds their number and idleness.
//!
//! One sweep over all connections replaces hyper's timer for each request.

use std::io::Write;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, StatusCode};
use hyper::body::{Body, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::TokioExecutor;
use hyper_util::server::conn::auto::Builder;
use parking_lot::Mutex;
use prometheus::IntCounter;
use rustix::net::{SocketFlags, acceptfrom_with};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::TcpSocket;
use tokio::sync::oneshot;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};
use tokio_util::task::TaskTracker;

use super::connection;
use super::{Peer, Reply};
use crate::config::Tls;
use crate::http::problem::{PROBLEM_JSON, Problem};
use crate::workers::Workers;

const BACKLOG: u32 = 4096;
/// After this, a connection that has sent nothing is accepted too.
const DEFER_SECONDS: i32 = 1;
/// hyper answers a bare 431 past this. Below it, our own lower limits give a problem.
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_STREAMS: u32 = 256;
/// A stream of events is not asked for the next while this much of it waits. Other bodies come in one piece.
const MAX_UNSENT_BYTES: usize = 16 << 10;
/// For a new connection's first request, unless `idle_timeout` is shorter.
const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const SWEEP_EVERY: Duration = Duration::from_millis(250);
/// For an idle HTTP/2 client to take note of the GOAWAY.
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// What a handler does with them. Vectored writes spare an answer a copy. But with them, hyper can
/// strand or misplace the next pipelined answer if a request's body ends after its answer began.
#[derive(PartialEq)]
pub enum RequestBodies {
    /// Or read to their end, before the answer begins.
    Dropped,
    Kept,
}

struct Tracked {
    peer: Arc<Peer>,
    seen: (u64, Instant),
    /// Tells the connection to close within the given time.
    close: oneshot::Sender<Duration>,
}

pub struct Listener {
    socket: Mutex<Option<AsyncFd<TcpListener>>>,
    pub address: SocketAddr,
    tls: Option<Tls>,
    max_connections: usize,
    idle_timeout: Duration,
    tracked: Mutex<Vec<Tracked>>,
    tasks: TaskTracker,
    workers: Arc<Workers>,
    /// Connections accepted and refused.
    counters: Option<[IntCounter; 2]>,
}

impl Listener {
    pub fn bind(
        address: SocketAddr,
        tls: Option<Tls>,
        workers: Arc<Workers>,
        max_connections: usize,
        idle_timeout: Duration,
        counters: Option<[IntCounter; 2]>,
    ) -> std::io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit it.
        socket.set_nodelay(true)?;
        // A connection is accepted with its first request, which spares a wake-up. Only this crate sets that safely.
        uapi::setsockopt(socket.as_raw_fd(), uapi::c::IPPROTO_TCP, uapi::c::TCP_DEFER_ACCEPT, &DEFER_SECONDS)?;
        socket.bind(address)?;
        let socket = socket.listen(BACKLOG)?.into_std()?;
        #[expect(deprecated, reason = "its successor is unsafe, for descriptors that are not owned as this one is")]
        let socket = AsyncFd::with_interest(socket, Interest::READABLE)?;
        Ok(Self {
            address: socket.get_ref().local_addr()?,
            socket: Mutex::new(Some(socket)),
            tls,
            max_connections,
            idle_timeout,
            tracked: Mutex::default(),
            tasks: TaskTracker::new(),
            workers,
            counters,
        })
    }

    pub fn open_connections(&self) -> usize {
        self.tasks.len()
    }

    /// Dropping this future closes the port and leaves the open connections running.
    pub async fn serve<H, B>(&self, bodies: RequestBodies, handler: H)
    where
        H: Fn(&Arc<Peer>, Request<Incoming>) -> Reply<B> + Clone + Send + 'static,
        B: Body<Data: Send, Error = axum::Error> + Unpin + Send + 'static,
    {
        let Some(socket) = self.socket.lock().take() else { return };
        let mut builder = Builder::new(TokioExecutor::new());
        builder.http1().writev(bodies == RequestBodies::Dropped).max_buf_size(MAX_HEAD_BYTES).header_read_timeout(None);
        builder.http2().max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEAD_BYTES as u32);
        builder.http2().max_send_buf_size(MAX_UNSENT_BYTES);
        let builder = &*Box::leak(Box::new(builder));
        let mut sweeps = interval(SWEEP_EVERY);
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = sweeps.tick() => self.close_idle(),
                accepted = socket.async_io(Interest::READABLE, accept) => match accepted {
                    Ok((stream, _)) if self.tasks.len() >= self.max_connections => self.turn_away(stream),
                    Ok((stream, peer)) => self.spawn(stream, peer, builder, handler.clone()),
                    Err(error) => {
                        // Most likely out of file descriptors, which only time can cure.
                        tracing::warn!(%error, "a connection could not be accepted");
                        sleep(SWEEP_EVERY).await;
                    }
                },
            }
        }
    }

    /// Lets running requests finish. Returns how many connections were still busy at the end.
    pub async fn drain(&self, patience: Duration) -> usize {
        for tracked in self.tracked.lock().drain(..) {
            let _ = tracked.close.send(patience);
        }
        self.tasks.close();
        let _ = timeout(patience, self.tasks.wait()).await;
        self.tasks.len()
    }

    fn spawn<H, B>(&self, stream: TcpStream, address: IpAddr, builder: &'static Builder<TokioExecutor>, handler: H)
    where
        H: Fn(&Arc<Peer>, Request<Incoming>) -> Reply<B> + Send + 'static,
        B: Body<Data: Send, Error = axum::Error> + Unpin + Send + 'static,
    {
        self.counters.iter().for_each(|[accepted, _]| accepted.inc());
        let (stream, (close, closing)) = (Arc::new(stream), oneshot::channel());
        let peer = Arc::new(Peer::new(address, &stream));
        self.tracked.lock().push(Tracked { peer: peer.clone(), seen: (0, Instant::now()), close });
        let service = service_fn(move |request| {
            let mut reply = handler(&peer, request);
            peer.track(&mut reply);
            reply
        });
        let (counted, tls) = (self.tasks.token(), self.tls.as_ref().map(Tls::current));
        self.workers.spawn(async move {
            connection::serve(stream, tls, builder, service, closing).await;
            drop(counted);
        });
    }

    /// A client that trickles its request, or does not read its answer, looks the same as an idle one.
    fn close_idle(&self) {
        let now = Instant::now();
        let is_over = |tracked: &mut Tracked| {
            let (begun, ended) = tracked.peer.begun_and_ended();
            if ended != begun || ended != tracked.seen.0 {
                tracked.seen = (ended, now);
            }
            let allowed = if begun == 0 { self.idle_timeout.min(FIRST_REQUEST_TIMEOUT) } else { self.idle_timeout };
            tracked.close.is_closed() || now - tracked.seen.1 > allowed
        };
        for tracked in self.tracked.lock().extract_if(.., is_over) {
            let _ = tracked.close.send(CLOSING_TIME);
        }
    }

    fn turn_away(&self, mut stream: TcpStream) {
        self.counters.iter().for_each(|[_, refused]| refused.inc());
        if self.tls.is_some() {
            return;
        }
        let body = Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "too_many_connections",
            "this instance has server.max_connections open",
        )
        .to_json();
        let head = format!(
            "HTTP/1.1 503 Service Unavailable\r\ncontent-type: {PROBLEM_JSON}\r\nretry-after: 1\r\nconnection: \
             close\r\ncontent-length: {}",
            body.len()
        );
        // Closing with unread input would reset the connection before the answer is read.
        let _ = std::io::Read::read(&mut stream, &mut [0; 4096]);
        let _ = stream.write(format!("{head}\r\n\r\n{body}").as_bytes());
    }
}

/// tokio's own would register the socket with this thread's runtime, which it may never need.
fn accept(listener: &TcpListener) -> std::io::Result<(TcpStream, IpAddr)> {
    let (socket, address) = acceptfrom_with(listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
    let address = SocketAddr::try_from(address.ok_or(std::io::ErrorKind::NotConnected)?)?;
    Ok((socket.into(), address.ip()))
}
