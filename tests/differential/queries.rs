//! Random SELECTs. Each has one answer for each state of the tables, apart from the order of its rows.

use fastrand::Rng;

use super::functions::FOLLOWED;
use super::schema::{KEYLESS, TABLES, VIEWS, number, pick, text};

/// The kinds that few writes expose count several times.
pub const TRAPS: usize = 12;
const NUMBERS: [&str; 4] = ["id", "a", "b", "v"];

/// Something in FROM.
#[derive(Clone)]
struct Source {
    alias: String,
    is_table: bool,
    has_key: bool,
}

pub struct Generator<'a> {
    random: &'a mut Rng,
    aliases: usize,
    /// The names that CTEs have at this point. Some hide a table.
    ctes: Vec<&'static str>,
    is_view: bool,
}

impl<'a> Generator<'a> {
    pub fn new(random: &'a mut Rng) -> Self {
        Self { random, aliases: 0, ctes: Vec::new(), is_view: false }
    }

    pub fn statement(mut self) -> String {
        let depth = pick(self.random, &[0, 1, 1, 1, 2]);
        self.query(depth, &[])
    }

    /// A filter that looks as if it narrowed a table, and does not. In a larger statement some other
    /// dependency usually hides such a mistake. Every schema gets each of the `TRAPS` kinds.
    pub fn trap(self, kind: usize) -> String {
        let [table, other] = [(); 2].map(|()| pick(self.random, &TABLES));
        let [key, order, link] = [(); 3].map(|()| pick(self.random, &NUMBERS));
        let inside = |query: String| format!("select * from ({query}) x where x.k = :num::int");
        let beside = |test: String| format!("select x.id, {test} as test from {table} x where x.{key} = :num::int");
        let unless = |test: String| format!("select x.id from {table} x where x.{key} = :num::int and {test}");
        match kind {
            0..=2 => inside(format!("select {key} k, {order} o from {table} order by 2 desc, 1 limit 4")),
            3 => inside(format!("select {key} k, count(*) over (partition by {order}) from {table}")),
            4 => inside(format!("select distinct on (2) {key} k, {order} o from {table} order by 2, 1")),
            5..=8 => unless(format!("x.{order} not in (select {link} from {other} where {link} is not null)")),
            9 | 10 => unless(format!("not exists (select from {other} y where y.{link} = x.{order} and x.{link} = 1)")),
            _ => beside(format!("x.{order} in (select {link} from {other})")),
        }
    }

    pub fn view(mut self) -> String {
        self.is_view = true;
        let depth = self.random.u8(..2);
        self.query(depth, &[])
    }

    fn one_in(&mut self, odds: u8) -> bool {
        self.random.u8(..odds) == 0
    }

    fn query(&mut self, depth: u8, outer: &[Source]) -> String {
        match self.random.u8(..14) {
            0 | 1 if depth > 0 => {
                let operation =
                    pick(self.random, &["union", "union all", "union all", "except", "intersect", "except all"]);
                format!("({}) {operation} ({})", self.query(depth - 1, outer), self.query(depth - 1, outer))
            }
            2 | 3 if depth > 0 => {
                let (name, body) = (pick(self.random, &["w", "w", "t1", "t2"]), self.query(depth - 1, outer));
                self.ctes.push(name);
                let sql = format!(
                    "with {name} as {} ({body}) {}",
                    pick(self.random, &["", "materialized"]),
                    self.select(depth - 1, outer, Some(name))
                );
                self.ctes.pop();
                sql
            }
            4 if depth > 0 => {
                let (start, table) = (self.select(0, outer, None), pick(self.random, &TABLES));
                self.ctes.push("tree");
                let sql = format!(
                    "with recursive tree(id, a, b, v, s) as (select id::int, a::int, b::int, v::int, s::text from ({start}) roots union \
                     select c.id::int, c.a::int, c.b::int, c.v::int, c.s::text from {table} c join tree on c.a = tree.id) {}",
                    self.select(0, outer, Some("tree"))
                );
                self.ctes.pop();
                sql
            }
            _ => self.select(depth, outer, None),
        }
    }

