//! Backends that go back in time.

use rustix::process::Signal;

use crate::support::process::run;
use crate::support::*;

/// Caches a row that the backup does not have, restores, and reads strictly: on an instance
/// that ran through the restore, and on one that starts after it with L2 still warm.
fn assert_restore_is_seen<Backup>(back_up: impl Fn(&mut Postgres) -> Backup, restore: impl Fn(&mut Postgres, Backup)) {
    for keeps_running in [true, false] {
        let (mut postgres, valkey) = (Postgres::start(), Valkey::start());
        let config = Config::new(&postgres)
            .valkey(&valkey)
            .set("postgres.breaker.open_for", "'100ms'")
            .set("log.poll_every", "'1h'")
            .item("watch = ['item.id = :id']")
            .migrate();
        let first = config.serve();
        let backup = back_up(&mut postgres);
        eventually("the log is reachable", || first.get_strict("/items/2").status == 200);
        // No poll follows this write, so the entry's stamp is a position that the backup has too.
        postgres.sql("update item set value = 'lost' where id = 1");
        assert_eq!(first.get("/items/1").value(), "lost");
        let survivor = keeps_running.then_some(first);

        restore(&mut postgres, backup);
        for levee in survivor.into_iter().chain([config.serve()]) {
            let mut reply = levee.get_strict("/items/1");
            eventually("strict reads are answered", || {
                reply = if reply.status == 200 { reply.clone() } else { levee.get_strict("/items/1") };
                reply.status == 200
            });
            assert_eq!(reply.value(), "old");
            eventually("caching resumes", || levee.get_strict("/items/1").summary() == "old from l1");
            postgres.sql("update item set value = 'later' where id = 1");
            assert_eq!(levee.get_strict("/items/1").value(), "later");
            postgres.sql("update item set value = 'old' where id = 1");
        }
    }
}

fn swap_data(postgres: &mut Postgres, backup: std::path::PathBuf) {
    postgres.process.stop(Signal::QUIT);
    std::fs::remove_dir_all(postgres.data()).unwrap();
    std::fs::rename(backup, postgres.data()).unwrap();
    postgres.start_again();
}

#[test]
fn restoring_a_base_backup_never_makes_a_strict_read_wrong() {
    let back_up = |postgres: &mut Postgres| {
        let backup = postgres.folder.path().join("backup");
        run(postgres.client("pg_basebackup").args(["--checkpoint=fast", "--no-sync", "-D"]).arg(&backup));
        backup
    };
    assert_restore_is_seen(back_up, swap_data);
}

#[test]
fn restoring_a_cold_copy_never_makes_a_strict_read_wrong() {
    let back_up = |postgres: &mut Postgres| {
        let backup = postgres.folder.path().join("backup");
        postgres.process.stop(Signal::INT);
        run(std::process::Command::new("cp").arg("-a").arg(postgres.data()).arg(&backup));
        postgres.start_again();
        backup
    };
    assert_restore_is_seen(back_up, swap_data);
}

#[test]
fn restoring_a_dump_never_makes_a_strict_read_wrong() {
    let back_up = |postgres: &mut Postgres| {
        let dump = postgres.folder.path().join("dump");
        run(postgres.client("pg_dump").args(["-Fc", "-f"]).arg(&dump));
        dump
    };
    assert_restore_is_seen(back_up, |postgres, dump| {
        _ = run(postgres.client("pg_restore").args(["--clean", "--if-exists", "-d", "postgres"]).arg(dump))
    });
}

#[test]
fn restoring_valkey_from_an_older_dump_brings_no_old_row_back() {
    for watch in ["watch = true", ""] {
        let (postgres, mut valkey) = (Postgres::start(), Valkey::start());
        let config = Config::new(&postgres).valkey(&valkey).set("l1.size", "0").item(watch).migrate();
        let running = config.serve();
        running.get("/items/1");
        valkey.run("SAVE");
        postgres.sql("update item set value = 'new'");
        if watch.is_empty() {
            running.purge_path("/items/1");
        }
        drop(running);
        valkey.process.kill();
        valkey.start_again();
        assert_eq!(valkey.entries().len(), 1);
        assert_eq!(config.serve().get_strict("/items/1").summary(), "new from db");
    }
}

#[test]
fn a_standby_is_never_read_for_a_watched_route() {
    let mut postgres = Postgres::start();
    let config = Config::new(&postgres).set("postgres.breaker.open_for", "'100ms'").item("watch = true").migrate();
    let levee = config.serve();
    postgres.process.stop(Signal::INT);
    std::fs::write(postgres.data().join("standby.signal"), "").unwrap();
    postgres.process.start_again();
    postgres.process.wait_for_log("ready to accept read-only connections");
    assert_eq!(levee.get("/items/1").value(), "database_unavailable");
    assert!(config.run(&["check"]).stderr.contains("is a standby"));

    postgres.as_superuser("select pg_promote()");
    eventually("it is served again", || levee.get_strict("/items/1").status == 200);
}
