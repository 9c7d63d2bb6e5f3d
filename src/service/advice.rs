//! Finds routes and Valkey settings that work against the user. Pure functions of the figures.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use humantime::format_duration;

use super::HotKey;
use crate::route::{Route, State};
use crate::telemetry::RouteFigures;
use crate::valkey::NodeStatus;

/// Fewer requests or reloads than these say nothing.
const ENOUGH_REQUESTS: u64 = 100;
const ENOUGH_RELOADS: u64 = 20;

#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AdviceKind {
    RouteState,
    CostsMoreThanItSaves,
    WatchedWhole,
    TtlTooShort,
    TtlTooLong,
    HotKey,
    HotShard,
    EvictionPolicy,
    ValkeyUsage,
}

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct Advice {
    pub kind: AdviceKind,
    /// The route, path or Valkey server that it is about.
    pub subject: String,
    pub finding: String,
    pub fix: String,
    pub figures: BTreeMap<String, f64>,
}

fn advice(kind: AdviceKind, subject: &str, finding: String, fix: &str, figures: &[(&str, f64)]) -> Advice {
    let figures = figures.iter().map(|(name, value)| ((*name).to_owned(), *value)).collect();
    Advice { kind, subject: subject.into(), finding, fix: fix.into(), figures }
}

pub fn advise(routes: &[(&Route, RouteFigures)], hot_keys: &[HotKey], nodes: &[NodeStatus]) -> Vec<Advice> {
    let requests = routes.iter().flat_map(|(_, figures)| figures.requests.values()).sum();
    (routes.iter().filter_map(|(route, figures)| diagnose(route, figures)))
        .chain(hot_keys.iter().filter_map(hot_key))
        .chain(hot_shard(nodes))
        .chain(nodes.iter().filter_map(eviction))
        .chain(usage(nodes, requests))
        .collect()
}

/// One for each route: the first that applies, since each is a cause of those after it.
fn diagnose(route: &Route, figures: &RouteFigures) -> Option<Advice> {
    match route.state.reason() {
        (State::Serving, _) if !route.policy.caches() => None,
        (State::Serving, _) => [watched_widely, worth, ttl_fit].iter().find_map(|judge| judge(route, figures)),
        (state, why) => {
            let finding = format!("It is `{}`, because it {}.", state.name(), why.cause);
            Some(advice(AdviceKind::RouteState, &route.name, finding, &why.help, &[]))
        }
    }
}

fn worth(route: &Route, figures: &RouteFigures) -> Option<Advice> {
    let (hits, misses) = (figures.from("l1") + figures.from("l2") + figures.from("bloom"), figures.from("db"));
    let hit_ratio = hits as f64 / (hits + misses) as f64;
    let (query_ms, miss_ms) = (figures.mean_query_seconds * 1e3, figures.mean_miss_seconds * 1e3);
    let (saved_ms, added_ms) = (hits as f64 * query_ms, misses as f64 * (miss_ms - query_ms).max(0.0));
    if hits + misses < ENOUGH_REQUESTS || hit_ratio >= 0.5 || (hit_ratio >= 0.1 && saved_ms >= added_ms) {
        return None;
    }
    let changes = figures.reloads_invalidated;
    let fix = if changes * 2 > misses {
        "Its data changes faster than it is read. See what `levee check` says it watches, set `on_change = \
             \"refresh\"`, or set `ttl = \"0s\"`."
    } else {
        "Its keys are rarely asked for twice within the ttl. Raise `ttl` or `l1.size`, or set `ttl = \"0s\"`."
    };
    let finding = format!(
        "{:.0}% of {} requests were hits, and {changes} misses followed an invalidation. A query takes {query_ms:.2} \
         ms and a miss {miss_ms:.2} ms, so hits saved {saved_ms:.0} ms and misses added {added_ms:.0} ms.",
        hit_ratio * 100.0,
        hits + misses
    );
    let figures = [
        ("hit_ratio", hit_ratio),
        ("invalidated", changes as f64),
        ("query_ms", query_ms),
        ("miss_ms", miss_ms),
        ("saved_ms", saved_ms),
        ("added_ms", added_ms),
    ];
    Some(advice(AdviceKind::CostsMoreThanItSaves, &route.name, finding, fix, &figures))
}

fn watched_widely(route: &Route, figures: &RouteFigures) -> Option<Advice> {
    let (needless, drops) = (figures.needless_drops, figures.reloads_invalidated);
    if needless < ENOUGH_RELOADS || needless * 2 <= drops {
        return None;
    }
    let whole = route.watch.as_ref()?.tracked.iter().filter(|tracked| tracked.dependency.covers.is_empty());
    let whole = Vec::from_iter(whole.map(|it| format!("all of {}, because {}", it.table, it.dependency.why_whole)));
    let watched = if whole.is_empty() { route.describe_watch() } else { whole };
    let finding =
        format!("{needless} of {drops} dropped entries came back the same. It watches {}.", watched.join("; and "));
    let fix = "Tie those rows to a parameter with `=`, name them in a `watch` list, or set `on_change = \"refresh\"`.";
    let figures = [("needless_drops", needless as f64), ("drops", drops as f64)];
    Some(advice(AdviceKind::WatchedWhole, &route.name, finding, fix, &figures))
}

