//! The policy keys, which `[defaults]` and each route share.

use std::time::Duration;

use super::WatchSpec;
use super::findings::suggest;
use super::reader::{Table, Value};
use crate::route::{Allow, OnChange, Policy};

/// The ways in which callers can say who they are.
#[derive(Clone, Copy)]
pub struct Callers<'a> {
    pub key_names: &'a [&'a str],
    pub has_tokens: bool,
}

impl Callers<'_> {
    pub fn are_known(self) -> bool {
        self.has_tokens || !self.key_names.is_empty()
    }
}

#[derive(Clone)]
pub struct PolicySpec<'a> {
    pub policy: Policy,
    pub watch: Option<WatchSpec>,
    pub trust: Vec<String>,
    pub callers: Callers<'a>,
}

impl<'a> PolicySpec<'a> {
    pub fn new(callers: Callers<'a>) -> Self {
        let allow = if callers.are_known() { Allow::AnyKeyOrToken } else { Allow::Public };
        Self { policy: Policy { allow, ..Policy::default() }, watch: None, trust: Vec::new(), callers }
    }

    /// Overrides whatever the table sets.
    pub fn read(&mut self, table: &mut Table<'_>) {
        let policy = &mut self.policy;
        table.set("ttl", &mut policy.ttl, Value::duration);
        table.set("jitter", &mut policy.jitter, |value| value.number(0.0..=1.0));
        table.set("early_refresh", &mut policy.early_refresh, |value| value.number(0.0..=1000.0));
        table.set("stale_while_revalidate", &mut policy.stale_while_revalidate, Value::duration);
        table.set("stale_if_error", &mut policy.stale_if_error, Value::duration);
        table.set("not_found_ttl", &mut policy.not_found_ttl, |value| value.duration().map(Some));
        table.set("l1_ttl", &mut policy.l1_ttl, |value| value.duration().map(Some));
        table.set("l2_copies", &mut policy.l2_copies, |value| value.number(1..=16));
        table.set("timeout", &mut policy.timeout, |value| {
            value.duration_within(Duration::from_millis(1)..=Duration::from_secs(3600))
        });
        table.set("max_body", &mut policy.max_body, |value| match value.size()? {
            size @ 2..=0x1000_0000 => Some(size as usize),
            _ => value.reject("is out of range", "use a size from 2 bytes to 256MiB"),
        });
        table.set("client_max_age", &mut policy.client_max_age, |value| value.duration().map(Some));
        table.set("allow", &mut policy.allow, |value| read_allow(value, self.callers.key_names));
        table.set("watch", &mut self.watch, WatchSpec::read);
        table.set("trust", &mut self.trust, |value| value.list().iter().map(read_trusted).collect());
        table.set("on_change", &mut policy.on_change, |value| {
            value.choice(&[("drop", OnChange::Drop), ("refresh", OnChange::Refresh), ("reload", OnChange::Reload)])
        });
        table.set("live", &mut policy.live, Value::flag);
        table.set("strict", &mut policy.strict, Value::flag);
        table.set("verify", &mut policy.verify, |value| value.number(0.0..=1.0));
        table.set("strict_on_request", &mut policy.strict_on_request, Value::flag);
        table.set("ignore_params", &mut policy.ignore_params, |value| value.list().iter().map(read_ignored).collect());
    }
}

fn read_trusted(value: &Value<'_>) -> Option<String> {
    Some(value.string()?.trim().trim_end_matches("()").to_owned())
}

fn read_ignored(value: &Value<'_>) -> Option<String> {
    let pattern = value.string()?;
    if pattern.strip_suffix('*').unwrap_or(&pattern).contains('*') {
        return value.reject(format!("cannot hold {pattern:?}"), "a `*` can only end a prefix, as in \"utm_*\"");
    }
    Some(pattern)
}

fn read_allow(value: &Value<'_>, key_names: &[&str]) -> Option<Allow> {
    let names: Vec<String> = value.list().iter().map(Value::string).collect::<Option<_>>()?;
    if names == ["public"] {
        return Some(Allow::Public);
    }
    match names.iter().find(|name| !key_names.contains(&name.as_str())) {
        Some(name) if key_names.is_empty() => {
            value.reject(format!("names the key `{name}`, but there is no `[api_keys]`"), "declare the key there")
        }
        Some(name) => value
            .reject(format!("names `{name}`, which is not in `[api_keys]`"), suggest(name, key_names.iter().copied())),
        None => Some(Allow::Keys(names)),
    }
}
