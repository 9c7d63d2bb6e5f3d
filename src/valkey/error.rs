//! Why a call to Valkey failed, and the one place where that is counted and logged.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::IntCounterVec;
use redis::RedisError;

use crate::invalidation::LogError;

const LOG_EACH_REASON_EVERY: Duration = Duration::from_secs(60);
/// The codes that tell an operator what to change, and their labels.
const REASONS: [(&str, &str); 6] = [
    ("READONLY", "replica"),
    ("NOREPLICAS", "too_few_replicas"),
    ("NOPERM", "denied"),
    ("NOAUTH", "denied"),
    ("OOM", "full"),
    ("MISCONF", "cannot_save"),
];

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    NoPrimary(String),
    #[error("{0}")]
    LoginRefused(String),
    /// A purge was written, and might yet be lost.
    #[error("{0}")]
    Unconfirmed(&'static str),
    #[error("its breaker is open")]
    BreakerOpen,
    #[error("{0}")]
    Refused(RedisError),
}

impl Error {
    pub fn unexpected(command: &str) -> Self {
        Self::Unreachable(format!("unexpected answer to {command}"))
    }

    /// Empty unless the server answered a command.
    pub fn code(&self) -> &str {
        let Self::Refused(error) = self else { return "" };
        // Before Redis 7, what a script's command is told comes wrapped in an ERR.
        let detail = error.detail().unwrap_or_default();
        let mut wrapped = detail.split(' ').filter_map(|word| word.strip_prefix('-'));
        let known = wrapped.find(|word| REASONS.iter().any(|(code, _)| code == word));
        known.or(error.code()).unwrap_or_default()
    }

    /// A full server, a redirect or a bad key is no fault of the server's health.
    pub fn is_fault(&self) -> bool {
        matches!(self.code(), "" | "LOADING" | "BUSY" | "CLUSTERDOWN" | "MASTERDOWN" | "READONLY" | "NOAUTH")
    }

    pub fn reason(&self) -> &'static str {
        match self {
            Self::Unreachable(_) | Self::BreakerOpen => "unreachable",
            Self::NoPrimary(_) => "no_primary",
            Self::LoginRefused(_) => "denied",
            Self::Unconfirmed(_) => "unconfirmed",
            Self::Refused(_) => {
                REASONS.iter().find(|(code, _)| *code == self.code()).map_or("other", |(_, reason)| reason)
            }
        }
    }

    pub fn remedy(&self) -> &'static str {
        match self.reason() {
            "replica" => "name the primary, or use `sentinel`",
            "too_few_replicas" => "add a replica, or lower `min-replicas-to-write`",
            "denied" => "check the password, and that the ACL user has the documented rules for this `prefix`",
            "unconfirmed" => "send the purge again; if this lasts, look at the replicas and sentinels",
            "full" => "set `maxmemory-policy allkeys-lfu`",
            "cannot_save" => "repair its disk, or turn off `save`",
            _ if self.code() == "MOVED" => "it is a node of a Cluster, so list it under `cluster`",
            _ => "check its address and credentials; Levee serves without it meanwhile",
        }
    }
}

impl From<RedisError> for Error {
    fn from(error: RedisError) -> Self {
        if error.code().is_some() { Self::Refused(error) } else { Self::Unreachable(error.to_string()) }
    }
}

impl From<Error> for LogError {
    fn from(error: Error) -> Self {
        Self(error.to_string())
    }
}

pub struct Failures {
    counters: IntCounterVec,
    logged_at: Mutex<HashMap<&'static str, Instant>>,
}

impl Failures {
    pub fn new(counters: IntCounterVec) -> Self {
        for reason in
            REASONS.iter().map(|(_, reason)| *reason).chain(["unreachable", "no_primary", "unconfirmed", "other"])
        {
            counters.with_label_values(&[reason]);
        }
        Self { counters, logged_at: Mutex::default() }
    }

    pub fn count(&self, server: &str, error: &Error) {
        let reason = error.reason();
        self.counters.with_label_values(&[reason]).inc();
        let mut logged_at = self.logged_at.lock();
        if logged_at.get(reason).is_none_or(|at| at.elapsed() > LOG_EACH_REASON_EVERY) {
            logged_at.insert(reason, Instant::now());
            tracing::warn!(server, reason, %error, help = error.remedy(), "a call to Valkey failed");
        }
    }
}
