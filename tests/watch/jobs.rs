//! Backfills, imports and migrations keep the entries that they cannot change.

use super::*;

const PATHS: [&str; 3] = ["/row/1", "/tenant/0", "/row/30000"];

fn orders(postgres: &Postgres, rows: usize) -> Config {
    postgres.sql(&format!(
        "create table orders (id int primary key, tenant int, total int, note text); create index on orders (tenant);
         insert into orders select n, least(n / 10, 1), 0 from generate_series(1, {rows}) n"
    ));
    Config::new(postgres)
        .one("/row/{id}", "select total::text as value from orders where id = :id", "watch = true")
        .one("/tenant/{id}", "select sum(total)::text as value from orders where tenant = :id", "watch = true")
        .migrate()
}

/// Which of the paths still have their entries after the job.
#[track_caller]
fn kept<const N: usize>(postgres: &Postgres, levee: &Levee, paths: [&str; N], job: &str) -> [bool; N] {
    paths.iter().for_each(|path| eventually("it is cached", || levee.get_strict(path).source() == "l1"));
    postgres.sql(job);
    // Strict reads are queries while a route is compiled, or while a long poll runs. They store nothing.
    eventually("the job has been read", || {
        levee.get_strict("/row/2");
        !levee.status().to_string().contains("compiling") && levee.get_strict("/row/2").source() == "l1"
    });
    paths.map(|path| levee.get_strict(path).source() == "l1")
}

#[test]
fn a_large_transaction_gives_up_one_thing_at_a_time() {
    let postgres = Postgres::start_with("log_statement = none");
    let levee = orders(&postgres, 40_000).serve();
    let kept = |job: &str| kept(&postgres, &levee, PATHS, job);
    assert_eq!(kept("update orders set note = 'filled' where id <= 20000"), [true; 3]);
    assert_eq!(kept("update orders set total = 1 where id > 20000"), [true, true, false]);
    // Past the rows that are recorded one by one, a tenant that has not been seen is still named.
    let import = "insert into orders select n, 2, 0 from generate_series(100001, 215000) n";
    assert_eq!(kept(&format!("{import}; insert into orders values (-1, 3, 7)")), [false, true, false]);
    assert_eq!(kept("delete from orders where tenant = 2; insert into orders values (-2, 0, 7)"), [false; 3]);
    assert_eq!(levee.get_strict("/tenant/0").value(), "7");
}

#[test]
fn the_last_release_drops_all_that_a_large_transaction_may_have_changed() {
    let postgres = Postgres::start_with("log_statement = none");
    let config = orders(&postgres, 60_000);
    let (_current, released) = (config.serve(), config.released().serve());
    assert_eq!(kept(&postgres, &released, PATHS, "update orders set total = 1 where id > 5000"), [false; 3]);
}

#[test]
fn a_guard_lets_through_the_keys_of_an_import_that_are_not_named() {
    let postgres = Postgres::start_with("log_statement = none");
    let levee = Config::new(&postgres).item("watch = true\nbloom = { key = 'item.id = :id' }").migrate().serve();
    levee.wait_for_filter();
    postgres.sql("insert into item select n, 'new' from generate_series(1001, 53000) n");
    assert_eq!(levee.get("/items/52999").value(), "new");
}

#[test]
fn a_migration_keeps_the_entries_whose_answers_it_cannot_change() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql("create table side (id int); insert into side values (1)");
    let config = orders(&postgres, 100)
        .valkey(&valkey)
        .route("/star", "select * from orders where id = 1", "watch = true")
        .route("/named", "select (select max(total) from side) from orders where id = 1", "watch = true")
        .migrate();
    let levee = config.serve();
    let kept = |job: &str| kept(&postgres, &levee, ["/row/1", "/star", "/named"], job);
    assert_eq!(kept("alter table orders add extra int default 1"), [true, false, true]);
    assert_eq!(kept("alter table orders alter extra set default 2"), [true, false, true]);
    assert_eq!(kept("alter table orders drop extra"), [true, false, true]);
    assert_eq!(kept("alter table side add total int default 5"), [true, true, false]);
    assert_eq!(levee.get_strict("/named").text(), r#"[{"max":5}]"#);

    // Writes still reach what was kept, and L2 is shared with an instance that starts now.
    let later = config.serve();
    postgres.sql("update orders set total = 3 where id = 1");
    assert_eq!(levee.get_strict("/row/1").summary(), "3 from db");
    assert_eq!(later.get_strict("/row/1").summary(), "3 from l2");
    assert_eq!(kept("alter table orders alter total type int using 4"), [false, false, true]);
}
