//! Reads beside steady writes.

use std::process::Command;
use std::time::Duration;

use super::workload::Workload;
use crate::load::{ROUND, Target};
use crate::report::{median, rounds, table, times};
use crate::row;
use crate::support::{Config, Levee, Postgres, Process, repository, tool};
use crate::throughput::pgbench;
use crate::workload::{SQL, WATCHED, database, on_core, pipeline, serve_on_first_core};

const KEYS: usize = 1000;

/// Runs the SQL at this rate until it is dropped, for ten minutes at most. `:id` is drawn from `ids`.
pub fn writes(postgres: &Postgres, per_second: usize, ids: std::ops::RangeInclusive<usize>, sql: &str) -> Process {
    let (script, mut command) = (postgres.folder.path().join("writes.sql"), postgres.client("pgbench"));
    std::fs::write(&script, format!("\\set id random({}, {})\n{sql};\n", ids.start(), ids.end())).unwrap();
    command.args(format!("-n -M prepared -c 4 -T 600 -R {per_second} -f").split(' ')).arg(script);
    Process::start(command, &postgres.folder.path().join("writes.log"))
}

fn target(levee: &Levee) -> Target<'_> {
    Target { process: &levee.process, port: levee.port, keys: KEYS, routes: 1 }
}

fn warm(levee: &Levee) {
    pipeline(levee.port, (1..=KEYS).map(|key| format!("/doc0/{key}")), |reply| assert_eq!(reply.status, 200));
}

