//! The user's own logical replication, from and to a database with Levee in it.

use super::*;

const READ_ONLY: &str = "default_transaction_read_only = on";

fn publisher() -> Postgres {
    Postgres::start_with("wal_level = logical")
}

/// Made from `pg_dump -s`, and subscribed to `what`. `setup` runs on it before that.
fn subscriber(source: &Postgres, what: &str, settings: &str, setup: &str) -> Postgres {
    let copy = Postgres::start_with(&format!("wal_retrieve_retry_interval = 100ms\n{settings}"));
    write(&copy, "drop table item; drop function gate");
    let dump = copy.folder.path().join("dump");
    run(source.client("pg_dump").args(["-s", "-Fc", "-f"]).arg(&dump));
    let mut restore = copy.client("pg_restore");
    run(restore.env("PGOPTIONS", "-c default_transaction_read_only=off").args(["-e", "-d", "postgres"]).arg(dump));
    write(&copy, setup);
    source.as_superuser(&format!("create publication theirs for {what}"));
    write(&copy, &format!("create subscription copy connection '{}' publication theirs", source.url_as("postgres")));
    eventually("the tables are copied", || {
        copy.as_superuser("select bool_and(srsubstate = 'r') from pg_subscription_rel") == "t"
    });
    copy
}

/// As the superuser, whatever its defaults.
fn write(postgres: &Postgres, sql: &str) {
    let mut session = postgres.session_as("postgres");
    session.run("set default_transaction_read_only = off");
    session.run(sql);
}

#[track_caller]
fn assert_follows(copy: &Postgres, source: &Postgres) {
    let value = source.sql("update item set value = value || '+' where id = 1 returning value");
    eventually("the subscriber follows", || copy.sql("select value from item where id = 1") == value);
}

/// Has the log's first records deleted, as 500,000 later tags would.
fn trim(source: &Postgres, levee: &Levee) {
    assert_is_watched(levee, source);
    let first = source.sql("select min(position) from levee.log");
    source.sql("select setval('levee.positions', nextval('levee.positions') + 600000)");
    assert_is_watched(levee, source);
    eventually("the log is trimmed", || source.sql("select min(position) from levee.log") != first);
}

#[test]
fn a_publication_of_all_tables_carries_nothing_of_levees() {
    let (source, subscriber) = (Postgres::start_with("wal_level = logical"), Postgres::start());
    source.as_superuser("create publication everything for all tables");
    subscriber.as_superuser(&format!(
        "create subscription copy connection '{}' publication everything with (copy_data = false)",
        source.url_as("postgres")
    ));
    let config = Config::new(&source).item(BY_ROW);
    let notes = config.run(&["migrate"]).succeeded().stderr;
    let levee = config.serve();
    assert_is_watched(&levee, &source);
    levee.purge_path("/items/1");
    assert_eq!(source.sql("select count(*) from pg_publication_tables where schemaname = 'levee'"), "0");
    eventually("the subscriber follows", || subscriber.sql("select value from item where id = 1") == "old!");
    assert!(notes.contains("publication everything"), "{notes}");
}

#[test]
fn a_later_publication_is_named_and_then_left() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(BY_ROW).migrate();
    let mut levee = config.serve();
    let logged = "select count(*) from pg_class
                  where relnamespace = 'levee'::regnamespace and relkind = 'r' and relpersistence = 'p'";
    postgres.as_superuser("create publication everything for all tables");
    levee.purge_path("/items/1");
    assert!(config.run(&["check"]).stderr.contains("the publication everything includes"));
    levee.process.wait_for_log("the publication everything includes");
    config.run(&["migrate"]).succeeded();
    assert_eq!(postgres.sql(logged), "0");
    assert_is_watched(&levee, &postgres);

    postgres.as_superuser("drop publication everything");
    config.run(&["migrate"]).succeeded();
    assert_eq!(postgres.sql(logged), "5");
    postgres.as_superuser("create publication listed for table levee.changes");
    assert!(config.run(&["migrate"]).stderr.contains("the publication listed lists a table"));
}

#[test]
fn a_subscriber_of_all_tables_follows_through_a_trimming_of_the_log_and_scans_no_rows() {
    for settings in ["", READ_ONLY] {
        let source = publisher();
        let levee = Config::new(&source).item(BY_ROW).migrate().serve();
        let copy = subscriber(&source, "all tables", settings, "");
        source.sql("update item set value = 'many'");
        trim(&source, &levee);
        source.sql("truncate item; insert into item values (1, 'again')");
        assert_follows(&copy, &source);
        let sum = |count: &str| {
            copy.sql(&format!("select sum({count}) from pg_stat_user_tables where relname in ('changes', 'log')"))
        };
        eventually("the deletions are counted", || sum("seq_scan + idx_scan").parse::<u32>().unwrap() > 100);
        assert_eq!(sum("seq_tup_read"), "0");
        assert!(!copy.process.log().contains("ERROR"), "{}", copy.process.log());
    }
}

