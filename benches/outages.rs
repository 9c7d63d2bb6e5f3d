//! How quickly callers are answered during a fault, and how soon service is back.
//! The breakers and the timeouts of Valkey and of connecting are at their defaults.

use std::time::{Duration, Instant};

use crate::report::{ms, table};
use crate::row;
use crate::support::{Cluster, Config, Levee, Postgres, Proxy, SentinelGroup, Traffic, eventually};

pub fn timings() {
    table(
        "Postgres fails under load; `open_for` is 5 s",
        &["Fault", "Breaker open after, s", "Slowest of 200 refusals, ms", "Errors on cached keys", "Back after, s"],
    );
    postgres_fault("Killed", |postgres, _| postgres.process.kill(), |postgres, _| postgres.start_again());
    postgres_fault("Frozen", |postgres, _| postgres.process.freeze(), |postgres, _| postgres.process.thaw());
    postgres_fault("Traffic dropped in silence", |_, proxy| proxy.go_silent(), |_, proxy| proxy.restore());
    let exhaust = "begin; alter role reader connection limit 0; commit; select pg_terminate_backend(pid) from \
                   pg_stat_activity where usename = 'reader'";
    postgres_fault(
        "Out of connections",
        |postgres, _| _ = postgres.as_superuser(exhaust),
        |postgres, _| _ = postgres.as_superuser("alter role reader connection limit -1"),
    );

    table(
        "Valkey fails over under load, with L1 off",
        &["Fault", "Requests", "Errors", "Slowest, ms", "All keys from L2 again after, s"],
    );
    let mut cluster = Cluster::start(2000);
    valkey_fault("A primary of a 3+3 Cluster killed", "cluster", cluster.setting(), || {
        let victim = cluster.log_holder();
        cluster.0[victim].process.kill();
    });
    let cluster = Cluster::start(2000);
    valkey_fault("A primary of a 3+3 Cluster frozen", "cluster", cluster.setting(), || {
        cluster.0[cluster.log_holder()].process.freeze()
    });
    let cluster = Cluster::start(2000);
    valkey_fault("1,000 slots resharded", "cluster", cluster.setting(), || {
        (0..10).for_each(|step| cluster.move_slots(&Vec::from_iter(step * 100..step * 100 + 100), 0, 1, || ()))
    });
    let mut group = SentinelGroup::start();
    valkey_fault("The primary under Sentinel killed", "sentinel", group.setting(), || group.servers[0].process.kill());
}

fn seconds(time: Duration) -> String {
    format!("{:.1}", time.as_secs_f64())
}

fn postgres_fault(name: &str, begin: impl Fn(&mut Postgres, &Proxy), end: impl Fn(&mut Postgres, &Proxy)) {
    let mut postgres = Postgres::start_for_load("");
    let proxy = Proxy::to(postgres.port);
    let config = ["postgres.connect_timeout", "postgres.max_wait", "defaults.timeout"]
        .into_iter()
        .fold(Config::new(&postgres), Config::unset);
    let levee = config.postgres_port(proxy.port).item("ttl = '1s'").one("/cold/{n}", "select :n::int", "").serve();
    (1..=50).for_each(|id| _ = levee.get(&format!("/items/{id}")));
    let (cached, _cold) = (
        Traffic::start(&[&levee], 4, |n| format!("/items/{}", 1 + n % 50)),
        Traffic::start(&[&levee], 8, |n| format!("/cold/{n}")),
    );
    let began = Instant::now();
    begin(&mut postgres, &proxy);
    levee.wait_for_breaker("postgres", true);
    let (opened_after, mut client) = (began.elapsed(), levee.client());
    let refuse = |n: u32| {
        let asked = Instant::now();
        assert_eq!(client.get(&format!("/cold/-{n}")).status, 503);
        asked.elapsed()
    };
    let refusals: Vec<Duration> = (1..=200).map(refuse).collect();
    // Near the worst moment: just as the first trial call has begun.
    std::thread::sleep((opened_after + Duration::from_millis(5100)).saturating_sub(began.elapsed()));
    end(&mut postgres, &proxy);
    let ended = Instant::now();
    eventually("service is back", || client.get("/cold/-1").status == 200);
    row!(
        name,
        seconds(opened_after),
        ms(&refusals, 1.0),
        cached.stop().0.iter().filter(|seen| seen.status != 200).count(),
        seconds(ended.elapsed())
    );
}

fn valkey_fault(name: &str, topology: &str, setting: String, fault: impl FnOnce()) {
    let postgres = Postgres::start_for_load("");
    let config = Config::new(&postgres).set(&format!("valkey.{topology}"), setting).set("l1.size", "0").one(
        "/echo/{n}",
        "select :n::int",
        "",
    );
    let instances = [config.serve(), config.serve()];
    let misses = |levee: &Levee| (0..200).filter(|n| levee.get(&format!("/echo/{n}")).source() != "l2").count();
    let wait_for_l2 = || eventually("L2 is in use", || instances.iter().map(misses).sum::<usize>() == 0);
    wait_for_l2();
    let traffic = Traffic::start(&instances.each_ref(), 4, |n| format!("/echo/{}", n % 200));
    traffic.wait_for_more(1000);
    let began = Instant::now();
    fault();
    wait_for_l2();
    let (back_after, seen) = (began.elapsed(), traffic.stop().0);
    let took: Vec<Duration> = seen.iter().map(|seen| seen.took).collect();
    row!(name, seen.len(), seen.iter().filter(|seen| seen.status != 200).count(), ms(&took, 1.0), seconds(back_after));
}
