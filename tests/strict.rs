//! Strict reads.

use std::time::Duration;

use crate::support::*;

const BY_ROW: &str = "watch = ['item.id = :id']";

#[test]
fn a_strict_read_reflects_the_last_commit_where_a_plain_one_need_not() {
    let postgres = Postgres::start();
    let always = format!("{BY_ROW}\nstrict = true");
    let config = Config::new(&postgres).set("log.poll_every", "'1h'").item(BY_ROW).one(
        "/exact/{id}",
        "select value from item where id = :id",
        &always,
    );
    let levee = config.migrate().serve();
    for (round, ask) in
        [&[("cache-control", "no-cache")][..], &[("Cache-Control", "private, MAX-AGE=0")], &[]].into_iter().enumerate()
    {
        let path = if ask.is_empty() { "/exact/1" } else { "/items/1" };
        let before = levee.get_strict("/items/1").value();
        assert_eq!([(); 2].map(|()| levee.get_with(path, ask).source().to_owned())[1], "l1");
        postgres.sql(&format!("update item set value = 'v{round}' where id = 1"));
        assert_eq!(levee.get("/items/1").value(), before);
        assert_eq!(levee.get_with(path, ask).value(), format!("v{round}"));
    }
}

#[test]
fn strict_reads_beside_writers_are_never_stale_though_cached() {
    let (postgres, valkey) = (Postgres::start_with("log_statement = none"), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item(BY_ROW).migrate();
    let tally = strict_check::run(&postgres, &[config.serve(), config.serve()], 16, 12_000, Duration::from_millis(40));
    let [stale, failed, cached, writes] =
        [tally.stale, tally.failed, tally.cached, tally.writes].map(|count| count.into_inner());
    assert_eq!((stale, failed), (0, 0));
    assert!(cached > 0 && writes > 20, "{cached} cached, {writes} writes");
}

#[test]
fn a_strict_read_does_not_trust_a_poll_that_began_before_it() {
    let postgres = Postgres::start();
    let proxy = Proxy::to(postgres.port);
    let levee =
        Config::new(&postgres).postgres_port(proxy.port).set("log.poll_every", "'1h'").item(BY_ROW).migrate().serve();
    levee.get_strict("/items/1");
    let polls = || postgres.process.log().matches("as moment").count();
    let send = || {
        let mut client = levee.client();
        client.send("GET", "/items/1", &[("cache-control", "no-cache")], "");
        client
    };

    // The first poll has its answer from Postgres, and that is still on its way when the write commits.
    let (before, mut writer) = (polls(), postgres.session());
    let in_every_poll = writer.run("set timezone = 'UTC'; select pg_postmaster_start_time()::text");
    // How sqlx names a prepared statement.
    proxy.hold_answers_to("sqlx_s_");
    let _first = send();
    eventually("the first poll has run", || proxy.is_holding(&in_every_poll));
    writer.run("update item set value = 'new' where id = 1");
    let mut later: Vec<Client> = (0..50).map(|_| send()).collect();
    eventually("all are waiting", || {
        // This count can miss requests, so they keep coming.
        later.push(send());
        levee.admin("GET", "/admin/hot-keys", "").json()["keys"][0]["requests"].as_u64() > Some(40)
    });
    proxy.restore();
    assert!(later.iter_mut().all(|client| client.reply().value() == "new"));
    assert!(polls() - before < 25, "{} reads took {} polls", later.len(), polls() - before);
}

#[test]
fn a_strict_read_that_cannot_ask_postgres_gets_503_and_never_the_fallback() {
    let mut postgres = Postgres::start();
    let levee = Config::new(&postgres).item(&format!("{BY_ROW}\nfallback = '{{}}'")).migrate().serve();
    levee.get("/items/1");
    postgres.process.kill();
    for path in ["/items/1", "/items/2"] {
        let reply = levee.get_strict(path);
        assert_eq!((reply.status, &*reply.value(), reply.header("retry-after")), (503, "database_unavailable", "1"));
    }
    assert_eq!(["/items/1", "/items/2"].map(|path| levee.get(path).source().to_owned()), ["l1", "fallback"]);
}

#[test]
fn a_strict_read_takes_no_softly_purged_entry_from_either_tier() {
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    let config = Config::new(&postgres).valkey(&valkey).item(BY_ROW).migrate();
    let (first, second) = (config.serve(), config.serve());
    ["/items/1", "/items/2"].iter().for_each(|path| _ = first.get(path));
    first.purge(r#"{"all": true, "soft": true}"#);
    assert_eq!([first.get_strict("/items/1").source(), second.get_strict("/items/2").source()], ["db", "db"]);
}

const CLOCKED: &str = "select value from item where id = :id and gate(value) and now() > '2000-01-01'";

#[test]
fn strict_reads_of_a_partial_route_share_only_a_query_that_is_sent_after_they_came() {
    let postgres = Postgres::start();
    let levee = Config::new(&postgres).one("/items/{id}", CLOCKED, "watch = true").migrate().serve();
    let send = || {
        let mut client = levee.client();
        client.send("GET", "/items/1", &[("cache-control", "no-cache")], "");
        client
    };
    let (gate, mut first) = (postgres.close_gate("old"), send());
    postgres.wait_until_blocked(1);
    postgres.sql("update item set value = 'new'");
    let mut later = Vec::from_iter((0..20).map(|_| send()));
    eventually("they have gathered", || levee.metric("levee_loads_collapsed_total") == 19.0);
    drop(gate);
    assert_eq!(first.reply().value(), "old");
    assert!(later.iter_mut().all(|client| client.reply().summary() == "new from db"));
    assert_eq!(postgres.queries(), 2);
    assert_eq!(levee.get("/items/1").summary(), "new from db");
    // No strict read has waited for a poll, so the update may still be on its way.
    eventually("a plain read is cached", || levee.get("/items/1").summary() == "new from l1");
}

#[test]
fn strict_reads_that_are_queries_keep_to_the_budget_and_starve_no_other_route() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).set("postgres.queries_per_second", "20").set("postgres.max_wait", "'60s'");
    let levee = config.one("/clocked/{id}", CLOCKED, "watch = true\nstrict = true").item("").migrate().serve();
    let _flood = Vec::from_iter((0..400).map(|id| levee.send(&format!("/clocked/{id}"))));
    eventually("the flood is queued", || levee.status()["budget"]["queued"].as_u64() > Some(300));
    assert!((1..=5).all(|id| levee.get(&format!("/items/{id}")).status == 200));
    assert!(levee.status()["budget"]["queued"].as_u64() > Some(100), "they were served before the flood was");
}
