//! Answers that are not a 200 with JSON: `errors`, `content_type`, and long lists.

use serde_json::{Value, json};

use crate::support::levee::run_on;
use crate::support::tokens::token;
use crate::support::*;

const RAISING: &str = "
    create function open_item(wanted integer) returns text language plpgsql as $$
    declare found text;
    begin
        select value into strict found from item where id = wanted;
        if found <> 'old' then raise 'secret reason' using errcode = found; end if;
        return found;
    end $$;
    update item set value = (array['P0001', 'PT410', 'PT500', '22012', 'PT401'])[id - 1] where id between 2 and 6";
const OPEN: &str = "select open_item(:id) as value";

fn batch(levee: &Levee, paths: &[&str], headers: &[(&str, &str)]) -> Value {
    let mut client = levee.client();
    client.send("POST", "/_batch", headers, &json!({"paths": paths}).to_string());
    client.reply().json()
}

#[test]
fn a_raised_error_has_its_status_in_every_tier_and_costs_one_query() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql(RAISING);
    let config = Config::new(&postgres).valkey(&valkey).one("/open/{id}", OPEN, "errors = { p0001 = 403 }");
    let (first, second) = (config.serve(), config.serve());
    for (id, status, code) in
        [(2, 403, "forbidden"), (3, 410, "rejected"), (6, 401, "unauthorized"), (0, 404, "not_found")]
    {
        let (path, before) = (format!("/open/{id}"), postgres.queries());
        for (levee, source) in [(&first, "db"), (&first, "l1"), (&second, "l2")] {
            let reply = levee.get_with(&path, &[("if-none-match", "*")]);
            assert_eq!((reply.status, reply.summary()), (status, format!("{code} from {source}")));
            assert_eq!((reply.header("etag"), reply.header("cache-control")), ("", "no-cache"));
            assert!(!reply.text().contains("secret"));
        }
        assert_eq!(batch(&first, &[&path], &[])[0]["body"], first.get(&path).json());
        assert_eq!((postgres.queries() - before, &first.explain(&path)["l2"]["status"]), (1, &json!(status)));
    }
    assert_eq!(first.metric(r#"levee_requests_total{route="open",source="l1",status="410"}"#), 3.0);
    assert!(!first.process.log().contains("SQL failed"));
    assert_eq!([4, 5].map(|id| first.get(&format!("/open/{id}")).value()), ["query_failed"; 2]);

    let responses = &first.get("/openapi.json").json()["paths"]["/open/{id}"]["get"]["responses"];
    assert!(
        ["403", "404", "4XX"].iter().all(|status| responses[status]["content"]["application/problem+json"].is_object())
    );
}

#[test]
fn without_the_key_an_error_is_a_500_and_with_another_mapping_entries_are_not_shared() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql(RAISING);
    let statuses = |more: &str| {
        let levee = Config::new(&postgres).valkey(&valkey).one("/open/{id}", OPEN, more).serve();
        [0, 2, 3].map(|id| levee.get(&format!("/open/{id}")).status)
    };
    assert_eq!(statuses("errors = { P0001 = 403 }"), [404, 403, 410]);
    assert_eq!(statuses("errors = { P0001 = 409, P0002 = 400 }"), [400, 409, 410]);
    assert_eq!(statuses("errors = {}"), [404, 500, 410]);
    assert_eq!(statuses(""), [500; 3]);
}

/// The statement fails, so its witnesses never come.
#[test]
fn a_write_to_a_joined_row_drops_a_raised_error() {
    let postgres = Postgres::start();
    postgres.sql(&format!(
        "{RAISING}; create table link (id integer primary key, item integer); insert into link values (1, 2)"
    ));
    let sql = "select open_item(item.id) as value from link join item on item.id = link.item where link.id = :id";
    let levee = Config::new(&postgres).one("/links/{id}", sql, "watch = true\nerrors.P0001 = 403").migrate().serve();
    let read = || levee.get_strict("/links/1").summary();
    assert_eq!([read(), read()], ["forbidden from db", "forbidden from l1"]);
    postgres.sql("update item set value = 'old' where id = 2");
    assert_eq!(read(), "old from db");
    postgres.sql("update item set value = 'new' where id = 50");
    assert_eq!((read(), levee.metric("levee_witness_failures_total")), ("old from l1".into(), 0.0));
}

