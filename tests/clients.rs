//! Requests as real clients send them, and answers as the OpenAPI document describes them.

use serde_json::json;

use crate::support::*;

#[test]
fn lists_and_blank_fields_are_read_as_clients_send_them() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .route("/list", "select :ids::int[]", "returns = 'value'")
        .one(
            "/blank",
            "select :id::int as id, :size::int as size",
            "params.id.optional = true\nparams.size.default = 5",
        )
        .item("")
        .serve();
    for (first, others, expected) in [
        (
            "/list?ids=1&ids=2",
            &["/list?ids=1,2", "/list?ids=1%2C2", "/list?ids[]=1&ids[]=2", "/list?ids%5B0%5D=1&ids%5B1%5D=2"][..],
            "[1,2]",
        ),
        ("/list?ids=", &["/list?ids[]=", "/list?ids"], "[]"),
        ("/blank", &["/blank?id=&size="], r#"{"id":null,"size":5}"#),
    ] {
        assert_eq!(levee.get(first).text(), expected);
        others.iter().for_each(|path| assert_eq!(levee.get(path).source(), "l1", "{path}"));
    }
    for path in [
        "/list?ids=1,,2",
        "/list?ids[x]=1",
        "/blank?id[]=1",
        "/blank?id=&id=1",
        &format!("/list?ids=1{}", ",1".repeat(256)),
    ] {
        assert_eq!(levee.get(path).value(), "bad_parameter", "{path}");
    }
}

#[test]
fn a_fraction_of_a_second_is_rounded_as_postgres_rounds_it() {
    let postgres = Postgres::start();
    let levee = ["time", "timestamp", "timestamptz"]
        .iter()
        .fold(Config::new(&postgres), |config, kind| {
            config.route(&format!("/{kind}"), &format!("select :t::{kind}"), "returns = 'value'")
        })
        .serve();
    for fraction in ["1234567", "123456789", "0000005", "0000015", "0000025", "9999999", "12345650000001"] {
        for (kind, start, end) in [
            ("time", "23:59:59", ""),
            ("timestamp", "9999-12-31T23:59:59", ""),
            ("timestamptz", "2024-02-29T23:59:59", "-02:00"),
        ] {
            let value = format!("{start}.{fraction}{end}");
            let expected = postgres.sql(&format!("select to_json('{value}'::{kind})"));
            assert_eq!(levee.get(&format!("/{kind}?t={value}")).text(), expected, "{value}");
        }
    }
}

#[test]
fn extra_parameters_can_be_ignored_and_a_stray_slash_is_named() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("defaults.ignore_params", "['_', 'utm_*']").item("");
    let levee = config.clone().route("/echo", "select :utm_id::int", "returns = 'value'").serve();
    assert_eq!(
        ["/items/1", "/items/1?_=17&utm_source=a"].map(|path| levee.get(path).summary()),
        ["old from db", "old from l1"]
    );
    assert_eq!((levee.get("/items/1?_x=1").status, levee.get("/echo?utm_id=3&utm_x=4").text()), (400, "3"));
    assert!(
        config
            .set("defaults.ignore_params", "'a*b'")
            .run(&["check", "--offline"])
            .stderr
            .contains("can only end a prefix")
    );

    let reply = levee.get("/items/1/");
    assert!(reply.value() == "no_such_route" && reply.text().contains("/items/{id} differs only by a slash"));
}

#[test]
fn a_route_can_ignore_the_no_cache_that_browsers_add() {
    let mut postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .item("watch = true\nstrict_on_request = false")
        .one("/asked", "select value from item where id = 1", "watch = true")
        .migrate()
        .serve();
    let read = || ["/items/1", "/asked"].map(|path| levee.get_strict(path).status);
    assert_eq!(read(), [200, 200]);
    postgres.process.kill();
    assert_eq!(read(), [200, 503]);
}

