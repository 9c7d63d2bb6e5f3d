//! What the stream says of a row, and what it leaves out.

use super::*;

fn by_each_key(postgres: &Postgres, keys: &[&str]) -> Config {
    let route = |config: Config, key: &&str| {
        config.route(
            &format!("/by_{key}/{{x}}"),
            &format!("select id, value, body from item where {key} = :x"),
            "watch = true",
        )
    };
    keys.iter().fold(streaming(postgres), route).migrate()
}

#[test]
fn without_whole_old_rows_an_update_drops_more_and_never_less() {
    let postgres = Postgres::start_streaming("");
    postgres.sql("alter table item add body text, add owner int; update item set owner = id");
    let (by_id, by_owner) = (by_each_key(&postgres, &["id"]), by_each_key(&postgres, &["owner"]));
    postgres.sql("alter table item replica identity default");
    assert!(by_id.run(&["check"]).succeeded().stderr.contains("because its replica identity is not full"));
    let (by_id, by_owner) = (by_id.serve(), by_owner.serve());
    for (levee, path, write, expected) in [
        (&by_id, "/by_id/1", "update item set value = 'new' where id = 2", false),
        (&by_id, "/by_id/1", "delete from item where id = 2", false),
        (&by_id, "/by_id/1", "update item set value = 'new' where id = 1", true),
        (&by_id, "/by_id/1", "update item set id = 201 where id = 1", true),
        (&by_id, "/by_id/201", "delete from item where id = 201", true),
        (&by_owner, "/by_owner/3", "insert into item values (202, 'new', null, 4)", false),
        (&by_owner, "/by_owner/3", "update item set owner = 4 where id = 3", true),
        (&by_owner, "/by_owner/4", "delete from item where id = 3", true),
    ] {
        assert_eq!(drops(&postgres, levee, path, write), expected, "{write}");
    }
}

#[test]
fn long_values_that_are_not_sent_or_not_kept_are_accounted_for() {
    let postgres = Postgres::start_streaming("");
    postgres.sql(
        "alter table item add body text, add slug text, add seen int, alter body set storage external, alter slug set storage \
         external;
         update item set body = repeat('b', 9000), slug = repeat(id::text, 9000) where id < 3",
    );
    let levee = by_each_key(&postgres, &["id", "slug"]).serve();
    let by_slug = format!("/by_slug/{}", "1".repeat(300));
    for (path, write, expected) in [
        ("/by_id/1", "update item set seen = 1 where id = 1", false),
        ("/by_id/1", "update item set body = body || '!' where id = 1", true),
        (&by_slug, "update item set value = 'new' where id = 2", false),
        (&by_slug, "update item set value = 'new' where id = 1", true),
        ("/by_id/4", "update item set value = 'new', slug = repeat('x', 20000000) where id = 4", true),
        ("/by_id/1", "update item set seen = 1 where id = 5", false),
    ] {
        assert_eq!(drops(&postgres, &levee, path, write), expected, "{write}");
    }
    assert_eq!(levee.metric("levee_wal_streams_total"), 1.0);
}

#[test]
fn a_generated_column_is_followed_whether_or_not_the_stream_has_it() {
    let postgres = Postgres::start_streaming("");
    postgres.sql(
        "alter table item add n int; alter table item add body text generated always as (n::text) stored, add code int generated \
         always as (id + 100) stored",
    );
    let levee = by_each_key(&postgres, &["id", "code"]).serve();
    assert!(drops(&postgres, &levee, "/by_id/1", "update item set n = 1 where id = 1"));
    assert!(!drops(&postgres, &levee, "/by_id/1", "update item set n = 1 where id = 2"));
    assert!(drops(&postgres, &levee, "/by_code/301", "update item set id = 201 where id = 1"));
}