    fn select(&mut self, depth: u8, outer: &[Source], first: Option<&str>) -> String {
        let (from, own) = self.from(depth, outer, first);
        let mut conditions = Vec::new();
        if !outer.is_empty() && !self.one_in(5) {
            conditions.push(format!("{} = {}", self.column(&own), self.column(outer)));
        } else if !self.is_view && !self.one_in(4) {
            conditions.push(self.by_param(&own));
        }
        for _ in 0..pick(self.random, &[0, 0, 0, 1, 1, 2]) {
            conditions.push(self.condition(depth, &own, outer));
        }
        let body = format!(
            "from {from} where {}",
            if conditions.is_empty() { "true".into() } else { conditions.join(" and ") }
        );
        let [id, a, b] = ["id", "a", "b"]
            .map(|usual| if self.one_in(3) { self.column(&own) } else { format!("{}.{usual}", self.alias(&own)) });
        let (s, other, key) = (self.words(&own), self.column(&own), self.column(&own));
        let v = if depth > 0 && self.one_in(2) { self.scalar(depth - 1, &own) } else { self.column(&own) };
        let list = format!("{id} as id, {a} as a, {b} as b, {v} as v, {s} as s");
        let count = format!("limit {} {}", self.random.u8(1..4), pick(self.random, &["", "", "offset 1"]));
        let direction = pick(self.random, &["", "desc"]);
        match self.random.u8(..16) {
            0 | 1 => format!(
                "select {id} as id, {a} as a, count(*)::int as b, max({other}) as v, min({s}) as s {body} group by 1, 2"
            ),
            2 => format!(
                "select min({id}) as id, max({a}) as a, count({b})::int as b, sum({other})::int as v, min({s}) as s {body}"
            ),
            3 => format!(
                "select {id} as id, {a} as a, count(*)::int as b, max({other}) as v, min({s}) as s {body} group by {} having count({key}) > 0",
                pick(self.random, &["rollup (1, 2)", "grouping sets ((1), (2))"])
            ),
            4 => format!("select distinct {list} {body}"),
            5 => format!("select distinct on (2) {list} {body} order by 2, 1, 3, 4, 5"),
            6 => format!(
                "select {id} as id, {a} as a, {b} as b, (sum({other}) over (partition by {key}))::int as v, {s} as s {body}"
            ),
            7 => format!("select {list} {body} order by {key} {direction}, 1, a, 3, v, 5 {count}"),
            8..=10 if own.iter().all(|source| source.has_key) => {
                let keys: Vec<String> = own.iter().map(|source| format!("{}.id", source.alias)).collect();
                let key = if self.one_in(4) { "b" } else { &key };
                format!("select {list} {body} order by {key} {direction}, {} {count}", keys.join(", "))
            }
            _ => format!("select {list} {body}"),
        }
    }

    fn from(&mut self, depth: u8, outer: &[Source], first: Option<&str>) -> (String, Vec<Source>) {
        let (mut sql, source) = self.source(depth, outer, first);
        let mut own = vec![source];
        for _ in 0..pick(self.random, &[0, 1, 1, 1, 2]) {
            let kind =
                pick(self.random, &["join", "join", "join", "left join", "left join", "right join", "full join"]);
            if depth > 0 && matches!(kind, "join" | "left join") && self.one_in(4) {
                let source = self.fresh(false, false);
                sql += &format!(
                    " {kind} lateral ({}) {} on true",
                    self.query(depth - 1, &[outer, &own].concat()),
                    source.alias
                );
                own.push(source);
                continue;
            }
            let (right, source) = self.source(depth, outer, None);
            let is_first = own.len() == 1;
            let equality = format!("{} = {}", self.column(std::slice::from_ref(&source)), self.column(&own));
            own.push(source);
            let on = match self.random.u8(..8) {
                0 if is_first => format!("using ({})", pick(self.random, &NUMBERS)),
                1 | 2 => format!("on {equality} and {}", self.condition(0, &own, &[])),
                3 if kind != "full join" => format!("on {equality} or {}", self.condition(0, &own, &[])),
                4 if !self.is_view => format!("on {equality} and {}", self.by_param(&own)),
                _ => format!("on {equality}"),
            };
            sql += &format!(" {kind} {right} {on}");
        }
        (sql, own)
    }

    fn source(&mut self, depth: u8, outer: &[Source], named: Option<&str>) -> (String, Source) {
        let name = match (named, self.random.u8(..10)) {
            (Some(name), _) => name.to_owned(),
            (None, 0..=2) if depth > 0 => format!("({})", self.query(depth - 1, outer)),
            (None, 3) if !self.is_view => pick(self.random, &VIEWS).into(),
            (None, 5) if !self.is_view && self.one_in(3) => pick(self.random, &["frozen", "rows_of(:num::int)"]).into(),
            (None, 4) if !self.ctes.is_empty() => pick(self.random, &self.ctes).into(),
            _ => pick(self.random, &TABLES).into(),
        };
        let is_table = TABLES.contains(&&*name) && !self.ctes.contains(&&*name);
        let source = self.fresh(is_table, is_table && name != KEYLESS);
        (format!("{name} {}", source.alias), source)
    }

    fn fresh(&mut self, is_table: bool, has_key: bool) -> Source {
        self.aliases += 1;
        Source { alias: format!("x{}", self.aliases), is_table, has_key }
    }

    fn alias(&mut self, sources: &[Source]) -> String {
        sources[self.random.usize(..sources.len())].alias.clone()
    }

