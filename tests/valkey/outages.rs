//! Valkey killed, frozen, slow, flushed or full.

use std::time::Duration;

use crate::support::*;

fn config(postgres: &Postgres, port: u16) -> Config {
    Config::new(postgres)
        .valkey_port(port)
        .set("valkey.timeout", "'300ms'")
        .set("valkey.breaker", "{ failures = 2, open_for = '100ms' }")
        .item("")
        .one("/echo/{n}", "select :n::int", "")
}

#[track_caller]
fn wait_until_l2_is_used(levee: &Levee, valkey: &Valkey) {
    let (before, mut n) = (valkey.entries().len(), 0);
    eventually("L2 is in use", || {
        n += 1;
        levee.get(&format!("/echo/-{n}")).status == 200 && valkey.entries().len() > before
    });
}

#[test]
fn it_starts_without_valkey_and_takes_it_up_later() {
    let (postgres, mut valkey) = (Postgres::start(), Valkey::start());
    valkey.process.kill();
    let levee = config(&postgres, valkey.port).serve();
    assert_eq!([(); 2].map(|()| levee.get("/items/1").summary()), ["old from db", "old from l1"]);
    assert_eq!(levee.try_purge(r#"{"all": true}"#).status, 503);
    valkey.start_again();
    wait_until_l2_is_used(&levee, &valkey);
    levee.purge_path("/items/1");
}

#[test]
fn callers_carry_on_while_valkey_is_slow_or_silent() {
    for fail in [Proxy::go_silent, Proxy::cut, |proxy: &Proxy| proxy.delay(Duration::from_millis(400))] {
        let (postgres, valkey) = (Postgres::start(), Valkey::start());
        let proxy = Proxy::to(valkey.port);
        let levee = config(&postgres, proxy.port).serve();
        let traffic = Traffic::start(&[&levee], 4, |n| format!("/echo/{n}"));
        fail(&proxy);
        levee.wait_for_breaker("valkey", true);
        traffic.wait_for_more(100);
        assert_eq!(traffic.stop().unexpected(&[200]), Vec::<String>::new());
        proxy.restore();
        wait_until_l2_is_used(&levee, &valkey);
    }
}

#[test]
fn nothing_wrong_is_served_from_a_flushed_or_full_valkey() {
    for policy in ["noeviction", "allkeys-lfu"] {
        let (postgres, valkey) = (Postgres::start(), Valkey::start_with(&format!("maxmemory-policy {policy}")));
        let config = Config::new(&postgres).valkey(&valkey).set("l1.size", "0").item("").one(
            "/echo/{n}",
            "select :n::int, string_agg(md5(random()::text), '') from generate_series(1, 500)",
            "",
        );
        let instances = [config.serve(), config.serve()];
        let limit = valkey.info("used_memory").parse::<u64>().unwrap() + (1 << 20);
        valkey.run(&format!("CONFIG SET maxmemory {limit}"));
        let (mut acknowledged, mut refused) = (0, 0);
        for round in 0..24 {
            (0..8).for_each(|n| assert_eq!(instances[0].get(&format!("/echo/{}", round * 8 + n)).status, 200));
            instances[1].get("/items/1");
            postgres.sql(&format!("update item set value = '{round}' where id = 1"));
            // A purge that is refused promises nothing. One that is acknowledged must hold.
            let is_acknowledged = instances[0].try_purge(r#"{"path": "/items/1"}"#).status == 200;
            if round % 12 == 11 {
                // Without SYNC, a background thread frees the memory, and Valkey is full until it has.
                valkey.run("FLUSHALL SYNC");
                instances[0].purge_path("/items/2");
            }
            if !is_acknowledged {
                refused += 1;
                continue;
            }
            acknowledged += 1;
            instances[1].catch_up_with(&instances[0]);
            assert!(
                instances.iter().all(|levee| levee.get("/items/1").value() == round.to_string()),
                "{policy}, round {round}"
            );
        }
        let was_full = refused > 0 || valkey.info("evicted_keys") != "0" || !valkey.info("errorstat_OOM").is_empty();
        assert!(acknowledged > 0 && was_full, "{policy}");
        assert!(
            instances.iter().all(|levee| !levee.process.log().contains("breaker opened")),
            "a full Valkey still answers reads"
        );
    }
}
