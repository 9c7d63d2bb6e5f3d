//! What backfills, imports and migrations leave of the cache, and what they cost the writer.

use std::time::Instant;

use crate::report::table;
use crate::row;
use crate::support::{Config, Levee, Postgres, eventually};

const ENTRIES: usize = 200;
/// None changes the answer of an entry. The import and the delete have too many ids to name.
const JOBS: [(&str, &str); 7] = [
    ("A backfill of an unread column", "update orders set note = 'filled'"),
    ("An update of 20,000 other rows", "update orders set total = total + 1 where id > 80000"),
    ("An import of 100,000 rows", "insert into orders select n, 5000, 0 from generate_series(100001, 200000) n"),
    ("A delete of those", "delete from orders where tenant = 5000"),
    ("`add column`", "alter table orders add extra int default 0"),
    ("`set default`", "alter table orders alter extra set default 1"),
    ("`drop column`", "alter table orders drop extra"),
];

pub fn routine_jobs() {
    table(
        "Jobs on a table of 100,000 rows",
        &["Job", "Capture", "Kept by id", "Kept by tenant", "Wrong", "The job, s", "Not watched, s", "Read after, s"],
    );
    for streams in [false, true] {
        let [plain, postgres] = [(); 2].map(|()| database(streams));
        let config = Config::new(&postgres)
            .route("/row/{id}", "select total from orders where id = :id", "watch = true")
            .route("/tenant/{id}", "select sum(total) from orders where tenant = :id", "watch = true");
        let levee = if streams { config.streaming() } else { config }.migrate().serve();
        for (name, sql) in JOBS {
            let before = ["row", "tenant"].map(|route| read_all(&levee, route));
            let [unwatched, took] = [&plain, &postgres].map(|server| seconds(|| _ = server.sql(sql)));
            let read_after = seconds(|| wait_until_read(&levee));
            let after = ["row", "tenant"].map(|route| read_all(&levee, route));
            let [by_id, by_tenant] = after
                .each_ref()
                .map(|all| format!("{}%", all.iter().filter(|(is_hit, _)| *is_hit).count() * 100 / ENTRIES));
            let wrong = before.concat().iter().zip(after.concat()).filter(|(old, new)| old.1 != new.1).count();
            let [took, unwatched, read_after] = [took, unwatched, read_after].map(|time| format!("{time:.2}"));
            row!(
                name,
                if streams { "The WAL" } else { "Triggers" },
                by_id,
                by_tenant,
                wrong,
                took,
                unwatched,
                read_after
            );
        }
    }
}

fn database(streams: bool) -> Postgres {
    let postgres = Postgres::start_for_load_with("", streams);
    postgres.sql(
        "create table orders (id int primary key, tenant int, total int, note text); create index on orders (tenant);
         insert into orders select n, n / 100, n from generate_series(1, 100000) n",
    );
    postgres.as_superuser("vacuum analyze");
    postgres
}

/// Whether each was a hit, and its body.
fn read_all(levee: &Levee, route: &str) -> Vec<(bool, Vec<u8>)> {
    let replies = (1..=ENTRIES).map(|id| levee.get_strict(&format!("/{route}/{id}")));
    replies.map(|reply| (reply.source() == "l1", reply.body)).collect()
}

/// Until strict reads are hits again.
fn wait_until_read(levee: &Levee) {
    for path in ["/row/0", "/tenant/0"] {
        eventually("the job has been read", || levee.get_strict(path).source() == "l1");
    }
}

fn seconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}
