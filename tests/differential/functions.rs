//! Functions, operators, casts and a materialized view over small tables of their own, and changes to all of them.

use fastrand::Rng;

use super::schema::{number, pick};

/// Each has `id` and `v`. Only functions and the materialized view read them, so nothing else hides a missed write.
const TABLES: [&str; 4] = ["cfg", "app$cfg", "hidden.cfg", "member"];
/// Each takes a number and gives one.
pub const FOLLOWED: [&str; 6] = ["in_sql", "in_plpgsql", "atomic", "definer", "nested", "pure"];
/// Routes that call this one are `partial`.
pub const UNFOLLOWED: &str = "dynamic";
/// It claims to be immutable, so a kept plan is of no use for comparing.
pub const LIAR: &str = "liar";

/// One route for each way to a function, and for names and clauses that are easily misread.
pub const TRAPS: [&str; 16] = [
    "select in_sql(:num::int)",
    "select in_plpgsql(:num::int)",
    "select atomic(:num::int)",
    "select definer(:num::int)",
    "select nested(:num::int)",
    "select liar(1), :num::int",
    "select dynamic(:num::int)",
    "select * from rows_of(:num::int)",
    "select :num::int <+> 1",
    "select 'x'::mood::int + :num::int",
    "select id from guarded where id >= :num::int - 4",
    "select * from rated where id = :num::int",
    "select v from frozen where id = :num::int",
    r#"select date "Day" from t0 where id = :num::int"#,
    "(select top from t4 order by date, top limit 2) offset 1",
    "select id, top from t0 where ((b, v), id) = ((:opt::int, 2), id)",
];

fn look_up(random: &mut Rng, table: &str, key: &str) -> String {
    format!(
        "(select {}(v)::int from {table} where id {} {key})",
        pick(random, &["max", "sum"]),
        pick(random, &["=", "<=", "<>"])
    )
}

/// Creates or replaces it.
fn define(random: &mut Rng, function: &str) -> String {
    let visible = pick(random, &TABLES[..2]);
    let (attributes, body) = match function {
        "in_sql" => ("language sql", format!("as $$ select {} $$", look_up(random, visible, "$1"))),
        "atomic" => ("stable", format!("begin atomic select {}; end", look_up(random, visible, "n"))),
        "in_plpgsql" => ("language plpgsql", format!("as $$ begin return {}; end $$", look_up(random, visible, "n"))),
        "definer" => (
            "language sql security definer set search_path = hidden",
            format!("as $$ select {} $$", look_up(random, "cfg", "n")),
        ),
        "nested" => {
            let inner = pick(random, &FOLLOWED[..4]);
            (
                "language plpgsql stable",
                format!("as $$ begin return case when n > 2 then nested(n - 2) else {inner}(n) end; end $$"),
            )
        }
        LIAR => ("language sql immutable", format!("as $$ select {} $$", look_up(random, visible, "n"))),
        UNFOLLOWED => {
            ("language plpgsql", "as $$ begin execute 'select sum(v) from cfg' into n; return n; end $$".into())
        }
        _ => ("language sql immutable", format!("as 'select (n + {}) % 5'", number(random))),
    };
    format!("create or replace function {function}(n int) returns int {attributes} {body};\n")
}

fn operator(random: &mut Rng) -> String {
    format!(
        "create operator <+> (function = {}, leftarg = int, rightarg = int);\n",
        pick(random, &["by_cfg", "by_member"])
    )
}

pub fn create(random: &mut Rng) -> String {
    let mut sql = "create schema hidden;\n".to_owned();
    for table in TABLES {
        sql += &format!(
            "create table {table} (id int primary key, v int); insert into {table} select n, n from generate_series(0, 4) n;\n"
        );
    }
    sql.extend(FOLLOWED.into_iter().chain([LIAR, UNFOLLOWED]).map(|function| define(random, function)));
    sql += "create function by_cfg(int, int) returns int return (select v from cfg where id = $1) + $2;
        create function by_member(int, int) returns int return (select v from member where id = $1) - $2;
        create function weight(mood) returns int language sql as 'select sum(v) from app$cfg'; create cast (mood as int) with function weight;
        create function rows_of(n int) returns table (id int, a int, b int, v int, s text) language sql
            as $$ select id, v, n, v, 'x' from app$cfg where id <= n $$;
        create function is_member(n int) returns bool language plpgsql security definer
            as 'begin return exists (select from member where id = n and v > 1); end';
        create table guarded as select generate_series(0, 4) id;
        alter table guarded enable row level security; create policy members on guarded using (is_member(id));
        create view rated as select id, in_plpgsql(id) from generate_series(0, 4) id;
        create materialized view frozen as select id, v as a, id as b, v, 'x' as s from cfg; create unique index on frozen (id);\n";
    sql + &operator(random)
}

pub fn write(random: &mut Rng) -> String {
    format!("update {} set v = {} where id = {}", pick(random, &TABLES), number(random), number(random))
}

/// Every schema gets each of the `SCHEMA_CHANGES` kinds.
pub const SCHEMA_CHANGES: usize = 5;

pub fn schema_change(random: &mut Rng, kind: usize) -> String {
    match kind {
        0 => FOLLOWED.into_iter().chain([LIAR]).map(|function| define(random, function)).collect(),
        1 => format!("update cfg set v = (v + 1) % 5; refresh materialized view {} frozen", pick(random, &["", "concurrently", "concurrently"])),
        2 => "do $$ declare other text := (select case oprcode::text when 'by_cfg' then 'by_member' else 'by_cfg' end from pg_operator where oprname = '<+>');
              begin drop operator <+> (int, int); execute format('create operator <+> (function = %s, leftarg = int, rightarg = int)', other); end $$"
            .into(),
        3 => "alter table q add extra int default 1; alter table p alter v type int using (v + 1) % 5; alter table t1 add extra int".into(),
        _ => pick(random, &[
            "alter table t0 add extra int default 1",
            "alter table t2 alter v type int using (v + 1) % 5",
            "alter policy members on guarded using (not is_member(id))",
        ])
        .into(),
    }
}
