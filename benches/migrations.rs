//! What a migration costs the writers of a table with many partitions.

use std::time::Instant;

use crate::changes::version;
use crate::report::{median, rounds, table};
use crate::row;
use crate::support::writers::{Writers, create_partitions};
use crate::support::{Config, Postgres};

const PARTITIONS: usize = 1000;

pub fn beside_writers() {
    let postgres = Postgres::start_for_load_with("fsync = on", true);
    create_partitions(&postgres, PARTITIONS, "primary key");
    postgres.sql("create function nothing() returns trigger language plpgsql as 'begin return null; end'");
    let config = Config::new(&postgres).one("/parts/{id}", "select n from parts where id = :id", "watch = true");
    let (triggers, wal) = (config.clone().set("log.store", "'postgres'"), config.streaming());
    let bare = "create trigger bare after update on parts for each row execute function nothing()";
    let cases: [(&str, &dyn Fn()); 6] = [
        ("A bare `create trigger`", &|| drop(postgres.sql(bare))),
        ("`lock table` and `drop trigger`", &|| drop(postgres.sql("lock table parts; drop trigger bare on parts"))),
        ("`migrate`, triggers", &|| drop(triggers.run(&["migrate"]).succeeded())),
        ("`migrate --revert`, triggers", &|| drop(triggers.run(&["migrate", "--revert"]).succeeded())),
        ("`migrate`, the WAL", &|| drop(wal.run(&["migrate"]).succeeded())),
        ("`migrate --revert`, the WAL", &|| drop(wal.run(&["migrate", "--revert"]).succeeded())),
    ];
    let measure = |(_, change): (&str, &dyn Fn())| {
        let update = |number: usize| format!("update parts set n = n + 1 where id = {}", number % PARTITIONS + 1);
        let (writers, began) = (Writers::start(&postgres, 4, update), Instant::now());
        change();
        (began.elapsed(), writers.stop())
    };
    let results = Vec::from_iter((0..rounds(5)).map(|_| cases.map(measure)));
    table(
        &format!("{PARTITIONS} partitions beside four writers of single rows, {}", version(&postgres)),
        &["Change", "It took, s", "Longest write, median ms", "In the worst round", "Failed writes"],
    );
    for (index, (name, _)) in cases.iter().enumerate() {
        let longest = || results.iter().map(|round| round[index].1.longest.as_secs_f64() * 1e3);
        row!(
            name,
            format!("{:.1}", median(results.iter().map(|round| round[index].0.as_secs_f64()))),
            format!("{:.0}", median(longest())),
            format!("{:.0}", longest().fold(0.0, f64::max)),
            results.iter().map(|round| round[index].1.errors.len()).sum::<usize>()
        );
    }
}
