//! Generated schemas, functions, SQL, writes and schema changes. After every write, strict answers on two instances must equal Postgres's.
//!
//! `LEVEE_SEED` picks other cases, and `LEVEE_COMPARISONS` says how many answers to compare.

mod functions;
mod narrowed;
mod queries;
mod schema;

use std::collections::HashMap;

use fastrand::Rng;
use serde_json::Value;

use crate::support::*;
use queries::{Generator, TRAPS};

const ROUTES: usize = 54;
const WHO: &str = "params.who = { setting = 'app.who', optional = true }";

/// One key of one route.
struct Read {
    path: String,
    /// The route's SQL with the key's values in it.
    sql: String,
    /// The setting `app.who`.
    who: &'static str,
}

#[derive(Debug, Default)]
struct Tally {
    compared: usize,
    /// Of those, the ones from L1 or L2.
    hits: usize,
    /// Repeated reads whose answer had changed, had not, and had not and came from the cache.
    changed: usize,
    unchanged: usize,
    kept: usize,
    routes: usize,
    with_witnesses: usize,
}

fn setting(name: &str, usual: usize) -> usize {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}

/// What one run is made of.
struct Workload {
    routes: fn(&mut Rng, usize) -> Option<String>,
    insert: fn(&mut Rng) -> String,
    write: fn(&mut Rng) -> String,
    writes: usize,
}

#[test]
fn strict_answers_equal_postgres_after_every_write() {
    let routes = |random: &mut Rng, number: usize| {
        (number < ROUTES).then(|| match number.checked_sub(TRAPS).map(|later| functions::TRAPS.get(later)) {
            None => Generator::new(random).trap(number),
            Some(Some(trap)) => (*trap).to_owned(),
            Some(None) => Generator::new(random).statement(),
        })
    };
    compare(&Workload { routes, insert: schema::insert, write: schema::write, writes: 100 });
}

#[test]
fn so_do_those_of_each_kind_that_is_narrowed() {
    let routes = |_: &mut Rng, number: usize| narrowed::ROUTES.get(number).map(|sql| (*sql).to_owned());
    compare(&Workload { routes, insert: narrowed::insert, write: narrowed::write, writes: 160 });
}

fn compare(workload: &Workload) {
    let (postgres, valkey) = (Postgres::start_with("log_statement = none\njit = off"), Valkey::start());
    let (mut seed, mut tally) = (setting("LEVEE_SEED", 1) as u64 * 1_000_000, Tally::default());
    while tally.compared < setting("LEVEE_COMPARISONS", 25_000) {
        seed += 1;
        compare_on_one_schema(&postgres, &valkey, workload, seed, &mut tally);
    }
    println!("{tally:?}");
    // Answers that never change, or a cache that keeps nothing, would pass for no good reason.
    assert!(tally.changed * 100 > tally.unchanged && tally.kept * 10 > tally.unchanged * 6, "{tally:?}");
    assert!(tally.with_witnesses * 5 > tally.routes, "{tally:?}");
}

