//! How fast changes arrive, whether strict reads hold, and what capture costs the writers.

use std::time::{Duration, Instant};

use crate::report::{median, ms, rounds, table, times};
use crate::row;
use crate::support::postgres::Session;
use crate::support::{Client, Config, Levee, Postgres, Traffic, Valkey, strict_check};
use crate::throughput::pgbench;

pub fn version(postgres: &Postgres) -> String {
    postgres.sql("select 'Postgres ' || current_setting('server_version_num')::int / 10000")
}

fn pair(postgres: &Postgres, valkey: &Valkey) -> [Levee; 2] {
    let config = Config::new(postgres).valkey(valkey).item("watch = ['item.id = :id']").migrate();
    [config.serve(), config.serve()]
}

/// For each of 1,000 updates, from its commit until every client has it from a plain read.
pub fn times_to_fresh(writer: &mut Session, clients: &mut [Client], label: &str) -> Vec<Duration> {
    let measure = |round: u32| {
        // Spreads the commits over the phases of the polls.
        std::thread::sleep(Duration::from_micros(fastrand::u64(..25_000)));
        let value = format!("{label} {round}");
        writer.run(&format!("update item set value = '{value}' where id = 1"));
        let committed = Instant::now();
        for client in clients.iter_mut() {
            while client.get("/items/1").value() != value {
                assert!(committed.elapsed() < Duration::from_secs(10), "the change never arrived");
                std::thread::sleep(Duration::from_micros(500));
            }
        }
        committed.elapsed()
    };
    (0..1000).map(measure).collect()
}

/// A million rows, and a route for each key column.
pub fn keyed_table(postgres: &Postgres, config: Config, name: &str, keys: &[&str]) -> Config {
    postgres.sql(&format!(
        "create table {name} (id integer primary key, a integer, b integer, c text, n integer not null, filler char(64))
             with (fillfactor = 90);
         insert into {name} select n, n / 3, n / 7, 'key' || n, 0, '' from generate_series(1, 1000000) n"
    ));
    let route = |config: Config, key: &&str| {
        let watch = format!("watch = ['{name}.{key} = :x']");
        config.route(&format!("/{name}_{key}/{{x}}"), &format!("select n from {name} where {key} = :x"), &watch)
    };
    keys.iter().fold(config, route)
}

pub fn commit_to_fresh() {
    let (postgres, valkey) = (Postgres::start_for_load("fsync = on"), Valkey::start());
    let (instances, mut writer, mut open) = (pair(&postgres, &valkey), postgres.session(), postgres.session());
    let mut clients = instances.each_ref().map(Levee::client);
    let others = Traffic::start(&instances.each_ref(), 2, |n| format!("/items/{}", 50 + n % 50));
    table(
        &format!("From commit until both instances answer with it, {}", version(&postgres)),
        &["1,000 updates", "p50, ms", "p99, ms", "Most, ms"],
    );
    for (case, sql) in [
        ("Alone", "select"),
        ("Beside a writing transaction left open", "begin; update item set value = 'open' where id = 2"),
    ] {
        open.run(sql);
        let took = times_to_fresh(&mut writer, &mut clients, case);
        row!(case, ms(&took, 0.5), ms(&took, 0.99), ms(&took, 1.0));
    }
    let others = others.stop().0;
    println!(
        "\n{} of {} reads of 50 unchanged rows went to the database.",
        others.iter().filter(|seen| seen.summary.ends_with("db")).count(),
        others.len()
    );
}

pub fn a_million_strict_reads() {
    let (postgres, valkey) = (Postgres::start_for_load("fsync = on"), Valkey::start());
    let instances = pair(&postgres, &valkey);
    let tally = strict_check::run(&postgres, &instances, 64, 1_000_000, Duration::from_millis(10));
    let [reads, writes, stale, failed, cached] =
        [tally.reads, tally.writes, tally.stale, tally.failed, tally.cached].map(|count| count.into_inner());
    table(
        &format!("Strict reads beside three writers, {}", version(&postgres)),
        &["Reads", "Writes", "Stale", "Errors", "From the cache"],
    );
    row!(reads, writes, stale, failed, format!("{:.1}%", cached as f64 * 100.0 / reads as f64));
    if stale + failed > 0 {
        instances.iter().for_each(|levee| eprintln!("{}", levee.process.log()));
    }
}

