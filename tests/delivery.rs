//! Answers reach their client whole and in order, however it reads.

use std::io::{BufWriter, Read, Write};
use std::net::Shutdown;

use crate::support::*;

fn config(postgres: &Postgres) -> Config {
    Config::new(postgres).set("server.threads", "1").one("/text/{length}", "select repeat('x', :length) as value", "")
}

fn request(length: usize) -> String {
    format!("GET /text/{length} HTTP/1.1\r\nhost: levee\r\n\r\n")
}

/// Until Levee stops answering, which it does when the kernel's buffers are full.
fn wait_until_stalled(levee: &Levee, beyond: f64) -> f64 {
    let mut last = 0.0;
    eventually("no more is answered", || {
        let answered = levee.metric("levee_requests_total");
        std::mem::replace(&mut last, answered) == answered && answered > beyond
    });
    last
}

#[test]
fn a_client_that_reads_late_gets_every_answer_in_order_and_holds_up_nobody() {
    const COUNT: usize = 12_000;
    let postgres = Postgres::start();
    let levee = config(&postgres).serve();
    // All go through the outbox, until toward the end some are too large for it.
    let length = |n: usize| if n > 10_000 && n.is_multiple_of(100) { 20_000 } else { 4000 + n % 7 };
    let mut late = levee.client();
    let mut sender = BufWriter::new(late.stream.get_ref().try_clone().unwrap());
    let sending =
        std::thread::spawn(move || (0..COUNT).for_each(|n| sender.write_all(request(length(n)).as_bytes()).unwrap()));

    let answered = wait_until_stalled(&levee, 100.0);
    assert!(answered < 10_000.0, "40 MB of answers must not pile up in memory");
    assert_eq!(levee.get("/text/3").value(), "xxx");
    for n in 0..COUNT {
        let body = late.reply().body;
        assert!(body == format!(r#"{{"value":"{}"}}"#, "x".repeat(length(n))).as_bytes(), "answer {n}");
    }
    sending.join().unwrap();
}

#[test]
fn a_large_answer_does_not_overtake_a_small_one() {
    let postgres = Postgres::start();
    let levee = config(&postgres).serve();
    let (lengths, mut client) = ([10, 100_000, 20], levee.client());
    for source in ["db", "l1"] {
        client.write(&lengths.map(request).concat());
        for length in lengths {
            let reply = client.reply();
            assert_eq!((reply.value().len(), reply.source()), (length, source));
        }
    }
}

#[test]
fn the_last_answer_is_sent_before_the_connection_closes() {
    let postgres = Postgres::start();
    let levee = config(&postgres).serve();
    levee.get("/text/3");
    for (head, status) in
        [("GET /text/3 HTTP/1.1\r\nconnection: close", 200), ("GET /text/3 HTTP/1.0", 200), ("not http", 400)]
    {
        let mut client = levee.client();
        client.write(&format!("{head}\r\n\r\n"));
        assert_eq!(client.reply().status, status, "{head}");
        assert_eq!(client.stream.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn a_client_that_leaves_with_answers_unread_frees_its_connection() {
    let postgres = Postgres::start();
    let levee = config(&postgres).serve();
    let mut client = levee.client();
    client.write(&request(7000).repeat(1500));
    wait_until_stalled(&levee, 100.0);
    client.stream.get_ref().shutdown(Shutdown::Both).unwrap();
    drop(client);
    eventually("the connection is gone", || levee.metric("levee_client_connections") == 0.0);
}

#[test]
fn a_refusal_does_not_land_inside_the_answer_to_a_request_with_a_body() {
    let postgres = Postgres::start();
    let levee = config(&postgres).set("server.rate_limit", "{ per_second = 1000, burst = 1000 }").serve();
    levee.get("/text/8000000");
    let (mut client, body) = (levee.client(), "b".repeat(10_000));
    client.write(&format!("GET /text/8000000 HTTP/1.1\r\ncontent-length: 10000\r\n\r\n{body}not http\r\n\r\n"));
    wait_until_stalled(&levee, 1.0);
    // The unread rest of the request may end the connection with a reset.
    let mut received = Vec::new();
    let _ = client.stream.read_to_end(&mut received);
    let (_, answer) = str::from_utf8(&received).unwrap().split_once(r#"{"value":""#).unwrap();
    assert!(answer.bytes().take(8_000_000).all(|byte| byte == b'x'));
}