    fn column(&mut self, sources: &[Source]) -> String {
        format!("{}.{}", self.alias(sources), pick(self.random, &NUMBERS))
    }

    /// Text, which may show how a value is spelt.
    fn words(&mut self, sources: &[Source]) -> String {
        let Source { alias, is_table, .. } = &sources[self.random.usize(..sources.len())];
        match self.random.u8(..8) {
            0..=2 if *is_table => {
                format!("{alias}.{}::text", pick(self.random, &["ci", "n", "j", "e", "f", "date", "top"]))
            }
            3 if self.one_in(2) => format!("md5(to_json({alias}{})::text)", pick(self.random, &["", ".*"])),
            _ => format!("{alias}.s"),
        }
    }

    fn by_param(&mut self, own: &[Source]) -> String {
        let (column, other, alias) = (self.column(own), self.column(own), self.alias(own));
        match self.random.u8(..16) {
            0 => format!("{column} = any (:ids::int[])"),
            1 => format!("(:opt::int is null or {column} = :opt::int)"),
            2 => format!("{column} is not distinct from :opt::int"),
            3 => format!("{column} = coalesce(:opt::int, {column})"),
            4 => format!("{column} in (:num::int, {})", number(self.random)),
            5 => format!("({column} = :num::int or {other} = :num::int)"),
            6 => format!("{alias}.s = :txt::text"),
            7 => format!("lower({alias}.s) = lower(:txt::text)"),
            8 => format!("{column} between :num::int and :num::int + 1"),
            9 => format!("{column} in (select u from unnest(:ids::int[]) u)"),
            10 => format!("({column}, {other}) = (:num::int, {})", number(self.random)),
            _ => format!("{column} = :num::int"),
        }
    }

    fn condition(&mut self, depth: u8, own: &[Source], outer: &[Source]) -> String {
        let all = [own, outer].concat();
        let (column, other, constant) = (self.column(own), self.column(&all), number(self.random));
        let Source { alias, is_table, .. } = own[self.random.usize(..own.len())].clone();
        match self.random.u8(..if depth > 0 { 20 } else { 13 }) {
            0 => format!("{column} is null"),
            1 => format!("coalesce({column}, 1) {} {constant}", pick(self.random, &["<", ">", "<>"])),
            2 => format!("{column} {} {other}", pick(self.random, &["=", "<=", "<>", "is not distinct from"])),
            3 => format!("not {column} = {constant}"),
            4 => format!("{column} in ({constant}, {}, {other})", number(self.random)),
            5 => format!("({} or {})", self.condition(depth, own, outer), self.condition(depth, own, outer)),
            6 => format!("({column} = {constant} and {other} is distinct from 2 or {other} > 3)"),
            7 if is_table => format!("{alias}.{} = '{}'", pick(self.random, &["ci", "e", "s"]), text(self.random)),
            8 if is_table => {
                pick(self.random, &["@.f", "@.f = true", "@.n = 1", "@.f is not true"]).replace('@', &alias)
            }
            9 => format!("{alias}.s::char(1) = '{}'", text(self.random)),
            // With one source, the bare name is its own column although the outer query has one too.
            10 if own.len() == 1 => {
                format!("{} {} {other}", pick(self.random, &NUMBERS), pick(self.random, &["=", ">="]))
            }
            11 => {
                format!("{}({column}::int) {} {other}", pick(self.random, &FOLLOWED), pick(self.random, &["=", "<>"]))
            }
            12 if !self.is_view && self.one_in(2) => format!("({column}::int <+> 1) = {other}"),
            12 if is_table => format!("{alias}.e::int > {column}"),
            13 | 14 => format!("{} exists ({})", pick(self.random, &["", "", "not"]), self.query(depth - 1, &all)),
            15..=17 => {
                let (visible, member) = (if self.one_in(3) { &all[..] } else { &[] }, pick(self.random, &NUMBERS));
                let members = format!("(select {member} from ({}) members)", self.query(depth - 1, visible));
                let forms =
                    ["@ in #", "@ in #", "@ = any #", "@ not in #", "(@ in #) is null", "(@ in #) is not false"];
                pick(self.random, &forms).replace('@', &column).replace('#', &members)
            }
            18 | 19 => format!("{column} = {}", self.scalar(depth - 1, &all)),
            _ => format!("{column} {} {constant}", pick(self.random, &[">", "<", "<>", "="])),
        }
    }

    fn scalar(&mut self, depth: u8, outer: &[Source]) -> String {
        let (from, own) = self.from(depth, outer, None);
        let (selected, link) = (self.column(&own), format!("{} = {}", self.column(&own), self.column(outer)));
        match self.random.u8(..3) {
            0 => format!("(select count(*)::int from {from} where {link})"),
            1 => format!("(select max({selected}) from {from} where {link})"),
            _ => format!("(select {selected} from {from} where {link} order by 1 limit 1)"),
        }
    }
}