fn compare_on_one_schema(postgres: &Postgres, valkey: &Valkey, workload: &Workload, seed: u64, tally: &mut Tally) {
    let mut random = Rng::with_seed(seed);
    let (mut writer, mut reader) = (postgres.session(), postgres.session_as("reader"));
    let definition = schema::create(&mut random) + narrowed::DEFINITIONS;
    writer.run(&definition);
    (0..80).for_each(|_| _ = writer.try_run(&(workload.insert)(&mut random)));
    reader.run("set search_path = random, public; set app.who = ''");

    let url = format!("'{}?options=-c%20search_path%3Drandom,public'", postgres.url_as("reader"));
    let (mut config, mut reads) = (Config::new(postgres).set("postgres.url", url).valkey(valkey), Vec::new());
    let mut is_followed = Vec::new();
    while let Some(sql) = (workload.routes)(&mut random, is_followed.len()) {
        let number = is_followed.len();
        is_followed.push(!sql.contains(functions::UNFOLLOWED));
        let keys: Vec<Read> = (0..3).map(|_| read_of(number, &sql, &mut random)).collect();
        reader.run(&keys[0].sql);
        let optional = if sql.contains(":opt") { "params.opt = { optional = true }" } else { "" };
        config = config.route(&format!("/r{number}"), &sql, &format!("watch = true\n{WHO}\n{optional}"));
        reads.extend(keys);
    }
    reads.sort_by(|one, other| one.path.cmp(&other.path));
    reads.dedup_by(|one, other| one.path == other.path);
    let config = config.migrate();
    let instances = [config.serve(), config.serve()];
    let routes = instances[0].status()["routes"].as_array().unwrap().clone();
    tally.routes += routes.len();
    for route in &routes {
        let is_followed = is_followed[route["name"].as_str().unwrap()[1..].parse::<usize>().unwrap()];
        assert_eq!(
            route["state"],
            if is_followed { "serving" } else { "partial" },
            "seed {seed}: {route}\n{definition}"
        );
    }
    tally.with_witnesses += routes.iter().filter(|route| route["watches"].to_string().contains(" from ")).count();
    for (index, read) in reads.iter().enumerate() {
        reader.run(&format!("prepare p{index} as {}", as_json(read)));
    }

    let mut clients = instances.each_ref().map(|levee| Vec::from_iter(reads.iter().map(|_| levee.client())));
    let (mut last, mut writes) = (HashMap::new(), Vec::new());
    let change_every = workload.writes / (functions::SCHEMA_CHANGES + 1);
    for step in 1..workload.writes {
        if step % change_every == 0 {
            let change = functions::schema_change(&mut random, step / change_every - 1);
            writes.extend(writer.try_run(&change).is_ok().then_some(change));
            reader.run("discard plans");
        } else {
            // Some break a key, and are undone.
            let mut drawn = std::iter::repeat_with(|| (workload.write)(&mut random));
            writes.extend(drawn.find(|write| writer.try_run(write).is_ok()));
        }
        // The others stay cached through more writes.
        let asked: Vec<usize> = (0..reads.len()).filter(|_| random.u8(..4) > 0).collect();
        let [first, second] = clients.each_mut().map(|clients| {
            asked.iter().for_each(|index| {
                clients[*index].send("GET", &reads[*index].path, &[("cache-control", "no-cache")], "")
            });
            Vec::from_iter(asked.iter().map(|index| clients[*index].reply()))
        });
        for ((index, first), second) in asked.into_iter().zip(first).zip(second) {
            let read = &reads[index];
            let query = if read.sql.contains(functions::LIAR) { as_json(read) } else { format!("execute p{index}") };
            let expected = sorted(&reader.run(&format!("set app.who = '{}'; {query}", read.who)));
            for reply in [&first, &second] {
                assert!(
                    reply.status == 200 && sorted(reply.text()) == expected,
                    "seed {seed}: {}\ngave {} from {}\nnot {expected:?}\nafter {:#?}\n{}\n{definition}",
                    read.sql,
                    reply.text(),
                    reply.source(),
                    &writes[writes.len().saturating_sub(4)..],
                    instances[0].explain(&read.path)["dependencies"],
                );
                tally.compared += 1;
                tally.hits += usize::from(reply.source() != "db");
            }
            match last.insert(index, expected.clone()) {
                Some(before) if before == expected => {
                    tally.unchanged += 1;
                    tally.kept += usize::from(first.source() != "db");
                }
                Some(_) => tally.changed += 1,
                None => {}
            }
        }
        clients.swap(0, 1);
        // The answers so far were read while routes were compiled again. Those that follow should be hits.
        if step % change_every == 0 {
            wait_until_compiled(&instances);
        }
    }
    assert!(instances.iter().all(|levee| levee.metric("levee_witness_failures_total") == 0.0));
    drop(instances);
    config.run(&["migrate", "--revert"]).succeeded();
    writer.run("drop schema random, hidden cascade");
}

fn read_of(route: usize, sql: &str, random: &mut Rng) -> Read {
    let (number, other, text) = (schema::number(random), schema::number(random), schema::text(random));
    let optional = random.bool().then(|| schema::number(random));
    let params = [
        ("ids", format!("ids={number}&ids={other}"), format!("(array[{number}, {other}])")),
        ("num", format!("num={number}"), format!("({number} + 0)")),
        ("txt", format!("txt={text}"), format!("('{text}'::text)")),
        (
            "opt",
            optional.map_or(String::new(), |value| format!("opt={value}")),
            optional.map_or("(null::int)".into(), |value| format!("({value} + 0)")),
        ),
    ];
    let who = schema::pick(random, &["0", "1", "2", "3", "4", "01", ""]);
    let (mut query, mut sql) = (vec![format!("who={who}")], sql.to_owned());
    for (name, in_url, in_sql) in params {
        if sql.contains(&format!(":{name}")) {
            query.push(in_url);
            sql = sql.replace(&format!(":{name}"), &in_sql);
        }
    }
    Read { path: format!("/r{route}?{}", query.join("&")), sql, who }
}

fn as_json(read: &Read) -> String {
    format!("select coalesce(json_agg(answer), '[]') from ({}) answer", read.sql)
}

/// Rows may come in any order.
fn sorted(json: &str) -> Vec<String> {
    let mut rows: Vec<String> =
        serde_json::from_str::<Vec<Value>>(json).unwrap().iter().map(Value::to_string).collect();
    rows.sort();
    rows
}
