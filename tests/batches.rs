//! Many paths in one request.

use serde_json::{Value, json};

use crate::support::tokens::token;
use crate::support::*;

fn url(paths: &[impl AsRef<str>]) -> String {
    let mut query = url::form_urlencoded::Serializer::new(String::new());
    format!("/_batch?{}", query.extend_pairs(paths.iter().map(|path| ("path", path))).finish())
}

fn items(count: usize) -> Vec<String> {
    Vec::from_iter((1..=count).map(|id| format!("/items/{id}")))
}

fn post(client: &mut Client, body: &str) -> Reply {
    client.send("POST", "/_batch", &[], body);
    client.reply()
}

#[track_caller]
fn column(reply: &Reply, pointer: &str) -> Vec<Value> {
    assert_eq!(reply.status, 200, "{}", reply.text());
    reply.json().as_array().unwrap().iter().map(|part| part.pointer(pointer).cloned().unwrap_or_default()).collect()
}

#[test]
fn each_part_is_what_its_get_gives_and_is_counted_like_one() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .item("bloom = { key = 'item.id = :id', false_positives = 0.000001 }")
        .route("/echo", "select :a::text as a, :b::text as b, :who::text as who", "params.who = { header = 'x-who' }")
        .one("/fails/{n}", "select 1 / (id - id) from item where id = :n", "")
        .serve();
    levee.wait_for_filter();
    levee.get("/items/2");
    let paths = [
        "/items/1",
        "/items/2",
        "/items/-1",
        "/echo?a=%26+%22&b=%C3%A9",
        "/items/x",
        "/fails/1",
        "/nothing",
        "/items/1",
    ];
    let headers = [("x-who", "me"), ("accept-encoding", "gzip")];
    let reply = levee.get_with(&url(&paths), &headers);
    assert_eq!(column(&reply, "/source"), ["db", "l1", "bloom", "db", "refused", "db", "refused", "db"]);
    assert_eq!((reply.header("cache-control"), postgres.query_times("gate").len()), ("no-store", 2));
    for (labels, count) in [("source=\"db\",status=\"200\"", 3.0), ("source=\"l1\"", 1.0), ("source=\"refused\"", 1.0)]
    {
        assert_eq!(levee.metric(&format!("levee_requests_total{{route=\"item\",{labels}")), count, "{labels}");
    }
    for (path, part) in paths.iter().zip(reply.json().as_array().unwrap()) {
        let alone = levee.get_with(path, &headers);
        assert_eq!((&part["status"], &part["body"]), (&json!(alone.status), &alone.json()), "{path}");
        assert_eq!(part["etag"].as_str().unwrap_or_default(), alone.header("etag"));
    }

    let etag = levee.get("/items/1").header("etag").to_owned();
    let unchanged = levee.get_with(&url(&paths[..2]), &[("if-none-match", &etag)]).json();
    assert_eq!(
        (&unchanged[0], &unchanged[1]["status"]),
        (&json!({"status": 304, "source": "l1", "etag": etag}), &json!(200))
    );
    assert_eq!(column(&levee.get(&url(&["/_batch", "/docs", "items/1", ""])), "/status"), [404; 4]);
}

#[test]
fn each_part_has_its_own_access_check_and_its_callers_claims() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .with_tokens()
        .set("api_keys.shop", "'hunter2-shop'")
        .item("allow = 'public'")
        .one("/keyed", "select 'keyed' as value", "allow = ['shop']")
        .one("/mine", "select :who::text as value", "params.who = { claim = 'sub' }")
        .serve();
    let batch = url(&["/items/1", "/keyed", "/mine"]);
    assert_eq!(column(&levee.get(&batch), "/status"), [200, 401, 401]);
    assert_eq!(column(&levee.get_as("hunter2-shop", &batch), "/status"), [200, 200, 401]);
    for user in ["ann", "bob", "ann"] {
        let reply = levee.get_as(&token(json!({"sub": user})), &batch);
        assert_eq!(column(&reply, "/status"), [200, 403, 200]);
        assert_eq!(column(&reply, "/body/value")[2], user);
    }
}

#[test]
fn each_part_counts_against_the_rate_limit() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).set("server.rate_limit", "{ per_second = 1, burst = 20 }").item("").serve();
    let statuses = column(&levee.get(&url(&items(50))), "/status");
    assert!(statuses[..20].iter().all(|status| status == 200));
    let refused = statuses.iter().filter(|status| **status == 429).count();
    assert!(refused >= 25 && postgres.queries() == 50 - refused, "{statuses:?}");
    assert_eq!(levee.metric("levee_refused_total"), refused as f64);
    for path in ["/items/1", "/_batch", "/openapi.json"] {
        eventually("all paths share the allowance", || levee.get(path).header("retry-after") == "1");
    }
}

#[test]
fn misses_run_side_by_side() {
    let postgres = Postgres::start();
    let (levee, gate) = (Config::new(&postgres).item("").serve(), postgres.close_gate("old"));
    let mut waiting = levee.send(&url(&items(10)));
    postgres.wait_until_blocked(10);
    drop(gate);
    assert_eq!(column(&waiting.reply(), "/body/id"), Vec::from_iter(1..=10));
}

