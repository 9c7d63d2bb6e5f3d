//! Real servers on free loopback ports, and a small HTTP client. The benchmark uses them too.

pub mod bodies;
pub mod certificates;
pub mod events;
pub mod fleet;
pub mod http;
pub mod levee;
pub mod postgres;
pub mod process;
pub mod proxy;
pub mod strict_check;
pub mod tokens;
pub mod traffic;
pub mod valkey;
pub mod writers;

use std::time::{Duration, Instant};

pub use events::{EVENTS, Events};
pub use http::{Client, Reply};
pub use levee::{Config, Levee, TOKEN};
pub use postgres::Postgres;
pub use process::{Process, free_port, tool};
pub use proxy::Proxy;
pub use traffic::Traffic;
pub use valkey::{Cluster, SentinelGroup, Valkey};

/// Only a failing test ever waits this long.
pub const PATIENCE: Duration = Duration::from_secs(40);

/// Polls until the condition holds.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    wait_up_to(PATIENCE, what, condition);
}

/// Dozens of routes take seconds of CPU to compile, and many times as long on a busy machine.
#[track_caller]
pub fn wait_until_compiled(instances: &[Levee]) {
    let is_done = |levee: &Levee| !levee.status()["routes"].to_string().contains("compiling");
    wait_up_to(PATIENCE * 5, "the routes are compiled", || instances.iter().all(is_done));
}

#[track_caller]
fn wait_up_to(limit: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < limit, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5).max(began.elapsed() / 50));
    }
}

/// A file of this repository.
pub fn repository(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// `LEVEE_TEST_CAPTURE=wal` has every config take its changes from the WAL.
pub fn streams() -> bool {
    std::env::var("LEVEE_TEST_CAPTURE").is_ok_and(|capture| capture == "wal")
}
