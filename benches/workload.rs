//! The data and routes that most benchmarks use: rows whose JSON is 500 bytes.

use std::io::{BufWriter, Write};
use std::process::Command;

use crate::support::{Client, Config, Levee, Postgres, Reply};

pub const SQL: &str = "select id, body from doc where id = :id";
pub const WATCHED: &str = "watch = ['doc.id = :id']";

pub fn database(rows: usize) -> Postgres {
    let postgres =
        Postgres::start_for_load("shared_preload_libraries = pg_stat_statements\npg_stat_statements.track = none");
    fill(&postgres, rows);
    postgres
}

pub fn fill(postgres: &Postgres, rows: usize) {
    postgres.sql(&format!(
        "create table doc (id integer primary key, body text not null);
         insert into doc select n, left(repeat(md5(n::text), 16), 483 - length(n::text)) from generate_series(1, \
         {rows}) n"
    ));
    postgres.sql("vacuum analyze doc");
}

/// `/doc0/{id}`, `/doc1/{id}` and so on, with the default early refresh.
pub fn routes(config: Config, count: usize, more: &str) -> Config {
    (0..count)
        .fold(config.unset("defaults.early_refresh"), |config, n| config.one(&format!("/doc{n}/{{id}}"), SQL, more))
        .migrate()
}

pub fn on_core(core: usize, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.arg("-c").arg(core.to_string()).arg(program);
    command
}

/// With one core to run on, Levee uses one thread.
pub fn serve_on_first_core(config: &Config) -> Levee {
    Levee::launch(&config.text(), on_core(0, &config.program)).ready()
}

/// Requests each path in order on one connection, without waiting for the last answer.
pub fn pipeline(port: u16, paths: impl Iterator<Item = String> + Clone + Send, mut check: impl FnMut(Reply)) {
    let (mut client, count) = (Client::connect(port), paths.clone().count());
    let mut sender = BufWriter::new(client.stream.get_ref().try_clone().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            paths.for_each(|path| write!(sender, "GET {path} HTTP/1.1\r\nHost: bench\r\n\r\n").unwrap())
        });
        (0..count).for_each(|_| check(client.reply()));
    });
}

pub fn warm(port: u16, keys: usize, routes: usize) {
    std::thread::scope(|scope| {
        for lane in 1..=8 {
            let paths = (lane..=keys).step_by(8).map(move |key| format!("/doc{}/{key}", key % routes));
            scope
                .spawn(move || pipeline(port, paths, |reply| assert_eq!((reply.status, reply.body.len()), (200, 500))));
        }
    });
}
