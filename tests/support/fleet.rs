//! Instances that share the reading of changes.

use super::{Levee, Postgres, eventually};

impl Levee {
    pub fn role(&self) -> String {
        self.status()["log"]["sharing"]["role"].as_str().unwrap().into()
    }

    /// How often all that it had cached has expired.
    pub fn gaps(&self) -> usize {
        self.process.log().matches("the log has a gap").count()
    }
}

pub fn slots(postgres: &Postgres) -> usize {
    postgres.sql("select count(*) from pg_replication_slots").parse().unwrap()
}

/// Waits until one reads, the others follow, and on the WAL one of those has a spare slot. Returns the reader's index.
#[track_caller]
pub fn settle(postgres: &Postgres, instances: &[Levee]) -> usize {
    let mut reader = None;
    eventually("one instance reads for the others", || {
        let logs = Vec::from_iter(instances.iter().map(|levee| levee.status()["log"].take()));
        reader = logs.iter().position(|log| log["sharing"]["role"] == "reader");
        let followers = logs.iter().filter(|log| log["sharing"]["role"] == "follower").count();
        let has_spare = || postgres.sql("select count(*) from pg_replication_slots where slot_name ~ '_.*_'") != "0";
        reader.is_some()
            && followers == logs.len() - 1
            && logs.iter().all(|log| log["reachable"] == true)
            && (logs[0]["store"] != "wal" || followers == 0 || (slots(postgres) >= 2 && has_spare()))
    });
    reader.unwrap()
}
