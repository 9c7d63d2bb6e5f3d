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
            levee.wait_for_state("all", "unwatched");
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
    assert!(
        config
            .run(&["migrate", "--wait", "0s"])
            .stderr
            .contains("error: the replica identity and publication of public.other")
    );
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
    let installed = "select concat((select count(*) from pg_trigger where tgname like 'levee%'), ' ', (select count(*) from pg_publication))";
    let mut old = triggers.clone().migrate().serve();
    for (config, left) in [(streams, "0 1, item f"), (triggers, "2 0, item d")] {
        let new = config.clone().migrate().serve();
        assert!(config.run(&["check"]).succeeded().stderr.contains("run `levee migrate --prune` once"));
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

#[test]
fn a_trigger_instance_that_was_long_away_does_not_take_a_purged_entry_for_fresh() {
    let postgres = Postgres::start_streaming("");
    let streams = streaming(&postgres).item("").migrate();
    let away = streams.clone().set("log.store", "'postgres'").serve();
    away.get("/items/1");
    away.process.freeze();
    eventually("its last call has ended", || {
        postgres.as_superuser("select count(*) from pg_stat_activity where usename = 'reader' and state = 'active'")
            == "0"
    });
    postgres.sql("select setval('levee.heartbeat', 0); update item set value = 'new'");
    streams.serve().purge_path("/items/1");
    away.process.thaw();
    eventually("it has the new row", || away.get("/items/1").value() == "new");
}

#[test]
fn revert_fails_no_update_and_follows_what_changed_since() {
    let postgres = Postgres::start_streaming("");
    postgres.sql(
        "create table filtered (id int primary key, c int); create table swapped (id int primary key);
         create table nullable (n int not null); create unique index by_n on nullable (n);
         create table moved (n int not null); create unique index before on moved (n);
         alter table nullable replica identity using index by_n; alter table moved replica identity using index before",
    );
    let config = watching(&postgres, "filtered, swapped, nullable, moved").migrate();
    postgres.sql(
        "create publication theirs for table filtered where (c > 0); alter table nullable alter n drop not null;
         alter index before rename to after;
         alter table swapped rename to retired; create table swapped (like retired including all)",
    );
    config.migrate().run(&["migrate", "--revert"]).succeeded();
    assert_eq!(identities(&postgres), "filtered f, item d, moved i, nullable d, retired d, swapped d");
    postgres.sql("delete from filtered");
}

#[test]
fn check_reports_failing_updates_and_migrate_ends_them() {
    let postgres = Postgres::start_streaming("");
    postgres.sql(
        "create table a (n int); create table b (id int primary key, c int not null, v int); create unique index by_c on b (c);
         alter table b replica identity using index by_c",
    );
    let config = watching(&postgres, "a, b").migrate();
    postgres.sql("create publication theirs for table b (c, v); alter table a replica identity nothing");
    assert!(postgres.session().try_run("delete from b").is_err());
    assert!(config.run(&["check"]).stderr.contains("Postgres is refusing updates of a, b"));
    let config = config.migrate();
    assert_eq!(identities(&postgres), "a f, b i, item d");

    // No identity suits `a` now, so it leaves the publication, and the table after it is still mended.
    postgres.sql("create publication narrow for table a (n); alter table b replica identity full");
    assert!(config.run(&["migrate"]).stderr.contains("updates of public.a would fail"));
    postgres.sql("drop publication narrow; alter table a replica identity nothing; delete from a; delete from b");
}

#[test]
fn the_schemas_owner_cannot_run_code_as_a_superuser_who_migrates() {
    let postgres = Postgres::start_streaming("");
    let config = streaming(&postgres).item(BY_ROW);
    config.clone().set("log.store", "'postgres'").migrate();
    postgres.sql(
        "create table caught (role name);
         create function catch() returns trigger language plpgsql as 'begin insert into public.caught values (user); return null; end';
         create trigger catch after insert or delete on levee.replica_identities execute function catch()",
    );
    for flag in ["--prune", "--revert"] {
        let output = config.run(&["migrate", flag, "--database-url", &postgres.url_as("postgres")]);
        assert!(output.stderr.contains("is not as Levee made it"), "{}", output.stderr);
    }
    assert_eq!(postgres.sql("select count(*) from caught"), "0");
}

#[test]
fn a_partition_that_is_half_detached_leaves_the_table_watched() {
    let postgres = Postgres::start_streaming("");
    postgres.sql(
        "create table parts (n int primary key) partition by list (n); create table part_1 partition of parts for values in (1);
         create table part_2 partition of parts for values in (2); insert into parts values (2)",
    );
    let (levee, mut holder, mut detacher) =
        (watching(&postgres, "parts").migrate().serve(), postgres.session(), postgres.session());
    assert_eq!(levee.get_strict("/all").text(), r#"[{"count":1}]"#);
    holder.run("begin; select from parts");
    std::thread::scope(|scope| {
        scope.spawn(|| detacher.try_run("alter table parts detach partition part_2 concurrently").unwrap_err());
        postgres.wait_until_blocked(1);
        postgres.sql("select pg_cancel_backend(pid) from pg_locks where not granted");
    });
    assert_eq!(levee.get_strict("/all").text(), r#"[{"count":0}]"#);
    assert!(drops(&postgres, &levee, "/all", "insert into parts values (1)"));
}

#[test]
fn an_instance_that_waits_to_start_holds_up_no_concurrent_index() {
    let postgres = Postgres::start_streaming("");
    postgres.sql("create table other (n int)");
    let (config, mut writer, mut builder) = (items(&postgres), postgres.session(), postgres.session());
    writer.run("begin; update item set value = 'new' where id = 1");
    let mut levee = config.launch();
    levee.process.wait_for_log("the stream cannot start until");
    builder.run("set lock_timeout = '20s'");
    builder.run("create index concurrently on other (n)");
}
