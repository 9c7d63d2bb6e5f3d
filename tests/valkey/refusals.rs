//! Servers that answer and yet cannot serve, and the oldest that can.

use super::{errors, patient};
use crate::support::*;

fn at(postgres: &Postgres, url: &str) -> Config {
    patient(postgres, "url", format!("'{url}'"))
}

#[track_caller]
fn assert_reported(config: &Config, reason: &str, words: &str) {
    let warning = config.run(&["check"]).succeeded().stderr;
    assert!(warning.contains(words) && !warning.contains("hunter"), "{warning}");
    let levee = config.serve();
    let before = errors(&levee, reason);
    assert_eq!(levee.get("/items/1").summary(), "old from db");
    eventually("it is counted", || errors(&levee, reason) > before);
    assert!(levee.process.log().contains(&format!(r#""reason":"{reason}""#)));
}

#[test]
fn check_the_log_and_a_metric_say_why_l2_is_of_no_use() {
    let postgres = Postgres::start();
    for program in ["valkey", "redis-6"] {
        let start = |settings: &str| Valkey::start_program(program, settings, &[]);
        let primary = start("");
        let replica = start(&format!("replicaof 127.0.0.1 {}", primary.port));
        eventually("the replica is in step", || replica.info("master_link_status") == "up");
        assert_reported(&at(&postgres, &replica.url()), "replica", "name the primary");

        let alone = start("min-replicas-to-write 1");
        let config = at(&postgres, &alone.url()).set("log.store", "'postgres'").migrate();
        assert_reported(&config, "too_few_replicas", "min-replicas-to-write");

        let guarded = start("user levee on >hunter2 ~levee:* +@all");
        let config = at(&postgres, &guarded.url().replace("//", "//levee:hunter2@")).set("valkey.prefix", "'shop'");
        assert_reported(&config, "denied", "this `prefix`");
        assert_reported(&config.set("valkey.password", "'hunter3'"), "denied", "check the password");

        let full = start("maxmemory 1");
        assert_reported(&at(&postgres, &full.url()).set("log.store", "'postgres'"), "full", "allkeys-lfu");
    }
    let nowhere = Proxy::to(postgres.port);
    nowhere.cut();
    let sentinels = format!("{{ urls = ['valkey://127.0.0.1:{}'], name = 'main' }}", nowhere.port);
    assert_reported(&patient(&postgres, "sentinel", sentinels), "no_primary", "no primary is known");
}

#[test]
fn an_entry_that_finds_no_room_is_counted_and_frees_its_lock() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let (levee, gate) = (at(&postgres, &valkey.url()).serve(), postgres.close_gate("old"));
    let mut waiting = levee.send("/items/1");
    postgres.wait_until_blocked(1);
    valkey.run("CONFIG SET maxmemory 1");
    drop(gate);
    assert_eq!(waiting.reply().summary(), "old from db");
    assert!(errors(&levee, "full") > 0.0);
    assert_eq!(valkey.call::<Vec<String>>("KEYS *:entry:*"), [""; 0]);
}

#[test]
fn the_oldest_supported_redis_works_and_check_leaves_nothing_in_it() {
    carries_entries_and_every_purge("redis-6", false);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn an_older_redis_is_reported_and_still_loses_no_purge() {
    carries_entries_and_every_purge("redis-5", true);
}

fn carries_entries_and_every_purge(program: &str, is_too_old: bool) {
    let (postgres, redis) = (Postgres::start(), Valkey::start_program(program, "", &[]));
    let config = at(&postgres, &redis.url()).set("l1.size", "'1MiB'").set("postgres.queries_per_second", "100000");
    let warnings = config.run(&["check"]).succeeded().stderr;
    assert_eq!(
        (warnings.contains("Valkey"), warnings.contains("is Redis 5.0")),
        (is_too_old, is_too_old),
        "{warnings}"
    );
    assert_eq!(redis.call::<usize>("DBSIZE"), 0);
    let [first, second] = [config.serve(), config.serve()];
    assert_eq!([&first, &second].map(|levee| levee.get("/items/1").summary()), ["old from db", "old from l2"]);
    second.get("/items/2");

    // More than a page of the log.
    second.process.freeze();
    (0..300).for_each(|n| first.purge_path(&format!("/echo/{n}")));
    postgres.sql("update item set value = 'new'");
    first.purge_path("/items/1");
    second.process.thaw();
    second.catch_up_with(&first);
    assert_eq!(["/items/1", "/items/2"].map(|path| second.get(path).summary()), ["new from db", "old from l1"]);
}
