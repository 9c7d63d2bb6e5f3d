//! From commit 29634b1. `v1/` holds what it wrote.

use super::v1::*;
use crate::guest::{RAN_AS, TELLTALE};
use crate::support::*;

const PATHS: [&str; 6] = ["/items/1", "/items/2", "/items/3", "/label/1", "/plain/2", "/plain/3"];

#[test]
fn the_schema_the_log_pending_changes_and_entries_of_version_1_open_whole() {
    let (postgres, valkey) = (installed(), Valkey::start());
    store_entries(&postgres, &valkey, "entries.txt");
    let config = Config::new(&postgres).valkey(&valkey).routes(&fixture("routes.toml"));
    assert!(config.run(&["check"]).stderr.contains("is of an older version"));

    let levee = config.migrate().serve();
    assert_eq!(
        PATHS.map(|path| levee.get(path).summary()),
        ["new from db", "old from l2", "old from db", "old from l2", "old from l2", "old from db"]
    );
    assert_eq!(levee.status()["log"]["epoch"], "820b8ad3313e8b08");
    assert_eq!(postgres.sql("select applied_at::time(0) from levee.migrations where version = 1"), "12:26:16");

    postgres.sql("update item set value = 'later' where id = 2; update label set value = 'later'");
    assert_eq!(["/items/2", "/label/1"].map(|path| levee.get_strict(path).value()), ["later", "later"]);
}

#[test]
fn the_valkey_log_and_entries_of_version_1_open_whole() {
    let (postgres, valkey) = (installed(), Valkey::start());
    store_valkey_log(&valkey);
    store_entries(&postgres, &valkey, "valkey-entries.txt");
    let routes = fixture("routes.toml");
    let levee =
        Config::new(&postgres).valkey(&valkey).routes(&routes[routes.find("[routes.plain]").unwrap()..]).serve();
    assert_eq!(["/plain/2", "/plain/3"].map(|path| levee.get(path).summary()), ["old from l2", "old from db"]);
}

#[test]
fn instances_of_version_1_keep_working_until_it_is_pruned() {
    let postgres = installed();
    let config = Config::new(&postgres).routes(&fixture("routes.toml"));
    let mut old = Instance::start(&postgres);
    let shapes = old.shapes();
    old.poll();

    config.run(&["migrate"]).succeeded();
    assert_eq!(old.shapes(), shapes, "it has no reason to drop its entries");
    postgres.sql("update item set value = 'new' where id = 1");
    assert!(old.poll().contains(ITEM_1));
    old.purge(7);
    assert_eq!(old.poll(), "{7}");

    let new = config.serve();
    config.run(&["migrate", "--prune"]).succeeded();
    assert_eq!(old.shapes()[0], "", "it knows that it is blind");
    assert_eq!(postgres.sql("select count(*) from pg_trigger where tgname like 'levee%rows%'"), "2");
    new.get("/items/1");
    postgres.sql("update item set value = 'newer' where id = 1");
    assert_eq!(new.get_strict("/items/1").value(), "newer");
}

#[test]
fn migrating_any_file_secures_the_triggers_of_every_other() {
    let postgres = installed();
    Config::new(&postgres).migrate();
    let mut owner = postgres.session();
    owner.run(&format!("{TELLTALE}; truncate item"));
    owner.run("alter table item alter id type pg_temp.telltale using 'a'; insert into item values ('a', 'x')");
    assert_eq!(owner.run(RAN_AS), "nobody");

    // That file's role is still let in, and is no longer given the trigger functions.
    Instance::start(&postgres).poll();
    let usable =
        "select count(*) from pg_proc where proname like 'levee%' and has_function_privilege('reader', oid, 'execute')";
    assert_eq!(postgres.sql(usable), "0");
}

#[test]
fn a_function_that_a_departed_colleague_owns_is_taken_over() {
    let postgres = installed();
    postgres.as_superuser(&format!("create role colleague; alter function levee.{ITEM_TRIGGER} owner to colleague"));
    assert!(postgres.session().try_run("update item set value = 'new'").is_err());
    Config::new(&postgres).migrate();
    let mut old = Instance::start(&postgres);
    old.poll();
    postgres.sql("update item set value = 'new' where id = 1");
    assert!(old.poll().contains(ITEM_1) && !old.shapes()[0].is_empty());
    postgres.as_superuser("drop role colleague");
}

#[test]
fn a_members_own_grant_moves_to_its_group() {
    let postgres = installed();
    postgres.as_superuser(
        "create role analyst login in role reader; grant usage on schema levee to analyst;
         grant select on levee.migrations to analyst; grant execute on all functions in schema levee to analyst",
    );
    Config::new(&postgres).routes(&fixture("routes.toml")).migrate();
    postgres.session_as("analyst").run("select levee.append('{7}', false)");
    postgres.as_superuser("drop role analyst");
}

#[test]
fn a_record_that_stopped_version_1_purges_everything() {
    let postgres = installed();
    postgres.sql("select levee.append('{NULL}', true)");
    Config::new(&postgres).migrate();
    assert_eq!(postgres.sql("select concat(tags, soft) from levee.read(null, null)"), "{0}f");
}
