//! API keys, the admin token and rate limits.

use crate::support::*;

fn with_keys(postgres: &Postgres) -> Config {
    Config::new(postgres).set("api_keys", "{ shop = 'hunter2-shop', billing = 'hunter2-billing' }").item("")
}

#[test]
fn keys_are_checked_before_any_tier() {
    let postgres = Postgres::start();
    let levee = with_keys(&postgres)
        .one("/bill", "select 1", "allow = ['billing']\nclient_max_age = '5s'")
        .one("/open", "select 1", "allow = 'public'")
        .serve();
    let get = |path: &str, authorization: &str| {
        levee.get_with(path, &[("authorization", authorization), ("if-none-match", "\"x\"")])
    };
    assert_eq!(get("/items/1", "bearer hunter2-shop").header("cache-control"), "private, no-cache");
    assert_eq!(get("/bill", "Bearer hunter2-billing").header("cache-control"), "private, max-age=5");
    assert_eq!(levee.get("/open").header("cache-control"), "no-cache");

    // Each of these is cached by now.
    for wrong in [
        "",
        "Bearer",
        "Bearer ",
        "Bearer hunter2",
        "Bearer hunter2-shop2",
        "Basic hunter2-shop",
        &format!("Bearer {TOKEN}"),
    ] {
        let reply = get("/items/1", wrong);
        assert_eq!(
            (reply.status, reply.header("www-authenticate"), reply.header("etag")),
            (401, "Bearer", ""),
            "{wrong}"
        );
    }
    assert_eq!((levee.get("/items/x").status, get("/bill", "Bearer hunter2-shop").value()), (401, "forbidden".into()));
    assert_eq!(postgres.queries(), 3);

    let document = levee.get("/openapi.json").json();
    assert_eq!(document["components"]["securitySchemes"]["api_key"]["scheme"], "bearer");
    assert!(
        document["paths"]["/bill"]["get"]["security"].is_array()
            && document["paths"]["/open"]["get"]["security"].is_null()
    );
}

#[test]
fn the_admin_api_needs_its_token_and_refuses_everyone_without_one() {
    let postgres = Postgres::start();
    let (guarded, tokenless) = (with_keys(&postgres).serve(), Config::new(&postgres).set("admin.token", "''").serve());
    let document: serde_json::Value =
        serde_json::from_slice(&std::fs::read(repository("openapi/admin.json")).unwrap()).unwrap();
    for (path, item) in document["paths"].as_object().unwrap() {
        let method = if item["get"].is_object() { "GET" } else { "POST" };
        for (levee, authorization) in
            [(&guarded, ""), (&guarded, "Bearer hunter2-shop"), (&tokenless, "Bearer "), (&tokenless, "")]
        {
            let mut client = Client::connect(levee.admin_port);
            client.send(method, &path.replace("{name}", "item"), &[("authorization", authorization)], "");
            assert_eq!(client.reply().status, if path.starts_with("/admin/") { 401 } else { 200 }, "{path}");
        }
    }
}

#[test]
fn a_public_port_without_keys_is_warned_of() {
    let postgres = Postgres::start();
    let warning =
        |config: Config| config.set("server.listen", "'0.0.0.0:0'").run(&["check", "--offline"]).succeeded().stderr;
    assert!(warning(Config::new(&postgres).item("")).contains("not on loopback and there are no API keys"));
    assert_eq!(warning(with_keys(&postgres)), "");
}

/// How many of a hundred requests pass.
fn passed(levee: &Levee, headers: impl Fn(usize) -> (&'static str, String)) -> usize {
    let mut client = levee.client();
    let replies = (0..100).map(headers).map(|(name, value)| client.get_with("/items/1", &[(name, &value)]));
    replies
        .inspect(|reply| {
            assert!(reply.status != 429 || (reply.header("retry-after") == "1" && reply.value() == "rate_limited"))
        })
        .filter(|reply| reply.status != 429)
        .count()
}

#[test]
fn each_key_has_its_own_rate_and_made_up_keys_share_their_addresss() {
    let postgres = Postgres::start();
    let levee = with_keys(&postgres).set("server.rate_limit", "{ per_second = 1, burst = 20 }").serve();
    for key in [|_| "hunter2-shop".into(), |_| "hunter2-billing".into(), |n: usize| format!("made-up-{n}")] {
        assert!((20..60).contains(&passed(&levee, |n| ("authorization", format!("Bearer {}", key(n))))));
    }
    assert!(levee.metric("levee_refused_total{reason=\"rate_limit\"}") > 120.0);
}

#[test]
fn per_second_means_that_many_each_second() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).set("server.rate_limit", "{ per_second = 1000000, burst = 1 }").item("").serve();
    assert_eq!(passed(&levee, |_| ("x", String::new())), 100);
}

#[test]
fn only_a_trusted_proxy_may_say_who_the_caller_is() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("server.rate_limit", "{ per_second = 1, burst = 20 }").item("");
    let (direct, proxied) = (config.serve(), config.set("server.trusted_proxies", "['127.0.0.0/24']").serve());
    assert!(passed(&direct, |n| ("x-forwarded-for", format!("127.1.0.{n}"))) < 60);
    assert_eq!(passed(&proxied, |n| ("x-forwarded-for", format!("127.1.0.{n}"))), 100);
    assert!(passed(&proxied, |n| ("x-forwarded-for", format!("127.1.0.{n}, 127.2.0.1"))) < 60);
}