#[test]
fn a_strict_batch_sees_the_last_commit_for_one_poll_and_fails_without_one() {
    let postgres = Postgres::start();
    let (proxy, batch) = (Proxy::to(postgres.port), url(&items(100)));
    let config = Config::new(&postgres)
        .set("log.poll_every", "'1h'")
        .item("watch = ['item.id = :id']\nfallback = '{}'")
        .migrate();
    let levee = config.postgres_port(proxy.port).serve();
    levee.get_strict(&batch);
    postgres.sql("update item set value = 'new' where id = 2");
    assert_eq!(column(&levee.get(&batch), "/body/value")[1], "old");
    let polls = || postgres.process.log().matches("pg_current_snapshot").count();
    let before = polls();
    let reply = levee.get_strict(&batch);
    let for_a_batch = polls() - before;
    assert_eq!(column(&reply, "/body/value")[..3], ["old", "new", "old"]);
    assert_eq!(column(&reply, "/source")[..3], ["l1", "db", "l1"]);
    assert!((1..=3).contains(&for_a_batch), "{for_a_batch}");

    levee.purge(r#"{"path": "/items/3", "soft": true}"#);
    levee.purge_path("/items/4");
    proxy.cut();
    assert_eq!(column(&levee.get_strict(&batch), "/body/code"), ["database_unavailable"; 100]);
    let plain = levee.get(&url(&items(4)));
    assert_eq!(column(&plain, "/source"), ["l1", "l1", "l1", "fallback"]);
    assert_eq!(column(&plain, "/stale")[1..3], [Value::Null, json!(true)]);
}

#[test]
fn lists_bodies_and_answers_are_bounded() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item("").one("/large/{n}", "select repeat(:n::text, 6000000)", "");
    let levee = config.serve();
    let mut client = levee.client();
    assert_eq!(column(&post(&mut client, &json!({"paths": items(256)}).to_string()), "/status").len(), 256);
    assert_eq!([post(&mut client, r#"{"paths": []}"#).text(), client.get("/_batch").text()], ["[]"; 2]);
    let long = json!({"paths": [format!("/items/{}", "0".repeat(9000))]}).to_string();
    assert_eq!(column(&post(&mut client, &long), "/body/code"), ["url_too_long"]);

    let too_many = json!({"paths": items(257)}).to_string();
    for (body, code) in
        [(&*too_many, "bad_request"), ("[1]", "bad_request"), (&" ".repeat(1_100_000), "body_too_large")]
    {
        assert_eq!(post(&mut levee.client(), body).value(), code);
    }
    for (path, code) in [
        ("/_batch?path=/a?b=1&c=2", "bad_parameter"),
        ("/_batch?path=%FF", "bad_parameter"),
        (&url(&items(257)), "bad_request"),
    ] {
        assert_eq!(levee.get(path).value(), code);
    }
    client.send("DELETE", "/_batch", &[], "");
    assert_eq!(client.reply().header("allow"), "GET, HEAD, POST");

    // As misses, and then as hits.
    for _ in 0..2 {
        let mut codes = column(&levee.get(&url(&["/large/1", "/large/2", "/large/3", "/items/1"])), "/body/code");
        codes.retain(|code| !code.is_null());
        assert_eq!(codes, ["batch_too_large"]);
    }
}

#[test]
fn a_users_route_keeps_the_path_and_its_names() {
    let postgres = Postgres::start();
    let by_slug = Config::new(&postgres)
        .routes("[routes.page]\npath = '/{slug}'\nsql = 'select :slug::text as value'\nreturns = 'one'")
        .serve();
    assert_eq!(by_slug.get("/_batch").value(), "_batch");
    assert!(by_slug.get("/openapi.json").json()["paths"].get("/_batch").is_none());

    let alike =
        Config::new(&postgres).one("/get_batch", "select 1 as one", "").one("/batch_part", "select 2 as two", "");
    let document = alike.serve().get("/openapi.json").json();
    assert_eq!(document["paths"]["/_batch"]["get"]["operationId"], "get_batch2");
    assert_eq!(document["components"]["schemas"]["BatchPart"]["required"], json!(["two"]));
}

#[test]
fn answers_that_nobody_reads_hold_bounded_memory_and_give_it_back() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).one("/large", "select repeat('x', 1000000)", "").serve();
    let (one, sixteen) = (url(&["/large"]), url(&["/large"; 16]));
    levee.get("/large");
    let unread = Vec::from_iter((0..9).map(|_| levee.send(&sixteen)));
    let counted = r#"levee_requests_total{route="large",source="l1""#;
    eventually("all are answered", || levee.metric(counted) == 144.0);
    assert_eq!(column(&levee.get(&one), "/body/code"), ["overloaded"]);
    assert_eq!(levee.get("/large").status, 200);
    drop(unread);
    eventually("there is room again", || column(&levee.get(&one), "/status") == [200]);
}