pub fn cost_to_writers() {
    const TABLES: [(&str, &str); 3] =
        [("plain", "Not watched"), ("by_row", "Watched by row"), ("whole", "Watched whole")];
    for (fsync, round_seconds) in [("on", 8), ("off", 2)] {
        let postgres = Postgres::start_for_load(&format!("fsync = {fsync}"));
        for (name, _) in TABLES {
            postgres.sql(&format!(
                "create table {name} (id integer primary key, n integer not null, filler char(84)) with (fillfactor = \
                 90); insert into {name} select n, 0, '' from generate_series(1, 1000000) n"
            ));
        }
        postgres.as_superuser("vacuum analyze");
        let config = (Config::new(&postgres).one(
            "/by_row/{id}",
            "select n from by_row where id = :id",
            "watch = ['by_row.id = :id']",
        ))
        .one("/whole/{id}", "select n from whole where id = :id", "watch = ['whole']")
        .migrate();
        // Levee's own work on the same two cores counts against the watched tables only.
        let with_fleet = |name: &str, measure: &dyn Fn() -> f64| {
            let _instances = (name != "plain").then(|| [config.serve(), config.serve()]);
            measure()
        };
        let one_row = |name: &str| {
            with_fleet(name, &|| {
                pgbench(&postgres, 32, 1_000_000, &format!("update {name} set n = n + 1 where id = :id"), round_seconds)
            })
        };
        let all_rows = |name: &str| {
            postgres.as_superuser(&format!("vacuum full {name}"));
            postgres.as_superuser("checkpoint");
            with_fleet(name, &|| {
                let began = Instant::now();
                postgres.sql(&format!("update {name} set n = n + 1"));
                began.elapsed().as_secs_f64()
            })
        };
        let rates: Vec<[f64; 3]> = (0..rounds(7)).map(|_| TABLES.map(|(name, _)| one_row(name))).collect();
        let seconds = (fsync == "on").then(|| TABLES.map(|(name, _)| all_rows(name)));
        let rate = |index: usize| median(rates.iter().map(|round| round[index]));
        table(
            &format!("Writers, {}, fsync {fsync}", version(&postgres)),
            &["Table", "One-row updates/s, 32 writers", "Throughput kept", "1,000,000-row update, s"],
        );
        for (index, (_, label)) in TABLES.iter().enumerate() {
            row!(
                label,
                format!("{:.0}", rate(index)),
                times(rate(index) / rate(0)),
                seconds.map_or(String::new(), |seconds| format!("{:.1}", seconds[index]))
            );
        }
    }
}

/// Each release has a server of its own, with a table that is not watched to compare with.
pub fn cost_of_key_columns() {
    const TABLES: [(&str, &[&str]); 3] = [("plain", &[]), ("one", &["id"]), ("four", &["id", "a", "b", "c"])];
    table(
        "32 writers, by the columns that routes look their table up by",
        &["fsync", "Release", "Not watched, updates/s", "One column", "Four columns"],
    );
    for fsync in ["on", "off"] {
        let servers = [Config::released, Config::current].map(|release| {
            let postgres = Postgres::start_for_load(&format!("fsync = {fsync}"));
            let mut config = release(Config::new(&postgres));
            for (name, keys) in TABLES {
                config = keyed_table(&postgres, config, name, keys);
            }
            postgres.as_superuser("vacuum analyze");
            (config.migrate(), postgres)
        });
        let rate = |(config, postgres): &(Config, Postgres), name: &str| {
            let _instances = (name != "plain").then(|| [config.serve(), config.serve()]);
            pgbench(postgres, 32, 1_000_000, &format!("update {name} set n = n + 1 where id = :id"), 4)
        };
        let results: Vec<[[f64; 3]; 2]> = (0..rounds(7))
            .map(|_| servers.each_ref().map(|server| TABLES.map(|(name, _)| rate(server, name))))
            .collect();
        for (index, release) in ["The last release", "Levee"].into_iter().enumerate() {
            let [plain, one, four] = [0, 1, 2].map(|table| median(results.iter().map(|round| round[index][table])));
            row!(fsync, release, format!("{plain:.0}"), times(one / plain), times(four / plain));
        }
    }
}
