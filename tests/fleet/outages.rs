//! Valkey goes away, refuses, forgets, repeats and garbles.

use super::*;

fn messages(valkey: &Valkey) -> String {
    valkey.call::<Vec<String>>("KEYS *:relay:*:messages").pop().unwrap()
}

#[test]
fn while_valkey_is_frozen_instances_read_for_themselves_and_leave_the_user_slots() {
    for store in STORES {
        let (postgres, valkey, config) = start(store, "max_replication_slots = 4");
        let instances = serve(&postgres, &config.set("valkey.timeout", "'500ms'"), 5);
        warm(&instances);
        valkey.process.freeze();
        let value = write(&postgres, 1);
        let hear = if store == "wal" { 3 } else { 5 };
        eventually("those that have room read for themselves", || {
            assert!(slots(&postgres) <= 3);
            let has_heard = |levee: &&Levee| levee.role() == "alone" && levee.get("/items/1").value() == value;
            let has_no_room = |levee: &&Levee| levee.process.log().contains("would leave the server too few");
            instances.iter().filter(has_heard).count() >= hear
                && instances.iter().filter(has_no_room).count() >= 5 - hear
        });
        let value = write(&postgres, 1);
        assert!(instances.iter().all(|levee| levee.get_strict("/items/1").value() == value));
        let reason = instances[0].status()["log"]["sharing"]["reason"].to_string();
        assert!(reason.contains("Valkey does not pass changes on"), "{reason}");
        valkey.process.thaw();
        settle(&postgres, &instances);
        instances.iter().for_each(|levee| _ = levee.wait_for_state("item", "serving"));
        for levee in &instances {
            assert_eq!((levee.get_strict("/items/1").value(), levee.gaps()), (value.clone(), 0), "{store}");
        }
        eventually("the other slots are given back", || slots(&postgres) <= 2);
    }
}

#[test]
fn an_instance_that_never_has_room_for_a_slot_follows_again_when_valkey_is_back() {
    let (postgres, valkey, config) = start("wal", "max_replication_slots = 3");
    let (proxy, mut instances) = (Proxy::to(valkey.port), serve(&postgres, &config, 2));
    instances.push(config.valkey_port(proxy.port).serve());
    warm(&instances);
    proxy.cut();
    let value = write(&postgres, 1);
    assert_eq!(instances[2].get_strict("/items/1").summary(), format!("{value} from db"));
    instances[2].process.wait_for_log("another slot would leave the server too few");
    proxy.restore();
    settle(&postgres, &instances);
    assert_eq!((instances[2].get("/items/1").value(), instances[2].gaps()), (value, 0));
}

#[test]
fn a_flushed_or_restarted_valkey_costs_no_change_and_no_entry_in_l1() {
    for store in STORES {
        let (postgres, mut valkey, config) = start(store, "");
        let instances = serve(&postgres, &config, 3);
        warm(&instances);
        valkey.run("FLUSHALL");
        assert_nothing_lost(&instances, &write(&postgres, 1));
        valkey.process.kill();
        let value = write(&postgres, 1);
        valkey.start_again();
        settle(&postgres, &instances);
        assert_nothing_lost(&instances, &value);
    }
}

#[test]
fn a_message_that_is_lost_or_cannot_be_read_is_a_hole_that_postgres_fills() {
    for store in STORES {
        let (postgres, valkey, config) = start(store, "");
        let instances = serve(&postgres, &config, 2);
        warm(&instances);
        instances[1].process.freeze();
        let stream = messages(&valkey);
        let newest = || valkey.call::<Vec<redis::Value>>(&format!("XREVRANGE {stream} + - COUNT 1"));
        // The follower's socket takes one more answer.
        let before = newest();
        eventually("another message has come", || newest() != before);
        let value = write(&postgres, 1);
        assert_eq!(instances[0].get_strict("/items/1").value(), value);
        let before = newest();
        eventually("the write has been passed on", || newest() != before);
        let before = newest();
        eventually("and so has what came after", || newest() != before);
        valkey.run(&format!("XTRIM {stream} MAXLEN 1"));
        valkey.run(&format!("XADD {stream} * item garbage"));
        valkey.run(&format!("XADD {stream} * a b c d"));
        instances[1].process.thaw();
        eventually("the follower has the write", || instances[1].get("/items/1").value() == value);
        settle(&postgres, &instances);
        assert_nothing_lost(&instances, &value);
        eventually("it is counted", || instances[1].metric("levee_relay_unreadable_total") >= 2.0);
    }
}

#[test]
fn old_messages_that_come_again_drop_nothing_and_keys_of_other_types_are_replaced() {
    for store in STORES {
        let (postgres, valkey, config) = start(store, "");
        let instances = serve(&postgres, &config, 2);
        postgres
            .sql("update item set value = 'older' where id = 2; commit; update item set value = 'old' where id = 2");
        warm(&instances);
        let stream = messages(&valkey);
        let repeat = "for _, item in ipairs(redis.call('XRANGE', KEYS[1], '-', '+')) do redis.call('XADD', KEYS[1], '*', 'item', item[2][2]) end";
        redis::cmd("EVAL").arg(repeat).arg(1).arg(&stream).exec(&mut valkey.connect().unwrap()).unwrap();
        assert_nothing_lost(&instances, &write(&postgres, 1));
        for part in ["messages", "tickets", "members", "reader"] {
            let key = stream.replace("messages", part);
            redis::pipe().atomic().del(&key).rpush(&key, "x").exec(&mut valkey.connect().unwrap()).unwrap();
        }
        let value = write(&postgres, 1);
        eventually("the keys are Levee's again", || valkey.call::<String>(&format!("TYPE {stream}")) == "stream");
        settle(&postgres, &instances);
        assert_nothing_lost(&instances, &value);
    }
}

#[test]
fn a_valkey_that_refuses_streams_is_named_by_check_and_each_instance_reads_for_itself() {
    for store in STORES {
        let (postgres, valkey, config) = start(store, "");
        assert!(!config.run(&["check"]).succeeded().stderr.contains("Valkey"));
        assert_eq!(valkey.call::<usize>("DBSIZE"), 0);
        valkey.run("ACL SETUSER default -@stream");
        assert!(config.run(&["check"]).succeeded().stderr.contains("each instance would read them for itself"));
        let instances = [config.serve(), config.serve()];
        warm(&instances);
        assert_nothing_lost(&instances, &write(&postgres, 1));
        eventually("neither claims to read for the other", || instances.iter().all(|levee| levee.role() == "alone"));
        valkey.run("ACL SETUSER default +@all");
        settle(&postgres, &instances);
        assert_nothing_lost(&instances, &write(&postgres, 1));
    }
}
