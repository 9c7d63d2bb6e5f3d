//! Parameters in, JSON out.

use crate::support::*;

#[test]
fn different_values_are_separate_entries() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .one("/pair", "select :a::text as a, :b::text as b", "")
        .one("/maybe", "select :x::text as x", "params.x = { optional = true }")
        .one("/list", "select :x::text[] as x", "")
        .serve();
    for (path, expected) in [
        ("/pair?a=a:b&b=c", r#"{"a":"a:b","b":"c"}"#),
        ("/pair?a=a&b=b:c", r#"{"a":"a","b":"b:c"}"#),
        ("/pair?a=%27;--&b=1+%2B%201", r#"{"a":"';--","b":"1 + 1"}"#),
        ("/maybe?x=", r#"{"x":""}"#),
        ("/maybe", r#"{"x":null}"#),
        ("/list?x=a,b", r#"{"x":["a,b"]}"#),
        ("/list?x=a&x=b", r#"{"x":["a","b"]}"#),
        ("/list?x=NULL&x=%22%5C%7D", r#"{"x":["NULL","\"\\}"]}"#),
    ] {
        let reply = levee.get(path);
        assert_eq!((reply.text(), reply.source()), (expected, "db"));
    }
}

#[test]
fn each_value_of_a_header_has_its_own_entry() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .one("/who", "select :tenant::text as value", "params.tenant = { header = 'X-Tenant' }")
        .serve();
    let read = || ["a", "b"].map(|tenant| levee.get_with("/who", &[("x-tenant", tenant)]).summary());
    assert_eq!(read(), ["a from db", "b from db"]);
    assert_eq!(levee.get_with("/who", &[("x-tenant", "a")]).header("vary"), "x-tenant");
    levee.purge(r#"{"route": "who", "params": {"tenant": "b"}}"#);
    assert_eq!(read(), ["a from l1", "b from db"]);
    levee.purge_path("/who");
    assert_eq!(read(), ["a from db", "b from db"]);
    assert_eq!(levee.get_with("/who?tenant=a", &[("x-tenant", "b")]).status, 400);
    assert!(levee.get("/who").text().contains("x-tenant"));
}

#[test]
fn spellings_of_one_value_share_an_entry_and_a_purge() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres)
        .item("")
        .one("/uuid/{id}", "select :id::uuid", "")
        .one("/pair", "select :a::bool as a, :b::int as b", "params.b = { default = 5 }")
        .one("/at", "select :t::timestamptz", "")
        .serve();
    for (first, second) in [
        ("/items/007", "/items/7"),
        ("/items/%38", "/items/+8"),
        ("/uuid/A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11", "/uuid/a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
        ("/pair?a=true&b=1", "/pair?b=1&a=1"),
        ("/pair?a=false", "/pair?a=no&b=5"),
        ("/at?t=2024-01-01T12:00:00%2B02:00", "/at?t=2024-01-01T10:00:00.000Z"),
    ] {
        assert_eq!([first, second].map(|path| levee.get(path).source().to_owned()), ["db", "l1"], "{first}");
        levee.purge_path(first);
        assert_eq!(levee.get(second).source(), "db", "{first}");
    }
}

#[test]
fn the_body_is_what_to_json_gives() {
    let postgres = Postgres::start();
    postgres.sql("create type pair as (a int, b text)");
    let sql = r#"select 9007199254740993::int8 as big, 1234567890123456789012345678901234567890.10 as wide, 'NaN'::numeric as nan, '-Infinity'::float8 as inf, 0.1::float4 as tenth, 1e-300::float8 as tiny, 'infinity'::timestamptz as never, '-infinity'::date as always, timestamptz '2024-01-01 10:00+02' as at, '{{1,2},{3,null}}'::int[] as grid, '\x00ff'::bytea as bytes, '{"b": 1.0,  "a": 2}'::json as raw, interval '1 day' as span, (1, 'é"')::pair as pair, int4range(1, 5) as range, null as nothing, n as levee_row from generate_series(2, 1, -1) n"#;
    let levee = Config::new(&postgres)
        .route("/odd", sql, "")
        .route("/none", "select 1 where false", "")
        .one("/two", "select 1 union select 2", "")
        .serve();
    assert_eq!(levee.get("/odd").text(), postgres.sql(&format!("select to_json(array_agg(t)) from ({sql}) t")));
    assert!(
        levee
            .get("/odd")
            .text()
            .starts_with(r#"[{"big":9007199254740993,"wide":1234567890123456789012345678901234567890.10,"#)
    );
    assert_eq!(levee.get("/none").text(), "[]");
    assert_eq!((levee.get("/two").status, &*levee.get("/two").value()), (500, "several_rows"));
}

#[test]
fn parameters_compare_as_in_sql() {
    let postgres = Postgres::start();
    postgres.sql(
        "create type mood as enum ('sad', 'so so');
         create domain code as varchar(3) check (value <> 'bad');
         create table thing (mood mood, code code, email citext, fixed char(3), price numeric(5, 2), flags bit(3), \
         host inet, day date);
         insert into thing values ('so so', 'abc', 'Ann@example.org', 'ab', 1.50, '101', '127.0.0.1', '2024-02-29');
         create function by_code(wanted code) returns bigint language sql as 'select count(*) from thing where code = \
         wanted'",
    );
    let mut config = Config::new(&postgres).one("/function/{x}", "select by_code(:x) as count", "");
    for column in ["mood", "code", "email", "fixed", "price", "flags", "host", "day"] {
        config =
            config.one(&format!("/{column}/{{x}}"), &format!("select count(*) from thing where {column} = :x"), "");
    }
    let levee = config.one("/moods", "select count(*) from thing where mood = any (:x)", "").serve();
    let count = |path: &str| levee.get(path).json()["count"].as_u64();
    for path in [
        "/mood/so%20so",
        "/moods?x=sad&x=so+so",
        "/code/abc",
        "/function/abc",
        "/email/aNN@example.org",
        "/fixed/ab%20",
        "/price/1.5",
        "/flags/101",
        "/host/127.0.0.1",
        "/day/2024-02-29",
    ] {
        assert_eq!(count(path), Some(1), "{path}");
    }
    // Cut or rounded to fit, each of these would match.
    for path in ["/code/abcd", "/fixed/ab%20c", "/price/1.504", "/flags/1011"] {
        assert_eq!(count(path), Some(0), "{path}");
    }
    for path in [
        "/mood/SAD",
        "/moods?x=glad",
        "/function/bad",
        "/function/abcd",
        "/host/nowhere",
        "/flags/2",
        "/day/2024-02-29T10:00",
    ] {
        let reply = levee.get(path);
        assert!(reply.status == 400 && reply.text().contains("`x`"), "{path}: {}", reply.text());
    }

    // Values that SQL calls equal may be separate entries, but one purge reaches them all.
    ["/email/ann@example.org", "/price/1.50", "/fixed/ab"].iter().for_each(|path| levee.purge_path(path));
    assert!(
        ["/email/aNN@example.org", "/price/1.5", "/fixed/ab%20"].iter().all(|path| levee.get(path).source() == "db")
    );

    postgres.sql("alter type mood add value 'glad'");
    eventually("the new label is known", || count("/mood/glad") == Some(0));
}

#[test]
fn only_real_parameters_are_bound() {
    let postgres = Postgres::start();
    let sql = "select :n::int + :n as twice, ':text' as quoted, $$ :x $$ as dollars, -- :x\n(array[7, 8, 9])[1:2] as \
               slice /* :y */, (:o is null or id = :o) as matches from item where id = 1; -- end";
    let levee = Config::new(&postgres).one("/tricky", sql, "params.o = { optional = true }").serve();
    assert_eq!(
        levee.get("/tricky?n=2").text(),
        r#"{"twice":4,"quoted":":text","dollars":" :x ","slice":[7,8],"matches":true}"#
    );
    assert_eq!(levee.get("/tricky?n=2&o=5").json()["matches"], false);
}

#[test]
fn a_bad_request_names_its_parameter_and_touches_no_tier() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let limits = "params.size = { default = 2, max = 10 }\nparams.q = { min = 2, max = 4 }";
    let levee = Config::new(&postgres)
        .valkey(&valkey)
        .item("")
        .route("/search", "select id from item where value like :q limit :size", limits)
        .serve();
    for (path, detail) in [
        ("/items/x", "parameter `id` must be an integer"),
        ("/items/1.0", "parameter `id` must be an integer"),
        ("/items/2147483648", "parameter `id` must be an integer from -2147483648 to 2147483647"),
        ("/items/1?id=1", "parameter `id` is not a query parameter of this route"),
        ("/search", "parameter `q` is missing"),
        ("/search?q=ab&q=ab", "parameter `q` is given more than once"),
        ("/search?q=ab&%3Cb%3E=1", "parameter `<b>` is not a query parameter of this route"),
        ("/search?q=ab&size=11", "parameter `size` must be at most 10"),
        ("/search?q=ab&size=-1", "parameter `size` must be at least 0"),
        ("/search?q=%C3%A9", "parameter `q` must be at least 2 characters long"),
        ("/search?q=a%00", "parameter `q` must not hold a NUL character"),
        ("/search?q=a%FF", "parameter `q` is not valid UTF-8"),
    ] {
        let reply = levee.get(path);
        assert_eq!(
            (reply.status, &*reply.summary(), reply.json()["detail"].as_str().unwrap()),
            (400, "bad_parameter from refused", detail)
        );
    }
    assert_eq!((postgres.queries(), &*valkey.info("cmdstat_get")), (0, ""));
}
