//! Starting and stopping.

use rustix::process::Signal;

use crate::support::levee::binary;
use crate::support::*;

#[test]
fn it_waits_unready_while_postgres_is_down() {
    let mut postgres = Postgres::start();
    postgres.process.kill();
    let config = Config::new(&postgres).item("").text();
    let (mut levee, mut stopped) = (Levee::launch(&config, binary()), Levee::launch(&config, binary()));
    levee.process.wait_for_log("waiting for Postgres");
    assert_eq!(["/healthz", "/readyz"].map(|path| levee.admin("GET", path, "").status), [200, 503]);
    assert_eq!(
        [levee.get("/items/1").value(), levee.try_purge(r#"{"all": true}"#).value()],
        ["not_ready", "not_ready"]
    );
    stopped.process.signal(Signal::TERM);
    assert!(stopped.process.wait().success());

    postgres.start_again();
    eventually("it is ready", || levee.admin("GET", "/readyz", "").status == 200);
    assert_eq!(levee.get("/items/1").value(), "old");
}

#[test]
fn sigterm_fails_readiness_finishes_running_requests_and_exits_0() {
    let postgres = Postgres::start();
    let mut levee = Config::new(&postgres).item("").serve();
    let gate = postgres.close_gate("old");
    let (mut running, mut idle) = (levee.send("/items/1"), levee.client());
    idle.get("/nothing");
    postgres.wait_until_blocked(1);
    levee.process.signal(Signal::TERM);
    eventually("the port is closed", || std::net::TcpStream::connect(("127.0.0.1", levee.port)).is_err());
    assert_eq!(["/healthz", "/readyz"].map(|path| levee.admin("GET", path, "").status), [200, 503]);
    drop(gate);
    assert_eq!(running.reply().value(), "old");
    assert!(levee.process.wait().success());
}

#[test]
fn it_keeps_serving_during_the_drain_delay_and_gives_up_after_the_drain_timeout() {
    let postgres = Postgres::start();
    let config = Config::new(&postgres).item("");
    let delayed = config.clone().set("server.drain_delay", "'1h'").serve();
    delayed.process.signal(Signal::TERM);
    eventually("it is unready", || delayed.admin("GET", "/readyz", "").status == 503);
    assert_eq!(delayed.get("/items/1").status, 200);

    let mut impatient = config.set("server.drain_timeout", "'100ms'").serve();
    let (_gate, _stuck) = (postgres.close_gate("old"), impatient.send("/items/1"));
    postgres.wait_until_blocked(1);
    impatient.process.signal(Signal::TERM);
    assert!(impatient.process.wait().success());
}

#[test]
fn a_port_in_use_is_named() {
    let postgres = Postgres::start();
    let output = Config::new(&postgres).set("admin.listen", format!("'127.0.0.1:{}'", postgres.port)).run(&["serve"]);
    assert!(output.code == 1 && output.stderr.contains("change `admin.listen`"), "{}", output.stderr);
}
