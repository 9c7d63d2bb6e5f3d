//! From commit e140509, whose own program writes the state and serves beside the new one.

use crate::support::process::run;
use crate::support::writers::{Writers, create_partitions};
use crate::support::*;

const STORES: [&str; 2] = ["'postgres'", "'wal'"];
/// One for each kind of tag and of entry.
const PATHS: [&str; 7] = ["/row/1", "/row/999", "/joined/1", "/parts/1", "/all", "/own?tenant=1", "/plain/1"];

fn shop(store: &str) -> (Postgres, Config) {
    let postgres = Postgres::start_streaming("");
    create_partitions(&postgres, 3, "primary key");
    postgres.sql(
        "create table line (id integer primary key, item_id integer not null); insert into line values (1, 2);
         create table note (tenant integer not null, value text); insert into note values (1, 'old');
         alter table note enable row level security;
         create policy own on note using (tenant = current_setting('app.tenant')::integer)",
    );
    let config = Config::new(&postgres)
        .set("log.store", store)
        .one("/row/{id}", "select value from item where id = :id", "watch = true")
        .one("/joined/{id}", "select value from line l join item i on i.id = item_id where l.id = :id", "watch = true")
        .one("/parts/{id}", "select n from parts where id = :id", "watch = true")
        .route("/all", "select id, value from item order by id", "watch = true")
        .one("/own", "select value from note", "watch = true\nparams.tenant = { setting = 'app.tenant' }")
        .one("/plain/{id}", "select value from item where id = :id", "tags = ['item:{id}']");
    (postgres, config)
}

fn sources(levee: &Levee) -> [String; 7] {
    PATHS.map(|path| levee.get_strict(path).source().to_owned())
}