fn ttl_fit(route: &Route, figures: &RouteFigures) -> Option<Advice> {
    let expiries = figures.reloads_changed + figures.reloads_unchanged;
    let changed_share = figures.reloads_changed as f64 / expiries as f64;
    let (kind, fix) = match changed_share {
        _ if expiries < ENOUGH_RELOADS => return None,
        ..0.02 if route.watch.is_some() => {
            (AdviceKind::TtlTooShort, "Raise `ttl`: `watch` already brings its changes.")
        }
        ..0.02 => {
            (AdviceKind::TtlTooShort, "Raise `ttl`, and add `watch = true` so that changes still arrive at once.")
        }
        0.5.. => (
            AdviceKind::TtlTooLong,
            "Callers have been getting outdated answers. Lower `ttl`, or have `watch` cover what changes.",
        ),
        _ => return None,
    };
    let finding = format!(
        "{} of {expiries} entries had changed when their ttl of {} ran out.",
        figures.reloads_changed,
        format_duration(route.policy.ttl)
    );
    let ttl = route.policy.ttl.as_secs_f64();
    let figures = [("expiries", expiries as f64), ("changed_share", changed_share), ("ttl_seconds", ttl)];
    Some(advice(kind, &route.name, finding, fix, &figures))
}

fn hot_key(key: &HotKey) -> Option<Advice> {
    (key.share >= 0.25 && key.requests >= ENOUGH_REQUESTS).then(|| {
        let finding =
            format!("One key of route `{}` gets {:.0}% of this instance's requests.", key.route, key.share * 100.0);
        let fix = "Keep it in L1, with no `l1_ttl` and `stale_while_revalidate` above zero, so that neither one \
                   Valkey shard nor an expiry bears it.";
        advice(AdviceKind::HotKey, &key.path, finding, fix, &[("share", key.share), ("requests", key.requests as f64)])
    })
}

fn hot_shard(nodes: &[NodeStatus]) -> Option<Advice> {
    let (busiest, total) =
        (nodes.iter().max_by_key(|node| node.commands)?, nodes.iter().map(|node| node.commands).sum::<u64>());
    let mean_of_others = (total - busiest.commands).checked_div(nodes.len() as u64 - 1)?;
    (busiest.commands >= 10 * ENOUGH_REQUESTS && busiest.commands > 3 * mean_of_others).then(|| {
        let share = busiest.commands as f64 / total as f64;
        let finding =
            format!("It gets {:.0}% of this instance's entry commands, among {} shards.", share * 100.0, nodes.len());
        let fix = "Let L1 hold the hot keys, raise their route's `l2_copies`, or rebalance the slots.";
        advice(AdviceKind::HotShard, &busiest.address, finding, fix, &[("share", share)])
    })
}

fn eviction(node: &NodeStatus) -> Option<Advice> {
    let info = node.info.as_ref().filter(|info| info.max_memory == 0 || info.eviction_policy != "allkeys-lfu")?;
    let finding = match info.eviction_policy.as_str() {
        policy if info.max_memory == 0 => {
            format!("It has no `maxmemory` (its policy is {policy}), so it grows until the machine runs out.")
        }
        "noeviction" => "Its policy is noeviction: once full, it refuses new entries and purges.".into(),
        policy => format!(
            "Its policy is {policy}, under which a scan of cold keys pushes out hot ones or other data is never \
             evicted."
        ),
    };
    let figures = [
        ("used_memory", info.used_memory as f64),
        ("max_memory", info.max_memory as f64),
        ("evicted_keys", info.evicted_keys as f64),
    ];
    let fix = "Set `maxmemory`, and `maxmemory-policy allkeys-lfu`.";
    Some(advice(AdviceKind::EvictionPolicy, &node.address, finding, fix, &figures))
}

fn usage(nodes: &[NodeStatus], requests: u64) -> Option<Advice> {
    let per_thousand =
        |figure: fn(&NodeStatus) -> u64| nodes.iter().map(figure).sum::<u64>() as f64 * 1000.0 / requests as f64;
    (!nodes.is_empty() && requests > 0).then(|| {
        let (commands, bytes) = (per_thousand(|node| node.commands), per_thousand(|node| node.bytes));
        let finding = format!("Entries cost {commands:.0} commands and {} per 1,000 requests.", ByteSize(bytes as u64));
        let fix = "To price a deployment, multiply by your traffic, and add one command per `poll_every` for each \
                   instance if the log is in Valkey.";
        let figures = [("commands_per_1000_requests", commands), ("bytes_per_1000_requests", bytes)];
        advice(AdviceKind::ValkeyUsage, "valkey", finding, fix, &figures)
    })
}
