//! `verify`, and `GET /admin/entry`.

use serde_json::json;

use crate::support::*;

#[test]
fn a_change_that_nothing_announces_is_counted_logged_and_dropped_everywhere() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql(
        "create function hidden() returns text language plpgsql as $$ declare found text; begin
             execute 'select value from item where id = 1' into found; return found;
         end $$",
    );
    let policy = "watch = true\ntrust = ['hidden']";
    let config = Config::new(&postgres).valkey(&valkey).one("/blind", "select hidden() as value", policy).migrate();
    let (checker, other) = (config.clone().set("defaults.verify", "1.0").serve(), config.serve());
    other.get("/blind");
    eventually("a hit is compared", || {
        checker.get("/blind").status == 200 && checker.metric("levee_verifications_total") > 0.0
    });
    assert_eq!(checker.metric("levee_verify_mismatches_total"), 0.0);

    postgres.sql("update item set value = 'new'");
    eventually("the entry is dropped", || checker.get("/blind").value() == "new");
    eventually("the other instance drops it too", || other.get("/blind").value() == "new");
    assert_eq!(checker.metric(r#"levee_verify_mismatches_total{route="blind"}"#), 1.0);
    assert!(
        checker
            .process
            .log()
            .lines()
            .any(|line| line.contains("differs from the database") && line.contains(r#""route":"blind""#))
    );
}

#[test]
fn a_change_still_on_its_way_is_no_mismatch() {
    let postgres = Postgres::start();
    let levee =
        Config::new(&postgres).set("log.poll_every", "'1h'").item("watch = true\nverify = 1.0").migrate().serve();
    // Strict, so that the polls of the start are over.
    levee.get_strict("/items/1");
    postgres.sql("update item set value = 'new'");
    assert_eq!(levee.get("/items/1").summary(), "old from l1");
    eventually("the hit is compared", || levee.metric("levee_verifications_total") == 1.0);
    assert_eq!(levee.metric("levee_verify_mismatches_total"), 0.0);
}

#[test]
fn an_entry_is_explained_without_being_loaded() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let levee = Config::new(&postgres)
        .valkey(&valkey)
        .item("watch = ['item.id = :id']\ntags = ['item:{id}']")
        .migrate()
        .serve();
    let cold = levee.explain("/items/01");
    assert!(
        cold["l1"].is_null() && cold["l2"].is_null() && cold["tags"].as_array().unwrap().contains(&json!("tag item:1"))
    );
    assert_eq!(postgres.queries(), 0);

    let etag = levee.get("/items/1").header("etag").to_owned();
    for tier in ["l1", "l2"] {
        let copy = &levee.explain("/items/1")[tier];
        assert_eq!(
            (&copy["current"], &copy["freshness"], &copy["etag"]),
            (&json!(true), &json!("fresh"), &json!(etag))
        );
    }
    postgres.sql("update item set value = 'new' where id = 1");
    eventually("it is invalidated", || levee.explain("/items/1")["l1"]["current"] == false);
    assert_eq!(levee.explain("/items/1")["l2"]["invalidated_by"], json!(["rows public.item.id = 1"]));
}
