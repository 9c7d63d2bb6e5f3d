//! A Postgres server of one test's own.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, OnceLock};

use rustix::process::{Signal, geteuid};
use sqlx::postgres::PgConnection;
use sqlx::{AssertSqlSafe, Connection, Executor, Row};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::process::run;
use super::{Process, eventually, free_port, streams, tool};

const NOBODY: u32 = 65534;

/// `keeper` owns the tables and is no superuser. `reader` can only read.
const FIXTURE: &str = "
    create role keeper login;
    create role reader login password 'hunter2';
    alter role reader set default_transaction_read_only = on;
    grant create on database postgres to keeper;
    grant all on schema public to keeper;
    create extension citext;
    set role keeper;
    alter default privileges grant select on tables to reader;
    create table item (id integer primary key, value text not null);
    insert into item select n, 'old' from generate_series(1, 100) n;
    create function gate(name text) returns boolean language plpgsql
        as 'begin perform pg_advisory_xact_lock_shared(hashtext(name)); return true; end';
";

const SETTINGS: &str = "
    listen_addresses = '127.0.0.1'
    unix_socket_directories = ''
    fsync = off
    shared_buffers = 16MB
    dynamic_shared_memory_type = mmap
    log_statement = all
    log_parameter_max_length = 0
    log_line_prefix = '%n '
    lc_messages = 'C'
    timezone = 'UTC'
";

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

/// One of Postgres's programs. `LEVEE_TEST_POSTGRES=postgres18` picks that version.
pub fn program(name: &str) -> Command {
    let mut command = unprivileged(programs().join(name));
    command.env("PGHOST", "127.0.0.1").env("PGUSER", "postgres").env("PGDATABASE", "postgres");
    command
}

/// Postgres and PgBouncer refuse to run as root.
pub fn unprivileged(program: PathBuf) -> Command {
    let mut command = Command::new(program);
    command.current_dir("/");
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY).env("HOME", "/nonexistent");
    }
    command
}

fn programs() -> PathBuf {
    tool(&std::env::var("LEVEE_TEST_POSTGRES").unwrap_or("postgres-tls".into()))
}

/// Hands a file or folder to the user that servers run as.
pub fn give_away(path: &Path) {
    if geteuid().is_root() {
        run(Command::new("chown").arg("-R").arg(format!("{NOBODY}:{NOBODY}")).arg(path));
    }
}

/// A data folder with the fixture in it. Copying it is much faster than `initdb`.
fn template() -> &'static Path {
    static TEMPLATE: OnceLock<PathBuf> = OnceLock::new();
    TEMPLATE.get_or_init(|| {
        let recipe = format!("{FIXTURE}{SETTINGS}{}{:?}", run(program("initdb").arg("--version")), geteuid());
        let template = Path::new(env!("CARGO_TARGET_TMPDIR"))
            .join(format!("postgres-{}", &blake3::hash(recipe.as_bytes()).to_hex()[..12]));
        if !template.exists() {
            let mut postgres = Postgres::start_new_cluster();
            postgres.process.stop(Signal::INT);
            let partial = template.with_extension(std::process::id().to_string());
            run(Command::new("cp").arg("-a").arg(postgres.data()).arg(&partial));
            let _ = std::fs::rename(partial, &template);
        }
        template
    })
}

fn append(file: &Path, text: &str) {
    std::fs::write(file, std::fs::read_to_string(file).unwrap() + "\n" + text + "\n").unwrap();
}

pub struct Postgres {
    pub process: Process,
    pub port: u16,
    pub folder: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// The others are copies of one cluster, and share its id.
    pub fn start_new_cluster() -> Self {
        let postgres = Self::start_from("", |data| {
            run(program("initdb")
                .args(["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync", "--wal-segsize=1"])
                .arg(data));
            append(&data.join("postgresql.conf"), SETTINGS);
        });
        postgres.as_superuser(FIXTURE);
        postgres
    }

    /// With the demo's tables, and a hundredth of its rows.
    pub fn start_shop() -> Self {
        let (postgres, schema) = (
            Self::start_streaming(""),
            std::fs::read_to_string(super::repository("examples/shop/schema.sql")).unwrap(),
        );
        postgres.as_superuser(&schema.replace("100000", "1000").replace("300000", "3000"));
        postgres
    }

    /// With more lines for postgresql.conf.
    pub fn start_with(settings: &str) -> Self {
        Self::start_copy(settings, streams(), |_| ())
    }

    /// One from which `reader` can stream the WAL.
    pub fn start_streaming(settings: &str) -> Self {
        Self::start_copy(settings, true, |_| ())
    }

    /// With the usual WAL size and no statement log, for benchmarks.
    pub fn start_for_load(settings: &str) -> Self {
        Self::start_for_load_with(settings, streams())
    }

