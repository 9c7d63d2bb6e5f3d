//! L2 over plain servers: on a ring, and behind twemproxy.

use std::process::Command;

use super::{errors, patient, urls};
use crate::support::*;

const KEYS: usize = 400;

fn from_l2(levee: &Levee) -> usize {
    let mut client = levee.client();
    (0..KEYS)
        .map(|n| client.get(&format!("/echo/{n}")))
        .inspect(|reply| assert_eq!(reply.status, 200))
        .filter(|reply| reply.source() == "l2")
        .count()
}

fn home(servers: &[Valkey]) -> usize {
    let holders = Vec::from_iter((0..servers.len()).filter(|index| servers[*index].call("EXISTS levee:log")));
    assert_eq!(holders.len(), 1, "{holders:?}");
    holders[0]
}

#[test]
fn the_order_of_the_list_is_nothing_and_a_fourth_server_takes_a_quarter_of_the_keys_but_not_the_log() {
    let (postgres, mut servers) = (Postgres::start(), [(); 4].map(|()| Valkey::start()));
    // The newcomer is the one that a new fleet would choose for its log.
    servers.sort_by_key(|server| std::cmp::Reverse(server.url()));
    let first = patient(&postgres, "ring", urls(&servers[..3])).serve();
    assert_eq!(from_l2(&first), 0);
    assert!(servers[..3].iter().all(|server| server.entries().len() > KEYS / 5));
    assert_eq!(from_l2(&patient(&postgres, "ring", urls(servers[..3].iter().rev())).serve()), KEYS);

    let wider = patient(&postgres, "ring", urls(&servers)).set("l1.size", "'1MiB'").serve();
    let moved = KEYS - from_l2(&wider);
    assert!((KEYS * 14 / 100..KEYS * 36 / 100).contains(&moved), "{moved}");
    assert_eq!((servers[3].entries().len(), home(&servers)), (moved, 2));
    first.purge_path("/echo/1");
    wider.catch_up_with(&first);
    assert_eq!(wider.get("/echo/1").source(), "db");
}

#[test]
fn a_dead_servers_keys_go_to_the_others_and_its_old_entries_do_no_harm_when_it_is_back() {
    let (postgres, servers) = (Postgres::start(), [(); 3].map(|()| Valkey::start()));
    let proxies = servers.each_ref().map(|server| Proxy::to(server.port));
    let ring = format!("{:?}", proxies.each_ref().map(|proxy| format!("valkey://127.0.0.1:{}", proxy.port)));
    let config = patient(&postgres, "ring", ring).set("log.store", "'postgres'").migrate();
    let (levee, unaware) = (config.serve(), config.serve());
    levee.get("/items/1");
    let owner = servers.iter().position(|server| server.entries().len() == 1).unwrap();
    from_l2(&levee);

    proxies[owner].cut();
    eventually("the others hold every key", || from_l2(&levee) == KEYS);
    assert_eq!(levee.status()["breakers"]["valkey_open"], true);
    postgres.sql("update item set value = 'new'");
    levee.purge_path("/items/1");
    assert_eq!([(); 2].map(|()| levee.get("/items/1").summary()), ["new from db", "new from l2"]);

    proxies[owner].restore();
    unaware.catch_up_with(&levee);
    levee.wait_for_breaker("valkey", false);
    assert_eq!([unaware.get("/items/1").value(), levee.get("/items/1").value()], ["new"; 2]);
    eventually("its other entries are used again", || from_l2(&levee) == KEYS);
}

