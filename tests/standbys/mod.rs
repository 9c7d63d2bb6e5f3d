//! Loads on real standbys, whose replay the tests pause.

mod faults;

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::support::*;

const STORES: [&str; 2] = ["'postgres'", "'wal'"];
const OWNED: &str = "select o.value from thing t join item o on o.id = t.owner where t.id = :id";

fn with_replicas(config: Config, ports: &[u16]) -> Config {
    let urls = Vec::from_iter(ports.iter().map(|port| format!("postgres://reader:hunter2@127.0.0.1:{port}/postgres")));
    config.set("postgres.replicas", format!("{urls:?}"))
}

fn standby_status(levee: &Levee, index: usize) -> serde_json::Value {
    levee.status()["standbys"][index].take()
}

#[track_caller]
fn wait_for_state(levee: &Levee, index: usize, state: &str) {
    eventually(&format!("standby {index} is {state}"), || standby_status(levee, index)["state"] == state);
}

fn catch_up(standby: &Postgres, primary: &Postgres) {
    let flushed = primary.sql("select pg_current_wal_flush_lsn()::text");
    eventually("it has replayed", || standby.sql(&format!("select pg_last_wal_replay_lsn() >= '{flushed}'")) == "t");
}

fn pause(standby: &Postgres) {
    standby.as_superuser("select pg_wal_replay_pause()");
    eventually("replay is paused", || standby.as_superuser("select pg_get_wal_replay_pause_state()") == "paused");
}

/// A primary with one standby.
struct Pair {
    primary: Postgres,
    standby: Postgres,
}

impl Pair {
    fn start() -> Self {
        let primary = Postgres::start_streaming("");
        primary.sql("create table thing as select n as id, n as owner from generate_series(1, 100) n; alter table thing add primary key (id)");
        Self { standby: primary.streaming_standby(""), primary }
    }

    fn config(&self) -> Config {
        with_replicas(Config::new(&self.primary), &[self.standby.port])
    }

    /// The value, and the servers whose logs show a query for it.
    fn read(&self, get: impl FnOnce() -> Reply) -> String {
        let servers = [(&self.standby, "standby"), (&self.primary, "primary")];
        let (before, value) = (servers.map(|(server, _)| server.queries()), get().value());
        let asked = servers.iter().zip(before).filter(|((server, _), before)| server.queries() > *before);
        format!("{value} from {}", Vec::from_iter(asked.map(|((_, name), _)| *name)).join(", then "))
    }

    /// Loads keys that no row has, until the standby is asked for one.
    #[track_caller]
    fn wait_until_used(&self, levee: &Levee, route: &str) {
        static NEXT: AtomicUsize = AtomicUsize::new(1000);
        eventually("the standby takes a load", || {
            let path = format!("/{route}/{}", NEXT.fetch_add(1, Ordering::Relaxed));
            self.read(|| levee.get(&path)).contains("from standby")
        });
    }
}

#[test]
fn a_standby_takes_plain_and_strict_loads_also_just_after_a_write() {
    for store in STORES {
        let (pair, valkey) = (Pair::start(), Valkey::start());
        let config = pair.config().set("log.store", store).valkey(&valkey).item("watch = true").migrate();
        let instances = [config.serve(), config.serve()];
        instances.iter().for_each(|levee| pair.wait_until_used(levee, "items"));
        assert_eq!(pair.read(|| instances[1].get_strict("/items/1")), "old from standby");
        let after_write = |round: usize| {
            pair.primary.sql(&format!("update item set value = '{round}' where id = 1"));
            catch_up(&pair.standby, &pair.primary);
            let read = pair.read(|| instances[round % 2].get_strict("/items/1"));
            assert!(read.starts_with(&format!("{round} from")), "{read}");
            read.ends_with("from standby")
        };
        // Another transaction that ends meanwhile, such as a trimming of the log, sends one to the primary.
        let taken = (0..20).filter(|round| after_write(*round)).count();
        assert!(taken >= 10, "{store}: {taken}");
        assert!(config.run(&["check"]).succeeded().stdout.contains("takes loads"));
        assert!(instances[0].metric("levee_standby_loads_total{outcome=\"served\"") >= 5.0);
    }
}

#[test]
fn lag_costs_only_the_keys_that_changed_within_it() {
    for store in STORES {
        let pair = Pair::start();
        let config =
            pair.config().set("log.store", store).item("watch = true").one("/owned/{id}", OWNED, "watch = true");
        let levee = config.migrate().serve();
        pair.wait_until_used(&levee, "owned");
        pause(&pair.standby);
        pair.primary.sql("update item set value = 'new' where id = 1; insert into item values (101, 'added')");
        assert_eq!(
            ["/items/1", "/items/101", "/items/2", "/owned/1", "/owned/2"]
                .map(|path| pair.read(|| levee.get_strict(path))),
            [
                "new from primary",
                "added from primary",
                "old from standby",
                "new from standby, then primary",
                "old from standby"
            ],
            "{store}"
        );
        eventually("the lag shows", || {
            levee.metric("levee_standby_lag_seconds") > 0.0 && levee.metric("levee_standby_lag_bytes") > 0.0
        });
        assert_eq!(pair.read(|| levee.get_strict("/items/3")), "old from standby");
    }
}