fn change_everything(postgres: &Postgres, purger: &Levee, value: &str) {
    postgres.sql(&format!(
        "update item set value = '{value}'; insert into item values (999, 'brief'); delete from item where id = 999;
         update parts set n = n + 1; update note set value = '{value}'"
    ));
    purger.purge(r#"{"tags": ["item:1"]}"#);
}

fn schema(postgres: &Postgres) -> Vec<String> {
    let dump = run(postgres.client("pg_dump").arg("--schema-only"));
    dump.lines().filter(|line| !line.contains("restrict ")).map(String::from).collect()
}

#[test]
fn a_mixed_fleet_shares_entries_changes_and_purges_before_and_after_migrating() {
    for store in STORES {
        let ((postgres, config), valkey) = (shop(store), Valkey::start());
        let config = config.valkey(&valkey);
        let (old, new) = (config.clone().released().migrate().serve(), config.serve());
        assert!(config.run(&["check"]).succeeded().stderr.contains("is of an earlier release"));
        for round in 0..2 {
            for (loader, other) in [(&old, &new), (&new, &old)] {
                let value = format!("round {round} by {}", loader.port);
                change_everything(&postgres, other, &value);
                assert_eq!(sources(loader), ["db"; 7], "{store}");
                assert_eq!(sources(other), ["l2"; 7], "{store}");
                assert_eq!(["/row/1", "/joined/1", "/own?tenant=1"].map(|path| other.get(path).value()), [&*value; 3]);
            }
            assert!(!config.run(&["migrate"]).succeeded().stderr.contains("warning"));
            assert_eq!([sources(&old), sources(&new)], [["l1"; 7]; 2], "{store}");
        }
    }
}

#[test]
fn the_log_pending_changes_and_entries_open_whole() {
    let ((postgres, config), valkey) = (shop("'postgres'"), Valkey::start());
    let config = config.valkey(&valkey);
    let old = config.clone().released().migrate().serve();
    sources(&old);
    old.purge_path("/parts/1");
    let epoch = old.status()["log"]["epoch"].clone();
    drop(old);
    postgres.sql("update item set value = 'pending' where id = 2");

    let new = config.migrate().serve();
    assert_eq!(sources(&new), ["l2", "l2", "db", "db", "db", "l2", "l2"]);
    assert_eq!((new.get("/joined/1").value(), &new.status()["log"]["epoch"]), ("pending".into(), &epoch));
    assert_eq!(postgres.sql("select array_agg(version order by version) from levee.migrations"), "{1,2,3}");
}

#[test]
fn upgrading_beside_writers_keeps_the_way_back_and_reverts_whole() {
    for store in STORES {
        let (postgres, config) = shop(store);
        let (before, released) = (schema(&postgres), config.clone().released().migrate());
        let beside_writers = |arguments: &[&str]| {
            let update = |n| format!("update parts set n = n + 1 where id = {}", n % 3 + 1);
            let writers = Writers::start(&postgres, 2, update);
            config.run(arguments).succeeded();
            assert_eq!(writers.stop().errors, [""; 0], "{store} {arguments:?}");
        };
        beside_writers(&["migrate"]);
        assert!(released.run(&["migrate"]).stderr.contains("is of a later version"));
        assert_eq!(released.serve().get_strict("/row/1").value(), "old");
        beside_writers(&["migrate", "--revert"]);
        assert!(schema(&postgres) == before, "{store}");

        // That release locks a table after its partitions, so steady writers can keep it out for good.
        released.migrate();
        beside_writers(&["migrate", "--revert"]);
        assert!(schema(&postgres) == before, "{store}");
    }
}

#[test]
fn a_long_backlog_becomes_one_change_before_writers_could_wait_for_it() {
    let ((postgres, config), valkey) = (shop("'postgres'"), Valkey::start());
    let config = config.valkey(&valkey);
    sources(&config.clone().released().migrate().serve());
    eventually("its last call has ended", || {
        postgres.as_superuser("select count(*) from pg_stat_activity where usename = 'reader'") == "0"
    });
    postgres.sql(
        "select setval('levee.heartbeat', extract(epoch from now())::bigint);
         update item set value = 'pending' where id = 1; select setval('levee.heartbeat', 0);
         insert into levee.changes (tag) select 2 from generate_series(1, 60000)",
    );
    let config = config.migrate();
    assert_eq!(postgres.sql("select string_agg(tag::text, ' ') from levee.changes"), "1");
    assert_eq!(config.serve().get("/row/1").summary(), "pending from db");
}

#[test]
fn both_releases_place_a_rings_keys_and_its_log_alike() {
    let (postgres, mut servers) = (Postgres::start(), [(); 4].map(|()| Valkey::start()));
    servers.sort_by_key(Valkey::url);
    let on = |servers: &[Valkey]| {
        let config = Config::new(&postgres).unset("log.store").one("/echo/{n}", "select :n::int", "");
        config
            .set("valkey.ring", format!("{:?}", Vec::from_iter(servers.iter().map(Valkey::url))))
            .set("valkey.timeout", "'10s'")
    };
    let sources = |levee: &Levee, keys: std::ops::Range<usize>| {
        std::collections::BTreeSet::from_iter(keys.map(|n| levee.get(&format!("/echo/{n}")).source().to_owned()))
    };
    // The second list moves the log.
    for list in [&servers[..3], &servers[1..]] {
        let old = on(list).released().serve();
        let first_keys = if list[0].port == servers[0].port { 0 } else { 100 };
        sources(&old, first_keys..first_keys + 50);
        let new = on(list).serve();
        old.catch_up_with(&new);
        if first_keys == 0 {
            assert_eq!(sources(&new, 0..50), ["l2".into()].into());
        }
        sources(&new, first_keys + 50..first_keys + 100);
        assert_eq!(sources(&old, first_keys + 50..first_keys + 100), ["l2".into()].into());
        for (purger, other) in [(&old, &new), (&new, &old)] {
            let path = format!("/echo/{}", first_keys + 50);
            purger.purge_path(&path);
            other.catch_up_with(purger);
            assert_eq!(other.get(&path).source(), "db");
        }
    }
}
