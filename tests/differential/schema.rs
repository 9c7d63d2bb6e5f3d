//! Small tables over few values, so that rows often join, and writes to them.

use fastrand::Rng;

use super::functions;
use super::queries::Generator;

/// Each has the columns `id`, `a`, `b`, `v` and `s`, and so has every view and subquery.
pub const TABLES: [&str; 5] = ["t0", "t1", "t2", "t3", "t4"];
/// Its ids are not unique.
pub const KEYLESS: &str = "t4";
pub const VIEWS: [&str; 2] = ["v0", "v1"];

pub fn pick<T: Copy>(random: &mut Rng, among: &[T]) -> T {
    among[random.usize(..among.len())]
}

pub fn number(random: &mut Rng) -> u8 {
    random.u8(..5)
}

pub fn text(random: &mut Rng) -> &'static str {
    pick(random, &["x", "X", "y", "Y", "zz"])
}

pub fn create(random: &mut Rng) -> String {
    let mut sql = "create schema random; grant usage on schema random to reader; set search_path = random, public;
        create type mood as enum ('x', 'X', 'y', 'Y', 'zz');
        create function who() returns int language sql stable as $$ select coalesce(nullif(current_setting('app.who'), ''), '2')::int $$;\n"
        .to_owned();
    sql += &functions::create(random);
    for table in TABLES {
        let (id, a, s) = (
            pick(random, &["int", "bigint"]),
            pick(random, &["int", "smallint"]),
            pick(random, &["text", "varchar(9)"]),
        );
        let key = if table == KEYLESS { "" } else { "primary key" };
        let is_partitioned = table != "t0" && random.u8(..4) == 0;
        sql += &format!(
            "create table {table} (id {id} {key}, a {a}, b int, v int, s {s}, ci citext, n numeric, e mood, f bool, j json, date int, top int) {};\n",
            if is_partitioned { "partition by range (id)" } else { "" }
        );
        if is_partitioned {
            sql += &format!(
                "create table {table}_low partition of {table} for values from (0) to (2);
                 create table {table}_rest partition of {table} default;\n"
            );
        }
        if random.bool() {
            sql += &format!("create index on {table} ({});\n", pick(random, &["a", "b", "a, b", "s"]));
        }
    }
    sql += &format!(
        "alter table t1 add foreign key (a) references t0 on update cascade on delete {};\n",
        pick(random, &["cascade", "set null"])
    );
    let policies = [
        "b <> 3",
        "f or v < 3",
        "exists (select from t0 where t0.a = t3.a)",
        "b in (select id from t2 where f)",
        "not exists (select from t1 where t1.id = t3.b and t1.v = 1)",
        "is_member(a)",
        "b <> definer(v)",
    ];
    for table in ["t2", "t3"] {
        let by_setting = [
            "a = nullif(current_setting('app.who'), '')::int",
            "b::text = current_setting('app.who')",
            "v = (select who()) or v = 3",
            "a = who()",
            "b in (select b from t0 where t0.v = who())",
        ];
        if random.bool() {
            let (kind, condition) = (pick(random, &["permissive", "restrictive"]), pick(random, &by_setting));
            sql += &format!(
                "alter table {table} enable row level security; create policy mine on {table} as {kind} using ({condition});
                 create policy others on {table} using ({});\n",
                if kind == "restrictive" { "true" } else { pick(random, &["false", "id = 1"]) }
            );
        }
    }
    if random.u8(..4) > 0 {
        sql += &format!(
            "alter table t3 enable row level security; create policy p on t3 using ({});\n",
            pick(random, &policies)
        );
    }
    for view in VIEWS {
        let options = pick(random, &["", "", "with (security_invoker)", "with (security_barrier)"]);
        sql += &format!("create view {view} {options} as {};\n", Generator::new(random).view());
    }
    sql
}

fn value(random: &mut Rng, column: &str) -> String {
    match column {
        "id" => number(random).to_string(),
        _ if random.u8(..7) == 0 => "null".into(),
        "s" | "ci" | "e" => format!("'{}'", text(random)),
        "n" => pick(random, &["1", "1.0", "1.00", "2"]).into(),
        "f" => random.bool().to_string(),
        "j" => pick(random, &["'[1]'", "'[ 1]'", "'[2]'"]).into(),
        _ => number(random).to_string(),
    }
}

const COLUMNS: [&str; 12] = ["id", "a", "b", "v", "s", "ci", "n", "e", "f", "j", "date", "top"];

pub fn insert(random: &mut Rng) -> String {
    format!("insert into {} values ({})", pick(random, &TABLES), COLUMNS.map(|column| value(random, column)).join(", "))
}

pub fn write(random: &mut Rng) -> String {
    let (table, row) = (pick(random, &TABLES), number(random));
    let column = pick(random, &[&COLUMNS[..], &["a", "b", "v", "v", "s"]].concat());
    let new = value(random, column);
    match random.u8(..25) {
        20.. => functions::write(random),
        0..=4 => insert(random),
        5..=6 => format!("delete from {table} where id = {row}"),
        7 => format!("update {table} set {column} = {new} where a = {row}"),
        8 => format!("update {table} set a = b, b = a where id = {row}"),
        9 => format!(
            "update {table} set {} where id = {row}",
            COLUMNS.map(|column| format!("{column} = {}", value(random, column)))[1..].join(", ")
        ),
        10 => format!("{}; {}", write(random), write(random)),
        _ => format!("update {table} set {column} = {new} where id = {row}"),
    }
}