#[test]
fn without_watch_neither_a_purge_nor_an_expiry_brings_the_old_row_back() {
    let pair = Pair::start();
    let brief = "ttl = '2s'\njitter = 0\nstale_while_revalidate = '0s'";
    let levee = pair
        .config()
        .set("log.store", "'memory'")
        .item("")
        .one("/brief/{id}", "select value from item where id = :id", brief)
        .one("/briefly_absent/{id}", "select value from item where id = :id", "not_found_ttl = '2s'")
        .serve();
    pair.wait_until_used(&levee, "items");
    pause(&pair.standby);
    levee.get("/brief/3");
    pair.primary.sql("update item set value = 'new' where id in (1, 3)");
    levee.purge_path("/items/1");
    assert_eq!(
        ["/items/1", "/items/2"].map(|path| pair.read(|| levee.get(path))),
        ["new from primary", "old from standby"]
    );
    levee.wait_until_expired("/brief/3");
    assert_eq!(pair.read(|| levee.get("/brief/3")), "new from primary");
    pair.primary.sql("delete from item where id = 5");
    assert_eq!(pair.read(|| levee.get("/briefly_absent/5")), "not_found from primary");
    levee.get("/items/4");
    assert!(levee.explain("/items/4")["l1"]["age_seconds"].as_f64() > Some(1.0), "the lag counts against its ttl");
}

#[test]
fn a_standby_that_lacks_a_schema_change_is_not_asked_for_that_route() {
    let pair = Pair::start();
    pair.primary.sql("create view shown as select id, value from item");
    let config =
        pair.config().item("watch = true").one("/shown/{id}", "select value from shown where id = :id", "watch = true");
    let levee = config.clone().migrate().serve();
    pair.wait_until_used(&levee, "shown");
    pause(&pair.standby);
    pair.primary.sql("create or replace view shown as select id, upper(value) as value from item");
    assert_eq!(pair.read(|| levee.get_strict("/shown/1")), "OLD from primary");
    levee.wait_for_state("shown", "serving");
    assert_eq!(
        ["/shown/2", "/items/2"].map(|path| pair.read(|| levee.get(path))),
        ["OLD from primary", "old from standby"]
    );
    assert_eq!(levee.reload(&config.one("/added/{id}", "select value from shown where id = :id", "")).status, 200);
    assert_eq!(pair.read(|| levee.get("/added/1")), "OLD from primary");
    pair.standby.as_superuser("select pg_wal_replay_resume()");
    pair.wait_until_used(&levee, "shown");
}

#[test]
fn what_must_see_the_last_commit_without_a_poll_goes_to_the_primary() {
    let pair = Pair::start();
    let guarded = "watch = true\nbloom = { key = 'item.id = :id' }";
    let config = pair.config().set("log.poll_every", "'1h'").one(
        "/shown/{id}",
        "select value from item where id = :id and value <> ''",
        guarded,
    );
    let config = config.one("/uncached/{id}", "select value from item where id = :id", "ttl = '0s'");
    let config =
        config.one("/clocked/{id}", "select value from item where id = :id and now() > '2000-01-01'", "watch = true");
    pair.primary.sql("update item set value = '' where id = 1");
    let levee = config.migrate().serve();
    pair.wait_until_used(&levee, "clocked");
    pause(&pair.standby);
    pair.primary.sql("update item set value = 'new' where id = 1");
    assert_eq!(
        [levee.get("/shown/1"), levee.get("/uncached/1"), levee.get_strict("/clocked/1")].map(|reply| reply.value()),
        ["new"; 3]
    );
}

#[test]
fn behind_a_pooler_the_position_and_the_load_share_a_transaction() {
    let pair = Pair::start();
    let (_pooler, port) = crate::pooler::start_pooler_as(&pair.standby, "reader", "");
    let levee = with_replicas(pair.config(), &[port]).item("watch = true").migrate().serve();
    pair.wait_until_used(&levee, "items");
    pause(&pair.standby);
    pair.primary.sql("update item set value = 'new' where id <= 5");
    assert!((1..=5).all(|id| pair.read(|| levee.get_strict(&format!("/items/{id}"))) == "new from primary"));
    let before = pair.standby.process.log().len();
    assert_eq!(pair.read(|| levee.get("/items/6")), "old from standby");
    let log = pair.standby.process.log().split_off(before);
    let begins = Vec::from_iter(log.lines().filter(|line| line.contains("begin isolation")));
    assert!(!begins.is_empty() && begins.iter().all(|line| line.contains("pg_last_wal_replay_lsn")), "{log}");
    assert!(!pair.standby.process.log().contains("WARNING"));
}

#[test]
fn mistakes_in_the_list_are_named_without_their_passwords() {
    let primary = Postgres::start();
    let url = "postgres://reader:hunter2@127.0.0.1:1/postgres";
    for (replicas, cause) in [
        ("['']".into(), "is empty"),
        ("[7]".into(), "string"),
        (format!("['{url}?sslmode=perhaps']"), "replica 1 has a URL that is not valid"),
        (format!("['{url}', '{url}']"), "replica 2 has the address of an earlier one"),
        (format!("['{url}?options=-c%20search_path%3Dother']"), "other `options`"),
    ] {
        let output = Config::new(&primary).set("postgres.replicas", replicas).item("").run(&["check", "--offline"]);
        assert!(
            output.code == 1 && output.stderr.contains(cause) && !output.stderr.contains("hunter2"),
            "{}",
            output.stderr
        );
    }
}