#[test]
fn a_column_that_only_decides_an_error_is_watched() {
    let postgres = Postgres::start();
    postgres.sql(
        "create function require_old(value text) returns boolean language plpgsql as $$
         begin for n in 1..1 loop if value <> 'old' then raise insufficient_privilege; end if; end loop; return true; end $$;
         create view checked as select id, require_old(value) as is_old from item",
    );
    let config = Config::new(&postgres).one(
        "/ids/{id}",
        "select id from checked where id = :id",
        "watch = true\nerrors.42501 = 403",
    );
    let levee = config.migrate().serve();
    let read = || Some(levee.get_strict("/ids/1")).map(|reply| (reply.status, reply.source() == "l1")).unwrap();
    for (value, status) in [("old", 200), ("new", 403), ("old", 200)] {
        postgres.sql(&format!("update item set value = '{value}' where id = 1"));
        assert_eq!([read(), read()], [(status, false), (status, true)]);
    }
}

#[test]
fn a_missing_right_is_not_cached() {
    let postgres = Postgres::start();
    postgres.sql(RAISING);
    let levee = Config::new(&postgres).one("/open/{id}", OPEN, "errors.42501 = 403").serve();
    postgres.sql("revoke execute on function open_item from public");
    assert_eq!(levee.get("/open/1").value(), "forbidden");
    postgres.sql("grant execute on function open_item to public");
    assert_eq!(levee.get("/open/1").value(), "old");
}

#[test]
fn a_tenants_raised_error_does_not_show_its_tier() {
    let postgres = Postgres::start();
    postgres.sql(RAISING);
    let more = "watch = true\nerrors.P0001 = 403\nparams.id.claim = 'sub'";
    let levee = Config::new(&postgres).with_tokens().one("/mine", OPEN, more).migrate().serve();
    let read = || levee.get_as(&token(json!({"sub": "2"})), "/mine").summary();
    assert_eq!(([read(), read()], postgres.queries()), (["forbidden from db"; 2].map(String::from), 1));
}

#[test]
fn a_body_of_bytes_is_sent_as_it_is_through_l2_and_as_base64_in_a_batch() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql(
        r"create table file (id integer primary key, data bytea, words text);
          insert into file values (1, '\x5b00ff0a', e'[é,\n'), (2, '', 'null'), (3, null, null),
              (4, (select string_agg(sha256(n::text::bytea), '') from generate_series(1, 64) n), repeat('a', 2048))",
    );
    let typed = |kind: &str| format!("returns = 'value'\nwatch = true\ncontent_type = '{kind}'\nmax_body = 2048");
    let config = (Config::new(&postgres).valkey(&valkey))
        .route("/data/{id}", "select f.data from item join file f using (id) where item.id = :id", &typed("image/png"))
        .route("/shape", "select '{}'::text from file where id = 1", &typed("application/geo+json"))
        .route("/words/{id}", "select words from file where id = :id", &typed("text/csv; charset=utf-8"))
        .migrate();
    let (first, second) = (config.serve(), config.serve());
    for (path, body) in
        [("/data/1", &b"[\0\xff\n"[..]), ("/data/2", b""), ("/words/1", "[é,\n".as_bytes()), ("/words/2", b"null")]
    {
        let [loaded, shared] = [&first, &second].map(|levee| levee.get(path));
        assert_eq!((loaded.status, &*loaded.body, &*shared.body, shared.source()), (200, body, body, "l2"), "{path}");
        assert_eq!(
            shared.header("content-type"),
            if path.contains("data") { "image/png" } else { "text/csv; charset=utf-8" }
        );
        assert_eq!(shared.header("x-content-type-options"), "nosniff");
        assert_eq!(second.get_with(path, &[("if-none-match", loaded.header("etag"))]).status, 304);
    }
    assert_eq!(["/data/3", "/words/3", "/data/5"].map(|path| first.get(path).value()), ["not_found"; 3]);
    let encoding = |path| first.get_with(path, &[("accept-encoding", "gzip")]).header("content-encoding").to_owned();
    assert_eq!([encoding("/data/4"), encoding("/words/4")], ["", "gzip"]);
    postgres.sql(r"update file set data = data || '\x00' where id = 4");
    assert_eq!(first.get_strict("/data/4").value(), "result_too_large");

    let part = &batch(&first, &["/data/1"], &[])[0];
    assert_eq!((&part["body"], &part["content_type"]), (&json!("WwD/Cg=="), &json!("image/png")));
    assert_eq!(batch(&first, &["/data/1"], &[("if-none-match", part["etag"].as_str().unwrap())])[0]["status"], 304);
    let document = first.get("/openapi.json").json();
    let content = &document["paths"]["/data/{id}"]["get"]["responses"]["200"]["content"];
    assert_eq!(content, &json!({"image/png": {"schema": {"$ref": "#/components/schemas/Data"}}}));
    assert_eq!(document["components"]["schemas"]["Data"], json!({"type": "string", "format": "binary"}));
    assert_eq!(document["components"]["schemas"]["Shape"], json!({}));
}

