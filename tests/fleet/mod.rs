//! One instance reads the database's changes for all. Most tests run on both captures.

mod deploys;
mod handover;
mod outages;
mod topologies;

use std::time::Duration;

use crate::support::fleet::{settle, slots};
use crate::support::*;

const STORES: [&str; 2] = ["postgres", "wal"];

fn items(postgres: &Postgres, store: &str) -> Config {
    Config::new(postgres).set("log.store", format!("'{store}'")).item("watch = true")
}

/// A server with these settings, and a migrated config for `/items/{id}`.
fn start(store: &str, settings: &str) -> (Postgres, Valkey, Config) {
    let (postgres, valkey) = (Postgres::start_streaming(settings), Valkey::start());
    let config = items(&postgres, store).valkey(&valkey).migrate();
    (postgres, valkey, config)
}

fn serve(postgres: &Postgres, config: &Config, count: usize) -> Vec<Levee> {
    let instances = Vec::from_iter((0..count).map(|_| config.serve()));
    settle(postgres, &instances);
    instances
}

fn write(postgres: &Postgres, id: usize) -> String {
    postgres.sql(&format!("update item set value = value || '!' where id = {id} returning value"))
}

/// Puts items 1 and 2 into every L1.
fn warm(instances: &[Levee]) {
    for (levee, path) in instances.iter().flat_map(|levee| [(levee, "/items/1"), (levee, "/items/2")]) {
        eventually("it is cached", || levee.get_strict(path).source() == "l1");
    }
}

/// After a write to item 1, that has this value everywhere, and item 2 is still in L1.
#[track_caller]
fn assert_nothing_lost(instances: &[Levee], value: &str) {
    for levee in instances {
        assert_eq!(levee.get_strict("/items/1").value(), value);
        assert_eq!(
            (levee.get("/items/1").value(), levee.get("/items/2").summary()),
            (value.into(), "old from l1".into())
        );
        assert_eq!(levee.gaps(), 0);
    }
}

#[test]
fn followers_hear_of_writes_and_purges_and_leave_the_reading_to_one() {
    for store in STORES {
        let (postgres, _valkey, config) = start(store, "log_line_prefix = '%n %a '");
        let named = |name: &str| {
            let url = format!("'postgres://reader@127.0.0.1:{}/postgres?application_name={name}'", postgres.port);
            config.clone().set("postgres.url", url).serve()
        };
        let instances = ["first", "other", "other", "other"].map(named);
        assert_eq!(settle(&postgres, &instances), 0);
        warm(&instances);
        let before = postgres.process.log().len();
        for round in 0..40 {
            let (value, levee) = (write(&postgres, 1), &instances[round % 4]);
            match round % 3 {
                0 => eventually("a plain read has it", || levee.get("/items/1").value() == value),
                _ => assert_eq!(levee.get_strict("/items/1").value(), value),
            }
        }
        let log = postgres.process.log().split_off(before);
        let polls = |name: &str| log.lines().filter(|line| line.contains(name) && line.contains("as moment")).count();
        assert!(polls(" other ") * 2 < polls(" first "), "{store}: {} and {}", polls(" other "), polls(" first "));
        assert_nothing_lost(&instances, &write(&postgres, 1));
        instances[1].purge_path("/items/2");
        assert_eq!(
            [2, 1, 0].map(|index| instances[index].get_strict("/items/2").source().to_owned()),
            ["db", "l2", "l2"]
        );
        assert!(slots(&postgres) <= if store == "wal" { 3 } else { 0 });
    }
}

#[test]
fn strict_reads_on_followers_beside_writers_are_never_stale_though_cached() {
    for store in STORES {
        let (postgres, _valkey, config) = start(store, "log_statement = none");
        let tally = strict_check::run(&postgres, &serve(&postgres, &config, 3), 12, 2400, Duration::from_millis(30));
        let [stale, failed, cached] = [tally.stale, tally.failed, tally.cached].map(|count| count.into_inner());
        assert!((stale, failed) == (0, 0) && cached > 0, "{store}: {stale} stale, {failed} failed, {cached} cached");
    }
}

