//! Whatever can change a watched route's answer with no write to its tables is noticed.

use super::*;

#[test]
fn answers_do_not_depend_on_the_servers_default_settings() {
    let odd = "IntervalStyle = iso_8601\nbytea_output = escape\nextra_float_digits = -10\ntransform_null_equals = on\n\
               standard_conforming_strings = off\narray_nulls = off\nDateStyle = 'German'\ntimezone = 'Asia/Tokyo'\n\
               default_transaction_isolation = serializable\nquote_all_identifiers = on";
    let sql = r"select interval '1 day' a, 'A'::bytea b, 1 / 3::float8 c, 1 = null d, 'x\ty' e, '{NULL}'::text[] f,
                timestamptz '2020-02-03 00:00Z'::text g, quote_ident('q') h";
    let answer = |postgres: &Postgres, port: u16| {
        let config = Config::new(postgres).postgres_port(port).one("/all", sql, "").item(BY_ROW);
        config.migrate().serve().get("/all").text().to_owned()
    };
    let (usual, unusual) = (Postgres::start(), Postgres::start_with(odd));
    let (_pooler, pooled) = crate::pooler::start_pooler(&unusual, "");
    let expected = answer(&usual, usual.port);
    assert_eq!([answer(&unusual, unusual.port), answer(&unusual, pooled)], [&*expected, &expected]);

    let url = format!("'{}?options=-c%20IntervalStyle%3Dsql_standard'", usual.url_as("reader"));
    let asked = Config::new(&usual).set("postgres.url", url).one("/all", sql, "").serve();
    assert_eq!(asked.get("/all").json()["a"], "1 0:00:00", "the URL's own setting is honoured");
}

#[test]
fn a_default_that_changes_while_levee_runs_changes_no_answer() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).one("/stems", "select to_tsvector('cats')::text as value", "ttl = '0s'").serve();
    let before = levee.get("/stems").value();
    postgres.as_superuser("alter role reader set default_text_search_config = simple");
    postgres.as_superuser("select pg_terminate_backend(pid, 20000) from pg_stat_activity where usename = 'reader'");
    assert_eq!([before, levee.get("/stems").value()], ["'cat':1", "'cat':1"]);
}

