//! `migrate` and `check`, and moving a fleet between the two kinds of capture.

use super::*;

fn watching(postgres: &Postgres, tables: &str) -> Config {
    streaming(postgres).route("/all", &format!("select count(*) from {tables}"), "watch = true")
}

fn identities(postgres: &Postgres) -> String {
    postgres.sql(
        "select string_agg(concat(relname, ' ', relreplident), ', ' order by relname) from pg_class where relkind = 'r' and \
         relnamespace = 'public'::regnamespace",
    )
}

#[test]
fn revert_restores_the_replica_identities_that_migrate_found() {
    let postgres = Postgres::start_streaming("");
    postgres.sql(
        r#"create table "bare $step$" (n int); create table whole (n int); alter table whole replica identity full;
           create table none (n int); alter table none replica identity nothing;
           create table indexed (n int not null); create unique index by_n on indexed (n);
           alter table indexed replica identity using index by_n; create table needed (n int); create table gone (n int)"#,
    );
    let config = watching(&postgres, r#"item, "bare $step$", whole, none, indexed, needed, gone"#).migrate().migrate();
    assert_eq!(identities(&postgres), "bare $step$ f, gone f, indexed f, item f, needed f, none f, whole f");
    assert_eq!(config.run(&["check"]).succeeded().stderr, "");
    postgres.sql(r#"delete from "bare $step$"; delete from none"#);

    postgres.sql("alter table none rename to renamed; drop table gone; create publication theirs for table needed");
    config.run(&["migrate", "--revert"]).succeeded();
    assert_eq!(identities(&postgres), "bare $step$ d, indexed i, item d, needed f, renamed n, whole f");
    let left = "select concat(string_agg(pubname, ''), to_regnamespace('levee')) from pg_publication";
    assert_eq!(postgres.sql(left), "theirs");
}

#[test]
fn the_printed_script_works_and_a_restored_dump_can_be_reverted() {
    let postgres = Postgres::start_streaming("");
    let config = streaming(&postgres).item(BY_ROW);
    postgres.sql(&config.run(&["migrate", "--print"]).succeeded().stdout);
    let dump = postgres.folder.path().join("dump");
    process::run(postgres.client("pg_dump").args(["-Fc", "-f"]).arg(&dump));
    process::run(postgres.client("pg_restore").args(["--clean", "--exit-on-error", "-d", "postgres"]).arg(dump));
    assert_follows(&config.serve(), &postgres);
    config.run(&["migrate", "--revert"]).succeeded();
    assert_eq!(identities(&postgres), "item d");
}

#[test]
fn a_new_partition_can_be_updated_whether_or_not_its_table_has_a_key() {
    for key in ["primary key", ""] {
        let postgres = Postgres::start_streaming("");
        postgres.sql(&format!(
            "create table parts (n int {key}) partition by list (n); create table part_1 partition of parts for values in (1)"
        ));
        let config = watching(&postgres, "parts").migrate();
        let levee = config.serve();
        assert!(drops(&postgres, &levee, "/all", "insert into parts values (1)"));
        postgres.sql("create table part_2 partition of parts for values in (2); insert into parts values (2); update parts set n = n");
        if key.is_empty() {
            assert_eq!(levee.get_strict("/all").value(), "freshness_unconfirmed");
            config.migrate();
        }
        assert!(drops(&postgres, &levee, "/all", "delete from parts where n = 2"), "{key}");
    }
}

#[test]
fn migrate_fails_no_update_that_another_publication_or_a_generated_column_restricts() {
    let postgres = Postgres::start_streaming("");
    let has_virtual_columns = postgres.sql("select current_setting('server_version_num')::int >= 180000") == "t";
    let storage = if has_virtual_columns { "virtual" } else { "stored" };
    postgres.sql(&format!(
        "create table stored (id int primary key, g int generated always as (id) stored);
         create table computed (id int primary key, g int generated always as (id) {storage});
         create table keyless (n int, m int); create publication theirs for table item (id), stored;
         create publication narrow for table keyless (n)"
    ));
    let config = watching(&postgres, "stored, computed").item(BY_ROW).migrate();
    postgres.sql("delete from stored; delete from computed");
    assert_follows(&config.serve(), &postgres);
    let refused = watching(&postgres, "keyless").run(&["migrate"]).stderr;
    assert!(refused.contains("updates of public.keyless would fail in a publication"), "{refused}");
}

#[test]
fn a_table_is_not_published_while_a_transaction_has_written_to_it() {
    let postgres = Postgres::start_streaming("");
    postgres.sql("create table other (n int); alter table other replica identity full");
    let levee = items(&postgres).serve();
    let (config, mut writer) = (watching(&postgres, "other"), postgres.session());
    writer.run("begin; insert into other values (1)");
    assert!(config.run(&["migrate", "--wait", "0s"]).stderr.contains("error: public.other in the publication"));
    writer.run("commit");
    assert_eq!(levee.reload(&config.migrate()).status, 200);
    assert!(drops(&postgres, &levee, "/all", "insert into other values (2)"));
}

#[test]
fn check_names_what_is_missing_with_its_remedy() {
    let complains = |config: &Config, texts: &[&str]| {
        let output = config.run(&["check"]);
        assert!(output.code == 1 && texts.iter().all(|text| output.stderr.contains(text)), "{}", output.stderr);
    };
    let postgres = Postgres::start_with("wal_level = replica\nwal_sender_timeout = 0");
    postgres.as_superuser("alter role reader noreplication");
    let config = streaming(&postgres).item(BY_ROW);
    complains(
        &config,
        &["alter system set wal_level = logical", r#"alter role "reader" replication"#, "run `levee migrate`"],
    );
    assert!(config.run(&["check"]).stdout.contains("wal_sender_timeout is 0; max_slot_wal_keep_size is unlimited"));
    assert!(config.migrate().run(&["serve"]).stderr.contains("wal_level is replica"));

    let postgres = Postgres::start_streaming("max_wal_senders = 1");
    let config = items(&postgres);
    for ignored in ["", "ignore_startup_parameters = options,replication"] {
        let (_pooler, port) = crate::pooler::start_pooler(&postgres, ignored);
        complains(&config.clone().postgres_port(port), &["a pooler is in the way"]);
    }
    let _levee = config.serve();
    complains(&config, &["raise max_wal_senders"]);
    postgres.sql("create unlogged table scratch (n int); create table unpublished (n int)");
    complains(&watching(&postgres, "scratch"), &["public.scratch, which is unlogged", "set logged"]);
    complains(&watching(&postgres, "unpublished"), &["public.unpublished, which is not in Levee's publication"]);
    complains(&config.set("log.store", "'postgres'").set("log.max_retained_wal", "'1GiB'"), &["has no effect"]);
}

#[test]
fn a_fleet_moves_to_the_wal_and_back_without_a_stale_answer_or_a_lost_purge() {
    let (postgres, valkey) = (Postgres::start_streaming(""), Valkey::start());
    let streams = streaming(&postgres).valkey(&valkey).item(BY_ROW);
    let triggers = streams.clone().set("log.store", "'postgres'");
    let installed = "select concat((select count(*) from pg_trigger), ' ', (select count(*) from pg_publication))";
    let mut old = triggers.clone().migrate().serve();
    for (config, left) in [(streams, "0 1, item f"), (triggers, "2 0, item d")] {
        let new = config.clone().migrate().serve();
        for (purger, other) in [(&old, &new), (&new, &old)] {
            assert_follows(other, &postgres);
            other.get_strict("/items/1");
            purger.purge_path("/items/1");
            assert_eq!(other.get_strict("/items/1").source(), "db");
        }
        old = new;
        old.get_strict("/items/1");
        config.run(&["migrate", "--prune"]).succeeded();
        assert_eq!(format!("{}, {}", postgres.sql(installed), identities(&postgres)), left);
        assert_eq!(old.get_strict("/items/1").source(), "l1");
        assert_follows(&old, &postgres);
    }
}
