//! Follows `docs/deploys.md`, with its own SQL, beside a writer and strict and plain readers on two instances.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::support::*;

/// Ends the other threads also when a step fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn no_request_fails_and_no_strict_read_is_stale() {
    let guide = std::fs::read_to_string(repository("docs/deploys.md")).unwrap();
    let mut blocks = guide.split("```sql\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let (postgres, valkey) = (Postgres::start(), Valkey::start());
    postgres.sql("update item set value = '0'");
    let selecting = |columns: &str| {
        let sql = format!("select {columns} from item where id = :id");
        Config::new(&postgres).valkey(&valkey).one("/items/{id}", &sql, "watch = true")
    };
    let first = selecting("value").migrate();
    let instances = [first.serve(), first.serve()];
    let (written_to, committed, reads) = (Mutex::new("value = @"), AtomicU64::new(0), AtomicU64::new(0));
    let (is_done, wrong) = (AtomicBool::new(false), Mutex::new(Vec::new()));

    let write = || {
        let mut session = postgres.session();
        for version in (1..200_000).take_while(|_| !is_done.load(SeqCst)) {
            let columns = written_to.lock().unwrap();
            session.run(&format!("update item set {} where id = 1", columns.replace('@', &format!("'{version}'"))));
            committed.store(version, SeqCst);
            drop(columns);
            std::thread::sleep(std::time::Duration::from_millis(3));
        }
    };
    let read = |levee: &Levee| {
        let mut client = levee.client();
        for _ in (0..1_000_000).take_while(|_| !is_done.load(SeqCst)) {
            let floor = committed.load(SeqCst);
            let (strict, plain) =
                (client.get_with("/items/1", &[("cache-control", "no-cache")]), client.get("/items/1"));
            if plain.status != 200 || !strict.value().parse().is_ok_and(|version: u64| version >= floor) {
                wrong.lock().unwrap().push(format!("at {floor}: {} and {}", strict.summary(), plain.summary()));
            }
            reads.fetch_add(1, SeqCst);
        }
    };
    let let_traffic_pass = || {
        let before = (reads.load(SeqCst), committed.load(SeqCst));
        eventually("traffic passes", || reads.load(SeqCst) > before.0 + 30 && committed.load(SeqCst) > before.1 + 5);
    };
    let mut run_next_block = || {
        postgres.sql(blocks.next().unwrap());
        let_traffic_pass();
    };
    let deploy = |config: &Config, flags: &[&str]| {
        config.run(&[&["migrate"], flags].concat()).succeeded();
        config.run(&["check"]).succeeded();
        for levee in &instances {
            assert_eq!(levee.reload(config).status, 200);
            let_traffic_pass();
        }
    };

    std::thread::scope(|scope| {
        let _done = SetOnDrop(&is_done);
        scope.spawn(write);
        instances.iter().for_each(|levee| _ = scope.spawn(move || read(levee)));
        // Adding.
        run_next_block();
        deploy(&selecting("value, note"), &[]);
        // Renaming.
        run_next_block();
        *written_to.lock().unwrap() = "value = @, label = @";
        run_next_block();
        let renamed = selecting("label as value, note");
        deploy(&renamed, &[]);
        renamed.run(&["migrate", "--prune"]).succeeded();
        *written_to.lock().unwrap() = "label = @";
        run_next_block();
        // Dropping.
        let last = selecting("label as value");
        deploy(&last, &[]);
        last.run(&["migrate", "--prune"]).succeeded();
        run_next_block();
        // Swapping.
        run_next_block();
        instances.iter().for_each(|levee| _ = levee.wait_for_state("items", "unwatched"));
        last.run(&["migrate"]).succeeded();
        run_next_block();
        instances.iter().for_each(|levee| _ = levee.wait_for_state("items", "serving"));
        let_traffic_pass();
    });
    assert_eq!((wrong.into_inner().unwrap(), blocks.next()), (Vec::new(), None));
}
