//! Starting while the database does not fit a route, or a table is locked.

use super::*;

#[test]
fn with_a_column_dropped_the_others_serve_and_the_broken_one_heals() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = two_tables(&postgres, "watch = true").valkey(&valkey).migrate();
    postgres.sql("alter table note drop body");
    let exited = config.run(&["serve"]);
    assert!(exited.code == 1 && exited.stderr.contains("route `notes` has SQL"), "{}", exited.stderr);

    let config = isolating(config);
    let levee = config.serve();
    assert_eq!([levee.get("/items/1").value(), levee.get("/notes/1").value()], ["old", "route_unavailable"]);
    assert_eq!(levee.get("/_batch?path=/notes/1").json()[0]["status"], 503);
    assert_all_agree(&levee, &config, "notes", "broken", "does not exist");
    assert!(!levee.get("/openapi.json").text().contains("/notes"));
    assert_eq!([config.run(&["migrate"]).code, config.run(&["migrate", "--prune"]).code], [0, 1]);

    postgres.sql("alter table note add body text default 'back'");
    levee.wait_for_state("notes", "serving");
    assert_eq!(levee.get("/notes/1").value(), "back");
    assert!(levee.get("/openapi.json").text().contains("/notes"));
}

#[test]
fn a_purge_through_an_instance_on_which_the_route_never_compiled_is_not_lost() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = isolating(two_tables(&postgres, "").valkey(&valkey));
    let earlier = config.serve();
    earlier.get("/notes/1");
    postgres.sql("alter table note drop body");
    let later = config.serve();
    later.purge_path("/notes/1");
    earlier.catch_up_with(&later);
    assert_eq!(earlier.get("/notes/1").value(), "query_failed");
}

#[test]
fn a_mistake_that_needs_no_database_stops_even_an_isolating_instance() {
    let postgres = Postgres::start();
    let exited = isolating(two_tables(&postgres, "")).route("/two", "select 1; select 2", "").run(&["serve"]);
    assert!(exited.code == 1 && exited.stderr.contains("more than one statement"), "{}", exited.stderr);
}

#[test]
fn triggers_that_were_disabled_and_enabled_leave_the_route_unwatched_until_migrate() {
    let postgres = Postgres::start();
    let config = two_tables(&postgres, "watch = true").set("log.store", "'postgres'").migrate();
    postgres.as_superuser("alter table note disable trigger all; alter table note enable trigger all");
    assert_eq!(config.run(&["serve"]).code, 1);
    let levee = isolating(config.clone()).serve();
    assert!(levee.wait_for_state("notes", "unwatched").contains("not enabled always"));
    assert_eq!([levee.get("/notes/1").value(), levee.get_strict("/notes/1").summary()], ["note", "note from db"]);
    config.migrate();
    levee.wait_for_state("notes", "serving");
}

#[test]
fn a_locked_table_delays_only_its_own_routes() {
    let postgres = Postgres::start();
    let with_more = |config: Config, number| config.route(&format!("/more{number}"), "table note", "watch = true");
    let config = (0..100).fold(two_tables(&postgres, "watch = true"), with_more).migrate();
    let mut deploy = postgres.session();
    deploy.run("begin; alter table note add extra int");
    // With a wait of 750 ms for each route, this would give up.
    let levee = config.serve();
    assert_eq!([levee.get("/items/1").value(), levee.get("/notes/1").value()], ["old", "route_unavailable"]);
    assert!(levee.wait_for_state("notes", "compiling").contains("waits for a lock"));
    postgres.sql("update item set value = 'new'");
    assert_eq!(levee.get_strict("/items/1").value(), "new");
    // A stream cannot begin beside an open transaction.
    assert_eq!(levee.route_status("items")["state"], if streams() { "unwatched" } else { "serving" });
    deploy.run("commit");
    wait_until_compiled(std::slice::from_ref(&levee));
    _ = ["notes", "items"].map(|route| levee.wait_for_state(route, "serving"));
    assert_eq!(levee.get("/notes/1").value(), "note");
}

#[test]
fn a_route_that_turns_out_broken_once_its_lock_is_gone_still_stops_the_rollout() {
    let postgres = Postgres::start();
    let (config, mut deploy) = (two_tables(&postgres, ""), postgres.session());
    deploy.run("begin; alter table note drop body");
    let (mut exiting, isolating) = (config.serve(), isolating(config).serve());
    deploy.run("commit");
    assert_eq!(exiting.process.wait().code(), Some(1));
    assert!(exiting.process.log().contains("error: route `notes` has SQL that Postgres refuses"));
    isolating.wait_for_state("notes", "broken");
}
