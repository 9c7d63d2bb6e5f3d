//! Changes that fire no trigger.

use super::*;

/// The statements that end the capture of `item`, and that bring it back.
fn capture_off_and_on(postgres: &Postgres) -> [String; 2] {
    if streams() {
        return ["drop", "add"].map(|verb| format!("alter publication levee_wal_v1 {verb} table item"));
    }
    let name = postgres.sql("select tgname from pg_trigger where tgname like '%rows%'");
    ["disable", "enable always"].map(|verb| format!("alter table item {verb} trigger {name}"))
}

#[test]
fn missing_capture_is_noticed_and_strict_reads_are_queries_until_it_is_back() {
    for sabotage in [
        "@off@; insert into item values (101, 'new')",
        "drop table item; create table item (id int primary key, value text); insert into item values (101, 'new')",
    ] {
        let (postgres, valkey) = (Postgres::start(), Valkey::start());
        let config = Config::new(&postgres)
            .valkey(&valkey)
            .item(&format!("{BY_ROW}\nbloom = {{ key = 'item.id = :id' }}\nfallback = '{{}}'"));
        let instances = pair(config.clone());
        instances.iter().for_each(Levee::wait_for_filter);
        postgres.sql(&sabotage.replace("@off@", &capture_off_and_on(&postgres)[0]));
        for levee in &instances {
            assert_eq!(levee.get("/items/101").value(), "new", "the guard must let it through");
            assert_eq!(levee.get_strict("/items/101").summary(), "new from db");
            levee.wait_for_state("item", "unwatched");
            assert!(levee.process.log().contains("levee migrate") && levee.metric("levee_watch_broken") == 1.0);
        }
        postgres.sql("update item set value = 'unseen'");
        config.migrate();
        for levee in &instances {
            eventually("strict reads are hits again", || levee.get_strict("/items/101").source() == "l1");
            assert_eq!(levee.get_strict("/items/101").value(), "unseen");
        }
    }
}

#[test]
fn schema_changes_that_fire_no_trigger_do_not_make_a_strict_read_wrong() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item(BY_ROW).migrate();
    let mut levee = config.serve();
    let behind_its_back = |value: &str| {
        let [off, on] = capture_off_and_on(&postgres);
        format!("{off}; update item set value = '{value}'; {on}")
    };
    levee.get("/items/1");
    postgres.sql("alter table item alter value type text using 'rewritten'");
    assert_eq!(levee.get_strict("/items/1").value(), "rewritten");
    eventually("it is cached again", || levee.get_strict("/items/1").source() == "l1");
    postgres.sql(&behind_its_back("quick"));
    assert_eq!(levee.get_strict("/items/1").value(), "quick");
    eventually("it is cached again", || levee.get_strict("/items/1").source() == "l1");

    postgres.sql("alter table item enable row level security");
    levee.get("/items/2");
    postgres.sql("alter table item disable row level security");
    assert_eq!(levee.get_strict("/items/2").status, 200);
    eventually("it is cached again", || levee.get_strict("/items/1").source() == "l1");

    levee.process.kill();
    postgres.sql(&behind_its_back("while away"));
    assert_eq!(config.serve().get_strict("/items/1").value(), "while away");
}

#[test]
fn a_renamed_enum_label_shows_in_a_strict_read() {
    let postgres = Postgres::start();
    postgres.sql("create type age as enum ('old'); alter table item alter value type age using value::age");
    let levee = Config::new(&postgres)
        .one("/aged", "select value::text from item where id = 1", "watch = true")
        .migrate()
        .serve();
    levee.get("/aged");
    postgres.sql("alter type age rename value 'old' to 'vintage'");
    assert_eq!(levee.get_strict("/aged").value(), "vintage");
}
