//! The `levee` binary, as a user runs it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Client, Postgres, Process, Reply, Valkey, eventually};

pub const TOKEN: &str = "test-admin-token";

const ITEM_ROUTE: &str = "[routes.item]\npath = '/items/{id}'\nsql = 'select id, value from item where id = :id and \
                          gate(value)'\nreturns = 'one'\n";

pub fn binary() -> Command {
    command_for(&under_test())
}

fn under_test() -> PathBuf {
    std::env::var("LEVEE_BIN").unwrap_or(env!("CARGO_BIN_EXE_levee").into()).into()
}

fn command_for(program: &Path) -> Command {
    let mut command = Command::new(program);
    for name in ["DATABASE_URL", "LEVEE_LOG", "LEVEE_MIGRATE_URL", "LEVEE_ADMIN_TOKEN"] {
        command.env_remove(name);
    }
    command
}

pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            code: output.status.code().unwrap(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.code, 0, "{}", self.stderr);
        self
    }
}

/// Runs a command on a config file with these contents, named levee.toml.
pub fn run_on(file: impl AsRef<[u8]>, arguments: &[&str], variables: &[(&str, &str)]) -> Output {
    run_with(binary(), file, arguments, variables)
}

fn run_with(mut command: Command, file: impl AsRef<[u8]>, arguments: &[&str], variables: &[(&str, &str)]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("levee.toml"), file).unwrap();
    Output::of(command.current_dir(folder.path()).args(arguments).envs(variables.iter().copied()))
}

/// A config file. Its timeouts are long, so that a busy machine cannot fail a test.
#[derive(Clone)]
pub struct Config {
    settings: BTreeMap<String, String>,
    routes: String,
    owner_url: String,
    pub program: PathBuf,
}

impl Config {
    pub fn new(postgres: &Postgres) -> Self {
        Self {
            settings: BTreeMap::from_iter(super::streams().then(|| ("log.store".into(), "'wal'".into()))),
            routes: String::new(),
            owner_url: postgres.url_as("keeper"),
            program: under_test(),
        }
        .set("server.listen", "'127.0.0.1:0'")
        .set("admin.listen", "'127.0.0.1:0'")
        .set("admin.token", format!("'{TOKEN}'"))
        .postgres_port(postgres.port)
        .set("postgres.queries_per_second", "0")
        .set("postgres.max_wait", "'30s'")
        .set("postgres.connect_timeout", "'20s'")
        .set("defaults.ttl", "'1h'")
        .set("defaults.timeout", "'60s'")
        .set("defaults.not_found_ttl", "'1h'")
        .set("defaults.early_refresh", "0")
    }

    /// For the build under test, as a new config is.
    pub fn current(self) -> Self {
        Self { program: under_test(), ..self }
    }

    /// For the last release, which is built on first use.
    pub fn released(self) -> Self {
        Self { program: super::tool("last-release"), ..self }
    }

    pub fn streaming(self) -> Self {
        self.set("log.store", "'wal'")
    }

    /// `value` is TOML.
    pub fn set(mut self, key: &str, value: impl ToString) -> Self {
        self.settings.insert(key.into(), value.to_string());
        self
    }

    pub fn unset(mut self, key: &str) -> Self {
        self.settings.remove(key);
        self
    }

    pub fn postgres_port(self, port: u16) -> Self {
        self.set("postgres.url", format!("'postgres://reader:hunter2@127.0.0.1:{port}/postgres'"))
    }

    pub fn valkey(self, valkey: &Valkey) -> Self {
        self.valkey_port(valkey.port)
    }

    pub fn valkey_port(self, port: u16) -> Self {
        self.set("valkey.url", format!("'valkey://127.0.0.1:{port}'")).set("valkey.timeout", "'10s'")
    }

    /// Adds `/items/{id}`, with more keys. It waits at the gate named by the row's value.
    pub fn item(self, more: &str) -> Self {
        self.routes(&format!("{ITEM_ROUTE}{more}"))
    }

    /// Adds a route whose name is its path's first segment.
    pub fn route(self, path: &str, sql: &str, more: &str) -> Self {
        let name = path.split('/').nth(1).unwrap();
        self.routes(&format!("[routes.{name}]\npath = '{path}'\nsql = '''{sql} '''\n{more}"))
    }

    /// Like `route`, for one row.
    pub fn one(self, path: &str, sql: &str, more: &str) -> Self {
        self.route(path, sql, &format!("returns = 'one'\n{more}"))
    }

    pub fn routes(mut self, toml: &str) -> Self {
        self.routes += &format!("\n{toml}\n");
        self
    }

    pub fn text(&self) -> String {
        self.settings.iter().map(|(key, value)| format!("{key} = {value}\n")).collect::<String>() + &self.routes
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        run_with(command_for(&self.program), self.text(), arguments, &[("LEVEE_MIGRATE_URL", &self.owner_url)])
    }

    #[track_caller]
    pub fn migrate(self) -> Self {
        self.run(&["migrate"]).succeeded();
        self
    }

    #[track_caller]
    pub fn serve(&self) -> Levee {
        self.launch().ready()
    }

    #[track_caller]
    pub fn launch(&self) -> Levee {
        Levee::launch(&self.text(), command_for(&self.program))
    }
}

