//! Reloading the file beside a route in trouble.

use super::*;

#[test]
fn a_reload_that_fails_keeps_the_routes_and_shows_until_one_succeeds() {
    let postgres = Postgres::start();
    let config = isolating(two_tables(&postgres, ""));
    let levee = config.serve();
    assert_eq!(levee.metric("levee_config_reload_failed"), 0.0);
    assert_eq!(levee.reload(&config.clone().route("/new", "select gone from item", "")).value(), "bad_config");
    assert_eq!((levee.metric("levee_config_reload_failed"), levee.get("/new").status), (1.0, 404));
    assert!(levee.status()["failed_reload"]["causes"][0].as_str().unwrap().contains("route `new`"));
    assert_eq!(levee.reload(&config).status, 200);
    assert!(levee.metric("levee_config_reload_failed") == 0.0 && levee.status()["failed_reload"].is_null());
}

#[test]
fn a_lock_fails_a_reload_only_for_a_route_that_changed_and_names_it() {
    let postgres = Postgres::start();
    let (config, mut deploy) = (two_tables(&postgres, ""), postgres.session());
    let levee = config.serve();
    levee.get("/notes/1");
    deploy.run("begin; lock table note");
    let failed = levee.reload(&config.clone().route("/new", "table note", ""));
    assert!(failed.status == 503 && failed.text().contains("route `new` waits for a lock"), "{}", failed.text());
    assert_eq!(levee.reload(&config.route("/new", "table item", "")).status, 200);
    assert_eq!((levee.get("/new").status, levee.get("/notes/1").summary()), (200, "note from l1".into()));
}

#[test]
fn a_route_that_is_already_broken_holds_up_a_reload_only_by_default() {
    let postgres = Postgres::start();
    let config = two_tables(&postgres, "");
    let configs = [config.clone(), isolating(config)];
    let instances = configs.each_ref().map(Config::serve);
    postgres.sql("alter table note drop body");
    let reloads = [0, 1].map(|index| instances[index].reload(&configs[index].clone().route("/new", "table item", "")));
    assert_eq!(reloads.map(|reply| reply.status), [400, 200]);
    instances[1].wait_for_state("notes", "broken");
}

#[test]
fn a_broken_route_does_not_hold_up_the_first_key_and_is_closed_by_it() {
    let postgres = Postgres::start();
    let config = isolating(two_tables(&postgres, ""));
    let levee = config.serve();
    levee.get("/notes/1");
    postgres.sql("alter table note drop body");
    levee.get("/notes/2");
    levee.wait_for_state("notes", "broken");
    assert_eq!(levee.reload(&config.set("api_keys.shop", "'0123456789abcdef0123456789abcdef'")).status, 200);
    assert_eq!([levee.get("/items/1").status, levee.get("/notes/1").status], [401, 401]);
}
