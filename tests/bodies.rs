//! The memory that all request bodies share.

use std::io::Write;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::json;

use crate::support::bodies::{Http2, MB, unfinished, unfinished_request};
use crate::support::tokens::token;
use crate::support::*;

const SMALL: &str = r#"{"paths": ["/items/1"]}"#;
const PURGE: &str = r#"{"tags": ["t"]}"#;
const REFUSED: &str = "levee_refused_total{reason=\"body_memory\"}";

fn padded(json: &str, length: usize) -> String {
    json.to_owned() + &" ".repeat(length - json.len())
}

fn post(levee: &Levee, secret: &str, body: &str) -> Client {
    let mut client = levee.client();
    client.send("POST", "/_batch", &[("authorization", &format!("Bearer {secret}"))], body);
    client
}

/// Sends the body only once Levee waits for it.
fn post_late(levee: &Levee, secret: &str, body: &str) -> Reply {
    let mut client = levee.client();
    client.write(&format!(
        "POST /_batch HTTP/1.1\r\nauthorization: Bearer {secret}\r\nexpect: 100-continue\r\ncontent-length: {}\r\n\r\n",
        body.len()
    ));
    assert_eq!(client.reply().status, 100);
    client.write(body);
    client.reply()
}

/// Each body was refused for lack of room, or held until its time was up.
#[track_caller]
fn assert_some_were_refused(replies: &[Reply]) {
    let is_refused = |reply: &Reply| reply.value() == "overloaded" && reply.header("retry-after") == "1";
    assert!(replies.iter().all(|reply| is_refused(reply) || reply.value() == "body_timeout"), "{replies:?}");
    assert!(replies.iter().any(is_refused), "all {} were held", replies.len());
}

#[test]
fn unfinished_bodies_on_one_http2_connection_stop_neither_a_small_post_nor_a_purge() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let connection = Http2::connect(levee.port).await;
        let mut posts =
            FuturesUnordered::from_iter((0..250).map(|_| tokio::spawn(connection.clone().post(unfinished()))));
        let mut replies = Vec::new();
        while let Some(reply) = posts.next().await {
            replies.push(reply.unwrap());
            if replies.len() == 220 {
                assert_eq!(connection.clone().post(SMALL.into()).await.status, 200);
                assert_eq!(post_late(&levee, "", SMALL).status, 200);
                levee.purge(&padded(PURGE, MB));
            }
        }
        assert_some_were_refused(&replies);
        assert_eq!(connection.post(padded(SMALL, MB).into()).await.status, 200);
    });
}

#[test]
fn unfinished_bodies_over_http1_stop_neither_a_small_post_nor_a_purge() {
    let postgres = Postgres::start();
    let (levee, request) = (Config::new(&postgres).item("").serve(), unfinished_request());
    let mut clients = Vec::from_iter((0..250).map(|_| levee.client()));
    clients.iter_mut().for_each(|client| client.write(&request));
    assert_eq!(post_late(&levee, "", SMALL).status, 200);
    levee.purge(&padded(PURGE, MB));
    assert_some_were_refused(&Vec::from_iter(clients.iter_mut().map(Client::reply)));
    assert_eq!(post(&levee, "", &padded(SMALL, MB)).reply().status, 200);
}

/// Sends batches of 1 MB that wait for a query, until one is refused. Returns the others.
fn fill(levee: &Levee, secret: &str) -> Vec<Client> {
    let (body, mut held) = (padded(r#"{"paths": ["/stuck"]}"#, MB), Vec::new());
    let counts = || [levee.metric("levee_loads_collapsed_total"), levee.metric(REFUSED)];
    while held.len() < 70 {
        let before = counts();
        let mut client = post(levee, secret, &body);
        eventually("it has joined the query or is refused", || counts() != before);
        if levee.metric(REFUSED) > before[1] {
            assert_eq!(client.reply().value(), "overloaded");
            return held;
        }
        held.push(client);
    }
    panic!("none was refused");
}

#[test]
fn each_kind_of_sender_has_its_ceiling_and_a_body_counts_until_it_is_answered() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).with_tokens().set("api_keys.shop", "'hunter2'").item("allow = 'public'");
    let levee = config.one("/stuck", "select gate('stuck')", "allow = 'public'").serve();
    for _ in 0..2 {
        levee.purge_path("/stuck");
        let (gate, _first) = (postgres.close_gate("stuck"), levee.send("/stuck"));
        postgres.wait_until_blocked(1);

        let anonymous = fill(&levee, "not a key");
        assert_eq!((anonymous.len(), post_late(&levee, "", SMALL).status), (28, 200));
        let known = fill(&levee, &token(json!({})));
        assert_eq!((known.len(), fill(&levee, "hunter2").len()), (24, 0));
        assert_eq!(["", "hunter2"].map(|secret| post_late(&levee, secret, SMALL).status), [503, 200]);
        levee.purge(&padded(PURGE, MB));

        // These need no wait, so they pass although the count is above their ceiling.
        assert_eq!(post(&levee, "", SMALL).reply().status, 200);
        let mut chunked = levee.client();
        chunked.write(&format!(
            "POST /_batch HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n{:x}\r\n{SMALL}\r\n0\r\n\r\n",
            SMALL.len()
        ));
        assert_eq!(chunked.reply().status, 200);

        drop(gate);
        assert!(anonymous.into_iter().chain(known).all(|mut client| client.reply().status == 200));
    }
}

#[test]
fn a_body_that_is_too_large_is_refused_by_its_declared_length_or_as_it_comes() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    let over = (1 << 20) + 1;
    for rest in [
        format!("content-length: {over}\r\n\r\n"),
        format!("content-length: {over}\r\nexpect: 100-continue\r\n\r\n"),
        format!("transfer-encoding: chunked\r\n\r\n{over:x}\r\n{}", " ".repeat(over)),
    ] {
        let mut client = levee.client();
        client.write(&format!("POST /_batch HTTP/1.1\r\n{rest}"));
        assert_eq!(client.reply().status, 413, "{}", rest.trim());
    }
    assert_eq!(post(&levee, "", &padded(SMALL, 1 << 20)).reply().status, 200);
}

#[test]
fn a_client_that_sends_all_before_it_reads_gets_its_refusal_and_no_reset() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    // More than the kernel's buffers take.
    let request = format!("POST /_batch HTTP/1.1\r\ncontent-length: {}\r\n\r\n{}", 16 * MB, " ".repeat(16 * MB));
    // On a busy machine, sending can take longer than Levee discards.
    eventually("it is sent whole and refused", || {
        let mut client = levee.client();
        client.stream.get_mut().write_all(request.as_bytes()).is_ok() && client.reply().value() == "body_too_large"
    });
}
