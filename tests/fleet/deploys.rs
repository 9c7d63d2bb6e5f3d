//! A new instance starts with a warm L2.

use super::*;

fn sources(levee: &Levee) -> [String; 2] {
    ["/items/1", "/items/2"].map(|path| levee.get(path).summary())
}

#[test]
fn each_instance_in_turn_is_killed_and_its_successor_finds_what_is_still_current() {
    for store in STORES {
        let (postgres, _valkey, config) = start(store, "");
        let mut instances = serve(&postgres, &config, 3);
        warm(&instances);
        for _ in 0..3 {
            instances.remove(0).process.kill();
            let value = write(&postgres, 1);
            instances.push(config.serve());
            assert_eq!(sources(&instances[2]), [format!("{value} from db"), "old from l2".into()], "{store}");
        }
    }
}

#[test]
fn a_file_with_a_new_route_starts_warm_but_trusts_nothing_that_the_stream_was_not_read_for() {
    let (postgres, _valkey, config) = start("wal", "");
    postgres.sql("create table note (id integer primary key, value text); insert into note values (1, 'old')");
    let next = config.clone().one("/notes/{id}", "select value from note where id = :id", "watch = true").migrate();
    let old = config.serve();
    old.get("/items/2");
    // It reads for itself, so the fleet's reader never learns what it watches.
    next.clone().set("log.share", "false").serve().get("/notes/1");
    postgres.sql("update note set value = 'new'");
    old.get_strict("/items/2");
    let new = next.serve();
    assert_eq!(["/items/2", "/notes/1"].map(|path| new.get(path).summary()), ["old from l2", "new from db"]);
    assert_eq!((new.role(), new.metric("levee_wal_streams_total")), ("follower".into(), 0.0));

    eventually("the reader serves it", || new.get_strict("/notes/1").source() == "l1");
    write(&postgres, 3);
    assert_eq!(next.serve().get("/notes/1").summary(), "new from l2");
}

#[test]
fn entries_in_use_outlast_the_history_and_the_stream_stays_bounded() {
    for store in STORES {
        let (postgres, valkey, config) = start(store, "log_statement = none");
        let first = [config.serve()];
        warm(&first);
        let value = write(&postgres, 1);
        // Each is as many tags as 25,000 updated rows.
        let purge = format!(
            "select levee.{}(array_fill(7::int8, '{{50000}}'), false)",
            if store == "wal" { "announce" } else { "append" }
        );
        for _ in 0..if store == "wal" { 26 } else { 13 } {
            postgres.as_superuser(&purge);
            first[0].get_strict("/items/3");
        }
        eventually("the log is trimmed", || {
            postgres.sql("select coalesce(max(position) - min(position), 0) <= 500000 from levee.log") == "t"
        });
        let stream = valkey.call::<Vec<String>>("KEYS *:relay:*:messages").pop().unwrap();
        let bytes: usize = valkey.call(&format!("MEMORY USAGE {stream} SAMPLES 0"));
        assert!(bytes < if store == "wal" { 10 << 20 } else { 2 << 20 }, "{store}: {bytes}");
        assert_eq!(sources(&config.serve()), [format!("{value} from db"), "old from l2".into()], "{store}");
        assert!(first[0].metric("levee_l2_restamps_total") > 0.0);
    }
}

#[test]
fn the_last_release_and_a_fleet_that_shares_work_side_by_side() {
    for store in STORES {
        let (postgres, valkey) = (Postgres::start_streaming(""), Valkey::start());
        let config = Config::new(&postgres).set("log.store", format!("'{store}'")).valkey(&valkey);
        let config = config.one("/items/{id}", "select value from item where id = :id", "watch = true");
        let (old, new) = (config.clone().released().migrate().serve(), serve(&postgres, &config, 2));
        for (from, to) in [(&old, &new[1]), (&new[1], &old)] {
            let value = write(&postgres, 1);
            assert_eq!(
                [from, to].map(|levee| levee.get_strict("/items/1").summary()),
                ["db", "l2"].map(|it| format!("{value} from {it}"))
            );
            from.purge_path("/items/1");
            assert_eq!(to.get_strict("/items/1").source(), "db", "{store}");
        }
    }
}
