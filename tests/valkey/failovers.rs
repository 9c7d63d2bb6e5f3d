//! Sentinel and Cluster.

use super::{config, patient};
use crate::support::*;

fn traffic(instances: &[Levee; 2]) -> Traffic {
    Traffic::paced(&instances.each_ref(), 2, std::time::Duration::from_millis(10), |n| format!("/echo/{}", n % 60))
}

/// Sixty keys lie on every shard.
#[track_caller]
fn wait_until_all_keys_come_from_l2(instances: &[Levee; 2]) {
    let misses = |levee: &Levee| (0..60).filter(|n| levee.get(&format!("/echo/{n}")).source() != "l2").count();
    eventually("L2 is in use on every shard", || instances.iter().map(misses).sum::<usize>() == 0);
}

/// Purges until `is_over`, and returns the tags of those that were acknowledged.
fn purge_throughout(levee: &Levee, mut is_over: impl FnMut() -> bool) -> Vec<Vec<u8>> {
    let (mut acknowledged, mut n) = (Vec::new(), 0);
    eventually("the failover is over and a purge succeeds", || {
        n += 1;
        let (was_over, succeeded) = (is_over(), levee.try_purge(&format!(r#"{{"tags": ["{n}"]}}"#)).status == 200);
        // The hash of a named tag, as docs/formats.md gives it.
        let tag =
            1 << 48 | xxhash_rust::xxh3::xxh3_64_with_seed(n.to_string().as_bytes(), b'n'.into()) & ((1 << 48) - 1);
        acknowledged.extend(succeeded.then(|| tag.to_be_bytes().to_vec()));
        was_over && succeeded
    });
    acknowledged
}

#[track_caller]
fn assert_log_holds(primary: &Valkey, tags: &[Vec<u8>]) {
    let records: Vec<(String, Vec<Vec<u8>>)> = primary.call("XRANGE levee:log - +");
    let lost = tags.iter().filter(|tag| !records.iter().any(|(_, fields)| fields.last() == Some(tag))).count();
    assert_eq!(lost, 0, "of {} acknowledged purges", tags.len());
}

#[test]
fn a_sentinel_failover_costs_callers_nothing_and_loses_no_acknowledged_purge() {
    for is_killed in [true, false] {
        let (postgres, mut group) = (Postgres::start(), SentinelGroup::start());
        let config = patient(&postgres, "sentinel", group.setting());
        let instances = [config.serve(), config.serve()];
        wait_until_all_keys_come_from_l2(&instances);
        let traffic = traffic(&instances);
        let mut acknowledged = purge_throughout(&instances[0], || true);
        if is_killed {
            group.servers[0].process.kill();
        } else {
            // The old primary stays up, and takes writes for some seconds after it is replaced.
            eventually("a failover begins", || group.sentinels[0].try_call::<()>("SENTINEL FAILOVER main").is_ok());
        }
        let promoted = format!("address=127.0.0.1:{}", group.servers[1].port);
        acknowledged.extend(purge_throughout(&instances[0], || {
            group.sentinels.iter().all(|sentinel| sentinel.info("master0").contains(&promoted))
        }));
        assert_log_holds(&group.servers[1], &acknowledged);
        wait_until_all_keys_come_from_l2(&instances);
        assert_eq!(traffic.stop().unexpected(&[200]), Vec::<String>::new());
        instances[1].catch_up_with(&instances[0]);
    }
}

#[test]
fn a_killed_or_paused_cluster_primary_costs_callers_nothing_and_loses_no_acknowledged_purge() {
    for is_killed in [true, false] {
        let (postgres, mut cluster) = (Postgres::start(), Cluster::start(1500));
        let config = config(&postgres, "cluster", cluster.setting());
        let instances = [config.serve(), config.serve()];
        wait_until_all_keys_come_from_l2(&instances);
        let (traffic, victim) = (traffic(&instances), cluster.log_holder());
        let mut acknowledged = purge_throughout(&instances[0], || true);
        match is_killed {
            true => cluster.0[victim].process.kill(),
            false => cluster.0[victim].process.freeze(),
        }
        acknowledged.extend(purge_throughout(&instances[0], || cluster.0[victim + 3].info("role") == "master"));
        if !is_killed {
            cluster.0[victim].process.thaw();
            acknowledged.extend(purge_throughout(&instances[1], || cluster.0[victim].info("role") == "slave"));
        }
        assert_log_holds(&cluster.0[victim + 3], &acknowledged);
        wait_until_all_keys_come_from_l2(&instances);
        assert_eq!(traffic.stop().unexpected(&[200]), Vec::<String>::new());
    }
}

#[test]
fn one_dead_shard_does_not_switch_off_the_others() {
    let (postgres, cluster) = (Postgres::start(), Cluster::start(600_000));
    let levee = config(&postgres, "cluster", cluster.setting()).serve();
    let from_l2 = || (0..150).filter(|n| levee.get(&format!("/echo/{n}")).source() == "l2").count();
    eventually("all are in L2", || from_l2() == 150);
    let held: Vec<usize> = cluster.0[..3].iter().map(|node| node.entries().len()).collect();
    assert!(held.iter().all(|count| *count > 20), "keys must spread over the shards: {held:?}");

    let dead = (cluster.log_holder() + 1) % 3;
    cluster.0[dead].process.freeze();
    eventually("its breaker opens", || from_l2() < 150 && levee.status()["breakers"]["valkey_open"] == true);
    eventually("the other shards serve all of theirs", || from_l2() == 150 - held[dead]);
    levee.purge_path("/echo/1");
}

#[test]
fn entries_and_the_log_are_followed_through_a_live_reshard() {
    let (postgres, cluster) = (Postgres::start(), Cluster::start(600_000));
    let config = config(&postgres, "cluster", cluster.setting()).set("valkey.timeout", "'10s'");
    let instances = [config.serve(), config.serve()];
    wait_until_all_keys_come_from_l2(&instances);
    let (traffic, from, queries) = (traffic(&instances), cluster.log_holder(), postgres.queries());
    let (to, slot_of) = ((from + 1) % 3, |key: &str| cluster.0[from].call::<u16>(&format!("CLUSTER KEYSLOT {key}")));
    let mut slots: Vec<u16> =
        cluster.0[from].entries().iter().map(|key| slot_of(key)).filter(|slot| *slot != slot_of("levee:log")).collect();
    slots.sort_unstable();
    slots.dedup();

    // Only until the slots change hands: the nodes then disagree for a moment, which may cost misses.
    cluster.move_slots(&slots, from, to, || {
        wait_until_all_keys_come_from_l2(&instances);
        assert_eq!(postgres.queries(), queries, "every moved entry was found at its new shard");
    });
    wait_until_all_keys_come_from_l2(&instances);
    assert!(!cluster.0[from].info("errorstat_ASK").is_empty() && cluster.0[from].entries().len() <= 1);

    cluster.move_slots(&[slot_of("levee:log")], from, to, || traffic.wait_for_more(50));
    assert_log_holds(&cluster.0[to], &purge_throughout(&instances[0], || true));
    wait_until_all_keys_come_from_l2(&instances);
    assert_eq!(traffic.stop().unexpected(&[200]), Vec::<String>::new());
}

#[test]
fn a_node_that_knows_only_some_slots_does_not_make_levee_forget_the_rest() {
    let postgres = Postgres::start();
    let nodes = ["0 16383", "0 0", "0 0"].map(|slots| {
        let node = Valkey::start_with(&format!("cluster-enabled yes\ncluster-port {}", free_port()));
        node.run(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        node
    });
    let seeds = format!("{:?}", nodes.each_ref().map(Valkey::url));
    let levee = config(&postgres, "cluster", seeds).set("valkey.timeout", "'10s'").serve();
    eventually("L2 is in use", || levee.get("/echo/1").source() == "l2");

    nodes.iter().for_each(|node| node.run("CONFIG RESETSTAT"));
    eventually("the ignorant nodes are asked again", || {
        assert_eq!(levee.get("/echo/1").source(), "l2");
        nodes[1..].iter().map(|node| node.calls("cluster|slots")).sum::<usize>() >= 3
    });
}

#[test]
fn a_forced_failover_with_two_replicas_expires_the_cache_once() {
    let (postgres, group) = (Postgres::start(), SentinelGroup::start_with(2, ["127.0.0.1"; 3]));
    let levee = patient(&postgres, "sentinel", group.setting()).serve();
    levee.purge_path("/items/1");
    // The other replica then cannot follow, so the failover lasts until its timeout.
    group.servers[1..].iter().for_each(|replica| replica.run("CONFIG SET masterauth wrong"));
    group.sentinels[0].run("SENTINEL SET main failover-timeout 8000");
    let before = group.sentinels[0].info("master0");
    eventually("a failover begins", || group.sentinels[0].try_call::<()>("SENTINEL FAILOVER main").is_ok());
    let address = |text: String| text.split(',').find(|field| field.starts_with("address=")).unwrap().to_owned();
    purge_throughout(&levee, || {
        group.sentinels.iter().all(|it| address(it.info("master0")) != address(before.clone()))
    });
    assert_eq!(levee.process.log().matches("a gap or a new epoch").count(), 1);
}

#[test]
fn sentinels_may_spell_the_primary_in_different_ways_and_one_may_be_down() {
    let (postgres, mut group) =
        (Postgres::start(), SentinelGroup::start_with(1, ["127.0.0.1", "localhost", "localhost"]));
    let levee = patient(&postgres, "sentinel", group.setting()).serve();
    levee.purge_path("/items/1");
    group.sentinels[2].process.kill();
    levee.purge_path("/items/1");
    group.sentinels[1].process.kill();
    assert_eq!(levee.try_purge(r#"{"all": true}"#).status, 503);
}

/// The leader of a failover is slow while it saves its config, and the others do not know of the failover yet.
#[test]
fn a_slow_sentinel_can_object_to_a_purge() {
    let (postgres, group) = (Postgres::start(), SentinelGroup::start());
    let (levee, leader) = (patient(&postgres, "sentinel", group.setting()).serve(), &group.sentinels[0]);
    levee.purge_path("/items/1");
    // The replica never gets its order, so the failover stays in progress.
    leader.run("SENTINEL SET main failover-timeout 600000 rename-command SLAVEOF x rename-command REPLICAOF x");
    eventually("a failover begins", || leader.try_call::<()>("SENTINEL FAILOVER main").is_ok());
    leader.run("CLIENT PAUSE 1000");
    assert_eq!(levee.try_purge(r#"{"all": true}"#).status, 503);
    eventually("the log has the cause", || levee.process.log().contains("failing over"));
}

#[test]
fn a_cluster_primary_cannot_confirm_its_own_purge_under_another_name() {
    let (postgres, cluster) = (Postgres::start(), Cluster::start(600_000));
    let levee = config(&postgres, "cluster", cluster.setting().replace("127.0.0.1", "localhost")).serve();
    eventually("a purge succeeds", || levee.try_purge(r#"{"all": true}"#).status == 200);
    let holder = cluster.log_holder();
    (0..6).filter(|index| index % 3 != holder).for_each(|index| cluster.0[index].process.freeze());
    assert_eq!(levee.try_purge(r#"{"all": true}"#).status, 503);
}

#[test]
fn check_warns_of_a_replica_that_confirms_purges_and_is_never_promoted() {
    let (postgres, group) = (Postgres::start(), SentinelGroup::start_with(2, ["127.0.0.1"; 3]));
    let config = patient(&postgres, "sentinel", group.setting());
    assert!(!config.run(&["check"]).succeeded().stderr.contains("Valkey"));
    group.servers[2].run("CONFIG SET replica-priority 0");
    group.sentinels[0].run("SENTINEL RESET main");
    eventually("the sentinel has heard of it", || config.run(&["check"]).stderr.contains("differ in priority"));
}
