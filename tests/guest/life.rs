//! Standbys, grants, partitions and renamed tables.

use super::*;

#[test]
fn a_purge_fails_alone_while_a_synchronous_standby_is_absent() {
    let postgres = Postgres::start_with("synchronous_standby_names = absent\nsynchronous_commit = local");
    postgres.as_superuser("alter role reader set synchronous_commit = on");
    let levee = Config::new(&postgres).item(BY_ROW).migrate().serve();
    let waiting = "select count(*) from pg_stat_activity where wait_event = 'SyncRep'";
    std::thread::scope(|scope| {
        let purge = scope.spawn(|| levee.try_purge(r#"{"path": "/items/2"}"#));
        eventually("the purge waits for the standby", || purge.is_finished() || postgres.as_superuser(waiting) == "1");
        postgres.sql("update item set value = 'new' where id = 3");
        assert_eq!(levee.get_strict("/items/3").value(), "new");
        assert_eq!(purge.join().unwrap().value(), "log_unavailable");
    });
    eventually("its backend is gone", || postgres.as_superuser(waiting) == "0");
    assert_is_watched(&levee, &postgres);
}

#[test]
fn a_watched_table_can_become_a_partition_of_its_successor() {
    for migrates_first in [true, false] {
        let postgres = Postgres::start();
        let config = Config::new(&postgres).item(BY_ROW).migrate();
        let levee = config.serve();
        postgres.sql(
            "alter table item rename to first_items;
             create table item (id integer primary key, value text not null) partition by range (id)",
        );
        if migrates_first {
            config.run(&["migrate"]).succeeded();
        }
        postgres.sql("alter table item attach partition first_items for values from (1) to (101)");
        config.run(&["migrate"]).succeeded();
        assert_is_watched(&levee, &postgres);

        config.run(&["migrate", "--prune"]).succeeded();
        assert_eq!(postgres.sql("select count(*) from pg_trigger where tgrelid = 'first_items'::regclass"), "2");
        assert_is_watched(&levee, &postgres);
    }
}

#[test]
fn two_watched_tables_can_swap_names() {
    let postgres = Postgres::start();
    postgres.sql("create table spare as select id, 'spare' as value from item");
    let config = Config::new(&postgres).item(BY_ROW).route("/spare", "select * from spare", "watch = true").migrate();
    let levee = config.serve();
    levee.get("/items/1");
    postgres.sql(
        "alter table item rename to swapped; alter table spare rename to item; alter table swapped rename to spare",
    );
    assert_eq!(levee.get_strict("/items/1").summary(), "spare from db");
    levee.wait_for_state("item", "unwatched");
    config.migrate();
    assert_is_watched(&levee, &postgres);
    assert_eq!(levee.get("/items/1").value(), "spare!");
}

#[test]
fn entries_stay_where_no_answer_can_have_changed() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    partition_item(&postgres);
    postgres.sql("create table plain as select 'old' as value; create view shown as select * from plain");
    let config = Config::new(&postgres)
        .valkey(&valkey)
        .item(BY_ROW)
        .one("/plain", "select * from shown", "watch = true")
        .migrate();
    let levee = config.serve();
    let sources = |levee: &Levee| ["/items/1", "/plain"].map(|path| levee.get_strict(path).source().to_owned());
    sources(&levee);
    for harmless in [
        "grant select on item, plain, shown to public",
        "create table more_items partition of item for values from (101) to (201)",
        "create index on plain (value); comment on table plain is 'x'; alter table plain set (fillfactor = 50)",
        "analyze item, plain",
        "vacuum full plain",
        "create view another as select * from plain; create table unrelated (n int)",
    ] {
        postgres.sql(harmless);
        assert_eq!(sources(&levee), ["l1", "l1"], "{harmless}");
    }
    assert_eq!(sources(&config.serve()), ["l2", "l2"]);

    postgres.sql("revoke select on shown from public, reader");
    assert_eq!(levee.get_strict("/plain").status, 500);
}

#[test]
fn a_partition_that_came_and_went_leaves_no_entry_behind() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    partition_item(&postgres);
    let config = Config::new(&postgres).valkey(&valkey).item(BY_ROW).migrate();
    let levee = config.serve();
    postgres.sql("create table more_items partition of item for values from (101) to (201)");
    levee.get_strict("/items/1");
    postgres.sql("insert into item values (101, 'new')");
    assert_eq!(levee.get_strict("/items/101").value(), "new");
    drop(levee);
    postgres.sql("drop table more_items");
    assert_eq!(config.serve().get("/items/101").summary(), "not_found from db");
}

#[test]
fn migrations_for_two_files_can_run_at_once() {
    let postgres = Postgres::start();
    let configs = ["id", "value"].map(|key| {
        let watch = format!("watch = ['item.{key} = :x']");
        Config::new(&postgres).route("/by/{x}", &format!("select * from item where {key} = :x"), &watch)
    });
    std::thread::scope(|scope| {
        for config in &configs {
            scope.spawn(|| {
                let first = config.run(&["migrate"]);
                assert!(first.code == 0 || first.stderr.contains("run this again"), "{}", first.stderr);
            });
        }
    });
    configs.iter().for_each(|config| _ = config.run(&["migrate"]).succeeded());
    assert!(configs.iter().all(|config| config.run(&["check"]).stdout.contains("  serving\n")));
}
