//! Valkey in each of the ways in which teams run it.

mod copies;
mod failovers;
mod names;
mod outages;
mod refusals;
mod ring;
mod ring_changes;

use crate::support::*;

/// With L1 off, so that every read shows what L2 does.
fn config(postgres: &Postgres, topology: &str, setting: String) -> Config {
    Config::new(postgres)
        .set(&format!("valkey.{topology}"), setting)
        .set("valkey.timeout", "'300ms'")
        .set("valkey.breaker", "{ failures = 3, open_for = '200ms' }")
        .set("l1.size", "0")
        .item("")
        .one("/echo/{n}", "select :n::int", "")
}

/// For tests in which no server falls silent.
fn patient(postgres: &Postgres, topology: &str, setting: String) -> Config {
    config(postgres, topology, setting).set("valkey.timeout", "'10s'")
}

fn urls<'a>(servers: impl IntoIterator<Item = &'a Valkey>) -> String {
    format!("{:?}", Vec::from_iter(servers.into_iter().map(Valkey::url)))
}

fn errors(levee: &Levee, reason: &str) -> f64 {
    levee.metric_if_any(&format!("levee_valkey_errors_total{{reason=\"{reason}\"}}")).unwrap_or(0.0)
}
