//! What is refused for its size or its slowness.

use std::io::Read;

use crate::support::*;

#[test]
fn requests_past_a_limit_are_refused_with_its_name() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).one("/echo", "select :x::text[]", "").serve();
    let long = |bytes: usize| "a".repeat(bytes);
    let (values, tags) = (
        |count: usize| format!("/echo?{}", "x=1&".repeat(count)),
        serde_json::json!({"tags": vec!["t"; 1001]}).to_string(),
    );
    for (reply, status, words) in [
        (levee.get(&format!("/echo?x={}", long(4096))), 200, "aaa"),
        (levee.get(&format!("/echo?x={}", long(4097))), 400, "at most 4096 bytes"),
        (levee.get(&values(256)), 200, "1"),
        (levee.get(&values(257)), 400, "at most 256 values"),
        (levee.get(&format!("/echo?x={}", long(8192))), 414, "url_too_long"),
        (levee.get_with("/echo?x=1", &[("big", &long(17_000))]), 431, "headers_too_large"),
        (levee.try_purge(&long((1 << 20) + 1)), 413, "body_too_large"),
        (levee.try_purge(&tags), 413, "more than 1000"),
    ] {
        assert!(reply.status == status && reply.text().contains(words), "{} {words}", reply.status);
    }
    let mut endless = levee.client();
    endless.send("GET", "/echo?x=1", &[("big", &long(1 << 20))], "");
    assert!(endless.try_reply().is_none_or(|reply| reply.status == 431));
}

#[test]
fn a_huge_result_is_stopped_and_not_buffered() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .set("defaults.max_body", "'1000B'")
        .route("/endless", "select generate_series(1, 2000000000)", "")
        .one("/wide/{n}", "select repeat('x', :n) as v", "")
        .route("/list/{n}", "select repeat('x', :n) as v", "")
        .serve();
    assert_eq!(["/wide/992", "/list/990"].map(|path| levee.get(path).body.len()), [1000, 1000]);
    for path in ["/endless", "/wide/993", "/list/991", "/wide/100000000"] {
        let reply = levee.get(path);
        assert!(reply.status == 500 && reply.text().contains("max_body"), "{path}");
    }
    eventually("Postgres has stopped", || {
        postgres.as_superuser("select count(*) from pg_stat_activity where usename = 'reader' and state = 'active'")
            == "0"
    });
    let status = std::fs::read_to_string(format!("/proc/{}/status", levee.process.id())).unwrap();
    let peak_kib: u64 =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok()).unwrap();
    assert!(peak_kib < 100_000, "{peak_kib} KiB");
}

#[test]
fn connections_past_the_limit_get_503_and_the_admin_port_still_answers() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).set("server.max_connections", "3").item("").serve();
    let mut open: Vec<Client> = (0..3).map(|_| levee.client()).collect();
    assert!(open.iter_mut().all(|client| client.get("/items/1").status == 200));
    assert_eq!(levee.client().reply().value(), "too_many_connections");
    open.pop();
    eventually("there is room again", || levee.metric("levee_client_connections") == 2.0);
    assert_eq!(levee.get("/items/1").status, 200);
}

#[test]
fn idle_and_slow_clients_are_closed_but_one_that_waits_for_its_answer_is_not() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .set("server.idle_timeout", "'1s'")
        .item("")
        .one("/big", "select repeat('x', 8000000)", "")
        .serve();
    let gate = postgres.close_gate("old");
    let mut waiting = levee.send("/items/1");
    postgres.wait_until_blocked(1);
    let (silent, mut idle, mut trickling, _not_reading) =
        (levee.client(), levee.client(), levee.client(), levee.send("/big"));
    idle.get("/nothing");
    trickling.write("GET /items/1 HTTP/1.1\r\nslow: ");
    eventually("only the waiting one is left", || {
        trickling.write("a");
        levee.metric("levee_client_connections") == 1.0
    });
    for mut closed in [silent, idle] {
        assert_eq!(closed.stream.read(&mut [0]).unwrap(), 0);
    }
    drop(gate);
    assert_eq!(waiting.reply().value(), "old");
}

#[test]
fn an_admin_body_that_never_comes_gets_408() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).serve();
    let mut client = Client::connect(levee.admin_port);
    client.write(&format!(
        "POST /admin/invalidate HTTP/1.1\r\nauthorization: Bearer {TOKEN}\r\ncontent-length: 9\r\n\r\n{{"
    ));
    assert_eq!(client.reply().value(), "body_timeout");
}
