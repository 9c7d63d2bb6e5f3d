//! `levee init`.

use crate::support::levee::{Output, binary, run_on};
use crate::support::*;

const ODD_SCHEMA: &str = r#"
    create table pair (b text, a int, note text, primary key (a, b)); insert into pair values ('x y', 1, 'both');
    create table "order" ("select" int primary key, "Mixed Case" text, "it's ""quoted"" '''" text, "${HOME} :x $1" text); insert into "order" values (1, 'm', 'q', 'd');
    create table "Order" ("1st key" uuid primary key);
    create table "ünï côdé" ("ключ" int, "клюв" int, primary key ("ключ", "клюв"));
    create schema other; grant usage on schema other to reader; create table other.item (id int primary key); insert into other.item values (7);
    create table other_item (id int primary key);
    create table docs (id int primary key); insert into docs values (1);
    create table keyless (n int);
    create table "line
    break" (n int);
    create table users (id int primary key, email text, password_hash text, "apiKey" text, passenger_count int); insert into users values (1, 'e', 'hunter2', 'hunter2', 2);
    create table sessions (token text primary key);
    create table private (id int primary key); revoke select on private from reader;
    create type mood as enum ('sad'); create domain feeling as mood; create type point2 as (x int, y int);
    create table typed (f feeling, p point2, d date, ranges int4multirange[], primary key (f, p, d));
    create table parts (id int primary key) partition by hash (id); create table part_0 partition of parts for values with (modulus 1, remainder 0);
"#;

#[test]
fn its_config_passes_check_and_serves_on_an_odd_schema() {
    let postgres = Postgres::start();
    postgres.sql(ODD_SCHEMA);
    let url = format!("postgres://reader:hunter2@127.0.0.1:{}/postgres", postgres.port);
    let config = Output::of(binary().args(["init", "--database-url", &url])).succeeded().stdout;
    assert!(!config.contains("hunter2") && !config.contains("part_0"));
    for comment in [
        "# keyless is skipped: it has no primary key.",
        "# private is skipped",
        "# sessions is skipped",
        "-- , password_hash",
        "-- , \"apiKey\"",
    ] {
        assert!(config.contains(comment), "{comment}\n{config}");
    }
    let checked = run_on(&config, &["check"], &[("DATABASE_URL", &url)]).succeeded();
    assert!(
        checked.stdout.ends_with("ok: 11 routes\n") && checked.stderr.is_empty(),
        "{}{}",
        checked.stdout,
        checked.stderr
    );

    // What it suggests in comments must work too.
    let watched = config
        .replace("# watch =", "watch =")
        .replace("[admin]", "[server]\nlisten = '127.0.0.1:0'\n[admin]\nlisten = '127.0.0.1:0'");
    run_on(&watched, &["migrate"], &[("DATABASE_URL", &postgres.url_as("keeper"))]).succeeded();
    let mut command = binary();
    command.env("DATABASE_URL", &url);
    let levee = Levee::launch(&watched, command).ready();
    assert_eq!(levee.get("/pair/1/x%20y").json()["note"], "both");
    assert_eq!(levee.get("/order/1").json()["Mixed Case"], "m");
    assert_eq!(["/other_item_2/7", "/docs/1"].map(|path| levee.get_strict(path).status), [200, 200]);
    assert_eq!(levee.get("/users/1").text(), r#"{"id":1,"email":"e","passenger_count":2}"#);
}

#[test]
fn it_never_prints_a_password_when_it_fails() {
    for url in [
        format!("postgres://reader:hunter2@127.0.0.1:{}/x", free_port()),
        "reader:hunter2".into(),
        "postgres://reader:hunter2/@127.0.0.1/x".into(),
    ] {
        let output = Output::of(binary().arg("init").env("DATABASE_URL", &url));
        assert!(
            output.code == 1 && output.stdout.is_empty() && !output.stderr.contains("hunter2"),
            "{}",
            output.stderr
        );
    }
    assert!(!Output::of(binary().args(["init", "--help"]).env("DATABASE_URL", "hunter2")).stdout.contains("hunter2"));
}

#[test]
fn it_lists_what_it_is_asked_for_and_leaves_a_schema_of_secrets_alone() {
    let postgres = Postgres::start();
    postgres.sql(
        "create schema auth; grant usage on schema auth to reader; create table auth.users (id int primary key, email text);
         create table api_keys (id int primary key, value text, created date)",
    );
    let init = |arguments: &[&str]| {
        Output::of(binary().arg("init").args(arguments).env("DATABASE_URL", postgres.url_as("reader")))
    };
    let routes = |arguments: &[&str]| {
        let config = init(arguments).succeeded().stdout;
        Vec::from_iter(config.lines().filter_map(|line| line.strip_prefix("[routes.")?.strip_suffix(']'))).join(" ")
    };
    let all = init(&[]).stdout;
    assert!(all.contains("select id, created\n  -- , value") && all.contains("# auth.users is skipped"), "{all}");
    assert_eq!(routes(&[]), "api_keys item");
    assert_eq!(routes(&["--schema", "auth"]), "auth_users");
    assert_eq!(routes(&["--table", "item", "--table", "auth.users"]), "item auth_users");
    assert!(init(&["--table", "items"]).stderr.contains("did you mean `item`?"));
    assert_eq!(init(&["--schema", "auth", "--table", "item"]).code, 1);
}
