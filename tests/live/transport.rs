//! Heartbeats, slow readers and HTTP/2.

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::runtime::Runtime;

use super::{LIVE, serve_items, set};
use crate::support::*;

/// Larger than all buffers between Levee and a client that does not read.
const LARGE: &str = "select value, repeat(md5(value), 32768) as filler from item where id = :id";

#[test]
fn heartbeats_keep_a_quiet_stream_open_past_the_idle_timeout() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).set("server.idle_timeout", "'1500ms'").item(LIVE).migrate().serve();
    let mut events = levee.follow("/items/1");
    assert_eq!(events.value(), "old");
    (0..8).for_each(|_| assert_eq!(events.event_or_heartbeat().unwrap().data, None));
    set(&postgres, 1, "new");
    assert_eq!(events.value(), "new");
}

#[test]
fn a_slow_reader_gets_the_newest_answer_and_holds_nobody_up() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).one("/large/{id}", LARGE, LIVE).migrate().serve();
    let (mut slow, mut quick) = (levee.follow("/large/1"), levee.follow("/large/1"));
    assert_eq!(quick.value(), "old");
    for value in ["1", "2", "3", "4", "5"] {
        set(&postgres, 1, value);
        assert_eq!(quick.value(), value);
    }
    assert_eq!(slow.values_until("5"), ["old", "5"]);
}

#[test]
fn a_path_that_has_waited_for_its_client_is_admitted_again_after_a_reload() {
    let postgres = Postgres::start();
    let config = |allowed: &str| {
        let base = Config::new(&postgres).set("api_keys.a", "'a'").set("defaults.allow", "'public'");
        base.one("/large/{id}", LARGE, LIVE).one("/plain", "select 'secret' as value", allowed)
    };
    let levee = config("").migrate().serve();
    let _ = (levee.get("/large/1"), levee.get("/plain"));
    let mut events = levee.follow("/_batch?path=/large/1&path=/plain");
    assert_eq!(levee.reload(&config("allow = ['a']")).status, 200);
    assert_eq!([(); 2].map(|()| events.event().json()["status"].clone()), [200, 401]);
    assert_eq!(events.try_event(), None);
}

#[test]
fn a_client_that_never_reads_loses_its_place() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("server.idle_timeout", "'500ms'").one("/large/{id}", LARGE, LIVE);
    let levee = config.migrate().serve();
    let _stuck = levee.follow("/large/1");
    eventually("it is closed", || levee.metric("levee_subscribers") == 0.0);
}

/// A connection that is read only while one of its methods runs.
struct Http2 {
    sender: SendRequest<Empty<Bytes>>,
    runtime: Runtime,
}

impl Http2 {
    fn to(levee: &Levee) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let sender = runtime.block_on(async {
            let socket = tokio::net::TcpSocket::new_v4().unwrap();
            socket.set_recv_buffer_size(32 << 10).unwrap();
            let stream = socket.connect(([127, 0, 0, 1], levee.port).into()).await.unwrap();
            let (sender, connection) = handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
            tokio::spawn(connection);
            sender
        });
        Self { sender, runtime }
    }

    fn get(&mut self, path: &str, accept: &str) -> Incoming {
        let request = hyper::Request::get(format!("http://levee{path}")).header("accept", accept);
        self.runtime.block_on(self.sender.send_request(request.body(Empty::new()).unwrap())).unwrap().into_body()
    }

    fn read_until(&self, body: &mut Incoming, text: &str) -> String {
        let mut read = String::new();
        while !read.contains(text) {
            let frame = self.runtime.block_on(async { tokio::time::timeout(PATIENCE, body.frame()).await });
            read += str::from_utf8(frame.unwrap().unwrap().unwrap().data_ref().unwrap()).unwrap();
        }
        read
    }
}

#[test]
fn streams_and_gets_share_an_http2_connection() {
    let postgres = Postgres::start();
    let levee = serve_items(&postgres, "");
    let mut client = Http2::to(&levee);
    let mut streams = ["/items/1", "/_batch?path=/items/1"].map(|path| client.get(path, EVENTS.1));
    streams.iter_mut().for_each(|body| _ = client.read_until(body, "old"));
    set(&postgres, 1, "new");
    streams.iter_mut().for_each(|body| _ = client.read_until(body, "new"));
    let mut plain = client.get("/items/1", "*/*");
    client.read_until(&mut plain, "new");
    drop(streams);
    eventually("cancelled streams are counted out", || {
        client.runtime.block_on(tokio::task::yield_now());
        levee.metric("levee_subscribers") == 0.0
    });
}

#[test]
fn a_slow_reader_on_http2_holds_no_queue_however_large_its_window() {
    let postgres = Postgres::start();
    // Larger than the sockets' buffers, and smaller than what hyper would queue by default.
    let sql = "select value, repeat(md5(value), 10000) as filler from item where id = :id and gate(value)";
    let levee = Config::new(&postgres).one("/large/{id}", sql, LIVE).migrate().serve();
    let (mut slow, gate) = (Http2::to(&levee), postgres.close_gate("old"));
    let (mut stream, mut quick) = (slow.get("/large/1", EVENTS.1), levee.follow("/large/1"));
    drop(gate);
    assert_eq!(quick.value(), "old");
    for value in ["1", "2", "3", "last"] {
        set(&postgres, 1, value);
        assert_eq!(quick.value(), value);
    }
    let events = slow.read_until(&mut stream, "last").matches("data: ").count();
    assert!(events <= 2, "{events}");
}
