//! The OpenAPI documents and `/docs`.

use serde_json::json;

use crate::support::levee::{Output, binary};
use crate::support::*;

/// `LEVEE_UPDATE=1 scripts/test openapi` rewrites the files.
#[track_caller]
fn assert_matches_file(name: &str, printed: &str) {
    if std::env::var_os("LEVEE_UPDATE").is_some() {
        std::fs::write(repository(name), printed).unwrap();
    }
    assert!(
        std::fs::read_to_string(repository(name)).unwrap() == printed,
        "{name} has drifted; run this test with LEVEE_UPDATE=1"
    );
}

#[test]
fn the_committed_admin_document_is_current() {
    assert_matches_file("openapi/admin.json", &Output::of(binary().args(["openapi", "--admin"])).succeeded().stdout);
}

#[test]
fn the_committed_shop_document_is_current() {
    let postgres = Postgres::start_shop();
    let mut command = binary();
    command.arg("openapi").arg("-c").arg(repository("examples/shop/levee.toml"));
    command.envs([
        ("DATABASE_URL", &*postgres.url_as("shop_reader")),
        ("VALKEY_URL", "valkey://127.0.0.1"),
        ("LEVEE_ADMIN_TOKEN", "x"),
    ]);
    assert_matches_file("openapi/shop.json", &Output::of(&mut command).succeeded().stdout);
}

#[test]
fn parameters_and_columns_have_their_postgres_types() {
    let postgres = Postgres::start();
    postgres.sql(
        "create type mood as enum ('sad', 'glad'); create table thing (id bigint primary key, mood mood, at \
         timestamptz not null, tags text[], doc jsonb)",
    );
    let params = "params.ids = { max = 9 }\nparams.mood = { default = 'sad', header = 'X-Mood', description = 'How.' }";
    let levee = Config::new(&postgres)
        .route("/things", "select * from thing where id = any (:ids) and mood = :mood", params)
        .one(
            "/joined/{id}",
            "select thing.id from item left join thing using (id) where item.id = :id",
            "description = 'Joined.'",
        )
        .serve();
    let document = levee.get("/openapi.json").json();
    assert_eq!(
        document["components"]["schemas"]["Things"]["properties"],
        json!({
            "id": {"type": "integer", "format": "int64"},
            "mood": {"type": ["string", "null"], "enum": ["sad", "glad", null]},
            "at": {"type": "string", "format": "date-time"},
            "tags": {"type": ["array", "null"], "items": {"type": ["string", "null"]}},
            "doc": {},
        })
    );
    assert_eq!(
        document["components"]["schemas"]["Joined"]["properties"]["id"]["type"],
        json!(["integer", "null"]),
        "an outer join can make a key NULL"
    );
    assert_eq!(
        document["paths"]["/things"]["get"]["parameters"],
        json!([
            {"name": "ids", "in": "query", "required": true, "schema": {"type": "array", "items": {"type": "integer", "format": "int64", "maximum": 9}, "minItems": 1, "maxItems": 256}},
            {"name": "x-mood", "in": "header", "description": "How.", "required": false, "schema": {"type": "string", "default": "sad", "enum": ["sad", "glad"]}},
        ])
    );
    let joined = &document["paths"]["/joined/{id}"]["get"];
    assert_eq!((&joined["operationId"], &joined["description"]), (&json!("joined"), &json!("Joined.")));
}

#[test]
fn the_docs_page_needs_nothing_from_outside() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).routes("[routes.slug]\npath = '/{slug}'\nsql = 'select :slug::text'").serve();
    let page = levee.get("/docs");
    assert!(
        page.header("content-type").starts_with("text/html")
            && !page.text().contains("//")
            && page.text().contains("validatorUrl: null")
    );
    for (asset, kind) in [("docs/swagger-ui.css", "text/css"), ("docs/swagger-ui-bundle.js", "javascript")] {
        let reply = levee.get(&format!("/{asset}"));
        assert!(
            page.text().contains(asset) && reply.header("content-type").contains(kind) && reply.body.len() > 100_000,
            "{asset}"
        );
    }
}
