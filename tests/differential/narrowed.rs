//! One route for each way in which the analysis narrows a table, and for the likeness of each that it must not
//! narrow. They read small tables of their own, which are written often, so that no other dependency hides a mistake.

use fastrand::Rng;

use super::schema::{number, pick};

const TABLES: [&str; 2] = ["p", "q"];
const TEXTS: [&str; 10] = ["x", "X", "y", "zz", "zzK", "zzk", "%", "1", "2", "01"];

pub const DEFINITIONS: &str = "
    create table p (id int primary key, a int, b int, v int, s text, ci citext);
    create table q (like p including all);
    create function q_of(n int) returns setof q language sql as 'select * from q where a = n';
    create function first_q(n int) returns setof q language sql as 'select * from q where a = n order by v, id limit 1';
    create function one_q() returns q language sql as 'select * from q order by v, id';
    create function q(a int) returns int language sql as 'select sum(v) from q where q.a = $1 + 0 or q.b = q.a';
    create function pair(x int, y int default 1) returns int begin atomic select max(v) from q where a = x and b = y; end;
    create function pair(x text) returns int language sql as 'select max(b) from q where s = x';
    create function swap(x int, y int) returns int language sql as 'select max(v) from q where a = x and b <> y';
    create function sealed(n int) returns bool language sql security definer set search_path = ''
        as 'select exists (select from random.q where a = n and v > 1)';
    create function teams() returns setof int language sql security definer set search_path = random
        as 'select b from q where a = who()';
    create function plain(n int) returns int language plpgsql as $$
        declare total int := 0; begin
            select sum(v) into total from q where a = n;
            if total is null then return (select max(v) from p where b = n); end if;
            return total + (select count(*) from p where a = total);
        end $$;
    create function moved(n int) returns int language plpgsql as
        'begin n := (n + 1) % 5; return (select sum(v) from q where a = n); end';
    create function taken(n int) returns int language plpgsql as
        'begin select b into n from p where id = n; return (select sum(v) from q where a = n); end';
    create table mine (like p including all); create table ours (like p including all);
    alter table mine enable row level security; create policy own on mine using (sealed(a) or id = 0);
    alter table ours enable row level security; create policy own on ours using (a in (select teams()) or sealed(4));
    insert into mine select n, n from generate_series(0, 4) n; insert into ours table mine;
";

