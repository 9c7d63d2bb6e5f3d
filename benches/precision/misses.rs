//! What a caller waits for a miss, with L1 off: on a watched route, and on the same route without `watch`.

use std::path::PathBuf;
use std::time::Instant;

use fastrand::Rng;

use super::workload::{Workload, evenly};
use crate::report::{median, table, times};
use crate::row;
use crate::support::{Config, Postgres};

const MISSES: usize = 3000;

pub fn with_and_without_witnesses(folders: &[PathBuf]) {
    table("A miss, the median of 3,000", &["Workload", "Route", "Not watched, µs", "With its witnesses, µs", "Ratio"]);
    for workload in folders.iter().map(|folder| Workload::load(folder)) {
        // On one thread each, so that neither pays for handing a connection across.
        let instances = [workload.unwatched(), workload.watched().migrate()]
            .map(|config| config.set("l1.size", "0").set("server.threads", "1").serve());
        let (mut clients, mut random) = (instances.each_ref().map(|levee| levee.client()), Rng::with_seed(1));
        for read in &workload.reads {
            let mut time_both = |_| {
                clients.each_mut().map(|client| {
                    let (path, began) = (evenly(read, &mut random), Instant::now());
                    assert_eq!(client.get(&path).source(), "db");
                    began.elapsed().as_secs_f64() * 1e6
                })
            };
            let took: Vec<[f64; 2]> = (0..MISSES).map(&mut time_both).collect();
            let [without, with] = [0, 1].map(|index| median(took.iter().map(|pair| pair[index])));
            row!(workload.name, read, format!("{without:.0}"), format!("{with:.0}"), times(with / without));
        }
    }
}

/// The join's key has two columns, and a witness looks up only the first. The table grows after the start.
pub fn with_a_slow_witness() {
    let postgres = Postgres::start_for_load("");
    postgres.sql(
        "create table head (id int primary key, shelf int, slot int); insert into head select n, n % 3, n from generate_series(1, 100) n;
         create table stock (shelf int, slot int, item int, primary key (shelf, slot)); insert into stock values (0, 0, 1)",
    );
    let sql =
        "select i.value from head h join stock s using (shelf, slot) join item i on i.id = s.item where h.id = :id";
    let config = |policy: &str| {
        Config::new(&postgres).route("/r/{id}", sql, policy).set("l1.size", "0").set("server.threads", "1")
    };
    let instances = [config(""), config("watch = true").migrate()].map(|config| config.serve());
    postgres.sql("insert into stock select n % 3, n, 1 + n % 100 from generate_series(1, 300000) n; analyze");
    let mut clients = instances.each_ref().map(|levee| levee.client());
    let time_both = |number: usize| {
        clients.each_mut().map(|client| {
            let began = Instant::now();
            assert_eq!(client.get(&format!("/r/{}", 1 + number % 100)).source(), "db");
            began.elapsed().as_secs_f64() * 1e6
        })
    };
    let took: Vec<[f64; 2]> = (0..MISSES).map(time_both).collect();
    table("Misses after a table has grown", &["Misses", "Not watched, µs", "Watched, µs", "Ratio"]);
    for (name, range) in [("1 to 5", 0..5), ("11 to 20", 10..20), ("The rest", 20..MISSES)] {
        let [without, with] = [0, 1].map(|index| median(took[range.clone()].iter().map(|pair| pair[index])));
        row!(name, format!("{without:.0}"), format!("{with:.0}"), times(with / without));
    }
}
