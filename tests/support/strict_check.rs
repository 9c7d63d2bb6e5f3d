//! Strict reads beside concurrent writers, checked against what had been committed.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use super::{Levee, Postgres};

pub const ROWS: usize = 100;

#[derive(Debug, Default)]
pub struct Tally {
    pub reads: AtomicUsize,
    pub stale: AtomicUsize,
    pub cached: AtomicUsize,
    pub failed: AtomicUsize,
    pub writes: AtomicUsize,
}

/// Each item's value is a counter. Half the reads go to the row that was written last.
pub fn run(postgres: &Postgres, instances: &[Levee], readers: usize, reads: usize, write_every: Duration) -> Tally {
    postgres.sql("update item set value = '0'");
    let committed: Vec<AtomicU64> = (0..=ROWS).map(|_| AtomicU64::new(0)).collect();
    let (tally, last_written, is_done) = (Tally::default(), AtomicUsize::new(1), AtomicBool::new(false));
    let write = |seed: u64| {
        let (mut session, mut random) = (postgres.session(), fastrand::Rng::with_seed(seed));
        while !is_done.load(SeqCst) {
            let id = random.usize(1..=ROWS);
            let version =
                session.run(&format!("update item set value = value::int + 1 where id = {id} returning value"));
            committed[id].fetch_max(version.parse().unwrap(), SeqCst);
            last_written.store(id, SeqCst);
            tally.writes.fetch_add(1, SeqCst);
            std::thread::sleep(write_every);
        }
    };
    let read = |reader: usize| {
        let (mut client, mut random) =
            (instances[reader % instances.len()].client(), fastrand::Rng::with_seed(reader as u64));
        for _ in 0..reads / readers {
            let id = if random.bool() { last_written.load(SeqCst) } else { random.usize(1..=ROWS) };
            let floor = committed[id].load(SeqCst);
            let reply = client.get_with(&format!("/items/{id}"), &[("cache-control", "no-cache")]);
            match reply.value().parse::<u64>() {
                Ok(version) => tally.stale.fetch_add((version < floor).into(), SeqCst),
                Err(_) => tally.failed.fetch_add(1, SeqCst),
            };
            tally.cached.fetch_add(matches!(reply.source(), "l1" | "l2").into(), SeqCst);
            tally.reads.fetch_add(1, SeqCst);
        }
    };
    std::thread::scope(|scope| {
        (0..3).for_each(|seed| _ = scope.spawn(move || write(1000 + seed)));
        let readers: Vec<_> = (0..readers).map(|reader| scope.spawn(move || read(reader))).collect();
        let results: Vec<_> = readers.into_iter().map(|reader| reader.join()).collect();
        is_done.store(true, SeqCst);
        assert!(results.iter().all(Result::is_ok));
    });
    tally
}
