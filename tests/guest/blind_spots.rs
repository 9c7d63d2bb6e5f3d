//! Whatever can change a watched route's answer is noticed, or named by `levee check`.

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