#[test]
fn a_changed_definition_shows_in_a_strict_read() {
    let postgres = Postgres::start();
    postgres.as_superuser("create role staff; alter role reader set search_path = front, public");
    postgres.sql(
        "create function inner_part() returns text immutable language sql as $$ select 'a' $$;
         create function outer_part() returns text immutable language plpgsql as 'begin return inner_part(); end';
         create function label(item) returns text immutable language sql as $$ select 'a' $$;
         create function glue(text, text) returns text immutable language sql as 'select $1 || $2';
         create operator ### (function = glue, leftarg = text, rightarg = text);
         create function step(text, int) returns text immutable language sql as $$ select 'a' $$;
         create aggregate total(int) (sfunc = step, stype = text);
         create type shade as enum ('dark'); create type pair as (a int, b shade); create domain pairs as pair[];
         create table nested (value pairs); insert into nested values (array[(1, 'dark')::pair]);
         create type lone as (a int);
         create table secret (n int); insert into secret values (1);
         alter table secret enable row level security; create policy p on secret to staff using (true);
         create schema front; grant usage on schema front to reader; create table shadowed as select 1 n;
         create text search configuration words (copy = english)",
    );
    let replace = |signature: &str| {
        format!("create or replace function {signature} returns text immutable language sql as $$ select 'b' $$")
    };
    let cases = [
        ("select outer_part()", replace("inner_part()")),
        ("select item.label from item where id = 1", replace("label(item)")),
        ("select 'x' ### 'y'", replace("glue(text, text)")),
        ("select total(id) from item", replace("step(text, int)")),
        ("select to_json(value) from nested", "alter type pair rename attribute a to z".into()),
        ("select value::text from nested", "alter type shade rename value 'dark' to 'light'".into()),
        ("select to_json(row(1)::lone)", "alter type lone rename attribute a to z".into()),
        (
            "select lower('A'::varchar)",
            "create function lower(varchar) returns text immutable return 'b'".into(),
        ),
        (
            "select min(x) from unnest(enum_range(null::shade)) x",
            "create function as_json(shade) returns json return '1'::json; create cast (shade as json) with function as_json".into(),
        ),
        ("select count(*) from secret", "grant staff to reader".into()),
        ("select count(*) + 0 from secret", "revoke staff from reader".into()),
        ("select count(*) + 1 from secret", "alter role reader bypassrls".into()),
        ("select n from shadowed", "set role keeper; create view front.shadowed as select 2 n".into()),
        (
            "select to_tsvector('words', 'cats')",
            "alter text search configuration words alter mapping for asciiword with simple".into(),
        ),
    ];
    let mut config = Config::new(&postgres);
    for (number, (sql, _)) in cases.iter().enumerate() {
        config = config.one(&format!("/r{number}"), sql, "watch = true");
    }
    let levee = config.migrate().serve();
    for (number, (sql, change)) in cases.iter().enumerate() {
        let path = format!("/r{number}");
        eventually("it is cached", || levee.get_strict(&path).source() == "l1");
        let before = levee.get_strict(&path);
        postgres.as_superuser(change);
        let after = levee.get_strict(&path);
        assert!(after.status == 200 && after.body != before.body, "{sql}: {}", after.text());
        eventually("it is cached again", || levee.get_strict(&path).source() == "l1");
        assert_eq!(levee.get_strict(&path).text(), after.text(), "{sql}");
    }
}

#[test]
fn an_answer_read_while_row_security_was_briefly_off_is_not_kept() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql("alter table item enable row level security");
    let config = Config::new(&postgres).valkey(&valkey).set("log.poll_every", "'1h'").item(BY_ROW).migrate();
    let levee = config.serve();
    // Enough loads for Postgres to keep a plan.
    (2..20).for_each(|id| _ = levee.get(&format!("/items/{id}")));
    postgres.sql("alter table item disable row level security");
    assert_eq!(levee.get("/items/1").header("cache-status"), "levee; fwd=uri-miss; detail=db");
    postgres.sql("alter table item enable row level security");
    assert_eq!([levee, config.serve()].map(|levee| levee.get_strict("/items/1").status), [404, 404]);
}

#[test]
fn a_guard_is_refused_a_table_with_a_foreign_partition() {
    let postgres = Postgres::start();
    postgres.sql(
        "create table parts (id int) partition by list (id); create table near partition of parts for values in (1)",
    );
    let guarded = "watch = true\nbloom = { key = 'parts.id = :id' }";
    let config = Config::new(&postgres)
        .one("/parts/{id}", "select 'found' as value from parts where id = :id", guarded)
        .migrate();
    let levee = config.serve();
    levee.wait_for_filter();
    postgres.as_superuser(
        "create extension file_fdw; create server files foreign data wrapper file_fdw;
         create foreign table far partition of parts for values in (2) server files options (program 'echo 2')",
    );
    let refused = config.run(&["check"]);
    assert!(
        refused.code == 1 && refused.stderr.contains("whose foreign partitions change unseen"),
        "{}",
        refused.stderr
    );
    assert_eq!(levee.get("/parts/2").value(), "found");
}

#[test]
fn a_key_that_became_text_is_still_matched_when_it_is_long() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item(BY_ROW).migrate();
    postgres.sql("alter table item alter id type text; insert into item values (repeat('k', 201), 'old')");
    let (levee, path) = (config.serve(), format!("/items/{}", "k".repeat(201)));
    levee.get(&path);
    postgres.sql("update item set value = 'new' where length(id) > 9");
    assert_eq!(levee.get_strict(&path).value(), "new");
}
