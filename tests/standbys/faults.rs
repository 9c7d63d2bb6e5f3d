//! A standby that is of no use fails no request.

use super::*;

fn promote(standby: &Postgres) {
    assert_eq!(standby.as_superuser("select pg_promote()"), "t");
}

#[test]
fn one_that_dies_or_freezes_is_left_and_taken_up_again() {
    let mut pair = Pair::start();
    let levee = pair
        .config()
        .set("postgres.breaker", "{ failures = 2, open_for = '100ms' }")
        .item("watch = true\ntimeout = '10m'")
        .migrate()
        .serve();
    pair.wait_until_used(&levee, "items");
    // It goes silent in the middle of a query, whose own timeout is longer than the test's.
    let (gate, mut waiting) = (pair.standby.close_gate("old"), levee.send("/items/1"));
    pair.standby.wait_until_blocked(1);
    pair.standby.process.freeze();
    assert_eq!([waiting.reply().value(), levee.get("/items/2").value()], ["old"; 2]);
    pair.standby.process.thaw();
    drop(gate);
    pair.wait_until_used(&levee, "items");

    pair.standby.process.stop(rustix::process::Signal::QUIT);
    assert!((3..20).all(|id| levee.get(&format!("/items/{id}")).value() == "old"));
    eventually("its breaker opens", || levee.metric("levee_standby_breaker_open") == 1.0);
    assert_eq!(
        (levee.metric("levee_standby_serving"), levee.metric("levee_breaker_open{backend=\"postgres\"}")),
        (0.0, 0.0)
    );
    assert_eq!(standby_status(&levee, 0)["state"], "down");
}

#[test]
fn a_query_that_fails_or_waits_for_a_lock_there_is_the_primarys_to_answer() {
    let pair = Pair::start();
    let config =
        pair.config().item("").one("/ratio/{id}", "select (100 / owner)::text as value from thing where id = :id", "");
    pair.primary.sql("update thing set owner = 0 where id = 1");
    let (levee, mut migration) = (config.serve(), pair.primary.session());
    pair.wait_until_used(&levee, "ratio");
    migration.run("begin; lock table item");
    pair.primary.sql("update thing set owner = owner where id = 2");
    catch_up(&pair.standby, &pair.primary);
    pause(&pair.standby);
    migration.run("update thing set owner = 1 where id = 1; commit");
    assert_eq!(["/ratio/1", "/items/1"].map(|path| levee.get(path).value()), ["100", "old"]);
    assert_eq!(levee.metric("levee_standby_loads_total{outcome=\"failed\""), 2.0);
    assert!(!levee.process.log().contains("ERROR"));
    // Or each would hold its place in the budget for the 100 ms that it waits there.
    assert!((2..=40).all(|id| levee.get(&format!("/items/{id}")).status == 200));
    assert!(pair.standby.process.log().matches("lock timeout").count() < 20);
}

#[test]
fn one_that_is_promoted_gives_no_row_of_its_own() {
    let pair = Pair::start();
    let levee = pair.config().item("watch = true").migrate().serve();
    pair.wait_until_used(&levee, "items");
    levee.process.freeze();
    promote(&pair.standby);
    pair.standby.sql("update item set value = 'its own'");
    let mut first = levee.send("/items/1");
    levee.process.thaw();
    assert_eq!(first.reply().value(), "old");
    wait_for_state(&levee, 0, "promoted");
    assert_eq!(pair.read(|| levee.get("/items/2")), "old from primary");
}

#[test]
fn one_that_goes_on_to_follow_a_promoted_server_is_found_out() {
    let primary = Postgres::start();
    let middle = primary.streaming_standby("");
    let pair = Pair { standby: middle.streaming_standby(""), primary };
    let levee = pair.config().item("watch = true").migrate().serve();
    pair.wait_until_used(&levee, "items");
    promote(&middle);
    middle.sql("update item set value = 'elsewhere'");
    catch_up(&pair.standby, &middle);
    levee.get("/items/1");
    wait_for_state(&levee, 0, "foreign");
    assert_eq!(levee.get_strict("/items/1").value(), "old");
    // Once the primary is further on again, positions alone would no longer tell.
    pair.primary.sql("create table filler as select generate_series(1, 100000)");
    assert_eq!(pair.read(|| levee.get_strict("/items/2")), "old from primary");
}

#[test]
fn a_standby_of_a_copy_or_of_another_cluster_takes_nothing_and_check_says_so() {
    let (primary, copy, other) = (Postgres::start(), Postgres::start(), Postgres::start_new_cluster());
    let standbys = [&copy, &other].map(|server| {
        server.sql("update item set value = 'elsewhere'");
        server.streaming_standby("")
    });
    let config =
        with_replicas(Config::new(&primary), &[standbys[0].port, standbys[1].port, copy.port, free_port()]).item("");
    let levee = config.serve();
    assert!((1..30).all(|id| levee.get(&format!("/items/{id}")).value() == "old"));
    ["foreign", "foreign", "promoted", "down"]
        .iter()
        .enumerate()
        .for_each(|(index, state)| wait_for_state(&levee, index, state));
    let warnings = config.run(&["check"]).succeeded().stderr;
    for cause in ["WAL that is not the primary's", "is of another cluster", "is not a standby", "cannot be asked"] {
        assert!(warnings.contains(cause), "{warnings}");
    }
}
