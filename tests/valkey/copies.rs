//! `l2_copies`: one hot key on several shards.

use super::{patient, urls};
use crate::support::*;

const READS: usize = 1200;

fn with_hot_key(config: Config) -> Config {
    config.one("/hot/{id}", "select value from item where id = :id and gate(value)", "l2_copies = 4")
}

fn one_query_serves_all_and_no_shard_bears_it(postgres: &Postgres, config: &Config, shards: &[Valkey]) {
    // Sharing the log costs one shard a steady flow of GETs, which would count as reads of the entry.
    let config = config.clone().set("log.share", false);
    let (instances, gate) = ([config.serve(), config.serve()], postgres.close_gate("old"));
    let mut waiting = Vec::from_iter((0..20).map(|n| instances[n % 2].send("/hot/1")));
    postgres.wait_until_blocked(1);
    drop(gate);
    assert!(waiting.iter_mut().all(|client| client.reply().value() == "old"));
    assert!(shards.iter().all(|shard| shard.entries().len() == 1));

    let entry_reads = |shard: &Valkey| shard.calls("get");
    let read_often = |expected: &str| {
        shards.iter().for_each(|shard| shard.run("CONFIG RESETSTAT"));
        let mut client = instances[1].client();
        assert!((0..READS).all(|_| client.get("/hot/1").summary() == expected));
        let (reads, even) = (Vec::from_iter(shards.iter().map(entry_reads)), READS / shards.len());
        assert!(reads.iter().all(|count| *count < even * 14 / 10), "{reads:?}");
    };
    read_often("old from l2");

    // A lost copy is written again from the entry, which is the one with no number in its name.
    let names = Vec::from_iter(shards.iter().map(|shard| shard.entries().remove(0)));
    let lost = names.iter().position(|name| name.contains('-')).unwrap_or(0);
    shards[lost].run(&format!("DEL {}", names[lost]));
    eventually("it is back", || instances[1].get("/hot/1").value() == "old" && shards[lost].entries().len() == 1);
    let queries = postgres.queries();
    assert!(queries == 1 || (queries == 2 && !names[lost].contains('-')), "{queries}");

    postgres.sql("update item set value = 'new'");
    instances[0].purge_path("/hot/1");
    instances[1].catch_up_with(&instances[0]);
    assert_eq!(instances[0].get("/hot/1").summary(), "new from db");
    read_often("new from l2");
    assert_eq!(postgres.queries(), queries + 1);
}

#[test]
fn on_a_ring_of_four() {
    let (postgres, servers) = (Postgres::start(), [(); 4].map(|()| Valkey::start()));
    let config = with_hot_key(patient(&postgres, "ring", urls(&servers))).set("log.store", "'postgres'").migrate();
    one_query_serves_all_and_no_shard_bears_it(&postgres, &config, &servers);
}

#[test]
fn on_a_cluster_with_fewer_shards_than_copies() {
    let (postgres, cluster) = (Postgres::start(), Cluster::start(600_000));
    let config = with_hot_key(patient(&postgres, "cluster", cluster.setting()));
    one_query_serves_all_and_no_shard_bears_it(&postgres, &config, &cluster.0[..3]);
}

#[test]
fn a_copy_that_missed_an_update_is_never_served() {
    let (postgres, servers) = (Postgres::start(), [(); 4].map(|()| Valkey::start()));
    let levee = with_hot_key(patient(&postgres, "ring", urls(&servers))).serve();
    levee.get("/hot/1");
    let name = servers[0].entries().remove(0);
    let old: Vec<u8> = servers[0].call(&format!("GET {name}"));
    postgres.sql("update item set value = 'new'");
    levee.purge_path("/hot/1");
    levee.get("/hot/1");
    for server in &servers {
        redis::cmd("SET").arg(&name).arg(&old).exec(&mut server.connect().unwrap()).unwrap();
        eventually("it is replaced", || {
            assert_eq!(levee.get("/hot/1").value(), "new");
            server.call::<Vec<u8>>(&format!("GET {name}")) != old
        });
    }
    assert_eq!(postgres.queries(), 3, "only the loss of the entry itself costs a query");
}
