//! Generated schemas, SQL and writes. After every write, strict answers on two instances must equal Postgres's.
//!
//! `LEVEE_SEED` picks other cases, and `LEVEE_COMPARISONS` says how many answers to compare.

mod queries;
mod schema;

use std::collections::HashMap;

use fastrand::Rng;
use serde_json::Value;

use crate::support::*;
use queries::{Generator, TRAPS};

const ROUTES: usize = 40;
const WRITES: usize = 100;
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

#[test]
fn strict_answers_equal_postgres_after_every_write() {
    let (postgres, valkey) = (Postgres::start_with("log_statement = none\njit = off"), Valkey::start());
    let (mut seed, mut tally) = (setting("LEVEE_SEED", 1) as u64 * 1_000_000, Tally::default());
    while tally.compared < setting("LEVEE_COMPARISONS", 30_000) {
        seed += 1;
        compare_on_one_schema(&postgres, &valkey, seed, &mut tally);
    }
    println!("{tally:?}");
    // Answers that never change, or a cache that keeps nothing, would pass for no good reason.
    assert!(tally.changed * 50 > tally.unchanged && tally.kept * 10 > tally.unchanged * 6, "{tally:?}");
    assert!(tally.with_witnesses * 4 > tally.routes, "{tally:?}");
}

fn compare_on_one_schema(postgres: &Postgres, valkey: &Valkey, seed: u64, tally: &mut Tally) {
    let mut random = Rng::with_seed(seed);
    let (mut writer, mut reader) = (postgres.session(), postgres.session_as("reader"));
    let definition = schema::create(&mut random);
    writer.run(&definition);
    (0..80).for_each(|_| _ = writer.try_run(&schema::insert(&mut random)));
    reader.run("set search_path = random, public; set app.who = ''");

    let url = format!("'{}?options=-c%20search_path%3Drandom,public'", postgres.url_as("reader"));
    let (mut config, mut reads) = (Config::new(postgres).set("postgres.url", url).valkey(valkey), Vec::new());
    for number in 0..ROUTES {
        let generator = Generator::new(&mut random);
        let sql = if number < TRAPS { generator.trap(number) } else { generator.statement() };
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
    tally.with_witnesses += routes.iter().filter(|route| route["watches"].to_string().contains(" from ")).count();
    for (index, read) in reads.iter().enumerate() {
        reader.run(&format!("prepare p{index} as select coalesce(json_agg(answer), '[]') from ({}) answer", read.sql));
    }

    let mut clients = instances.each_ref().map(|levee| Vec::from_iter(reads.iter().map(|_| levee.client())));
    let (mut last, mut writes) = (HashMap::new(), Vec::new());
    for _ in 0..WRITES {
        // Some break a key, and are undone.
        let mut drawn = std::iter::repeat_with(|| schema::write(&mut random));
        writes.extend(drawn.find(|write| writer.try_run(write).is_ok()));
        // The others stay cached through more writes.
        let asked: Vec<usize> = (0..reads.len()).filter(|_| random.u8(..4) > 0).collect();
        let [first, second] = clients.each_mut().map(|clients| {
            asked.iter().for_each(|index| {
                clients[*index].send("GET", &reads[*index].path, &[("cache-control", "no-cache")], "")
            });
            Vec::from_iter(asked.iter().map(|index| clients[*index].reply()))
        });
        for ((index, first), second) in asked.into_iter().zip(first).zip(second) {
            let (read, expected) = (
                &reads[index],
                sorted(&reader.run(&format!("set app.who = '{}'; execute p{index}", reads[index].who))),
            );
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
    }
    assert!(instances.iter().all(|levee| levee.metric("levee_witness_failures_total") == 0.0));
    drop(instances);
    config.run(&["migrate", "--revert"]).succeeded();
    writer.run("drop schema random cascade");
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

/// Rows may come in any order.
fn sorted(json: &str) -> Vec<String> {
    let mut rows: Vec<String> =
        serde_json::from_str::<Vec<Value>>(json).unwrap().iter().map(Value::to_string).collect();
    rows.sort();
    rows
}
