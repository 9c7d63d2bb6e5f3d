//! Each route has one state, and one route's trouble stays its own.

mod commands;
mod reloads;
mod starts;

use crate::support::*;

const ITEM: &str = "select value from item where id = :id";

/// `/items/{id}` and `/notes/{id}`, on a table each.
fn two_tables(postgres: &Postgres, policy: &str) -> Config {
    postgres.sql("create table note (id int primary key, body text); insert into note values (1, 'note'), (2, 'note')");
    let notes = "select body as value from note where id = :id";
    let config = Config::new(postgres).one("/items/{id}", ITEM, policy).one("/notes/{id}", notes, policy);
    if policy.contains("watch") { config } else { config.unset("log.store") }
}

fn isolating(config: Config) -> Config {
    config.set("server.broken_routes", "'isolate'")
}

fn advice_on(levee: &Levee, route: &str) -> Vec<serde_json::Value> {
    let all = levee.admin("GET", "/admin/advice", "").json();
    all["advice"].as_array().unwrap().iter().filter(|advice| advice["subject"] == route).cloned().collect()
}

/// Every place that tells the state tells this one, with the same reason and remedy.
#[track_caller]
fn assert_all_agree(levee: &Levee, config: &Config, route: &str, state: &str, cause: &str) {
    levee.wait_for_state(route, state);
    let status = levee.route_status(route);
    let [reason, remedy] = ["reason", "remedy"].map(|field| status[field].as_str().unwrap());
    assert!(reason.contains(cause), "{reason}");
    assert_eq!(levee.metric(&format!("levee_route_state{{route=\"{route}\",state=\"{state}\"")), 1.0);
    assert_eq!(levee.metric(&format!("levee_route_state{{route=\"{route}\"")), 1.0);
    let labels =
        format!("reason={:?},remedy={remedy:?},route={route:?},state={state:?}", reason.split(": ").next().unwrap());
    assert_eq!(levee.metric(&format!("levee_route_state_reason{{{labels}")), 1.0);
    let [advice] = &advice_on(levee, route)[..] else { panic!("not one piece of advice") };
    assert_eq!([&advice["finding"], &advice["fix"]], [&format!("It is `{state}`, because {reason}."), remedy]);
    let checked = config.run(&["check"]).stdout;
    assert!(checked.contains(&format!("  {state}, because {reason}\n    help: {remedy}\n")), "{checked}");
}

