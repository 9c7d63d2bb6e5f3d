//! Invalidation by the database's own changes. All but `triggers` also runs with `LEVEE_TEST_CAPTURE=wal`.

mod functions;
mod jobs;
mod kinds;
mod partial;
mod precision;
mod resolved;
mod schema_changes;
mod triggers;
mod witnesses;

use crate::support::*;

const BY_ROW: &str = "watch = ['item.id = :id']";

/// Article 1 is by person 1 and has one comment, by person 2. Article 2 is by person 3.
const BLOG: &str = "
    create table person (id int primary key, name citext, seen int);
    create table article (id int primary key, slug text unique, author int, title text, views int, meta json, score numeric);
    create table comment (id int primary key, article int, author int, body text);
    create index on comment (article);
    insert into person select n, 'p' || n, 0 from generate_series(1, 5) n;
    insert into article values (1, 'first', 1, 'old', 0, '[1]', 1.0), (2, 'second', 3, 'old', 0, '[1]', 1.0);
    insert into comment values (1, 1, 2, 'old')";
const PAGE: &str = "select title, meta, score, p.name as value,
    (select json_agg(w.name || body) from comment c join person w on w.id = c.author where c.article = a.id) as comments
    from article a join person p on p.id = a.author where slug = :slug";

fn blog() -> Postgres {
    let postgres = Postgres::start();
    postgres.sql(BLOG);
    postgres
}

fn page(postgres: &Postgres) -> Config {
    Config::new(postgres).one("/page/{slug}", PAGE, "watch = true")
}

/// Whether the write made a strict read of the path go to the database.
#[track_caller]
pub fn drops(postgres: &Postgres, levee: &Levee, path: &str, write: &str) -> bool {
    eventually("it is cached", || levee.get_strict(path).source() == "l1");
    postgres.sql(write);
    levee.get_strict(path).source() == "db"
}

fn pair(config: Config) -> [Levee; 2] {
    let config = config.migrate();
    [config.serve(), config.serve()]
}

/// Loads the path on each instance, makes the change, and waits for each to show it unasked.
#[track_caller]
fn assert_invalidates(instances: &[Levee], path: &str, change: impl FnOnce()) {
    let before: Vec<Vec<u8>> = instances.iter().map(|levee| levee.get_strict(path).body).collect();
    change();
    for (levee, before) in instances.iter().zip(before) {
        eventually("the change shows", || levee.get(path).body != before);
    }
}

#[test]
fn a_change_invalidates_its_rows_on_every_instance_and_no_others() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let instances = pair(Config::new(&postgres).valkey(&valkey).item(BY_ROW));
    instances.iter().for_each(|levee| _ = levee.get("/items/2"));
    assert_invalidates(&instances, "/items/1", || _ = postgres.sql("update item set value = 'new' where id = 1"));
    postgres.sql("begin; update item set value = 'never' where id = 2; rollback");
    assert!(instances.iter().all(|levee| levee.get_strict("/items/2").summary() == "old from l1"));
}

#[test]
fn every_way_of_writing_invalidates() {
    let postgres = Postgres::start();
    postgres.sql(
        "create table owner (id int primary key); insert into owner values (1);
         alter table item add owner int references owner on delete cascade;
         update item set owner = 1 where id = 3",
    );
    postgres.as_superuser("create role writer login; grant insert, update on item to writer");
    for watch in [BY_ROW, "watch = true"] {
        let instances = pair(Config::new(&postgres).item(watch));
        let check = |id: u32, role: &str, sql: &str| {
            assert_invalidates(&instances, &format!("/items/{id}"), || _ = postgres.session_as(role).run(sql))
        };
        check(1, "keeper", "delete from item where id = 1");
        check(2, "keeper", "update item set id = 202 where id = 2");
        check(203, "keeper", "update item set id = 203 where id = 202");
        check(3, "keeper", "delete from owner");
        check(4, "keeper", "insert into item values (4, 'x') on conflict (id) do update set value = 'upsert'");
        check(
            5,
            "keeper",
            "begin; savepoint s; update item set value = 'undone' where id = 5; rollback to s; update item set value \
             = 'kept' where id = 5; commit",
        );
        check(6, "postgres", "set session_replication_role = replica; update item set value = 'replica' where id = 6");
        check(204, "postgres", "copy item (id, value) from program 'printf \"204\\tcopied\"'");
        check(205, "writer", "set search_path = ''; insert into public.item values (205, 'no grant')");
        check(7, "keeper", "truncate item");
        postgres.sql(
            "insert into owner values (1); insert into item select n, 'old', case n when 3 then 1 end from \
             generate_series(1, 100) n",
        );
        drop(instances);
        Config::new(&postgres).run(&["migrate", "--revert"]).succeeded();
    }
}

