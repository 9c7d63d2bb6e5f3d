//! An application that keeps updating one row at a time, bounded in count and time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{Postgres, eventually};

const MAX_WRITES: usize = 5_000_000;
const MAX_TIME: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Writes {
    pub errors: Vec<String>,
    pub longest: Duration,
}

pub struct Writers {
    sent: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Writes>>,
}

/// `parts (id, n)`, with one row in each partition `part_<id>`.
pub fn create_partitions(postgres: &Postgres, count: usize, key: &str) {
    postgres.sql(&format!("create table parts (id integer {key}, n integer not null) partition by list (id)"));
    postgres.sql(&format!(
        "do $$ begin for id in 1..{count} loop
             execute format('create table part_%s partition of parts for values in (%1$s); insert into part_%1$s values (%1$s, 0)', id);
             commit;
         end loop; end $$"
    ));
}

impl Writers {
    /// `sql` is given the write's number.
    pub fn start(postgres: &Postgres, count: usize, sql: impl Fn(usize) -> String + Clone + Send + 'static) -> Self {
        let (sent, stop, began) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default(), Instant::now());
        let write = |_| {
            let (mut session, sent, stop, sql) = (postgres.session(), sent.clone(), stop.clone(), sql.clone());
            std::thread::spawn(move || {
                let mut writes = Writes::default();
                while !stop.load(Ordering::Relaxed) && began.elapsed() < MAX_TIME {
                    let (number, asked) = (sent.fetch_add(1, Ordering::Relaxed), Instant::now());
                    writes.errors.extend(session.try_run(&sql(number)).err().map(|error| error.to_string()));
                    writes.longest = writes.longest.max(asked.elapsed());
                    if number > MAX_WRITES {
                        break;
                    }
                    std::thread::sleep(Duration::from_millis(2));
                }
                writes
            })
        };
        let writers = Self { threads: (0..count).map(write).collect(), sent, stop };
        writers.wait_for_more(count * 10);
        writers
    }

    fn wait_for_more(&self, writes: usize) {
        let target = self.sent.load(Ordering::Relaxed) + writes;
        eventually("more writes were sent", || self.sent.load(Ordering::Relaxed) >= target);
    }

    pub fn stop(mut self) -> Writes {
        self.wait_for_more(self.threads.len() * 10);
        self.stop.store(true, Ordering::Relaxed);
        self.threads.drain(..).map(|thread| thread.join().unwrap()).fold(Writes::default(), |all, one| Writes {
            errors: [all.errors, one.errors].concat(),
            longest: all.longest.max(one.longest),
        })
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}
