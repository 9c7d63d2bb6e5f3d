//! A ring's list changes beside purges. No server restarts, so each keeps what it last held.

use super::{patient, urls};
use crate::support::*;

const ITEMS: usize = 20;

struct Fleet {
    postgres: Postgres,
    servers: [Valkey; 4],
}

impl Fleet {
    fn start() -> Self {
        let mut servers = [(); 4].map(|()| Valkey::start());
        // A new ring keeps its log on the first.
        servers.sort_by_key(Valkey::url);
        Self { postgres: Postgres::start(), servers }
    }

    fn serve(&self, list: &[usize]) -> Levee {
        patient(&self.postgres, "ring", urls(list.iter().map(|index| &self.servers[*index]))).serve()
    }

    /// Retries as the docs ask, since a purge gets 503 while the log moves.
    fn change(&self, levee: &Levee, value: &str) {
        self.postgres.sql(&format!("update item set value = '{value}'"));
        eventually("the purge is confirmed", || levee.try_purge(r#"{"route": "item"}"#).status == 200);
    }
}

/// Returns how many came from L2.
#[track_caller]
fn assert_all_are(levee: &Levee, value: &str, history: &str) -> usize {
    let replies = Vec::from_iter((1..=ITEMS).map(|id| levee.get(&format!("/items/{id}"))));
    assert_eq!(Vec::from_iter(replies.iter().map(Reply::value)), [value; ITEMS], "{history}");
    replies.iter().filter(|reply| reply.source() == "l2").count()
}

#[test]
fn a_log_that_returns_to_a_server_brings_no_purged_entry_back() {
    for forgets in [false, true] {
        let fleet = Fleet::start();
        assert_all_are(&fleet.serve(&[0, 1]), "old", "");
        if forgets {
            // The first server's note then counts more moves than the true one.
            redis::cmd("SET")
                .arg("levee:home")
                .arg(format!("1 7 127.0.0.1:{}", fleet.servers[0].port))
                .exec(&mut fleet.servers[0].connect().unwrap())
                .unwrap();
            assert_all_are(&fleet.serve(&[0, 1]), "old", "");
            fleet.servers[1].run("FLUSHALL");
        }
        fleet.change(&fleet.serve(&[1]), "new");
        fleet.serve(&[0, 1]);
        let levee = fleet.serve(&[0]);
        assert_all_are(&levee, "new", &format!("the second server forgets: {forgets}"));
        assert_eq!(assert_all_are(&levee, "new", ""), ITEMS);
    }
}

#[test]
fn no_sequence_of_lists_brings_a_purged_entry_back() {
    let seed = std::env::var("LEVEE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (fleet, mut random) = (Fleet::start(), fastrand::Rng::with_seed(seed));
    let (mut list, mut value, mut history) = (vec![0, 1], "old".to_owned(), format!("seed {seed}:"));
    let (mut running, mut from_l2) = (Some(fleet.serve(&list)), 0);
    for step in 0..80 {
        let common = list[random.usize(..list.len())];
        list = Vec::from_iter((0..4).filter(|server| *server == common || random.u8(..5) == 0));
        // Half of the changes are rolled out beside an instance with the old list.
        let old = running.take().filter(|_| random.bool());
        let new = fleet.serve(&list);
        history += &format!(" {}{list:?}", if old.is_some() { "+" } else { "" });
        if random.u8(..3) == 0 {
            value = format!("value {step}");
            history += " purge";
            fleet.change(old.as_ref().filter(|_| random.bool()).unwrap_or(&new), &value);
        }
        old.inspect(|old| new.catch_up_with(old));
        // Reading replaces the old entries, which must also be met later.
        if random.u8(..3) > 0 {
            from_l2 += assert_all_are(&new, &value, &history);
        }
        running = Some(new);
    }
    assert!(from_l2 > ITEMS, "entries outlive the changes that leave the log where it is");
}
