//! The relay on each kind of Valkey, through its failures. Only the WAL needs every message.

use super::*;

fn fleet(topology: &str, setting: String) -> (Postgres, Vec<Levee>) {
    let postgres = Postgres::start_streaming("");
    let config = items(&postgres, "wal").set(&format!("valkey.{topology}"), setting).set("valkey.timeout", "'1s'");
    let instances = serve(&postgres, &config.migrate(), 2);
    warm(&instances);
    assert_nothing_lost(&instances, &write(&postgres, 1));
    (postgres, instances)
}

/// Kills the server that has the relay, and waits until another has.
fn survive_the_loss_of_the_relay(servers: &mut [Valkey], postgres: &Postgres, instances: &[Levee]) {
    let has_relay = |server: &Valkey| {
        server.try_call::<Vec<String>>("KEYS *:relay:*:reader").is_ok_and(|keys| !keys.is_empty())
            && server.info("role") == "master"
    };
    servers.iter_mut().find(|server| has_relay(server)).unwrap().process.kill();
    let value = write(postgres, 1);
    eventually("the relay has moved", || servers.iter().any(has_relay));
    settle(postgres, instances);
    assert_nothing_lost(instances, &value);
    assert_nothing_lost(instances, &write(postgres, 1));
}

#[test]
fn on_a_ring() {
    let mut servers = [(); 3].map(|()| Valkey::start());
    let (postgres, instances) = fleet("ring", format!("{:?}", servers.each_ref().map(Valkey::url)));
    survive_the_loss_of_the_relay(&mut servers, &postgres, &instances);
}

#[test]
fn under_sentinel() {
    let mut group = SentinelGroup::start();
    let (postgres, instances) = fleet("sentinel", group.setting());
    survive_the_loss_of_the_relay(&mut group.servers, &postgres, &instances);
}

#[test]
fn on_a_cluster() {
    let mut cluster = Cluster::start(1500);
    let (postgres, instances) = fleet("cluster", cluster.setting());
    survive_the_loss_of_the_relay(&mut cluster.0, &postgres, &instances);
}

#[test]
fn on_the_oldest_redis_and_in_resp3() {
    for (server, query) in [(Valkey::start_program("redis-6", "", &[]), ""), (Valkey::start(), "?protocol=resp3")] {
        let (_postgres, instances) = fleet("url", format!("'{}{query}'", server.url()));
        assert!(instances.iter().all(|levee| levee.metric("levee_valkey_errors_total") == 0.0));
        assert!(server.calls("xread") > server.calls("xrange"));
    }
}
