//! HTTP manners.

use std::io::Read;

use http_body_util::{BodyExt, Empty};
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::support::*;

#[test]
fn a_matching_etag_gives_304_until_the_row_changes() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    let first = levee.get("/items/1");
    let etag = first.header("etag");
    assert!(etag.starts_with('"') && etag.ends_with('"'));
    assert_eq!(
        [first.header("content-type"), first.header("cache-control"), first.header("age")],
        ["application/json", "no-cache", ""]
    );

    let mut client = levee.client();
    for offer in [etag, &format!("\"other\", W/{etag}"), "*"] {
        let reply = client.get_with("/items/1", &[("if-none-match", offer)]);
        assert_eq!(
            (reply.status, reply.header("etag"), reply.source(), reply.header("cache-control")),
            (304, etag, "l1", "no-cache")
        );
    }
    assert_eq!(client.get_with("/items/101", &[("if-none-match", "*")]).status, 404);
    postgres.sql("update item set value = 'new'");
    levee.purge_path("/items/1");
    assert_eq!(client.get_with("/items/1", &[("if-none-match", etag)]).value(), "new");
}

#[test]
fn head_has_the_headers_of_get_and_no_body() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    let mut client = levee.client();
    for path in ["/items/1", "/items/101", "/openapi.json"] {
        client.send("HEAD", path, &[], "");
        // A body after the HEAD would be misread as this answer.
        let (head, get) = (client.reply(), client.get(path));
        assert_eq!(
            (head.status, head.header("content-length"), head.header("etag")),
            (get.status, &*get.body.len().to_string(), get.header("etag"))
        );
    }
}

#[test]
fn other_methods_and_paths_are_problems() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    let mut client = levee.client();
    for (method, path, status, code) in [
        ("POST", "/items/1", 405, "method_not_allowed"),
        ("DELETE", "/docs", 405, "method_not_allowed"),
        ("GET", "/items", 404, "no_such_route"),
        ("GET", "/admin/status", 404, "no_such_route"),
    ] {
        client.send(method, path, &[], "");
        let reply = client.reply();
        assert_eq!(
            (reply.status, &*reply.value(), reply.header("content-type")),
            (status, code, "application/problem+json")
        );
        assert_eq!(
            (reply.json()["status"].as_u64(), reply.header("allow").contains("GET")),
            (Some(status.into()), status == 405)
        );
    }
}

#[test]
fn no_caller_can_force_a_read_of_an_unwatched_route() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    levee.get("/items/1");
    assert_eq!(levee.get_strict("/items/1").source(), "l1");
}

#[test]
fn client_max_age_is_sent_only_with_fresh_rows() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("client_max_age = '30s'").serve();
    assert_eq!(
        ["/items/1", "/items/101"].map(|path| levee.get(path).header("cache-control").to_owned()),
        ["max-age=30", "no-cache"]
    );
    levee.purge(r#"{"all": true, "soft": true}"#);
    assert_eq!(levee.get("/items/1").header("cache-control"), "no-cache");
}

#[test]
fn large_bodies_are_compressed_with_an_etag_for_each_form() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item("").route(
        "/many",
        "select * from item, generate_series(1, 9) n",
        "",
    );
    let (loader, other) = (config.serve(), config.serve());
    let plain = loader.get("/many");
    let [gzip, zstd] = ["gzip", "gzip, zstd"].map(|accepted| other.get_with("/many", &[("accept-encoding", accepted)]));
    let mut unzipped = Vec::new();
    flate2::read::GzDecoder::new(&gzip.body[..]).read_to_end(&mut unzipped).unwrap();
    assert_eq!([&unzipped, &zstd::decode_all(&zstd.body[..]).unwrap()], [&plain.body; 2]);
    assert!(gzip.body.len() < plain.body.len() / 4);

    let forms = [&plain, &gzip, &zstd];
    assert_eq!(
        forms.map(|reply| (reply.header("content-encoding"), reply.header("vary"))),
        [("", "accept-encoding"), ("gzip", "accept-encoding"), ("zstd", "accept-encoding")]
    );
    let revalidated = forms.map(|reply| {
        loader.get_with("/many", &[("accept-encoding", "gzip"), ("if-none-match", reply.header("etag"))]).status
    });
    assert_eq!(revalidated, [200, 304, 200]);
    assert_eq!(other.get_with("/items/1", &[("accept-encoding", "gzip")]).header("content-encoding"), "");
}

#[test]
fn http2_is_served_without_tls_on_the_same_port() {
    const PATHS: [&str; 3] = ["/text/1000000", "/items/1", "/text/5000"];
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").one("/text/{n}", "select repeat('x', :n)", "").serve();
    let answers = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let stream = tokio::net::TcpStream::connect(("127.0.0.1", levee.port)).await.unwrap();
        let (sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        let get = async |path: &str| {
            let request = hyper::Request::get(format!("http://levee{path}")).body(Empty::<bytes::Bytes>::new());
            let response = sender.clone().send_request(request.unwrap()).await.unwrap();
            (response.version(), response.collect().await.unwrap().to_bytes())
        };
        futures_util::future::join_all(PATHS.map(get)).await
    });
    for (path, (version, body)) in PATHS.into_iter().zip(answers) {
        assert!(version == hyper::Version::HTTP_2 && body == levee.get(path).body, "{path}");
    }
}

#[test]
fn a_rate_limited_head_has_no_body_over_http2() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).set("server.rate_limit", "{ per_second = 1 }").item("").serve();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let stream = tokio::net::TcpStream::connect(("127.0.0.1", levee.port)).await.unwrap();
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        let mut statuses = Vec::new();
        for _ in 0..20 {
            let request = hyper::Request::head("http://levee/items/1").body(Empty::<bytes::Bytes>::new()).unwrap();
            let (head, body) = sender.send_request(request).await.unwrap().into_parts();
            assert_eq!(body.collect().await.unwrap().to_bytes().len(), 0);
            statuses.push(head.status.as_u16());
        }
        assert!(statuses.contains(&429));
    });
}

#[test]
fn only_listed_origins_are_allowed_and_preflights_need_no_key_and_no_allowance() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres)
        .set("api_keys.shop", "'hunter2'")
        .set("server.rate_limit", "{ per_second = 1 }")
        .item("");
    let with = |origins: &str| config.clone().set("server.cors.origins", origins);
    let (listed, any) = (with("['HTTPS://App.example:443/', 'capacitor://localhost']").serve(), with("'*'").serve());
    let allowed = |levee: &Levee, method: &str, origin: &str| {
        let mut client = levee.client();
        client.send(method, "/items/1", &[("origin", origin), ("access-control-request-method", "GET")], "");
        let reply = client.reply();
        (reply.status, reply.header("access-control-allow-origin").to_owned())
    };
    for origin in ["https://app.example", "capacitor://localhost"] {
        assert_eq!(
            [allowed(&listed, "OPTIONS", origin), allowed(&any, "OPTIONS", origin)],
            [(200, origin.into()), (200, "*".into())]
        );
    }
    assert_eq!(allowed(&listed, "GET", "https://app.example"), (401, "https://app.example".into()));
    assert_eq!(allowed(&listed, "GET", "https://app.example.org").1, "");
    assert!(listed.get("/items/1").header("vary").contains("origin"));
    assert_eq!(allowed(&config.serve(), "OPTIONS", "https://app.example"), (405, String::new()));
    for wrong in ["'https://*.example'", "'app.example'", "'https://app.example/page'", "['*', 'https://app.example']"]
    {
        assert!(with(wrong).run(&["check", "--offline"]).stderr.contains("list whole origins"), "{wrong}");
    }
}
