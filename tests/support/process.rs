//! Child processes that can be killed, frozen and started again, and never outlive their test.

use std::collections::HashMap;
use std::fs::File;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{LazyLock, Mutex};

use rustix::process::{Pid, Signal, kill_process};

/// Finds or fetches a program. A missing one fails the test.
pub fn tool(name: &str) -> PathBuf {
    static FOUND: LazyLock<Mutex<HashMap<String, PathBuf>>> = LazyLock::new(Mutex::default);
    let mut found = FOUND.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    let find = || run(Command::new(super::repository("scripts/tool")).arg(name)).trim().into();
    found.entry(name.into()).or_insert_with(find).clone()
}

/// Runs a command that must succeed, and returns its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(
        output.status.success(),
        "{command:?}: {}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// Below the range from which the kernel picks, so it stays free while its server restarts.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let candidate =
        || (12_000 + (std::process::id() % 20 * 1000 + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(candidate).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

pub struct Process {
    command: Command,
    child: Child,
    log: PathBuf,
    /// Where the log of the present run begins.
    log_start: usize,
}

impl Process {
    pub fn start(mut command: Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child = command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        Self { command, child, log: log.into(), log_start: 0 }
    }

    pub fn start_again(&mut self) {
        self.log_start = self.log().len();
        self.child = self.command.spawn().unwrap();
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into()
    }

    /// Waits for a line of this run's log.
    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) -> String {
        let mut found = None;
        super::eventually(text, || {
            let (has_exited, log) = (self.has_exited(), self.log());
            found = log[self.log_start..]
                .split_inclusive('\n')
                .find(|line| line.contains(text) && line.ends_with('\n'))
                .map(String::from);
            assert!(found.is_some() || !has_exited, "{:?} exited:\n{log}", self.command.get_program());
            found.is_some()
        });
        found.unwrap()
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn wait(&mut self) -> ExitStatus {
        super::eventually("the process exits", || self.has_exited());
        self.child.wait().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        send(self.id(), signal);
    }

    /// It and its children.
    pub fn family(&self) -> Vec<u32> {
        let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.id())).unwrap_or_default();
        [self.id()].into_iter().chain(children.split_whitespace().map(|id| id.parse().unwrap())).collect()
    }

    pub fn freeze(&self) {
        // Once it has stopped, it starts no child that we would miss.
        let stat = format!("/proc/{}/stat", self.id());
        super::eventually("the process has stopped", || {
            self.signal(Signal::STOP);
            std::fs::read_to_string(&stat).unwrap().contains(") T ")
        });
        self.family().into_iter().for_each(|id| send(id, Signal::STOP));
    }

    pub fn thaw(&self) {
        self.family().into_iter().for_each(|id| send(id, Signal::CONT));
    }

    pub fn kill(&mut self) {
        if !self.has_exited() {
            self.signal(Signal::STOP);
            self.family().into_iter().rev().for_each(|id| send(id, Signal::KILL));
            self.child.wait().unwrap();
        }
    }

    /// Asks it to exit, and waits.
    pub fn stop(&mut self, signal: Signal) {
        if !self.has_exited() {
            self.thaw();
            self.signal(signal);
            self.wait();
        }
    }
}

pub fn send(id: u32, signal: Signal) {
    let _ = kill_process(Pid::from_raw(id as i32).unwrap(), signal);
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
