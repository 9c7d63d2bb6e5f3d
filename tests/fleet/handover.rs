//! Another instance goes on where the reader stopped.

use rustix::process::Signal;

use super::*;

#[test]
fn a_reader_that_stops_is_killed_or_freezes_loses_no_change_and_no_entry() {
    for store in STORES {
        let (postgres, _valkey, config) = start(store, "");
        let (mut instances, mut gone) = (serve(&postgres, &config, 4), Vec::new());
        warm(&instances);
        let ends: [fn(&mut Process); 3] = [|it| it.stop(Signal::TERM), Process::kill, |it| it.freeze()];
        for end in ends {
            let mut reader = instances.remove(settle(&postgres, &instances));
            end(&mut reader.process);
            gone.push(reader);
            let value = write(&postgres, 1);
            settle(&postgres, &instances);
            assert_nothing_lost(&instances, &value);
        }
        // It wakes up as a second reader.
        instances.extend(gone.pop().inspect(|frozen| frozen.process.thaw()));
        let value = write(&postgres, 1);
        assert!(instances.iter().all(|levee| levee.get_strict("/items/1").value() == value));
        settle(&postgres, &instances);
        assert_nothing_lost(&instances, &value);
        drop(instances);
        eventually("no slot is left", || slots(&postgres) == 0);
    }
}

#[test]
fn a_reader_that_stops_together_with_the_spare_keeps_its_slot_until_another_has_gone_on() {
    let (postgres, _valkey, config) = start("wal", "");
    let mut instances = serve(&postgres, &config, 2);
    let survivor = [config.serve()];
    warm(&survivor);
    instances[1].process.kill();
    instances[0].process.stop(Signal::TERM);
    let value = write(&postgres, 1);
    settle(&postgres, &survivor);
    assert_nothing_lost(&survivor, &value);
}

#[test]
fn a_reader_that_finds_no_free_slot_for_a_while_still_goes_on_from_the_spare() {
    let (postgres, _valkey, config) = start("wal", "max_replication_slots = 4");
    let (mut instances, mut user) = (serve(&postgres, &config, 2), postgres.session_as("postgres"));
    warm(&instances);
    instances.iter().for_each(|levee| levee.process.freeze());
    user.run("select pg_terminate_backend(pid, 9000) from pg_stat_replication where state <> 'startup'");
    eventually("the user has all the others", || {
        user.try_run("select pg_create_physical_replication_slot('u' || pg_current_xact_id())").is_err()
    });
    let (value, refusals) =
        (write(&postgres, 1), || postgres.process.log().matches("all replication slots are in use").count());
    let spare = instances.pop().unwrap();
    instances[0].process.thaw();
    eventually("it has tried several times", || refusals() > 4);
    user.run("select pg_drop_replication_slot(slot_name) from pg_replication_slots where not temporary");
    settle(&postgres, &instances);
    assert_eq!((instances[0].get_strict("/items/1").value(), instances[0].gaps()), (value, 0));
    drop(spare);
}

#[test]
fn a_reader_that_is_cut_off_from_postgres_or_from_valkey_is_replaced() {
    for (store, loses_postgres) in STORES.into_iter().flat_map(|store| [(store, true), (store, false)]) {
        let (postgres, valkey, config) = start(store, "");
        let proxy = Proxy::to(if loses_postgres { postgres.port } else { valkey.port });
        let first = if loses_postgres {
            config.clone().postgres_port(proxy.port)
        } else {
            config.clone().valkey_port(proxy.port)
        };
        let instances = [first.serve(), config.serve(), config.serve()];
        assert_eq!(settle(&postgres, &instances), 0);
        warm(&instances);
        proxy.cut();
        let value = write(&postgres, 1);
        settle(&postgres, &instances[1..]);
        assert_nothing_lost(&instances[1..], &value);
        proxy.restore();
        settle(&postgres, &instances);
        eventually("it can query", || instances[0].get_strict("/items/1").status == 200);
        assert_nothing_lost(&instances, &value);
    }
}

#[test]
fn a_transaction_that_is_open_across_a_handover_is_not_missed_and_does_not_hold_it_up() {
    let (postgres, _valkey, config) = start("wal", "logical_decoding_work_mem = 64kB");
    let (mut instances, mut open) = (serve(&postgres, &config, 3), postgres.session());
    warm(&instances);
    open.run("begin; update item set value = 'late' where id = 1; insert into item select n, '' from generate_series(101, 3000) n");
    write(&postgres, 3);
    instances.remove(settle(&postgres, &instances)).process.kill();
    settle(&postgres, &instances);
    assert_nothing_lost(&instances, "old");
    open.run("commit");
    assert_nothing_lost(&instances, "late");
}

#[test]
fn a_broken_stream_goes_on_from_the_spare_and_without_one_everything_expires() {
    let (postgres, _valkey, config) = start("wal", "");
    let instances = serve(&postgres, &config, 2);
    let cut = |which: &str| {
        postgres.as_superuser(&format!("select pg_terminate_backend(pid, 9000) from pg_stat_replication where {which}"))
    };
    warm(&instances);
    cut("state <> 'startup'");
    let value = write(&postgres, 1);
    eventually("it streams again", || instances[0].metric("levee_wal_streams_total") == 2.0);
    settle(&postgres, &instances);
    assert_nothing_lost(&instances, &value);

    instances.iter().for_each(|levee| levee.process.freeze());
    cut("true");
    let value = write(&postgres, 1);
    instances.iter().for_each(|levee| levee.process.thaw());
    for levee in &instances {
        eventually("it notices", || {
            assert_eq!(levee.get_strict("/items/1").value(), value);
            levee.gaps() > 0
        });
    }
}

#[test]
fn the_spare_is_renewed_and_lets_old_wal_go() {
    let (postgres, _valkey, config) = start("wal", "");
    let (_instances, written) = (serve(&postgres, &config, 2), write(&postgres, 1));
    let now = postgres.sql("select pg_current_wal_lsn()::text");
    eventually(&format!("both slots are past {written}"), || {
        assert!(slots(&postgres) <= 3);
        postgres
            .sql(&format!("select bool_and(confirmed_flush_lsn >= '{now}') and count(*) = 2 from pg_replication_slots"))
            == "t"
    });
}
