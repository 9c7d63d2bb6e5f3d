//! Migrating beside the application's writes.

use super::*;
use crate::support::writers::{Writers, create_partitions};

const STORES: [&str; 2] = ["'postgres'", "'wal'"];

fn watching_parts(postgres: &Postgres, store: &str) -> Config {
    Config::new(postgres).set("log.store", store).one(
        "/parts/{id}",
        "select n from parts where id = :id",
        "watch = true",
    )
}

/// Runs a migration while a transaction holds the second partition. It asks for the first as soon as the
/// migration waits for it, or has given way.
#[track_caller]
fn migrate_across_a_writer(postgres: &Postgres, config: &Config, arguments: &[&str]) {
    let (mut writer, gate) = (postgres.session(), postgres.close_gate("writer"));
    writer.run("begin; update part_2 set n = n + 1");
    let refusals = || postgres.process.log().matches("ERROR:  ").count();
    let before = refusals();
    std::thread::scope(|scope| {
        let write = scope.spawn(|| {
            writer.try_run(
                "do $$ begin
                     while not exists (select from pg_locks where waitstart < clock_timestamp() - interval '5 ms')
                         and not pg_try_advisory_xact_lock_shared(hashtext('writer'))
                     loop perform pg_sleep(0.001); end loop;
                 end $$;
                 update part_1 set n = n + 1; commit",
            )
        });
        let migration = scope.spawn(|| config.run(arguments));
        eventually("the two have met", || write.is_finished() || refusals() > before);
        drop(gate);
        write.join().unwrap().unwrap_or_else(|error| panic!("{arguments:?}: {error}"));
        migration.join().unwrap().succeeded();
    });
}

#[test]
fn a_writer_that_takes_partitions_in_another_order_is_never_deadlocked() {
    for store in STORES {
        // Whoever closes a cycle finds it at once, and fails.
        let postgres = Postgres::start_streaming("deadlock_timeout = 1ms");
        create_partitions(&postgres, 3, "primary key");
        let config = watching_parts(&postgres, store);
        migrate_across_a_writer(&postgres, &config, &["migrate"]);
        if store == "'postgres'" {
            let wider = config.clone().route("/by/{n}", "select id from parts where n = :n", "watch = true");
            migrate_across_a_writer(&postgres, &wider, &["migrate"]);
            migrate_across_a_writer(&postgres, &config, &["migrate", "--prune"]);
        }
        migrate_across_a_writer(&postgres, &config, &["migrate", "--revert"]);
    }
}

#[test]
fn many_partitions_are_migrated_and_reverted_beside_writes_to_the_table_and_to_its_parts() {
    for (store, key) in [("'postgres'", "primary key"), ("'wal'", "primary key"), ("'wal'", "")] {
        let postgres = Postgres::start_streaming("log_statement = none");
        create_partitions(&postgres, 100, key);
        let writers = Writers::start(&postgres, 3, |number| match number % 200 + 1 {
            id @ ..=100 => format!("update parts set n = n + 1 where id = {id}"),
            id => format!("update part_{} set n = n + 1", id - 100),
        });
        let config = watching_parts(&postgres, store).migrate();
        assert_eq!(config.run(&["check"]).succeeded().stderr, "");
        config.run(&["migrate", "--revert"]).succeeded();
        assert_eq!(writers.stop().errors, [""; 0], "{store} {key}");
    }
}

#[test]
fn a_migration_that_stops_after_any_transaction_fails_no_write_and_finishes_when_run_again() {
    for store in STORES {
        let postgres = Postgres::start_streaming("");
        create_partitions(&postgres, 2, "");
        postgres.sql("create table child () inherits (item); insert into child values (101, 'old')");
        let config = watching_parts(&postgres, store).item(BY_ROW);
        let dump = || {
            let dump = run(postgres.client("pg_dump").arg("--schema-only"));
            Vec::from_iter(dump.lines().filter(|line| !line.contains("restrict ")).map(String::from))
        };
        let run_first = |count: usize, arguments: &[&str]| {
            let script = config.run(&[arguments, &["--print"]].concat()).succeeded().stdout;
            let transactions = Vec::from_iter(script.split_inclusive("\ncommit;\n").take(count));
            postgres.sql(&transactions.concat());
            postgres.sql("update parts set n = n + 1; update item set value = 'new'");
            config.run(arguments).succeeded();
            (dump(), transactions.len() < count)
        };
        let reverted = dump();
        let installed = run_first(0, &["migrate"]).0;
        for count in 1.. {
            let ((after_revert, has_reverted), (after_install, has_installed)) =
                (run_first(count, &["migrate", "--revert"]), run_first(count, &["migrate"]));
            assert!(after_revert == reverted && after_install == installed, "{store}, after {count}");
            if has_reverted && has_installed {
                assert!(count > 5);
                break;
            }
        }
    }
}
