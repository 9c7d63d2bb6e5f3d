//! What holds for the triggers alone: their log, and what they may not do to the applications that write.

use super::*;

#[test]
fn a_bulk_write_and_a_huge_key_take_little_room() {
    let postgres = Postgres::start_with("log_statement = none");
    postgres.sql(
        "insert into item select n, 'old' from generate_series(101, 130000) n; create table wide (key text, value \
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
    assert_invalidates(&levee, "/items/129999", || {
        // Counting begins at one row in 64.
        writer.run("begin; update item set value = 'new'");
        let rows: u32 = writer.run(pending).split(' ').next().unwrap().parse().unwrap();
        assert!((110_000..114_000).contains(&rows), "{rows}");
        writer.run("commit");
    });
    assert_invalidates(&levee, &format!("/wide?k={}", "k".repeat(250)), || {
        assert_eq!(writer.run(&format!("begin; update wide set value = 'new'; {pending}")), "1 200");
        writer.run("commit");
    });
}

#[test]
fn with_no_instance_running_a_large_transaction_is_one_change() {
    let postgres = Postgres::start();
    Config::new(&postgres).item(BY_ROW).migrate();
    postgres
        .sql("select setval('levee.heartbeat', 1); insert into item select n, 'new' from generate_series(101, 9000) n");
    let rows: u32 = postgres.sql("select count(*) from levee.changes").parse().unwrap();
    assert!((1002..4000).contains(&rows), "{rows}");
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

#[test]
fn a_table_has_one_row_trigger_that_no_change_of_the_table_can_make_fail() {
    let postgres = blog();
    let by = |config: Config, key: &str| {
        config.route(&format!("/by_{key}/{{x}}"), &format!("select * from article where {key} = :x"), "watch = true")
    };
    let config = ["id", "slug", "author", "title"].into_iter().fold(Config::new(&postgres), by).migrate();
    let levee = config.serve();
    assert_eq!(
        postgres.sql("select count(*) from pg_trigger where tgrelid = 'article'::regclass and tgtype & 1 = 1"),
        "1"
    );

    // One session, which keeps the trigger's plans.
    let mut writer = postgres.session();
    for (round, change) in [
        "select",
        "alter table article alter meta type jsonb",
        "alter table article alter author type text",
        "alter table article rename score to points",
        "alter table article drop meta",
        "alter table article add meta point",
        "alter table article rename to moved; alter table moved rename to article",
    ]
    .into_iter()
    .enumerate()
    {
        writer.run(change);
        eventually("it is cached", || levee.get_strict("/by_id/1").source() == "l1");
        writer.run(&format!("update article set views = {round} + 1; insert into article (id) values (9); delete from article where id = 9"));
        assert_eq!(levee.get_strict("/by_id/1").json()[0]["views"], round + 1, "{change}");
    }
    assert!(config.run(&["check"]).stderr.contains("because the trigger is outdated"));
    assert_eq!(config.migrate().run(&["check"]).stderr, "");
}

#[test]
fn a_route_whose_keys_are_not_recorded_watches_more_and_says_so() {
    let postgres = blog();
    let coarse = Config::new(&postgres).route("/all", "select count(*) from article, person, comment", "watch = true");
    let config = page(&postgres);
    let unrelated = "update person set name = name || 'x' where id = 5";
    coarse.run(&["migrate"]).succeeded();
    assert!(config.run(&["check"]).succeeded().stderr.contains("watches more of public.person than it needs to"));
    assert!(drops(&postgres, &config.serve(), "/page/first", unrelated));

    let levee = config.migrate().serve();
    assert!(!drops(&postgres, &levee, "/page/first", unrelated));
    coarse.run(&["migrate", "--prune"]).succeeded();
    assert!(drops(&postgres, &levee, "/page/first", "update person set name = 'new' where id = 1"));
    assert_eq!(levee.get_strict("/page/first").value(), "new");
}

#[test]
fn a_new_key_is_not_relied_on_while_a_writer_still_runs_the_old_trigger() {
    let postgres = blog();
    Config::new(&postgres).route("/all", "select count(*) from article, person, comment", "watch = true").migrate();
    let mut writer = postgres.session();
    writer.run("begin; update person set name = 'new' where id = 1");
    assert!(page(&postgres).run(&["migrate", "--wait", "0s"]).stderr.contains("error: triggers on public.person"));
    let levee = page(&postgres).serve();
    levee.get("/page/first");
    writer.run("commit");
    assert_eq!(levee.get_strict("/page/first").value(), "new");
}

#[test]
fn the_log_is_trimmed_and_an_instance_that_fell_behind_is_not_wrong() {
    let postgres = Postgres::start();
    let [sleeper, _awake] = pair(Config::new(&postgres).item(BY_ROW));
    sleeper.get("/items/1");
    sleeper.process.freeze();
    postgres.sql("update item set value = 'new' where id = 1");
    postgres.sql(
        "select levee.append(array(select (1::bigint << 50) + n from generate_series(1, 30000) n), true) from \
         generate_series(1, 20)",
    );
    eventually("the log is trimmed", || {
        postgres.sql("select max(position) - min(position) <= 500000 from levee.log") == "t"
    });
    sleeper.process.thaw();
    eventually("it reads the log again", || sleeper.get_strict("/items/2").status == 200);
    assert_eq!(sleeper.get_strict("/items/1").value(), "new");
}

#[test]
fn losing_the_newest_records_starts_a_new_epoch() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).set("log.poll_every", "'1h'").item("watch = true").migrate().serve();
    for loss in ["delete from levee.log where position = (select max(position) from levee.log)", "truncate levee.log"] {
        levee.purge_path("/items/2");
        levee.get("/items/1");
        let epoch = levee.status()["log"]["epoch"].clone();
        postgres.sql(loss);
        assert_eq!(levee.get_strict("/items/1").source(), "db");
        assert_ne!(levee.status()["log"]["epoch"], epoch);
    }
}
