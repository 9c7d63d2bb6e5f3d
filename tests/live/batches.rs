//! Many paths on one stream.

use serde_json::{Value, json};

use super::{LIVE, set};
use crate::support::*;

fn first_parts(events: &mut Events, count: usize) -> Vec<Value> {
    let mut parts = Vec::from_iter((0..count).map(|_| events.event().json()));
    parts.sort_by_key(|part| part["index"].as_u64());
    parts
}

#[test]
fn each_path_comes_once_and_a_live_one_again_when_it_changes() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(LIVE).one("/plain", "select value from item where id = 1", "watch = true");
    let levee = config.migrate().serve();
    let (paths, known) = (["/items/1", "/items/2", "/plain", "/nothing", "/items/x"], levee.get("/items/2"));
    let mut client = levee.client();
    client.send(
        "POST",
        "/_batch",
        &[EVENTS, ("if-none-match", known.header("etag"))],
        &json!({"paths": paths}).to_string(),
    );
    let mut events = Events::of(client);
    let parts = first_parts(&mut events, 5);
    assert_eq!(Vec::from_iter(parts.iter().map(|part| part["status"].clone())), [200, 304, 200, 404, 400]);
    assert_eq!(parts[0]["etag"], levee.get("/items/1").header("etag"));

    for (id, value) in [(1, "new"), (2, "new"), (2, "old")] {
        set(&postgres, id, value);
        let event = events.event();
        assert_eq!((&event.id, &event.json()["index"]), (&None, &json!(id - 1)));
        assert_eq!(event.json()["body"], json!({"id": id, "value": value}));
    }
    postgres.sql("delete from item where id = 1");
    assert_eq!(events.event().json()["body"]["code"], "not_found");
    assert_eq!(levee.get_with("/_batch?path=/plain", &[EVENTS]).json()[0]["status"], 404);
}

#[test]
fn one_write_to_many_keys_reaches_every_path() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("postgres.queries_per_second", 100).set("postgres.max_wait", "'50ms'");
    let levee = config.item(LIVE).migrate().serve();
    let mut events =
        levee.follow(&format!("/_batch?{}", String::from_iter((1..=100).map(|id| format!("path=/items/{id}&")))));
    let mut until_all_are = |value: &str| {
        let (mut waiting, mut refusals) = (std::collections::BTreeSet::from_iter(0..100), 0);
        while !waiting.is_empty() {
            let part = events.event().json();
            refusals += usize::from(part["status"] != 200);
            if part["body"]["value"] == value {
                waiting.remove(&part["index"].as_u64().unwrap());
            }
        }
        refusals
    };
    until_all_are("old");
    postgres.sql("update item set value = 'new'");
    assert_eq!(until_all_are("new"), 0, "a spent budget only delays an update");
    assert!(levee.metric("levee_postponed_total") > 0.0);
}