#[test]
fn a_large_transaction_is_kept_on_no_disk_and_ends_as_one_change() {
    let postgres = Postgres::start_streaming("logical_decoding_work_mem = 64kB");
    let (levee, mut writer) = (items(&postgres).serve(), postgres.session());
    let fill = "begin; insert into item select n, 'new' from generate_series(101, 51000) n";
    for (end, source) in [("rollback", "l1"), ("commit", "db")] {
        writer.run(fill);
        assert_follows(&levee, &postgres);
        eventually("it is cached", || levee.get_strict("/items/1").source() == "l1");
        writer.run(end);
        eventually("it has caught up", || levee.get_strict("/items/2").source() == "l1");
        assert_eq!(levee.get_strict("/items/1").source(), source);
    }
    assert_eq!(
        levee.explain("/items/1")["last_dropped_by"],
        "an insert in rows that are not named, or that it no longer depends on"
    );
    let counts = "select concat(stream_txns > 0, ' ', spill_bytes) from pg_stat_replication_slots";
    eventually("the server has counted", || postgres.sql(counts).starts_with('t'));
    assert_eq!(postgres.sql(counts), "t 0");
}

#[test]
fn a_prepared_transaction_counts_when_it_commits() {
    let postgres = Postgres::start_streaming("max_prepared_transactions = 1");
    let levee = items(&postgres).serve();
    let prepare = "begin; update item set value = 'new' where id = 1; prepare transaction 'p'";
    assert!(!drops(&postgres, &levee, "/items/1", prepare));
    assert!(drops(&postgres, &levee, "/items/1", "commit prepared 'p'"));
}

#[test]
fn a_change_of_the_columns_is_followed_without_a_migration() {
    let postgres = Postgres::start_streaming("");
    postgres.sql("alter table item add first int, add body text");
    let levee = by_each_key(&postgres, &["id"]).serve();
    for change in ["drop first", "alter id type bigint", "rename body to old_body; alter table item add body text"] {
        postgres.sql(&format!("alter table item {change}"));
        assert!(
            drops(&postgres, &levee, "/by_id/1", "update item set body = concat(body, '!') where id = 1"),
            "{change}"
        );
        assert!(
            !drops(&postgres, &levee, "/by_id/1", "update item set body = concat(body, '!') where id = 2"),
            "{change}"
        );
    }
}

#[test]
fn floats_that_the_role_would_print_alike_still_differ() {
    let postgres = Postgres::start_streaming("extra_float_digits = -10");
    postgres.sql("alter table item add body float8 default 1");
    let levee = by_each_key(&postgres, &["id"]).serve();
    assert!(drops(&postgres, &levee, "/by_id/1", "update item set body = 1.000000001 where id = 1"));
}

#[test]
fn neither_stray_bytes_nor_the_databases_date_style_hide_a_change() {
    let postgres = Postgres::start_streaming("");
    postgres.as_superuser("create database raw owner keeper encoding 'SQL_ASCII' template template0");
    postgres.as_superuser(
        "alter database raw set timezone = 'Europe/Moscow'; alter database raw set datestyle = 'SQL, DMY'",
    );
    let url = |role: &str| postgres.url_as(role).replace("/postgres", "/raw");
    let sql = |sql: &str| process::run(postgres.client("psql").args(["-X", &url("keeper"), "-c", sql]));
    sql(
        r"create table t (at timestamptz, junk text); insert into t values ('2014-10-25 21:30+00', E'\x81'); grant select on t to reader",
    );
    let config = streaming(&postgres).set("postgres.url", format!("'{}'", url("reader"))).one(
        "/t",
        "select at as value from t",
        "watch = true",
    );
    config.run(&["migrate", "--database-url", &url("keeper")]).succeeded();
    let levee = config.serve();
    levee.get_strict("/t");
    // The clocks went back between the two.
    sql("update t set at = '2014-10-25 22:30+00'");
    assert_eq!(levee.get_strict("/t").value(), "2014-10-25T22:30:00+00:00");
    assert_eq!(levee.metric("levee_wal_streams_total"), 1.0);
}
