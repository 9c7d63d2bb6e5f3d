//! `POST /admin/invalidate`, and its races with loads.

use crate::support::*;

/// Two instances that share a Valkey, which holds their log.
fn pair(more: &str) -> (Postgres, Valkey, [Levee; 2]) {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item(more);
    let instances = [config.serve(), config.serve()];
    (postgres, valkey, instances)
}

#[test]
fn each_form_of_purge_reaches_what_it_names_and_no_more() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).item("tags = ['item:{id}', 'catalog']").one(
        "/other/{id}",
        "select value from item where id = :id",
        "tags = ['item:{id}']",
    );
    let stores = [config.clone(), config.clone().valkey(&valkey), config.set("log.store", "'postgres'").migrate()];
    for levee in stores.iter().map(Config::serve) {
        let reloaded = || ["/items/1", "/items/2", "/other/1"].map(|path| levee.get(path).source() == "db");
        reloaded();
        for (purge, expected) in [
            (r#"{"path": "/items/1"}"#, [true, false, false]),
            (r#"{"route": "item", "params": {"id": 2}}"#, [false, true, false]),
            (r#"{"route": "item"}"#, [true, true, false]),
            (r#"{"tags": ["item:1"]}"#, [true, false, true]),
            (r#"{"tags": ["nothing", "catalog"]}"#, [true, true, false]),
            (r#"{"all": true}"#, [true, true, true]),
        ] {
            levee.purge(purge);
            assert_eq!(reloaded(), expected, "{purge} in {}", levee.status()["log"]["store"]);
        }
    }
}

#[test]
fn a_purge_touches_no_entry() {
    let (_postgres, valkey, [levee, _]) = pair("tags = ['catalog']");
    (1..=100).for_each(|id| _ = levee.get(&format!("/items/{id}")));
    let records = || valkey.call::<usize>("XLEN levee:log");
    let before = records();
    [r#"{"all": true}"#, r#"{"route": "item"}"#, r#"{"tags": ["catalog"]}"#]
        .iter()
        .for_each(|purge| levee.purge(purge));
    assert_eq!((records() - before, valkey.entries().len(), &levee.status()["l1"]["entries"]), (3, 100, &100.into()));
    assert_eq!(levee.get("/items/50").source(), "db");
}

#[test]
fn purge_during_a_load_is_not_lost() {
    let (postgres, _valkey, [loader, purger]) = pair("");
    let gate = postgres.close_gate("old");
    let mut held = loader.send("/items/1");
    postgres.wait_until_blocked(1);
    postgres.sql("update item set value = 'new'");
    purger.purge_path("/items/1");
    loader.catch_up_with(&purger);
    drop(gate);
    assert_eq!(held.reply().value(), "old");
    assert_eq!([&loader, &purger].map(|levee| levee.get("/items/1").value()), ["new", "new"]);
}

#[test]
fn purge_during_a_background_refresh_is_not_lost() {
    let (postgres, _valkey, [loader, purger]) = pair("");
    loader.get("/items/1");
    let gate = postgres.close_gate("old");
    loader.purge(r#"{"all": true, "soft": true}"#);
    assert_eq!(loader.get("/items/1").summary(), "old from l1, stale");
    postgres.wait_until_blocked(1);
    postgres.sql("update item set value = 'new'");
    purger.purge_path("/items/1");
    loader.catch_up_with(&purger);
    drop(gate);
    eventually("the refresh ends", || loader.explain("/items/1")["loading"] == false);
    assert_eq!([&loader, &purger].map(|levee| levee.get("/items/1").value()), ["new", "new"]);
}

#[test]
fn an_instance_that_has_not_heard_of_a_purge_cannot_undo_it_through_l2() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item("");
    let (deaf, purger) = (config.clone().set("log.poll_every", "'1h'").serve(), config.serve());
    let gate = postgres.close_gate("old");
    let mut held = deaf.send("/items/1");
    postgres.wait_until_blocked(1);
    postgres.sql("update item set value = 'new'");
    purger.purge_path("/items/1");
    drop(gate);
    held.reply();
    assert_eq!(purger.explain("/items/1")["l2"]["current"], false);
    assert_eq!(purger.get("/items/1").summary(), "new from db");
}

#[test]
fn a_request_after_a_purge_does_not_join_an_older_load() {
    let (postgres, _valkey, [first, second]) = pair("");
    let gate = postgres.close_gate("old");
    let mut held = [first.send("/items/1"), second.send("/items/2")];
    postgres.wait_until_blocked(2);
    postgres.sql("update item set value = 'new'");
    first.purge(r#"{"route": "item"}"#);

    // Neither its own load, nor the one that holds the fleet lock elsewhere.
    assert_eq!(["/items/1", "/items/2"].map(|path| first.get(path).summary()), ["new from db", "new from db"]);
    drop(gate);
    held.iter_mut().for_each(|client| assert_eq!(client.reply().value(), "old"));
    assert_eq!(first.get("/items/1").summary(), "new from l1");
}

#[test]
fn an_instance_that_was_cut_off_catches_up() {
    for cut_off in [Proxy::cut, Proxy::go_silent] {
        let (postgres, valkey) = (Postgres::start(), Valkey::start());
        let (proxy, config) = (Proxy::to(valkey.port), Config::new(&postgres).item(""));
        let (isolated, purger) = (
            config.clone().valkey_port(proxy.port).set("valkey.timeout", "'500ms'").serve(),
            config.valkey(&valkey).serve(),
        );
        ["/items/1", "/items/2"].iter().for_each(|path| _ = isolated.get(path));

        cut_off(&proxy);
        eventually("it notices", || isolated.status()["log"]["reachable"] == false);
        postgres.sql("update item set value = 'new'");
        purger.purge_path("/items/1");
        assert_eq!(isolated.try_purge(r#"{"all": true}"#).value(), "log_unavailable");
        proxy.restore();
        isolated.catch_up_with(&purger);
        assert_eq!([isolated.get("/items/1").value(), isolated.get("/items/2").summary()], ["new", "old from l1"]);
    }
}

#[test]
fn a_soft_purge_only_expires() {
    let (postgres, _valkey, [first, second]) = pair("");
    first.get("/items/1");
    postgres.sql("update item set value = 'new'");
    first.purge(r#"{"path": "/items/1", "soft": true}"#);
    second.catch_up_with(&first);
    assert_eq!(second.get("/items/1").summary(), "old from l2, stale");
    eventually("it is refreshed", || second.get("/items/1").summary() == "new from l1");
    eventually("the other refreshes from L2", || first.get("/items/1").summary() == "new from l1");
    assert_eq!(postgres.queries(), 2);
}

#[test]
fn a_purged_entry_is_not_served_even_when_postgres_and_the_log_are_lost() {
    let (mut postgres, valkey, [levee, _]) = pair("");
    ["/items/1", "/items/2"].iter().for_each(|path| _ = levee.get(path));
    levee.purge_path("/items/1");
    postgres.process.kill();
    let epoch = levee.status()["log"]["epoch"].clone();
    valkey.run("FLUSHALL");
    eventually("a new epoch begins", || levee.status()["log"]["epoch"] != epoch);
    assert_eq!(levee.get("/items/1").value(), "database_unavailable");
    assert_eq!(levee.get("/items/2").summary(), "old from l1, stale");
}

#[test]
fn a_log_that_runs_backwards_starts_a_new_epoch() {
    let (postgres, valkey, [levee, other]) = pair("");
    let mut connection = valkey.connect().unwrap();
    let older: Vec<u8> = valkey.call("DUMP levee:log");
    levee.purge_path("/items/2");
    levee.get("/items/1");
    postgres.sql("update item set value = 'new'");
    let epoch = levee.status()["log"]["epoch"].clone();
    redis::cmd("RESTORE").arg("levee:log").arg(0).arg(older).arg("REPLACE").exec(&mut connection).unwrap();

    eventually("both are in a new epoch", || {
        [&levee, &other].iter().all(|each| each.status()["log"]["epoch"] != epoch)
    });
    assert_eq!(other.get("/items/1").summary(), "new from db");
    eventually("the old entry is replaced", || levee.get("/items/1").value() == "new");
}

#[test]
fn an_instance_that_fell_behind_the_trimmed_end_expires_what_it_has() {
    let (postgres, valkey, [sleeper, purger]) = pair("");
    sleeper.get("/items/1");
    sleeper.process.freeze();
    postgres.sql("update item set value = 'new'");
    purger.purge_path("/items/1");
    purger.purge_path("/items/2");
    valkey.run("XTRIM levee:log MAXLEN 1");
    sleeper.process.thaw();
    sleeper.catch_up_with(&purger);
    assert_eq!(sleeper.get("/items/1").summary(), "old from l1, stale");
    eventually("it is replaced", || sleeper.get("/items/1").value() == "new");
}

#[test]
fn a_purge_reaches_both_versions_of_a_route_during_a_rollout() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey);
    let old = config.clone().one("/page/{id}", "select value from item where id = :id", "").serve();
    let new = config
        .one(
            "/page/{id}",
            "select value || :suffix as value from item where id = :id",
            "params.suffix = { default = '!' }",
        )
        .serve();
    assert_eq!([&old, &new].map(|levee| levee.get("/page/1").summary()), ["old from db", "old! from db"]);
    for (purger, other) in [(&old, &new), (&new, &old)] {
        purger.purge_path("/page/1");
        other.catch_up_with(purger);
        assert_eq!([&old, &new].map(|levee| levee.get("/page/1").source() == "db"), [true, true]);
    }
}

#[test]
fn a_bad_purge_says_what_is_wrong() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).item("").serve();
    for (body, status, words) in [
        ("{}", 400, "exactly one"),
        (r#"{"all": false}"#, 400, "exactly one"),
        (r#"{"all": true, "path": "/items/1"}"#, 400, "exactly one"),
        (r#"{"tag": "x"}"#, 400, "unknown field `tag`"),
        (r#"{"tags": []}"#, 400, "empty"),
        ("not json", 400, "line 1"),
        (r#"{"path": "/items/x"}"#, 400, "`id`"),
        (r#"{"route": "item", "params": {"ID": 1}}"#, 400, "`ID`"),
        (r#"{"route": "item", "params": {}}"#, 400, "`id` is missing"),
        (r#"{"route": "items"}"#, 404, "no route"),
        (r#"{"path": "/item/1"}"#, 404, "no route"),
    ] {
        let reply = levee.try_purge(body);
        assert!(reply.status == status && reply.text().contains(words), "{body}: {}", reply.text());
    }
}
