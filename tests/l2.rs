//! The shared tier and the fleet lock.

use redis::Commands;

use crate::support::*;

#[test]
fn a_new_instance_uses_a_warm_l2_but_not_what_was_purged() {
    for (store, program) in [("'valkey'", "valkey"), ("'postgres'", "valkey"), ("'valkey'", "redis")] {
        let (postgres, valkey) = (Postgres::start(), Valkey::start_program(program, "", &[]));
        let config = Config::new(&postgres).valkey(&valkey).set("log.store", store).item("").migrate();
        let first = config.serve();
        let loaded = first.get("/items/1");
        ["/items/2", "/items/101"].iter().for_each(|path| _ = first.get(path));
        first.purge_path("/items/2");
        drop(first);

        let second = config.serve();
        let shared = second.get("/items/1");
        assert_eq!((shared.source(), shared.header("etag"), &shared.body), ("l2", loaded.header("etag"), &loaded.body));
        assert_eq!(
            ["/items/1", "/items/2", "/items/101"].map(|path| second.get(path).summary()),
            ["old from l1", "old from db", "not_found from l2"]
        );
    }
}

#[test]
fn the_ttl_counts_from_the_database_read_in_every_tier() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item("ttl = '100s'\njitter = 0\nstale_if_error = '200s'");
    let (first, second) = (config.serve(), config.serve());
    first.get("/items/1");
    // Not by its `Age`, which counts from before Valkey had it.
    let stored = std::time::Instant::now();
    eventually("it was stored a second ago", || stored.elapsed().as_millis() > 1000);
    let reply = second.get("/items/1");
    assert!(reply.source() == "l2" && reply.header("age") != "0" && reply.ttl() < Some(99), "{reply:?}");
    let kept_for: i64 = valkey.call(&format!("PTTL {}", valkey.entries()[0]));
    assert!((200_000..299_001).contains(&kept_for), "{kept_for}");
}

#[test]
fn l1_can_be_short_or_off() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey);
    let (short, off) = (config.clone().item("l1_ttl = '50ms'").serve(), config.set("l1.size", "'0'").item("").serve());
    short.get("/items/1");
    eventually("it leaves L1", || short.get("/items/1").source() == "l2");
    assert!((0..3).all(|_| off.get("/items/1").source() == "l2"));
    assert_eq!(postgres.queries(), 1);
}

#[test]
fn an_unreadable_entry_is_a_miss_and_is_replaced() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let levee = Config::new(&postgres).valkey(&valkey).set("l1.size", "0").item("").serve();
    levee.get("/items/1");
    let (name, mut connection) = (&valkey.entries()[0], valkey.connect().unwrap());
    let good: Vec<u8> = connection.get(name).unwrap();
    let changed = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    for bad in [Vec::new(), b"junk".to_vec(), good[..good.len() - 1].to_vec(), changed(0), changed(good.len() - 12)] {
        connection.set::<_, _, ()>(name, bad).unwrap();
        assert_eq!([(); 2].map(|()| levee.get("/items/1").summary()), ["old from db", "old from l2"]);
    }
    valkey.run(&format!("DEL {name}"));
    valkey.run(&format!("LPUSH {name} wrong-type"));
    assert_eq!([(); 2].map(|()| levee.get("/items/1").summary()), ["old from db", "old from l2"]);
}

#[test]
fn other_databases_and_roles_never_read_each_others_entries() {
    let (first, second, valkey) = (Postgres::start(), Postgres::start(), Valkey::start());
    second.sql("update item set value = 'elsewhere'");
    let config = |postgres: &Postgres| Config::new(postgres).valkey(&valkey).item("");
    let as_owner = config(&first).set("postgres.url", format!("'{}'", first.url_as("keeper")));
    let summaries = [config(&first), config(&second), as_owner, config(&first)]
        .map(|config| config.serve().get("/items/1").summary());
    assert_eq!(summaries, ["old from db", "elsewhere from db", "old from db", "old from l2"]);
}

/// Three instances with 100 callers each, the first of which holds the lock at a closed gate.
fn stampede(postgres: &Postgres, valkey: &Valkey) -> (Vec<Levee>, Vec<Client>) {
    let config = Config::new(postgres).valkey(valkey).item("");
    let instances: Vec<Levee> = (0..3).map(|_| config.serve()).collect();
    let mut callers = Vec::new();
    for levee in &instances {
        callers.extend((0..100).map(|_| levee.send("/items/1")));
        eventually("all have joined", || levee.metric("levee_loads_collapsed_total") == 99.0);
        postgres.wait_until_blocked(1);
    }
    (instances, callers)
}

#[test]
fn three_hundred_callers_on_three_instances_cause_one_query() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let gate = postgres.close_gate("old");
    let (instances, mut callers) = stampede(&postgres, &valkey);
    // Long enough for an unrenewed lease to run out.
    let since = instances[0].status()["uptime_seconds"].as_f64().unwrap();
    eventually("the query has run past one lease", || {
        instances[0].status()["uptime_seconds"].as_f64().unwrap() > since + 1.3
    });
    drop(gate);
    assert!(callers.iter_mut().all(|caller| caller.reply().value() == "old"));
    assert_eq!((postgres.queries(), valkey.call::<Vec<String>>("KEYS *:lock").len()), (1, 0));
}

#[test]
fn when_the_lock_holder_is_killed_one_waiter_takes_over() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let gate = postgres.close_gate("old");
    let (mut instances, mut callers) = stampede(&postgres, &valkey);
    instances[0].process.kill();
    postgres.wait_until_blocked(2);
    drop(gate);
    assert!(callers[100..].iter_mut().all(|caller| caller.reply().value() == "old"));
    assert_eq!(postgres.queries(), 2);
}