pub const ROUTES: [&str; 61] = [
    // Functions.
    "select id, v from q_of(:num::int)",
    "select id, v from q_of(1) where b = :num::int",
    "select id from first_q(1) where b = :num::int",
    "select id from one_q() where a = :num::int",
    "select q(:num::int)",
    "select pair(:num::int), pair(:txt::text)",
    "select swap(y => :num::int, x => 2)",
    "select id, swap(b, v) from p where a = :num::int",
    "select id, v from p where swap(b, 9) = 2",
    "select id, v from p where a = :num::int and swap(b, 9) = 2",
    "select id, s from p where swap(b, 9) = 2 order by v, id limit 1",
    "select q.v from p join q on q.id = p.a and swap(q.b, 9) = 2 where swap(p.b, 9) > 1",
    "select swap(count(*)::int, 9) from generate_series(1, :num::int)",
    "select plain(:num::int)",
    "select moved(:num::int)",
    "select taken(:num::int)",
    "select id from mine where id = :num::int",
    "select id from ours",
    "select id, v from p where a in (select teams())",
    // A parameter chooses the filter, or is computed.
    "select id, v from p where :num::int < 2 or a = :num::int",
    "select id, v from p where case when :num::int > 2 then a = :num::int when :txt::text = 'x' then b = 1 else true end",
    "select id, v from p where case when b = 1 then a = :num::int else v > 2 end",
    "select id, v from p where a = (:num::int + 1) % 5",
    "select id, v from p where a = any (array[:num::int] || 2)",
    "select id, v from p where s = any (array[array[:txt::text], array['y']])",
    "select id, v from p where a = (select max(b) from q where a = :num::int)",
    "select id, v from p where a = b + :num::int - 2",
    "select id, v from p where a = :num::int::text::int and s = lower(:txt::text)",
    "select q.v from p join q on q.id = p.b where :num::int < 2 or p.a = :num::int",
    // Several covers.
    "select id, v from p where a = :num::int and b = :num::int",
    "select q.v from p join q on q.a = p.a and q.b = p.b where p.id = :num::int",
    // Case and prefixes.
    "select id, v from p where ci = :txt::citext",
    "select id, v from p where lower(s) = lower(:txt::text)",
    "select id, v from p where lower(s) = 'zzk'",
    "select q.v from p join q on q.ci = p.ci where p.id = :num::int",
    "select id, v from p where s like :txt::text || '%'",
    "select id, v from p where s like '_z%' or s like :txt::text",
    "select id, v from p where :txt::text like s",
    "select id, v from p where s ilike :txt::text",
    // Outer joins.
    "select p.v from p left join q on q.id = p.a where q.b = :num::int",
    "select p.v from p left join q on q.id = p.a where q.b = :num::int or q.b is null",
    "select p.v from p left join q on q.id = p.a and q.b = 1 where q.v = coalesce(:opt::int, q.v) or :opt::int is null",
    "select p.v from p left join q on q.id = p.a join q r on r.id = q.b where r.a = :num::int",
    "select p.v from p left join q on q.id = p.a and q.v = 1 left join q r on r.id = q.b and r.a = :num::int",
    "select p.id, q.v from p left join q on q.id = p.a order by p.v, p.id limit 2",
    "select p.id, q.b from p left join q on q.id = p.a order by q.v, p.id limit 1",
    "select p.id, q.b from p left join q on q.id = p.a where q.v is null order by p.v, p.id limit 1",
    "select p.id from p left join (select a, count(*) as n from q group by a) c on c.a = p.id order by c.n desc, p.id limit 1",
    "select p.id from p left join (select a, true as has from q) c on c.a = p.id where c.has is null order by p.id limit 1",
    // Casts, and a table without a filter.
    "select q.v from p join q on q.s = p.a::text where p.id = :num::int",
    "select r.v from p join q on p.s = q.id::text join p r on r.id = q.b where p.a = :num::int",
    "select p.v from p join q on q.s = p.id::text where q.s = :txt::text",
    "select p.id, q.v from p join q on q.id = p.a",
    // Trees.
    "with recursive tree as (select id, v from p where id = :num::int union select c.id, c.v from p c join tree on c.a = tree.id) table tree",
    "with recursive up as (select a from p where id = :num::int union select p.a from p, up where p.id = up.a) select q.v from up join q on q.id = up.a",
    "with recursive up(n) as (select :num::int union select (p.a + 1) % 5 from p, up where p.id = up.n) select count(*) from up where n = 1",
    "with recursive tree as (select id, v from p where id < 2 union select c.id, c.v from p c join tree on c.a = tree.id) select id from tree where v = :num::int",
    // One NULL anywhere in the subquery empties the answer, and a row that it lacks is in the answer.
    "select 1 from p where id = :num::int and id not in (select b from q)",
    "select id, v from p where id not in (select id from q where a = :num::int)",
    "select id, v from p where not exists (select from q where q.id = p.b and q.a = :num::int)",
    "select id, b in (select b from q) as is_there from p where id = :num::int",
];

fn value(random: &mut Rng, column: &str) -> String {
    match column {
        _ if random.u8(..6) == 0 => "null".into(),
        "s" | "ci" => format!("'{}'", pick(random, &TEXTS)),
        _ => number(random).to_string(),
    }
}

pub fn insert(random: &mut Rng) -> String {
    let values = ["a", "b", "v", "s", "ci"].map(|column| value(random, column)).join(", ");
    format!("insert into {} values ({}, {values})", pick(random, &TABLES), random.u8(..6))
}

pub fn write(random: &mut Rng) -> String {
    let (table, row, column) =
        (pick(random, &TABLES), random.u8(..6), pick(random, &["a", "b", "b", "v", "v", "s", "ci"]));
    match random.u8(..8) {
        0 | 1 => insert(random),
        2 => format!("delete from {table} where id = {row}"),
        _ => format!("update {table} set {column} = {} where id = {row}", value(random, column)),
    }
}