#[test]
fn each_follower_notices_changes_to_the_schema_whether_or_not_the_reader_has_its_routes() {
    for store in STORES {
        let (postgres, _valkey, config) = start(store, "");
        postgres.sql(
            "create table note (id integer primary key, topic text, value text); insert into note values (1, 'a', 'old');
             create view notes as table note; create view items as table item",
        );
        let config = config.one("/viewed/{id}", "select value from items where id = :id", "watch = true").migrate();
        let other =
            config.clone().one("/notes/{topic}", "select value from notes where topic = :topic", "watch = true");
        let instances = [config.serve(), config.serve(), other.migrate().serve()];
        assert_eq!(settle(&postgres, &instances), 0);
        for (levee, path, table) in [(&instances[1], "/viewed/1", "item"), (&instances[2], "/notes/a", "note")] {
            for value in ["new", "newer"] {
                eventually("it is cached", || levee.get_strict(path).source() == "l1");
                postgres.sql(&format!("update {table} set value = '{value}' where id = 1"));
                assert_eq!(levee.get_strict(path).value(), value, "{store}");
            }
            eventually("it is cached", || levee.get_strict(path).source() == "l1");
            postgres.sql(&format!("update {table} set value = 'else' where id = 2"));
            assert_eq!(levee.get_strict(path).source(), "l1", "{store}");
            postgres.sql(&format!("create or replace view {table}s as select * from {table} where false"));
            assert_eq!(levee.get_strict(path).status, 404, "{store}");
        }
    }
}

#[test]
fn the_fleet_finds_a_reader_again_after_postgres_restarts() {
    for store in STORES {
        let (mut postgres, _valkey, config) = start(store, "");
        let instances = serve(&postgres, &config, 3);
        warm(&instances);
        postgres.process.stop(rustix::process::Signal::INT);
        postgres.start_again();
        let value = write(&postgres, 1);
        for levee in &instances {
            eventually("it has the write", || levee.get_strict("/items/1").summary() == format!("{value} from l1"));
        }
        settle(&postgres, &instances);
        let value = write(&postgres, 1);
        assert!(instances.iter().all(|levee| levee.get_strict("/items/1").value() == value));
    }
}

#[test]
fn triggers_without_standbys_never_ask_where_the_wal_ends() {
    let (postgres, _valkey, config) = start("postgres", "");
    postgres
        .as_superuser("revoke execute on function pg_current_wal_insert_lsn(), pg_current_wal_flush_lsn() from public");
    let instances = serve(&postgres, &config, 2);
    warm(&instances);
    assert_nothing_lost(&instances, &write(&postgres, 1));
}

#[test]
fn operators_see_who_reads_and_how_far_each_follower_lags() {
    let (postgres, _valkey, config) = start("wal", "");
    let instances = serve(&postgres, &config, 2);
    let sharing = |index: usize| instances[index].status()["log"]["sharing"].take();
    eventually("the reader lists its follower", || sharing(0)["members"][0]["role"] == "follower");
    let (reader, follower) = (sharing(0), sharing(1));
    assert_eq!([&follower["reader"], &follower["spare"]], [&reader["instance"], &follower["instance"]]);
    assert_eq!(reader["members"][0]["instance"], follower["instance"]);
    assert!(reader["members"][0]["lag_seconds"].is_number());
    let names = ["levee_log_role{role=\"follower\"}", "levee_log_role{role=\"alone\"}", "levee_wal_streaming"];
    assert_eq!(names.map(|name| instances[1].metric(name)), [1.0, 0.0, 1.0]);

    let unshared = config.set("log.share", "false").serve();
    assert!(unshared.status()["log"]["sharing"].is_null() && unshared.metric("levee_wal_streams_total") == 1.0);
    let refused = items(&postgres, "wal").set("log.share", "true").run(&["check", "--offline"]);
    assert!(refused.code == 1 && refused.stderr.contains("needs a `[valkey]`"), "{}", refused.stderr);
}