#[test]
fn the_log_stays_with_a_dead_server_until_that_is_taken_off_the_list() {
    let (postgres, mut servers) = (Postgres::start(), [(); 3].map(|()| Valkey::start()));
    let config = patient(&postgres, "ring", urls(&servers));
    let (old, dead) = (config.serve(), home(&servers));
    let said = config.run(&["check"]).succeeded().stdout;
    assert!(said.contains(&format!("log: in Valkey, on 127.0.0.1:{}", servers[dead].port)), "{said}");
    servers[dead].process.kill();
    for levee in [&old, &config.serve()] {
        assert_eq!(levee.try_purge(r#"{"all": true}"#).status, 503);
    }

    let rest = servers.iter().filter(|server| server.port != servers[dead].port);
    let new = patient(&postgres, "ring", urls(rest)).serve();
    new.purge_path("/items/1");
    old.catch_up_with(&new);
    old.purge_path("/items/1");
}

#[test]
fn one_server_grows_into_a_ring_around_its_log_and_neither_a_check_nor_an_old_note_splits_the_fleet() {
    let (postgres, mut servers) = (Postgres::start(), [(); 4].map(|()| Valkey::start()));
    servers.sort_by_key(Valkey::url);
    let alone = patient(&postgres, "url", format!("'{}'", servers[2].url())).serve();
    let ring = patient(&postgres, "ring", urls(&servers[1..])).serve();
    assert_eq!(home(&servers), 2);
    ring.purge_path("/items/1");
    alone.catch_up_with(&ring);

    redis::cmd("SET").arg("levee:home").arg("1 0 0.0.0.0:1").exec(&mut servers[0].connect().unwrap()).unwrap();
    let (next, note) = (patient(&postgres, "ring", urls([0, 1, 3].map(|n| &servers[n]))), || {
        servers[1].call::<String>("GET levee:home")
    });
    let before = note();
    next.run(&["check"]).succeeded();
    assert_eq!(note(), before);

    let next = next.serve();
    // The old list's instance counts a second move as soon as it finds the note of the server that was taken off.
    let after = note();
    assert!([1, 2].map(|moves| format!("1 {moves} 127.0.0.1:{}", servers[1].port)).contains(&after), "{after}");
    eventually("a purge succeeds", || ring.try_purge(r#"{"all": true}"#).status == 200);
    let records: Vec<(String, Vec<Vec<u8>>)> = servers[1].call("XRANGE levee:log - +");
    assert!(records.iter().any(|(_, fields)| fields[9] == [0; 8]), "the first that succeeds is in the new log");
    next.catch_up_with(&ring);
}

#[test]
fn a_server_cannot_be_listed_twice() {
    let ring = "['valkey://127.0.0.1:1/0', 'redis://127.0.0.1:1/1']";
    let output = levee::run_on(
        format!("postgres.url = 'postgres://127.0.0.1/a'\nvalkey.ring = {ring}"),
        &["check", "--offline"],
        &[],
    );
    assert!(output.code == 1 && output.stderr.contains("lists a server twice"), "{}", output.stderr);
}

#[test]
fn l2_works_behind_twemproxy_with_the_log_in_postgres() {
    let (postgres, servers, port) = (Postgres::start(), [(); 2].map(|()| Valkey::start()), free_port());
    let (folder, listed) =
        (servers[0].folder.path(), servers.each_ref().map(|it| format!("    - 127.0.0.1:{}:1\n", it.port)));
    let pool =
        format!("pool:\n  listen: 127.0.0.1:{port}\n  redis: true\n  hash: murmur\n  servers:\n{}", listed.concat());
    std::fs::write(folder.join("proxy.yml"), pool).unwrap();
    let mut command = Command::new(tool("twemproxy"));
    command.current_dir(folder).args([
        "-c",
        "proxy.yml",
        "-o",
        "own.log",
        "-a",
        "127.0.0.1",
        "-s",
        &free_port().to_string(),
    ]);
    let _proxy = Process::start(command, &folder.join("proxy.log"));
    eventually("twemproxy listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());

    let config =
        patient(&postgres, "url", format!("'redis://127.0.0.1:{port}'")).set("postgres.queries_per_second", "100000");
    assert!(config.run(&["check"]).stderr.contains("behind a proxy"));
    let config = config.set("log.store", "'postgres'").migrate();
    assert!(!config.run(&["check"]).succeeded().stderr.contains("Valkey"));
    let instances = [config.serve(), config.serve()];
    assert_eq!(instances.each_ref().map(from_l2), [0, KEYS]);
    assert!(servers.iter().all(|server| !server.entries().is_empty()));
    fleet::settle(&postgres, &instances);
    assert_eq!(["unreachable", "other"].map(|reason| errors(&instances[0], reason)), [0.0; 2]);
}