#[test]
fn a_fallback_has_the_routes_type() {
    let mut postgres = Postgres::start();
    let more = "returns = 'value'\ncontent_type = 'image/svg+xml'\nfallback = '<svg/>'";
    let levee = Config::new(&postgres).route("/logo", "select value from item where id = 1", more).serve();
    postgres.process.kill();
    let reply = levee.get("/logo");
    assert_eq!((reply.text(), reply.header("content-type"), reply.source()), ("<svg/>", "image/svg+xml", "fallback"));
}

#[test]
fn a_list_may_be_as_long_as_its_max_items_in_a_url_and_in_a_batch() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let sql = "select count(*) from item where id = any (:ids) and value = 'old'";
    let config = (Config::new(&postgres).valkey(&valkey).set("defaults.watch", true))
        .route("/long", sql, "returns = 'value'\nparams.ids.max_items = 10000")
        .route("/short", sql, "returns = 'value'\nparams.ids.max_items = 2")
        .migrate();
    let (first, second) = (config.serve(), config.serve());
    let url = |route: &str, count: usize| {
        format!("/{route}?{}", Vec::from_iter((1..=count).rev().map(|id| format!("ids={id}"))).join("&"))
    };
    assert_eq!(first.get(&url("long", 5000)).text(), "100");
    let refusals = [3, 5000].map(|count| first.get(&url("short", count)).json());
    assert_eq!(
        [&refusals[0]["detail"], &refusals[1]["code"]],
        ["parameter `ids` must have at most 2 values", "url_too_long"]
    );

    let (longest, strict) = (url("long", 10_000), [("cache-control", "no-cache")]);
    let parts = batch(&first, &[&longest, &url("long", 10_001), &url("short", 2), &url("short", 5000)], &[]);
    assert_eq!([0, 1, 2, 3].map(|index| parts[index]["status"].clone()), [200, 400, 200, 414]);
    let shared = &batch(&second, &[&longest], &[])[0];
    assert_eq!((&shared["source"], &shared["etag"]), (&json!("l2"), &parts[0]["etag"]));
    postgres.sql("update item set value = 'new' where id = 1");
    assert_eq!(batch(&second, &[&longest], &strict)[0]["body"], 99);
    let document = first.get("/openapi.json").json();
    assert_eq!(document["paths"]["/long"]["get"]["parameters"][0]["schema"]["maxItems"], 10_000);
}

#[test]
fn a_key_that_cannot_be_honoured_is_refused_with_its_cause() {
    let postgres = Postgres::start();
    for (keys, cause) in [
        ("errors.P001 = 403", "`routes.r.errors.P001` is not a SQLSTATE"),
        ("errors.P0001 = 500", "from 400 to 499"),
        ("errors.57014 = 408", "a timeout, a conflict or an outage"),
        ("errors = { P0001 = 403, p0001 = 404 }", "listed twice"),
        ("errors = ['P0001']", "must be a table"),
        ("content_type = 'image/png'", "needs `returns = \"value\"`"),
        ("returns = 'value'\ncontent_type = 'png'", "is not a media type"),
        ("returns = 'value'\ncontent_type = 'image/*'", "is not a media type"),
        ("returns = 'value'\ncontent_type = 'image/png'", "neither `bytea` nor text"),
        ("params.ids.max_items = 10001", "from 1 to 10000"),
        ("params.ids = { max_items = 1, default = [1, 2] }", "more values than its `max_items`"),
        ("params.id.max_items = 5", "but it is of type integer"),
    ] {
        let config = Config::new(&postgres).route("/r", "select id from item where id = any (:ids) or id = :id", keys);
        let output = run_on(config.text(), &["check"], &[]);
        assert!(output.code == 1 && output.stderr.contains(cause), "{keys}: {}", output.stderr);
    }
}
