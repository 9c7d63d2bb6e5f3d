//! What the commands say of a route's trouble, and what they ask for.

use super::*;
use crate::support::levee::run_on;

#[test]
fn a_list_that_needs_another_key_gets_the_true_cause() {
    let postgres = Postgres::start();
    let config = two_tables(&postgres, "watch = true").set("log.store", "'postgres'").migrate();
    let by_value = config.route("/by/{v}", "select id from item where value = :v", "watch = ['item.value = :v']");
    let checked = by_value.run(&["check"]);
    let cause = "names rows of public.item by `value`, which its trigger does not record yet";
    assert!(checked.code == 1 && checked.stderr.contains(cause), "{}", checked.stderr);
}

#[test]
fn check_names_what_writers_pay_for_after_a_route_is_gone() {
    let postgres = Postgres::start();
    let both = two_tables(&postgres, "watch = true").migrate();
    assert_eq!(both.run(&["check"]).succeeded().stderr, "");
    let ids = Config::new(&postgres).one("/ids/{id}", "select id from item where id = :id", "watch = true");
    let warnings = ids.run(&["check"]).succeeded().stderr;
    assert!(warnings.contains(" note, for which writers still pay"), "{warnings}");
    assert_eq!(warnings.contains("records of value in public.item"), !streams(), "{warnings}");
    let unwatched = Config::new(&postgres).unset("log.store").item("").run(&["check"]).succeeded().stderr;
    assert!(unwatched.contains(" item, note, for which"), "{unwatched}");
    ids.run(&["migrate", "--prune"]).succeeded();
    assert_eq!(ids.run(&["check"]).succeeded().stderr, "");
}

#[test]
fn a_command_asks_only_for_what_it_uses() {
    let postgres = Postgres::start();
    let config = two_tables(&postgres, "watch = true\nallow = ['shop']")
        .set("jwt.secret", "'${UNSET_SECRET}'")
        .set("api_keys.shop", "'${UNSET_KEY}'")
        .set("admin.token", "'${UNSET_TOKEN}'")
        .set("valkey.url", "'${UNSET_URL}'")
        .set("server.tls", "{ cert = 'gone.crt', key = 'gone.key' }");
    assert_eq!(["migrate", "openapi", "check"].map(|command| config.run(&[command]).code), [0, 0, 1]);
    assert_eq!(config.clone().set("rutes.typo", "1").run(&["migrate", "--prune"]).code, 1);

    let is_installed = || postgres.sql("select to_regnamespace('levee') is not null") == "t";
    let owner = postgres.url_as("keeper");
    run_on("not even TOML", &["migrate", "--revert", "--database-url", &owner], &[]).succeeded();
    assert!(!is_installed());
    config.migrate();
    let file = format!("postgres.url = '{owner}'\n[routes.gone]\npath = '/gone'\nsql_file = 'gone.sql'");
    run_on(file, &["migrate", "--revert"], &[]).succeeded();
    assert!(!is_installed());
}

#[test]
fn migrate_waits_for_a_lock_on_a_routes_table_and_then_names_the_route() {
    let postgres = Postgres::start();
    let (config, mut deploy) = (isolating(two_tables(&postgres, "watch = true")), postgres.session());
    deploy.run("begin; lock table note");
    let refused = config.run(&["migrate", "--wait", "0s"]);
    assert!(refused.code == 1 && refused.stderr.contains("route `notes` waits for a lock"), "{}", refused.stderr);
    assert!(refused.stdout.contains("public.item"), "the other route's table is captured: {}", refused.stdout);
    assert_eq!(config.run(&["migrate", "--prune", "--wait", "0s"]).stdout, "");
    let timeouts = || postgres.process.log().matches("due to lock timeout").count();
    std::thread::scope(|scope| {
        let (before, migration) = (timeouts(), scope.spawn(|| config.run(&["migrate"])));
        eventually("it has given way", || timeouts() > before);
        deploy.run("commit");
        migration.join().unwrap().succeeded();
    });
}
