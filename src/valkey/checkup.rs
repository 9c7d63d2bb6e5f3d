//! Looks at every primary at the start, and for `levee check` also tries Levee's real commands.

use std::sync::Arc;

use futures_util::future::join_all;

use super::Valkey;
use super::client::{Purpose, SLOTS, Script, owner};
use super::error::Error;
use super::node::{Lane, Node};
use super::{census, l2, log};
use crate::config::Topology;
use crate::diagnosis::Diagnosis;

/// Valkey reports the version of Redis that it stands in for.
const OLDEST_VERSION: [u32; 2] = [6, 2];

fn diagnose(server: &str, error: &Error) -> Diagnosis {
    let what = if error.code().is_empty() { "cannot be reached" } else { "refuses Levee's commands" };
    Diagnosis::new(format!("Valkey {what}: {server}{error}"), error.remedy())
}

impl Valkey {
    pub async fn checkup(&self, purpose: Purpose) -> Vec<Diagnosis> {
        if let Err(error) = self.discover(purpose).await {
            return vec![diagnose("", &error)];
        }
        let primaries = self.primaries();
        let found = join_all(primaries.iter().map(|node| self.examine(node, purpose)).collect::<Vec<_>>()).await;
        let mut troubles: Vec<Diagnosis> = found.into_iter().flatten().collect();
        if let Topology::Sentinel { name, .. } = &self.settings.topology
            && self.holds_log
            && self.replicas_differ_in_priority(name).await
        {
            troubles.push(Diagnosis::new(
                "Valkey's replicas differ in priority, so the one that is promoted may lack a purge",
                "give all the same `replica-priority`, or set `log.store = \"postgres\"`",
            ));
        }
        troubles
    }

    /// The address of the ring's server that holds the log, once that is known.
    pub fn log_home(&self) -> Option<String> {
        owner(&self.owners.load(), &log::name(self)).filter(|_| self.is_ring()).map(|node| node.address.clone())
    }

    async fn examine(&self, node: &Arc<Node>, purpose: Purpose) -> Option<Diagnosis> {
        let failed = |error: Error| Some(diagnose(&format!("{}: ", node.address), &error));
        if let Err(error) = node.call(Lane::Control, &redis::cmd("PING"), false).await {
            return failed(error);
        }
        let version = node.info().await.and_then(|info| info.get::<String>("redis_version"));
        let numbers = |version: &str| Vec::from_iter(version.split('.').filter_map(|part| part.parse::<u32>().ok()));
        if let Some(version) = version.as_ref().filter(|version| numbers(version)[..] < OLDEST_VERSION[..]) {
            let cause = format!("{} is Redis {version}, which Levee does not support", node.address);
            return Some(Diagnosis::new(cause, "use Valkey, or Redis 6.2 or later"));
        }
        if purpose == Purpose::Check
            && let Err(error) = self.try_commands(node).await
        {
            return failed(error);
        }
        (self.holds_log && version.is_none()).then(|| {
            Diagnosis::new(
                format!("{} does not answer INFO, so Levee cannot tell when its log is lost", node.address),
                "allow `+info`; behind a proxy, set `log.store = \"postgres\"`",
            )
        })
    }

    /// On keys of its own, which it removes.
    async fn try_commands(&self, node: &Arc<Node>) -> Result<(), Error> {
        let key = self.spare_key_on(node);
        let lock = format!("{key}:lock");
        let run = async |script: &Script, keys: &[&str], arguments: &[&str]| {
            let mut command = redis::cmd("EVAL");
            command.arg(script.source).arg(keys.len()).arg(keys).arg(arguments);
            self.call_at(node.clone(), Lane::Control, &command).await.map(drop)
        };
        let mut remove = redis::cmd("DEL");
        remove.arg(&key);
        let clear = async || self.call_at(node.clone(), Lane::Control, &remove).await.map(drop);

        run(&l2::LOCK, &[&key, &lock], &["bid", "", "1000"]).await?;
        run(&l2::FINISH, &[&key, &lock], &["bid", "entry", "1000"]).await?;
        clear().await?;
        run(&census::CENSUS, &[&key], &["instance"]).await?;
        clear().await?;
        if !self.holds_log {
            return Ok(());
        }
        run(&log::LOG, &[&key], &["0", "0", "append", "soft", ""]).await?;
        let read = run(&log::LOG, &[&key], &["0", "0", "read", "", "", "1"]).await;
        read.and(clear().await)
    }

    fn spare_key_on(&self, node: &Node) -> String {
        let draw = || format!("{}:check:{{{:x}}}", self.settings.prefix, fastrand::u64(..));
        let owners = self.owners.load();
        let is_there =
            |key: &String| self.is_ring() || owner(&owners, key).is_some_and(|it| it.address == node.address);
        std::iter::repeat_with(draw).take(SLOTS.into()).find(is_there).unwrap_or_else(draw)
    }
}