#[test]
fn tables_are_found_through_views_joins_subqueries_partitions_and_policies() {
    let postgres = Postgres::start();
    postgres.sql(
        "create schema other; grant usage on schema other to reader;
         create table other.deep (n int); create view inner_view as select * from other.deep; create view outer_view \
         as select * from inner_view;
         create table parts (n int) partition by list (n); create table part_1 partition of parts for values in (1);
         create table parent (n int); create table child () inherits (parent);
         create table secret (n int); insert into secret values (1); create table allowed (n int);
         alter table secret enable row level security; create policy p on secret using (n in (select n from allowed))",
    );
    let sql = "select (select count(*) from outer_view) a, (select count(*) from parts) b, (select count(*) from \
               parent) c, (select count(*) from secret) d from item where id = 1";
    let config = Config::new(&postgres).one("/all", sql, "watch = true").migrate();
    let listed = config.run(&["check"]).succeeded().stdout;
    let tables: Vec<&str> = listed.lines().filter_map(|line| line.strip_prefix("  watches ")).collect();
    assert_eq!(
        tables,
        ["other.deep", "public.allowed", "public.item.id = '1'", "public.parent", "public.parts", "public.secret"]
    );

    let instances = [config.serve(), config.serve()];
    for sql in [
        "insert into other.deep values (1)",
        "insert into part_1 values (1)",
        "insert into child values (1)",
        "insert into allowed values (1)",
        "truncate part_1",
        "create table part_2 partition of parts for values in (2); insert into part_2 values (2)",
        "insert into part_2 values (2)",
        "truncate part_2",
        "create table part_3 (n int); insert into part_3 values (3); alter table parts attach partition part_3 for \
         values in (3)",
        "alter table parts detach partition part_3",
        "create or replace view inner_view as select * from other.deep where false",
    ] {
        assert_invalidates(&instances, "/all", || _ = postgres.sql(sql));
    }
}

#[test]
fn a_table_that_the_list_leaves_out_is_watched_whole() {
    let postgres = Postgres::start();
    postgres.sql(
        "create table label (text text); insert into label values ('a'); create table hidden (n int);
         create function hidden_count() returns bigint language plpgsql as 'begin return (select count(*) from \
         hidden); end'",
    );
    let sql = "select value, text, hidden_count() from item, label where id = :id";
    let instances = pair(Config::new(&postgres).one("/joined/{id}", sql, "watch = ['item.id = :id', 'hidden']"));
    assert_invalidates(&instances, "/joined/1", || _ = postgres.sql("update label set text = 'b'"));
    assert_invalidates(&instances, "/joined/1", || _ = postgres.sql("insert into hidden values (1)"));
}

