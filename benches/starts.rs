//! How long an instance with many routes takes to start, beside the last release.

use std::time::Instant;

use crate::report::{median, rounds, table, times};
use crate::row;
use crate::support::{Config, Postgres};

const ROUTES: usize = 500;
const TABLES: usize = 100;
/// `@` is a table, and `#` the next one.
const KINDS: [(&str, &str); 4] = [
    ("One table", "select body from plain@ where id = :id"),
    (
        "A join and a ranking",
        "select a.body, b.body as other from plain@ a join plain# b on b.id = a.parent where a.parent = :id order by a.id limit 9",
    ),
    ("A SQL function", "select * from children@(:id)"),
    ("A policy with a `security definer` function", "select body from guarded@ where id = :id"),
];

pub fn of_500_routes() {
    table(
        &format!("Starting with {ROUTES} watched routes"),
        &["Each route has", "The last release, s", "Levee, s", "Ratio"],
    );
    for (name, sql) in KINDS {
        let servers = [Config::released, Config::current].map(|release| {
            let postgres = database();
            let add = |config: Config, number: usize| {
                let sql =
                    sql.replace('@', &(number % TABLES).to_string()).replace('#', &((number + 1) % TABLES).to_string());
                config.route(&format!("/r{number}/{{id}}"), &sql, "watch = true")
            };
            let config = (0..ROUTES).fold(release(Config::new(&postgres)), add).migrate();
            postgres.as_superuser("vacuum analyze");
            (config, postgres)
        });
        let start = |(config, _): &(Config, Postgres)| {
            let began = Instant::now();
            let _levee = config.serve();
            began.elapsed().as_secs_f64()
        };
        let results: Vec<[f64; 2]> = (0..rounds(3)).map(|_| servers.each_ref().map(start)).collect();
        let [before, now] = [0, 1].map(|index| median(results.iter().map(|round| round[index])));
        row!(name, format!("{before:.1}"), format!("{now:.1}"), times(now / before));
    }
}

fn database() -> Postgres {
    let postgres = Postgres::start_for_load("");
    postgres.sql(
        "create table member (team int, who text);
         create function is_member(id int) returns bool language sql security definer set search_path = public
             as 'select exists (select from member where team = id and who = session_user)'",
    );
    for table in 0..TABLES {
        postgres.sql(&format!(
            "create table plain{table} (id int primary key, parent int, body text); create index on plain{table} (parent);
             create function children{table}(of int) returns setof plain{table} language sql as 'select * from plain{table} where parent = of';
             create table guarded{table} (like plain{table} including all); alter table guarded{table} enable row level security;
             create policy members on guarded{table} using (is_member(parent))"
        ));
    }
    postgres
}