#[test]
fn a_renamed_column_shows_at_once_and_the_route_heals_by_itself() {
    for policy in ["watch = true", "ttl = '0s'"] {
        let postgres = Postgres::start();
        let config = two_tables(&postgres, policy).migrate();
        let levee = config.serve();
        postgres.sql("alter table note rename body to words");
        assert_eq!(levee.get_strict("/notes/1").status, 500);
        assert_all_agree(&levee, &config, "notes", "broken", r#"column "body" does not exist"#);
        assert_eq!(levee.process.log().matches(r#""state":"broken""#).count(), 1);
        assert_eq!(
            (levee.route_status("items")["state"].as_str(), levee.get("/items/1").status),
            (Some("serving"), 200)
        );
        postgres.sql("alter table note rename words to body");
        levee.wait_for_state("notes", "serving");
        assert_eq!(levee.get_strict("/notes/1").value(), "note");
    }
}

#[test]
fn a_route_that_only_gets_hits_is_found_broken_while_others_query() {
    let postgres = Postgres::start();
    let levee = two_tables(&postgres, "").route("/busy", "select 1", "ttl = '0s'").serve();
    levee.get("/notes/1");
    postgres.sql("alter table note drop body");
    eventually("it is broken", || levee.get("/busy").status == 200 && levee.route_status("notes")["state"] == "broken");
    assert_eq!([levee.get("/notes/1").summary(), levee.get("/notes/2").value()], ["note from l1", "query_failed"]);
}

#[test]
fn a_table_that_was_swapped_is_unwatched_and_its_answers_live_five_seconds() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = two_tables(&postgres, "watch = true").valkey(&valkey).migrate();
    let levee = config.serve();
    levee.get("/notes/1");
    postgres.sql("create table next as table note; drop table note; alter table next rename to note");
    assert_all_agree(&levee, &config, "notes", "unwatched", "watches public.note, wh");
    levee.get("/notes/1");
    assert!(levee.get("/notes/1").ttl().is_some_and(|ttl| ttl < 5));
    postgres.sql("update note set body = 'new'");
    assert_eq!(levee.get_strict("/notes/1").summary(), "new from db");
    levee.wait_until_expired("/notes/1");
    assert_eq!(levee.get("/notes/1").summary(), "new from db", "it is not served stale either");
    config.migrate();
    levee.wait_for_state("notes", "serving");
    levee.get("/notes/1");
    assert!(levee.get_strict("/notes/1").ttl() > Some(1000));
}

#[test]
fn a_route_is_unwatched_while_postgres_answers_and_its_log_does_not() {
    let postgres = Postgres::start();
    let config = two_tables(&postgres, "watch = true").migrate();
    let levee = config.serve();
    levee.get("/items/1");
    postgres.sql(if streams() {
        "drop publication levee_wal_v1"
    } else {
        "revoke execute on all functions in schema levee from reader"
    });
    postgres.sql("update item set value = 'new'");
    assert_eq!(levee.get_strict("/items/1").summary(), "new from db");
    levee.wait_for_state("items", "unwatched");
    eventually("the old entry is gone", || levee.get("/items/1").value() == "new");
    config.migrate();
    levee.wait_for_state("items", "serving");
}

#[test]
fn a_route_is_coarse_until_migrate_and_partial_if_it_reads_the_clock() {
    let postgres = Postgres::start();
    let first = Config::new(&postgres).route("/all", "select count(*) from item", "watch = true").migrate();
    if streams() {
        postgres.sql("alter table item replica identity default");
    }
    let config = first.one("/items/{id}", ITEM, "watch = true").route("/time", "select now()", "watch = true");
    let levee = config.serve();
    assert_all_agree(&levee, &config, "items", "coarse", "watches more of public.item than it needs");
    assert_all_agree(&levee, &config, "time", "partial", "uses now()");
    config.migrate();
    levee.wait_for_state("items", "serving");
}

#[test]
fn a_route_that_is_watched_too_widely_gets_one_diagnosis() {
    let postgres = Postgres::start();
    let sql = "select max(value) as value from item where id % 100 = :id";
    let levee = Config::new(&postgres).one("/wide/{id}", sql, "watch = true").migrate().serve();
    let mut writer = postgres.session();
    for id in 1..=110 {
        writer.run(&format!("insert into item values ({id} * 1000, 'new')"));
        levee.get_strict("/wide/1");
    }
    assert_eq!(Vec::from_iter(advice_on(&levee, "wide").iter().map(|it| it["kind"].clone())), ["watched_whole"]);
}

#[test]
fn a_start_after_a_past_restart_of_postgres_raises_no_alarm() {
    let mut postgres = Postgres::start();
    let config = two_tables(&postgres, "watch = true").migrate();
    config.serve().purge_path("/items/1");
    postgres.process.stop(rustix::process::Signal::INT);
    postgres.start_again();
    config.serve().purge_path("/items/1");
    assert!(!config.serve().process.log().contains("has expired"));
}

#[test]
fn a_query_that_replay_cancels_is_tried_again_and_then_is_an_outage() {
    let primary = Postgres::start();
    primary.sql(
        "create function cancelled() returns boolean language plpgsql as $$ begin
             if (select value from item where id = 100) = 'cancel' then raise serialization_failure; end if; return true;
         end $$",
    );
    let policy = "ttl = '10ms'\nstale_while_revalidate = '0s'";
    let levee =
        Config::new(&primary).unset("log.store").one("/items/{id}", &format!("{ITEM} and cancelled()"), policy).serve();
    levee.get("/items/1");
    levee.wait_until_expired("/items/1");
    primary.sql("update item set value = 'cancel' where id = 100");
    assert_eq!((levee.get("/items/1").summary(), primary.queries()), ("old from l1, stale".into(), 3));
    assert_eq!(levee.get("/items/2").value(), "database_unavailable");
    assert_eq!(levee.status()["breakers"]["postgres_open"], false);
}

#[test]
fn a_real_standbys_cancelled_query_is_answered() {
    let primary = Postgres::start();
    let standby = primary.streaming_standby("max_standby_streaming_delay = 0");
    let levee = Config::new(&standby).unset("log.store").item("").serve();
    let gate = standby.close_gate("old");
    let mut caller = levee.send("/items/1");
    standby.wait_until_blocked(1);
    primary.sql("alter table item alter value type text using 'new'");
    assert_eq!(caller.reply().summary(), "new from db");
    assert!(standby.process.log().contains("conflict with recovery"));
    drop(gate);
}
