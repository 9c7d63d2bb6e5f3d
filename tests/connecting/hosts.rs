//! Several hosts in one URL.

use super::*;

fn url(ports: [u16; 2], more: &str) -> String {
    format!("postgres://reader@127.0.0.1:{},127.0.0.1:{}/postgres?connect_timeout=30&{more}", ports[0], ports[1])
}

#[test]
fn it_finds_the_kind_of_server_that_is_asked_for() {
    let primary = Postgres::start();
    let standby = primary.standby();
    for (ports, wanted, is_standby) in [
        ([standby.port, primary.port], "any", true),
        ([standby.port, primary.port], "read-write", false),
        ([primary.port, standby.port], "standby", true),
        ([free_port(), primary.port], "prefer-standby", false),
    ] {
        let config = at(&primary, &url(ports, &format!("target_session_attrs={wanted}")));
        let levee = config.route("/is", "select pg_is_in_recovery()", "returns = 'value'").serve();
        assert_eq!(levee.get("/is").json(), is_standby, "{wanted}");
    }
    let refused = at(&primary, &url([free_port(), standby.port], "target_session_attrs=primary")).run(&["check"]);
    assert!(refused.stderr.contains("not of the kind that `target_session_attrs` asks for"), "{}", refused.stderr);
}

#[test]
fn it_follows_the_primary_through_a_failover_and_leaves_the_old_one_that_lives_on() {
    let old = Postgres::start();
    let config = Config::new(&old).item("watch = ['item.id = :id']").migrate();
    let new = old.standby();
    let levee = config
        .set("postgres.url", format!("'{}'", url([old.port, new.port], "")))
        .unset("postgres.connect_timeout")
        .serve();
    assert_eq!(levee.get_strict("/items/1").value(), "old");

    new.as_superuser("select pg_promote()");
    new.sql("update item set value = 'new'");
    // The old primary takes no new connection and has lost the log's. The one for queries is still open.
    let mut admin = old.session_as("postgres");
    admin.run("alter role reader connection limit 0");
    admin.run("select pg_terminate_backend(pid) from pg_stat_activity where usename = 'reader' and query not like '%levee_row%'");
    eventually("it has moved", || levee.process.log().contains("now using another"));
    eventually("strict reads are answered", || levee.get_strict("/items/2").status == 200);
    assert_eq!(levee.get_strict("/items/2").value(), "new");
    crate::wal::assert_follows(&levee, &new);
}

#[test]
fn a_host_that_refuses_the_login_does_not_keep_it_from_the_others() {
    let (good, refusing) = (Postgres::start(), Postgres::start());
    refusing.as_superuser("alter role reader nologin");
    let proxy = Proxy::to(good.port);
    let levee = at(&good, &url([proxy.port, refusing.port], ""))
        .set("postgres.breaker.open_for", "'50ms'")
        .item("ttl = '0s'")
        .serve();
    proxy.cut();
    assert_eq!(levee.get("/items/1").status, 503);
    proxy.restore();
    eventually("it is back", || levee.get("/items/1").status == 200);
}