#[test]
fn a_value_is_the_whole_body() {
    let postgres = Postgres::start();
    let value = |config: Config, path: &str, sql: &str| {
        config.route(path, sql, "returns = 'value'\nwatch = true\nmax_body = 9")
    };
    let joined = "select json_build_array(b.value) from item a join item b on b.id = a.id + 1 and b.id = length(a.value) where a.id = :id";
    let config = value(
        value(Config::new(&postgres), "/text/{id}", "select nullif(value, 'none') from item where id = :id"),
        "/json/{id}",
        joined,
    );
    let levee = value(config, "/all", "select 1 from item where id < 3").migrate().serve();
    postgres.sql("update item set value = (array['none', '7 bytes', '8 bytes.'])[id - 4] where id in (5, 6, 7)");
    let read = |path: &str| {
        let reply = levee.get_strict(path);
        if reply.status == 200 { reply.text().into() } else { reply.value() }
    };
    assert_eq!(
        ["/text/1", "/json/2", "/text/5", "/text/101", "/text/6", "/text/7", "/all"].map(read),
        [r#""old""#, r#"["old"]"#, "not_found", "not_found", r#""7 bytes""#, "result_too_large", "several_rows"]
    );
    assert_eq!(levee.get("/openapi.json").json()["components"]["schemas"]["Text"], json!({"type": "string"}));
    let refused = value(Config::new(&postgres), "/two", "select 1, 2").run(&["check"]).stderr;
    assert!(refused.contains("returns a value, but its SQL has 2 columns"), "{refused}");
}

#[test]
fn the_document_fits_types_with_their_own_json_and_what_generated_clients_can_send() {
    let postgres = Postgres::start();
    postgres.sql("create extension hstore");
    let config = Config::new(&postgres)
        .one("/pairs", "select 'a=>1'::hstore as pairs, array['a=>1'::hstore] as many", "")
        .one("/day", "select :day::date", "params.day.header = 'X-Day'")
        .one("/some/{ids}", "select :ids::int[]", "");
    assert!(config.run(&["check"]).succeeded().stderr.contains("which a generated Python client cannot send"));
    let levee = config.serve();
    let document = levee.get("/openapi.json").json();
    assert_eq!(levee.get("/pairs").json(), json!({"pairs": {"a": "1"}, "many": [{"a": "1"}]}));
    assert_eq!(
        document["components"]["schemas"]["Pairs"]["properties"],
        json!({"pairs": {}, "many": {"type": ["array", "null"], "items": {}}})
    );
    assert_eq!(document["paths"]["/day"]["get"]["parameters"][0]["schema"], json!({"type": "string"}));
}

#[test]
fn a_value_that_the_sql_cannot_take_is_the_callers_fault_and_not_the_routes() {
    let postgres = Postgres::start();
    let cases = [
        ("select id from item where to_tsvector(value) @@ to_tsquery(:q)", "q=red+pear", "q"),
        ("select to_tsquery(:q)::text", "q=a+%26", "q"),
        ("select id from item limit :size offset (:page - 1) * :size", "size=10&page=0", "page"),
        ("select id from item where id > :a limit 1 offset :page::int * 1000", "a=1&page=2147483647", "page"),
        ("select now() at time zone :zone", "zone=Europe/Pariss", "zone"),
        ("select date_trunc(:unit, now())", "unit=Fortnight", "unit"),
        ("select id from item where value like :a and value ~ :b", "a=%25&b=(", "b"),
        ("select id from item where value like :q", "q=o%5C", "q"),
        ("select :q::text::int", "q=x", "q"),
        ("select 10 / :n", "n=0", "n"),
    ];
    let config = cases
        .iter()
        .enumerate()
        .fold(Config::new(&postgres), |config, (n, (sql, ..))| config.route(&format!("/r{n}"), sql, ""));
    let config = config.route("/own", "select 1 / (id - :id) from item", "").route(
        "/data",
        "select value::int from item where id = :id",
        "",
    );
    let (_pooler, port) = crate::pooler::start_pooler(&postgres, "");
    for levee in [config.serve(), config.postgres_port(port).serve()] {
        for (n, (sql, query, name)) in cases.iter().enumerate() {
            let reply = levee.get(&format!("/r{n}?{query}"));
            assert!(reply.status == 400 && reply.text().contains(&format!("`{name}`")), "{sql}: {}", reply.text());
        }
        assert!(!levee.process.log().contains("failed"));
        assert_eq!(levee.metric("levee_db_queries_total{outcome=\"error\""), 0.0);
        assert_eq!(["/own?id=5", "/data?id=1"].map(|path| levee.get(path).value()), ["query_failed"; 2]);
    }
}

#[test]
fn a_character_that_the_databases_encoding_lacks_is_a_bad_parameter() {
    let postgres = Postgres::start();
    postgres.as_superuser("create database latin encoding 'LATIN1' template template0");
    let url = format!("'postgres://reader@127.0.0.1:{}/latin'", postgres.port);
    let levee = Config::new(&postgres)
        .set("postgres.url", url)
        .route("/echo", "select :a::text || :b", "returns = 'value'")
        .serve();
    assert_eq!(levee.get("/echo?a=%C3%A9&b=x").text(), "\"éx\"");
    assert!(
        levee
            .get("/echo?a=%C3%A9&b=%E2%82%AC")
            .text()
            .contains("`b` has a character that the database's encoding lacks")
    );
}
