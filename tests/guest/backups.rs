//! Every form of dump and restore, while Levee runs or not.

use std::path::{Path, PathBuf};

use super::*;

fn dump(postgres: &Postgres, arguments: &[&str]) -> PathBuf {
    let file = postgres.folder.path().join("dump");
    run(postgres.client("pg_dump").args(["-Fc", "-f"]).arg(&file).args(arguments));
    file
}

fn restore(postgres: &Postgres, file: &Path, arguments: &[&str]) {
    run(postgres.client("pg_restore").args(["--exit-on-error", "-d", "postgres"]).args(arguments).arg(file));
}

/// A server with the same roles and no tables.
fn empty() -> Postgres {
    let postgres = Postgres::start();
    postgres.as_superuser("drop table item; drop function gate");
    postgres
}

#[test]
fn a_clean_restore_succeeds_while_levee_serves_as_the_owner() {
    let postgres = Postgres::start();
    let levee = as_role(Config::new(&postgres).item(BY_ROW), &postgres, "keeper").migrate().serve();
    let file = dump(&postgres, &[]);

    // Levee writes its log after the tables are made and before they are filled.
    let script = run(postgres.client("pg_restore").args(["--clean", "-f", "-"]).arg(&file));
    let pause = "set statement_timeout = '40s';
        do $$ begin while not exists (select from levee.log) loop commit; end loop; end $$;\nCOPY ";
    let staged = postgres.folder.path().join("staged.sql");
    std::fs::write(&staged, script.replacen("COPY ", pause, 1)).unwrap();
    run(postgres.client("psql").args(["-X", "-v", "ON_ERROR_STOP=1", "-f"]).arg(staged));
    assert_is_watched(&levee, &postgres);

    for how in ["--jobs=1", "--jobs=3", "--single-transaction"] {
        restore(&postgres, &file, &["--clean", how]);
        assert_is_watched(&levee, &postgres);
    }
}

#[test]
fn a_copy_of_the_schema_alone_is_migrated_and_then_filled() {
    let (source, copy) = (Postgres::start(), empty());
    assert_is_watched(&Config::new(&source).item(BY_ROW).migrate().serve(), &source);
    // The source's transaction ids are far ahead of the copy's, and a change is pending.
    source.sql("do $$ begin for n in 1..3000 loop perform pg_current_xact_id(); commit; end loop; end $$");
    source.sql("update item set value = 'pending' where id = 2");

    restore(&copy, &dump(&source, &["--schema-only"]), &[]);
    let levee = Config::new(&copy).item(BY_ROW).migrate().serve();
    assert_eq!(levee.get("/items/2").status, 404);
    restore(&copy, &dump(&source, &["--data-only"]), &[]);
    assert_eq!(levee.get_strict("/items/2").value(), "pending");
    assert_is_watched(&levee, &copy);
}

#[test]
fn data_is_restored_into_the_database_that_still_has_its_log() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(BY_ROW).migrate();
    assert_is_watched(&config.serve(), &postgres);
    postgres.sql("update item set value = 'pending' where id = 2");
    let file = dump(&postgres, &["--data-only"]);
    for how in ["--disable-triggers", "--single-transaction"] {
        postgres.sql("truncate item");
        restore(&postgres, &file, &["--data-only", how]);
        config.run(&["migrate"]).succeeded();
    }
    let levee = config.serve();
    assert_eq!(levee.get_strict("/items/2").value(), "pending");
    assert_is_watched(&levee, &postgres);
}

#[test]
fn changes_restored_from_another_server_are_taken_once() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item(BY_ROW).migrate().serve();
    levee.get("/items/1");
    postgres.sql("insert into levee.changes (xid, tag) values ('4000000000', 1)");
    assert_eq!([(); 2].map(|()| levee.get_strict("/items/1").source().to_owned()), ["db", "l1"]);
}

#[test]
fn migrate_repairs_what_was_dropped_or_restored_without_its_grants() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(BY_ROW).migrate();
    for damage in [
        "drop table levee.log cascade",
        "drop table levee.changes cascade",
        "drop table levee.migrations; drop sequence levee.positions; drop view levee.log_lock",
        "drop function levee.cut; drop index levee.changes_by_xid",
        "drop schema levee cascade",
    ] {
        postgres.sql(damage);
        assert_is_watched(&config.clone().migrate().serve(), &postgres);
    }
    restore(&postgres, &dump(&postgres, &[]), &["--clean", "--no-acl", "--no-comments"]);
    postgres.sql("grant select on item to reader; grant usage on schema levee to reader");
    assert!(config.run(&["check"]).stderr.contains("are open to all"));
    assert_is_watched(&config.migrate().serve(), &postgres);
    assert_eq!(
        postgres.sql("select has_function_privilege('public', 'levee.append(bigint[], boolean)', 'execute')"),
        "f"
    );
}

#[test]
fn the_printed_remedies_keep_narrow_dumps_working() {
    let postgres = Postgres::start();
    postgres.as_superuser("create role backup login; grant select on all tables in schema public to backup");
    dump(&postgres, &["-U", "backup"]);
    let config = Config::new(&postgres).item(BY_ROW);
    let notes = config.run(&["migrate", "--print"]).succeeded().stderr;
    let config = config.migrate();
    postgres.sql(quoted(&notes, "grant usage on schema levee to backup"));
    config.migrate();
    dump(&postgres, &["-U", "backup"]);

    let restores = |file: &Path, arguments: &[&str]| {
        let copy = Postgres::start();
        copy.as_superuser("drop schema public cascade; create role backup");
        restore(&copy, file, arguments);
        assert_eq!(copy.sql("update item set value = 'new'; select count(*) from item"), "100");
    };
    restores(
        &dump(&postgres, &Vec::from_iter(["-n", "public"].into_iter().chain(quoted(&notes, "-n ").split(' ')))),
        &[],
    );

    let file = dump(&postgres, &["-n", "public"]);
    let filter = quoted(&notes, "pg_restore -l")
        .replace("pg_restore", &postgres.client("pg_restore").get_program().to_string_lossy());
    run(std::process::Command::new("sh").current_dir(postgres.folder.path()).args(["-c", &filter]));
    restores(&file, &["-L", &postgres.folder.path().join("list").to_string_lossy()]);
}