#[test]
fn a_subscriber_that_the_last_release_stopped_is_freed_as_migrate_says() {
    let source = publisher();
    let config = Config::new(&source).item(BY_ROW);
    let levee = config.clone().released().migrate().serve();
    let mut copy = subscriber(&source, "all tables", "", "");
    trim(&source, &levee);
    copy.process.wait_for_log("could not identify an equality operator");
    let notes = config.run(&["migrate"]).succeeded().stderr;
    write(&copy, &quoted(&notes, "alter subscription").replace("<name>", "copy"));
    assert_follows(&copy, &source);
}

#[test]
fn upgrading_a_subscriber_frees_it_from_the_last_releases_triggers() {
    let source = publisher();
    let config = Config::new(&source).item(BY_ROW);
    config.clone().released().migrate();
    let copy = subscriber(&source, "all tables", "", "");
    write(&copy, &format!("alter system set {READ_ONLY}"));
    write(&copy, "select pg_reload_conf()");
    eventually("a write stops it", || {
        source.sql("update item set value = 'stuck' where id = 2");
        copy.process.log().contains("in a read-only transaction")
    });
    assert!(config.run(&["migrate", "--print"]).stderr.contains("run this release's `levee migrate` on it too"));

    // With a file that does not name the table.
    let notes = Config::new(&copy).run(&["migrate"]).succeeded().stderr;
    assert!(notes.contains("brings another database's log"), "{notes}");
    assert_follows(&copy, &source);
}

#[test]
fn a_copy_that_receives_the_log_is_served_right_or_not_until_that_has_ended() {
    let source = publisher();
    let feeder = Config::new(&source).item(BY_ROW).migrate();
    let (_levee, copy) = (feeder.serve(), subscriber(&source, "all tables", "", ""));
    let config = Config::new(&copy).item(BY_ROW);
    if copy.sql("select current_setting('server_version_num')::integer < 160000") == "t" {
        assert!(config.run(&["serve"]).stderr.contains("brings Levee's tables too"));
        feeder.migrate();
        write(&copy, "alter subscription copy refresh publication");
    }
    let levee = config.serve();
    for _ in 0..3 {
        assert_follows(&copy, &source);
        assert_eq!(levee.get_strict("/items/1").value(), source.sql("select value from item where id = 1"));
    }
}

#[test]
fn a_trigger_that_cannot_record_is_not_trusted_until_it_can() {
    let by_database = format!("alter database postgres set {READ_ONLY}");
    for (settings, setup) in [("", by_database.as_str()), (READ_ONLY, "")] {
        let (source, valkey) = (publisher(), Valkey::start());
        Config::new(&source).item(BY_ROW).migrate();
        let copy = subscriber(&source, "table item", settings, setup);
        let config = Config::new(&copy).valkey(&valkey).item(BY_ROW);
        let restart = |setting: &str| {
            write(&copy, &format!("alter role postgres {setting}; alter subscription copy disable"));
            eventually("its worker has ended", || copy.sql("select count(pid) from pg_stat_subscription") == "0");
            write(&copy, "alter subscription copy enable");
            assert_follows(&copy, &source);
        };
        assert_follows(&copy, &source);
        let refusal = config.run(&["check"]);
        assert!(refusal.code == 1 && refusal.stderr.contains("cannot record"), "{}", refusal.stderr);

        restart("set default_transaction_read_only = off");
        let levee = config.serve();
        let assert_is_current = || {
            eventually("it is cached", || levee.get_strict("/items/1").source() == "l1");
            assert_eq!(levee.get("/items/1").value(), source.sql("select value from item where id = 1"));
        };
        assert_is_current();
        assert_follows(&copy, &source);
        assert_is_current();

        restart("reset all");
        assert_eq!(levee.get_strict("/items/1").source(), "db");
        assert!(levee.wait_for_state("item", "unwatched").contains("a subscription applies changes"));
        restart("set default_transaction_read_only = off");
        assert_is_current();
    }
}

#[test]
fn migrate_names_pglogical_where_it_would_refuse_the_tables() {
    let postgres = Postgres::start_streaming("");
    postgres.as_superuser("update pg_extension set extname = 'pglogical' where extname = 'citext'");
    let notes = |store: &str| Config::new(&postgres).set("log.store", store).item(BY_ROW).run(&["migrate"]).stderr;
    assert_eq!(["'wal'", "'postgres'"].map(|store| notes(store).contains("pglogical refuses")), [true, false]);
}