/// Requests a second, the share of them that were hits, and queries a second.
fn serve_for_a_round(levee: &Levee) -> [f64; 3] {
    let counts = || {
        [r#"levee_requests_total{route="doc0",source="l1""#, "levee_requests_total", "levee_db_queries_total"]
            .map(|name| levee.metric(name))
    };
    let before = counts();
    let rate = target(levee).round(Command::new(tool("wrk")), ROUND, None).per_second;
    let after = counts();
    let [hits, requests, queries] = [0, 1, 2].map(|index| after[index] - before[index]);
    [rate, hits / requests, queries / requests * rate]
}

/// Every write changes the answer of one of the keys that are read.
pub fn join_routes() {
    let cases = [
        (
            "blog",
            "select a.title, a.body, p.name as author, (select count(*) from comment where article_id = a.id) as comments \
             from article a join person p on p.id = a.author_id where a.id = :id",
            "insert into comment (article_id, author_id, body) values (:id, 1, 'new')",
        ),
        (
            "store",
            "select p.total, l.quantity, s.name as song, r.title as record, b.name as band from purchase p join line l on \
             l.purchase_id = p.id join song s on s.id = l.song_id join record r on r.id = s.record_id join band b on b.id = \
             r.band_id where p.id = :id order by l.id",
            "update line set quantity = quantity + 1 where id = :id",
        ),
    ];
    table(
        "Join routes beside 200 writes a second",
        &["Workload", "Reader", "Requests/s", "Against pgbench", "Hits", "Queries/s"],
    );
    for (name, sql, write) in cases {
        let [(now, levee), (before, released)] = [Config::current, Config::released].map(|release| {
            let postgres = Workload::load(&repository("benches/workloads").join(name)).postgres;
            let levee = release(Config::new(&postgres)).route("/doc0/{id}", sql, "watch = true").migrate().serve();
            (postgres, levee)
        });
        let beside_writes = |postgres: &Postgres, measure: &dyn Fn() -> [f64; 3]| {
            let _writes = writes(postgres, 200, 1..=KEYS, write);
            measure()
        };
        let direct = || {
            let rate = pgbench(&now, 16, KEYS, sql, ROUND.as_secs());
            [rate, 0.0, rate]
        };
        let readers: [(&str, &dyn Fn() -> [f64; 3]); 4] = [
            ("pgbench", &|| beside_writes(&now, &direct)),
            ("The last release", &|| beside_writes(&before, &|| serve_for_a_round(&released))),
            ("Levee", &|| {
                warm(&levee);
                beside_writes(&now, &|| serve_for_a_round(&levee))
            }),
            ("Levee, with no writes", &|| {
                warm(&levee);
                serve_for_a_round(&levee)
            }),
        ];
        let results: Vec<[[f64; 3]; 4]> = (0..rounds(7)).map(|_| readers.map(|(_, measure)| measure())).collect();
        let figure = |reader: usize, which: usize| median(results.iter().map(|round| round[reader][which]));
        for (index, (reader, _)) in readers.iter().enumerate() {
            let [rate, hits, queries] = [0, 1, 2].map(|which| figure(index, which));
            row!(
                name,
                reader,
                format!("{rate:.0}"),
                times(rate / figure(0, 0)),
                format!("{:.1}%", hits * 100.0),
                format!("{queries:.0}")
            );
        }
    }
}

/// The writes change a column that the entries read, in other rows of the same table.
pub fn entries_of_200_tags() {
    let postgres = database(KEYS);
    postgres.sql(
        "create table part (id int primary key, weight int not null); create table kit (doc int, part int, primary key (doc, part));
         insert into part select n, 1 from generate_series(1, 1200000) n;
         insert into kit select 1 + n % 1000, n from generate_series(1, 200000) n",
    );
    postgres.as_superuser("vacuum analyze");
    let wide = "select id, body from doc where id = :id and (select sum(weight) from kit join part p on p.id = kit.part where doc = :id) > 0";
    let config = |sql: &str| Config::new(&postgres).one("/doc0/{id}", sql, "watch = true").migrate();
    let instances = [config(SQL), config(wide)].map(|config| serve_on_first_core(&config));
    instances.iter().for_each(warm);
    let _writes = writes(&postgres, 1000, 200_001..=1_200_000, "update part set weight = weight + 1 where id = :id");

    table("1,000 entries of 200 tags, beside 1,000 writes a second", &["Read after", "Kept"]);
    for minute in 1..=2 {
        std::thread::sleep(Duration::from_secs(60));
        let mut kept = 0;
        pipeline(instances[1].port, (1..=KEYS).map(|key| format!("/doc0/{key}")), |reply| {
            kept += usize::from(reply.source() == "l1")
        });
        row!(format!("Minute {minute}"), format!("{:.1}%", kept as f64 * 100.0 / KEYS as f64));
    }
    let results: Vec<[f64; 2]> = (0..rounds(15))
        .map(|_| instances.each_ref().map(|levee| target(levee).round(on_core(1, tool("wrk")), ROUND, None).cpu_us))
        .collect();
    let [plain, wide] = [0, 1].map(|index| median(results.iter().map(|round| round[index])));
    table("A hit beside those writes", &["One tag, µs", "200 tags, µs", "Ratio"]);
    row!(format!("{plain:.1}"), format!("{wide:.1}"), times(wide / plain));
    plain_hits_beside_the_last_release();
}

fn plain_hits_beside_the_last_release() {
    let servers = [Config::released, Config::current].map(|release| {
        let postgres = database(KEYS);
        let levee = serve_on_first_core(&release(Config::new(&postgres)).one("/doc0/{id}", SQL, WATCHED).migrate());
        warm(&levee);
        (levee, postgres)
    });
    let results: Vec<[f64; 2]> =
        (0..rounds(15)).map(|_| servers.each_ref().map(|(levee, _)| target(levee).pinned_round().cpu_us)).collect();
    let [before, now] = [0, 1].map(|index| median(results.iter().map(|round| round[index])));
    table("A plain hit with no writes", &["The last release, µs", "Levee, µs", "Ratio"]);
    row!(format!("{before:.2}"), format!("{now:.2}"), times(now / before));
}

/// One route is read, while the instance watches more and more. The writes go to a table that nobody watches.
pub fn strict_reads_at_scale() {
    let postgres = database(KEYS);
    postgres.sql(
        "create table elsewhere (n int); create table sliced (id int, body text) partition by hash (id);
         do $$ begin for n in 0..499 loop
             execute format('create table slice%s partition of sliced for values with (modulus 500, remainder %1$s)', n);
         end loop; end $$",
    );
    let one = Config::new(&postgres).one("/doc0/{id}", SQL, "watch = true");
    let (mut many, mut with_enums) = (one.clone(), one.clone());
    for number in 1..200 {
        postgres.sql(&format!(
            "create table plain{number} (id int primary key, body text); create type state{number} as enum ('a', 'b', 'c', 'd');
             create table typed{number} (id int primary key, body state{number})"
        ));
        let route = |config: Config, table: &str| {
            config.one(&format!("/r{number}/{{id}}"), &SQL.replace("doc", &format!("{table}{number}")), "watch = true")
        };
        (many, with_enums) = (route(many, "plain"), route(with_enums, "typed"));
    }
    let partitioned = one.clone().one("/sliced/{id}", &SQL.replace("doc", "sliced"), "watch = true");
    let cases = [
        ("1 table", one),
        ("200 tables", many),
        ("200 tables, each with an enum of its own", with_enums),
        ("500 partitions", partitioned),
    ];
    let instances = cases.each_ref().map(|(_, config)| config.clone().migrate().serve());
    instances.iter().for_each(warm);
    postgres.as_superuser("vacuum analyze");

    let _writes = writes(&postgres, 300, 1..=1, "insert into elsewhere values (:id)");
    let strictly = |levee: &Levee| {
        target(levee).round(Command::new(tool("wrk")), ROUND, Some("Cache-Control: no-cache")).per_second
    };
    let results: Vec<[f64; 4]> = (0..rounds(9)).map(|_| instances.each_ref().map(strictly)).collect();
    let rate = |index: usize| median(results.iter().map(|round| round[index]));
    table("Strict reads beside 300 writes a second elsewhere", &["Watched", "Requests/s", "Against one table"]);
    for (index, (name, _)) in cases.iter().enumerate() {
        row!(name, format!("{:.0}", rate(index)), times(rate(index) / rate(0)));
    }
}