pub struct Levee {
    pub process: Process,
    pub port: u16,
    pub admin_port: u16,
    folder: TempDir,
}

impl Levee {
    /// Returns once it listens, which is before it is ready.
    #[track_caller]
    pub fn launch(config: &str, mut command: Command) -> Self {
        let folder = tempfile::Builder::new().prefix("levee").tempdir().unwrap();
        std::fs::write(folder.path().join("levee.toml"), config).unwrap();
        command.current_dir(folder.path()).arg("serve");
        let mut process = Process::start(command, &folder.path().join("log"));
        let listening: Value = serde_json::from_str(&process.wait_for_log(r#""message":"listening""#)).unwrap();
        let port = |name: &str| listening[name].as_str().unwrap().rsplit(':').next().unwrap().parse().unwrap();
        Self { port: port("public"), admin_port: port("admin"), process, folder }
    }

    #[track_caller]
    pub fn ready(mut self) -> Self {
        self.process.wait_for_log(r#""message":"ready""#);
        self
    }

    pub fn config_path(&self) -> PathBuf {
        self.folder.path().join("levee.toml")
    }

    pub fn reload(&self, config: &Config) -> Reply {
        std::fs::write(self.config_path(), config.text()).unwrap();
        self.admin("POST", "/admin/reload", "")
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    pub fn get(&self, path: &str) -> Reply {
        self.client().get(path)
    }

    pub fn get_with(&self, path: &str, headers: &[(&str, &str)]) -> Reply {
        self.client().get_with(path, headers)
    }

    pub fn get_strict(&self, path: &str) -> Reply {
        self.get_with(path, &[("cache-control", "no-cache")])
    }

    /// Sends a GET and does not wait for its answer.
    pub fn send(&self, path: &str) -> Client {
        let mut client = self.client();
        client.send("GET", path, &[], "");
        client
    }

    pub fn admin(&self, method: &str, path: &str, body: &str) -> Reply {
        let mut client = Client::connect(self.admin_port);
        client.send(method, path, &[("authorization", &format!("Bearer {TOKEN}"))], body);
        client.reply()
    }

    pub fn try_purge(&self, body: &str) -> Reply {
        self.admin("POST", "/admin/invalidate", body)
    }

    #[track_caller]
    pub fn purge(&self, body: &str) {
        let reply = self.try_purge(body);
        assert_eq!(reply.status, 200, "{}", reply.text());
    }

    #[track_caller]
    pub fn purge_path(&self, path: &str) {
        self.purge(&format!(r#"{{"path": "{path}"}}"#));
    }

    pub fn status(&self) -> Value {
        self.admin("GET", "/admin/status", "").json()
    }

    pub fn route_status(&self, name: &str) -> Value {
        self.status()["routes"].as_array().unwrap().iter().find(|route| route["name"] == name).unwrap().clone()
    }

    /// Returns the reason.
    #[track_caller]
    pub fn wait_for_state(&self, route: &str, state: &str) -> String {
        let mut status = Value::Null;
        eventually(&format!("{route} is {state}"), || {
            status = self.route_status(route);
            status["state"] == state
        });
        status["reason"].as_str().unwrap_or_default().to_owned()
    }

    pub fn explain(&self, path: &str) -> Value {
        self.admin(
            "GET",
            &format!("/admin/entry?path={}", url::form_urlencoded::byte_serialize(path.as_bytes()).collect::<String>()),
            "",
        )
        .json()
    }

    /// The sum of the samples whose line starts with `start`. There must be one.
    #[track_caller]
    pub fn metric(&self, start: &str) -> f64 {
        self.metric_if_any(start).unwrap_or_else(|| panic!("no sample starts with {start}"))
    }

    /// For labels that appear with their first count.
    pub fn metric_if_any(&self, start: &str) -> Option<f64> {
        let metrics = Client::connect(self.admin_port).get("/metrics");
        let samples = metrics.text().lines().filter(|line| line.starts_with(start));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).reduce(|sum, next| sum + next)
    }

    /// Waits until it has applied all that `other` has.
    #[track_caller]
    pub fn catch_up_with(&self, other: &Levee) {
        eventually("the instances are at one position", || {
            ["epoch", "position"].iter().all(|field| self.status()["log"][field] == other.status()["log"][field])
        });
    }

    #[track_caller]
    pub fn wait_until_expired(&self, path: &str) {
        eventually("the entry expires", || self.explain(path)["l1"]["freshness"] != "fresh");
    }

    #[track_caller]
    pub fn wait_for_breaker(&self, backend: &str, open: bool) {
        eventually("the breaker changes", || self.status()["breakers"][format!("{backend}_open")] == open);
    }

    #[track_caller]
    pub fn wait_for_filter(&self) {
        eventually("the filter is built", || self.status()["routes"][0]["bloom"]["ready"] == true);
    }
}

impl Drop for Levee {
    fn drop(&mut self) {
        let log = self.process.log();
        if std::thread::panicking() {
            let lines = Vec::from_iter(log.lines());
            let last = lines[lines.len().saturating_sub(60)..].join("\n");
            eprintln!("--- the end of the log of the instance on port {}\n{last}", self.port);
        } else {
            assert!(!log.contains("panicked") && !log.contains("hunter2") && !log.contains(TOKEN), "{log}");
        }
    }
}