    pub fn start_for_load_with(settings: &str, streams: bool) -> Self {
        let usual = "log_statement = none\nshared_buffers = 512MB\nmin_wal_size = 80MB\nmax_wal_size = 4GB";
        Self::start_copy(&format!("{usual}\n{settings}"), streams, |data| {
            run(program("pg_resetwal").arg("--wal-segsize=16").arg(data));
        })
    }

    /// A standby with what this one holds now. It receives nothing more.
    pub fn standby(&self) -> Self {
        Self::start_from("", |data| {
            run(self.client("pg_basebackup").args(["--checkpoint=fast", "--no-sync", "-D"]).arg(data));
            std::fs::write(data.join("standby.signal"), "").unwrap();
        })
    }

    /// A standby that follows this one.
    pub fn streaming_standby(&self, settings: &str) -> Self {
        Self::start_from(settings, |data| {
            run(self.client("pg_basebackup").args(["--checkpoint=fast", "--no-sync", "-R", "-D"]).arg(data));
        })
    }

    fn start_copy(settings: &str, streams: bool, prepare: impl FnOnce(&Path)) -> Self {
        let (template, level) = (template(), if streams { "wal_level = logical" } else { "" });
        let postgres = Self::start_from(&format!("{level}\n{settings}"), |data| {
            run(Command::new("cp").arg("-a").arg(template).arg(data));
            prepare(data);
        });
        if streams {
            postgres.as_superuser("alter role reader replication");
        }
        postgres
    }

    fn start_from(settings: &str, create: impl FnOnce(&Path)) -> Self {
        let (folder, port) = (tempfile::Builder::new().prefix("levee-postgres").tempdir().unwrap(), free_port());
        give_away(folder.path());
        let data = folder.path().join("data");
        create(&data);
        append(&data.join("postgresql.conf"), settings);
        let mut command = program("postgres");
        command.arg("-D").arg(data).arg("-p").arg(port.to_string());
        let mut process = Process::start(command, &folder.path().join("log"));
        process.wait_for_log("ready to accept");
        Self { process, port, folder }
    }

    pub fn start_again(&mut self) {
        // The processes of a killed server linger for a moment, and with them its memory.
        eventually("Postgres starts", || {
            let starts = |postgres: &Self| postgres.process.log().matches("ready to accept connections").count();
            let before = starts(self);
            self.process.start_again();
            eventually("Postgres starts or gives up", || self.process.has_exited() || starts(self) > before);
            !self.process.has_exited()
        });
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn client(&self, name: &str) -> Command {
        let mut command = program(name);
        command.env("PGPORT", self.port.to_string());
        command
    }

    pub fn url_as(&self, role: &str) -> String {
        format!("postgres://{role}@127.0.0.1:{}/postgres", self.port)
    }

    pub fn session_as(&self, role: &str) -> Session {
        Session(Some(RUNTIME.block_on(PgConnection::connect(&self.url_as(role))).unwrap()))
    }

    pub fn session(&self) -> Session {
        self.session_as("keeper")
    }

    /// Runs SQL as the tables' owner, and returns the first column of its last row.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.session().run(sql)
    }

    #[track_caller]
    pub fn as_superuser(&self, sql: &str) -> String {
        self.session_as("postgres").run(sql)
    }

    /// When each route query whose first line holds `marker` began, from the server's own log.
    pub fn query_times(&self, marker: &str) -> Vec<f64> {
        let log = self.process.log();
        let executed = log
            .lines()
            .filter(|line| line.contains("LOG:  execute ") && line.contains("levee_row") && line.contains(marker));
        executed.map(|line| line.split(' ').next().unwrap().parse().unwrap()).collect()
    }

    pub fn queries(&self) -> usize {
        self.query_times("").len()
    }

    /// Until the result is dropped, a query that calls `gate(name)` waits there, having read its row.
    pub fn close_gate(&self, name: &str) -> Session {
        let mut session = self.session();
        session.run(&format!("select pg_advisory_lock(hashtext('{name}'))"));
        session
    }

    #[track_caller]
    pub fn wait_until_blocked(&self, queries: usize) {
        let mut session = self.session();
        eventually("queries wait on a lock", || {
            session.run("select count(*) from pg_locks where not granted") == queries.to_string()
        });
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Unlike a kill, this frees the server's shared memory.
        self.process.stop(Signal::QUIT);
    }
}

pub struct Session(Option<PgConnection>);

impl Session {
    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        self.try_run(sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    pub fn try_run(&mut self, sql: &str) -> Result<String, sqlx::Error> {
        let rows = RUNTIME.block_on(self.0.as_mut().unwrap().fetch_all(sqlx::raw_sql(AssertSqlSafe(sql))))?;
        Ok(rows.last().and_then(|row| row.try_get_unchecked(0).ok()).unwrap_or_default())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _inside = RUNTIME.enter();
        self.0.take();
    }
}
