//! Behind PgBouncer in transaction mode.

use crate::support::*;

/// Returns it and its port.
pub fn start_pooler(postgres: &Postgres, more_settings: &str) -> (Process, u16) {
    start_pooler_as(postgres, "keeper", more_settings)
}

/// Whoever connects to it is this role to Postgres.
pub fn start_pooler_as(postgres: &Postgres, role: &str, more_settings: &str) -> (Process, u16) {
    let port = free_port();
    let settings = format!(
        "[databases]\npostgres = host=127.0.0.1 port={} user={role}\n[pgbouncer]\nlisten_addr = \
         127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = \
         transaction\ndefault_pool_size = 3\n{more_settings}\n",
        postgres.port
    );
    let file = postgres.folder.path().join("pgbouncer.ini");
    std::fs::write(&file, settings).unwrap();
    let mut command = postgres::unprivileged(tool("pgbouncer"));
    command.arg(file);
    let mut pooler = Process::start(command, &postgres.folder.path().join(format!("pgbouncer-{port}.log")));
    pooler.wait_for_log("process up");
    (pooler, port)
}

#[test]
fn two_instances_work_behind_pgbouncer_in_transaction_mode() {
    for ignored in ["", "ignore_startup_parameters = options"] {
        let postgres = Postgres::start();
        postgres.sql("create function wipe() returns int language sql as 'delete from item returning 1'");
        let (_pooler, port) = start_pooler(&postgres, ignored);
        let config = Config::new(&postgres)
            .postgres_port(port)
            .item("watch = ['item.id = :id']")
            .one("/wipe", "select wipe()", "")
            .one("/slow", "select pg_sleep(600)", "timeout = '50ms'")
            .migrate();
        let instances = [config.serve(), config.serve()];
        let tally = strict_check::run(&postgres, &instances, 8, 400, std::time::Duration::from_millis(20));
        assert_eq!((tally.stale.into_inner(), tally.failed.into_inner()), (0, 0));
        assert_eq!(["/wipe", "/slow"].map(|path| instances[0].get(path).status), [500, 504]);
        instances[1].purge_path("/items/1");

        let leaked = "select current_setting('default_transaction_read_only') || current_setting('statement_timeout') \
                      || (select count(*) from pg_prepared_statements)";
        assert_eq!(
            process::run(postgres.client("psql").args(["-XAt", "-p", &port.to_string(), "-c", leaked])).trim(),
            "off00"
        );
    }
}

/// A route's timeout also applies to the statements around its query, and a busy server can reach it there.
#[test]
fn a_cancelled_begin_or_rollback_does_not_spoil_the_connection() {
    let postgres = Postgres::start();
    let (_pooler, port) = start_pooler(&postgres, "");
    let proxy = Proxy::to(port);
    let levee = Config::new(&postgres).postgres_port(proxy.port).item("ttl = '0s'").serve();
    let (begin, cancel) =
        ("set local statement_timeout = 60000", "select pg_cancel_backend(pg_backend_pid()), pg_sleep(9)");
    for (sql, instead, status) in [("rollback; select", cancel.into(), 200), (begin, format!("begin; {cancel}"), 504)] {
        proxy.replace_once(sql.into(), simple_query(&instead));
        assert_eq!([(); 2].map(|()| levee.get("/items/1").status), [status, 200], "{sql}");
    }
    assert_eq!(postgres.process.log().matches("canceling statement").count(), 2);
}

/// As Postgres's protocol frames it.
fn simple_query(sql: &str) -> Vec<u8> {
    [b"Q", &(sql.len() as u32 + 5).to_be_bytes()[..], sql.as_bytes(), b"\0"].concat()
}
