//! What a caller waits for a miss, with L1 off: on a watched route, and on the same route without `watch`.

use std::path::PathBuf;
use std::time::Instant;

use fastrand::Rng;

use super::workload::{Workload, evenly};
use crate::report::{median, table, times};
use crate::row;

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
