//! What the triggers may not do to the applications that write.

use super::*;

#[test]
fn a_bulk_write_and_a_huge_key_take_little_room() {
    let postgres = Postgres::start_with("log_statement = none");
    postgres.sql(
        "insert into item select n, 'old' from generate_series(101, 1000000) n; create table wide (key text, value \
         text); insert into wide values (repeat('k', 9000), 'old')",
    );
    let config = Config::new(&postgres)
        .item(BY_ROW)
        .one("/wide", "select value from wide where key like :k || '%'", "watch = ['wide.key = :k']")
        .migrate();
    let levee = [config.serve()];
    let pending = "select count(*) || ' ' || coalesce(max(length(old_values[1])), 0) from levee.changes where xid = \
                   pg_current_xact_id()";
    let mut writer = postgres.session();
    assert_invalidates(&levee, "/items/999999", || {
        // Counting begins at one row in 64.
        writer.run("begin; update item set value = 'new'");
        let rows: u32 = writer.run(pending).split(' ').next().unwrap().parse().unwrap();
        assert!((1002..4000).contains(&rows), "{rows}");
        writer.run("commit");
    });
    assert_invalidates(&levee, &format!("/wide?k={}", "k".repeat(250)), || {
        assert_eq!(writer.run(&format!("begin; update wide set value = 'new'; {pending}")), "1 200");
        writer.run("commit");
    });
}

#[test]
fn a_renamed_or_retyped_column_does_not_fail_the_writer() {
    let postgres = Postgres::start();
    Config::new(&postgres).item(BY_ROW).migrate();
    let mut writer = postgres.session();
    for change in [
        "select",
        "alter table item alter id type text",
        "alter table item rename id to other",
        "alter table item drop other",
    ] {
        writer.run(change);
        let captured = writer.run(
            "begin; delete from item where ctid = (select min(ctid) from item); select count(*) > 0 from \
             levee.changes where xid = pg_current_xact_id()",
        );
        writer.run("commit");
        assert_eq!(captured, "t", "{change}");
    }
}

#[test]
fn the_tables_stay_bounded_while_no_instance_runs_and_nothing_is_missed() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item(BY_ROW).migrate();
    config.serve().get("/items/1");
    // The last instance left a week ago.
    eventually("its connections are gone", || {
        postgres.as_superuser("select count(*) from pg_stat_activity where usename = 'reader'") == "0"
    });
    postgres.sql(
        "select setval('levee.heartbeat', extract(epoch from now() - interval '7 days')::bigint); update item set \
         value = 'new' where id = 1",
    );
    postgres.sql(
        "do $$ begin for n in 1..15000 loop update item set value = n where id = 2 + n % 90; commit; end loop; end $$",
    );
    let left: u32 = postgres.sql("select count(*) from levee.changes").parse().unwrap();
    assert!(left < 4000, "{left}");
    assert_eq!(postgres.sql("select count(*) from levee.changes where old_values = '{1}'"), "0");
    assert_eq!(config.serve().get("/items/1").summary(), "new from db");
}

#[test]
fn serializable_writers_do_not_conflict_through_the_triggers() {
    let postgres = Postgres::start();
    Config::new(&postgres).item(BY_ROW).migrate();
    let mut writers = [postgres.session(), postgres.session()];
    writers.iter_mut().for_each(|writer| _ = writer.run("begin isolation level serializable"));
    for batch in 1..=4 {
        writers[batch % 2].run(&format!("insert into item select {batch}000 + n, 'x' from generate_series(1, 450) n"));
    }
    assert!(writers.iter_mut().all(|writer| writer.try_run("commit").is_ok()));
}