#[test]
fn rows_are_matched_by_every_exact_type_and_by_arrays() {
    let postgres = Postgres::start();
    postgres.sql(
        r#"create type mood as enum ('sad', 'glad');
           create table "Odd $t" ("Key $capture$" text, u uuid, m mood, b bool, n bigint, value text default 'old');
           insert into "Odd $t" values ('é''\' || repeat('x', 300), 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'sad', true, -5)"#,
    );
    let long = format!("%C3%A9%27%5C{}", "x".repeat(300));
    let cases = [
        ("text", r#""Key $capture$""#, &*long),
        ("uuid", "u", "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11"),
        ("enum", "m", "sad"),
        ("bool", "b", "1"),
        ("number", "n", "-05"),
    ];
    let route = |config: Config, (name, column, _): &(&str, &str, &str)| {
        config.one(
            &format!("/{name}"),
            &format!(r#"select value from "Odd $t" where :x is null or {column} = any (:x)"#),
            &format!("params.x = {{ optional = true }}\nwatch = ['\"Odd $t\".{column} = :x']"),
        )
    };
    let config = cases.iter().fold(Config::new(&postgres), route).migrate();
    assert_eq!(config.run(&["check"]).stdout.matches(" = :x").count(), 5);
    let levee = [config.serve()];
    for path in cases
        .iter()
        .map(|(name, _, value)| format!("/{name}?x={value}"))
        .chain(["/number?x=1&x=-5".into(), "/number".into()])
    {
        assert_invalidates(&levee, &path, || _ = postgres.sql(r#"update "Odd $t" set value = value || '!'"#));
    }
}

#[test]
fn check_warns_of_what_it_cannot_see() {
    let postgres = Postgres::start();
    postgres.sql(
        "create view timed as select now() at; create table person \
         (email citext, boss citext)",
    );
    let warnings = |sql: &str, watch: &str| {
        let config = Config::new(&postgres).route("/r", sql, watch);
        config.run(&["migrate", "--prune"]).succeeded();
        config.run(&["check"]).succeeded().stderr
    };
    for (sql, watch, warning) in [
        ("select * from timed", "watch = true", "uses now()"),
        ("select current_date from item", "watch = true", "uses current_date"),
        (
            "select * from person where email = :e",
            "watch = ['person.email = :e']",
            "watches the whole table public.person",
        ),
        (
            "select b.id from item a join item b on b.value = a.value where a.id = :id",
            BY_ROW,
            "watches fewer rows of public.item than Levee can show",
        ),
    ] {
        assert!(warnings(sql, watch).contains(warning), "{sql}: {}", warnings(sql, watch));
    }
    assert_eq!(warnings("select upper(value) from item where id = :id", BY_ROW), "");

    postgres.as_superuser(
        "create extension file_fdw; create server files foreign data wrapper file_fdw; create foreign table far (n \
         int) server files options (filename '/dev/null'); grant select on far to public",
    );
    assert!(warnings("select * from far", "watch = true").contains("the foreign table public.far"));
}

#[test]
fn a_transaction_that_writes_first_and_commits_last_is_not_missed() {
    let postgres = Postgres::start();
    let instances = pair(Config::new(&postgres).item(BY_ROW));
    let mut slow = postgres.session();
    slow.run("begin; update item set value = 'slow' where id = 1");

    // The open transaction holds up no other change, through several trims.
    for round in 0..3 {
        assert_invalidates(&instances, "/items/2", || {
            _ = postgres.sql(&format!("update item set value = 'fast {round}' where id = 2"))
        });
        eventually("the change is trimmed", || postgres.sql("select count(*) from levee.changes") == "0");
    }
    assert_invalidates(&instances, "/items/1", || _ = slow.run("commit"));
}

#[test]
fn a_change_during_a_load_is_not_lost() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let instances = pair(Config::new(&postgres).valkey(&valkey).item(BY_ROW));
    let gate = postgres.close_gate("old");
    let mut held = instances[0].send("/items/1");
    postgres.wait_until_blocked(1);
    postgres.sql("update item set value = 'new' where id = 1");
    instances[0].get_strict("/items/101");
    drop(gate);
    assert_eq!(held.reply().value(), "old");
    assert!(instances.iter().all(|levee| levee.get_strict("/items/1").value() == "new"));
}

#[test]
fn on_change_refresh_serves_the_old_row_while_it_reloads() {
    let postgres = Postgres::start();
    let [levee, _] = pair(Config::new(&postgres).item(&format!("{BY_ROW}\non_change = 'refresh'")));
    levee.get("/items/1");
    let gate = postgres.close_gate("new");
    postgres.sql("update item set value = 'new' where id = 1");
    eventually("it expires", || levee.get("/items/1").summary() == "old from l1, stale");
    postgres.wait_until_blocked(1);
    let mut strict = levee.client();
    strict.send("GET", "/items/1", &[("cache-control", "max-age=0")], "");
    eventually("the strict read joins the refresh", || levee.metric("levee_loads_collapsed_total") == 1.0);
    drop(gate);
    assert_eq!(strict.reply().value(), "new");
}

#[test]
fn two_fleets_with_separate_valkeys_share_one_log() {
    let (postgres, valkeys) = (Postgres::start(), [Valkey::start(), Valkey::start()]);
    let fleets = valkeys.each_ref().map(|valkey| Config::new(&postgres).valkey(valkey).item(BY_ROW).migrate().serve());
    assert_invalidates(&fleets, "/items/1", || _ = postgres.sql("update item set value = 'new' where id = 1"));
    fleets[0].purge_path("/items/1");
    fleets[1].catch_up_with(&fleets[0]);
    assert!(fleets.iter().all(|levee| levee.get("/items/1").source() == "db"));
}

/// Postgres 18 makes this column virtual, and earlier versions store it.
#[test]
fn rows_matched_by_a_generated_column_are_invalidated() {
    let postgres = Postgres::start();
    let storage =
        if postgres.sql("select current_setting('server_version_num')::int < 180000") == "t" { "stored" } else { "" };
    postgres.sql(&format!("alter table item add code int generated always as (id + 100) {storage}"));
    let instances = pair(Config::new(&postgres).one(
        "/coded/{code}",
        "select value from item where code = :code",
        "watch = ['item.code = :code']",
    ));
    assert_invalidates(&instances, "/coded/101", || _ = postgres.sql("update item set value = 'new' where id = 1"));
}

/// Watched routes `/r0`, `/r1` and so on.
fn numbered<'a>(config: Config, statements: impl IntoIterator<Item = &'a str>) -> Config {
    let add = |config: Config, (number, sql): (usize, &str)| {
        let optional = if sql.contains(":x") { "params.x.optional = true" } else { "" };
        config.route(&format!("/r{number}"), sql, &format!("watch = true\n{optional}"))
    };
    statements.into_iter().enumerate().fold(config, add)
}

/// Each is a route's SQL and a change of its answer. Strict reads are hits before and after, and right at once.
#[track_caller]
fn assert_followed(postgres: &Postgres, cases: &[(&str, &str)]) {
    let levee = numbered(Config::new(postgres), cases.iter().map(|(sql, _)| *sql)).migrate().serve();
    for (number, (sql, change)) in cases.iter().enumerate() {
        let path = format!("/r{number}");
        let cached = || {
            // A poll first, which shows any schema change.
            levee.get_strict(&path);
            eventually(&format!("`{sql}` is compiled"), || levee.route_status(&path[1..])["state"] != "compiling");
            let status = levee.route_status(&path[1..]);
            assert!(status["state"] == "serving" || status["state"] == "coarse", "{sql}: {}", status["reason"]);
            // Enough loads for Postgres to keep a plan.
            for _ in 0..7 {
                levee.purge_path(&path);
                levee.get_strict(&path);
            }
            let reply = levee.get_strict(&path);
            assert_eq!((reply.status, reply.source()), (200, "l1"), "{sql}");
            reply.text().to_owned()
        };
        let before = cached();
        postgres.as_superuser(change);
        let expected = format!("select json_agg(answer) from ({}) answer", sql.replace(":x", "null"));
        let expected = Some(postgres.session_as("reader").run(&expected)).filter(|rows| !rows.is_empty());
        let expected: serde_json::Value = serde_json::from_str(expected.as_deref().unwrap_or("[]")).unwrap();
        let after = levee.get_strict(&path);
        assert!(
            after.json() == expected && after.text() != before,
            "{sql}: {before}, then {}, not {expected}",
            after.text()
        );
        assert_eq!(cached(), after.text(), "{sql}");
    }
}
