//! Whether a route's policies and functions fit its `setting` parameters.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::definitions::DEEPEST_CALL;
use super::relations::Relation;
use crate::config::{Report, RouteSpec};
use crate::postgres::{Error, Session, quote};
use crate::route::Allow;
use crate::route::plan::Class;
use crate::sql::Statement;

#[derive(Deserialize)]
struct Function {
    name: String,
    body: String,
    /// Its result's class, if it has no argument, no namesake and no setting of its own but a search path.
    plain_result: Option<Class>,
}

#[derive(Default)]
pub struct SettingUses {
    /// Whether every setting that is read is a parameter, or only stands in for one.
    pub are_all_declared: bool,
    /// The bodies of functions that may just give a setting, such as `auth.uid()`.
    pub plain_functions: BTreeMap<String, (String, Class)>,
}

pub async fn review(
    session: &mut Session,
    spec: &RouteSpec,
    relations: &[Relation],
    report: &mut Report<'_>,
) -> Result<SettingUses, Error> {
    let declared: BTreeSet<&str> = spec.params.iter().filter_map(|param| param.setting.as_deref()).collect();
    if declared.is_empty() && !relations.iter().any(|relation| relation.facts().has_row_security()) {
        return Ok(SettingUses::default());
    }
    let is_bypassed =
        (!declared.is_empty() || spec.policy.allow == Allow::Token) && warn_of_bypasses(relations, report);
    let mut texts: Vec<&str> = relations.iter().flat_map(Relation::definitions).map(String::as_str).collect();
    texts.push(spec.statement.text());
    let functions = functions_reached(session, &texts).await?;
    texts.extend(functions.iter().map(|function| function.body.as_str()));

    let is_declared = |name: &Option<String>| name.as_deref().is_some_and(|name| declared.contains(name));
    let (mut read, mut lacking) = (BTreeSet::new(), BTreeSet::new());
    for text in texts {
        let names = settings_read(text);
        // As in Supabase's functions, which take a claim from either of two settings.
        let after_coalesce = text.to_ascii_lowercase().split_once("coalesce").map(|(_, rest)| settings_read(rest));
        let alternatives = after_coalesce.filter(|names| names.iter().any(is_declared)).unwrap_or_default();
        lacking.extend(names.iter().filter(|name| !is_declared(name) && !alternatives.contains(name)).cloned());
        read.extend(names);
    }
    for name in without_a_value(session, lacking.iter().flatten().filter(|name| name.contains('.'))).await? {
        report.warn_of_sql(
            format!("reads the setting `{name}`, perhaps in a policy, and does not declare it"),
            format!("add `params.<name> = {{ claim = \"<the claim that holds it>\", setting = \"{name}\" }}`; without, it may read as NULL or as ''"),
        );
    }
    // A table that a function reads may have a policy, and is known only if the `watch` list names it.
    let may_hide_policies = functions.iter().any(|function| function.body.to_ascii_lowercase().contains("from"));
    let may_be_read =
        |name: &str| is_bypassed || may_hide_policies || read.contains(&None) || read.contains(&Some(name.to_owned()));
    for name in declared.iter().filter(|name| !may_be_read(name)) {
        report.warn_of_sql(
            format!("sets `{name}`, which neither its SQL nor a policy reads, so every caller may get the same rows"),
            "check the name, and that the table has `enable row level security` and a policy for this role",
        );
    }
    let plain = |function: Function| Some((function.name, (function.body, function.plain_result?)));
    Ok(SettingUses {
        are_all_declared: lacking.is_empty(),
        plain_functions: functions.into_iter().filter_map(plain).collect(),
    })
}

/// Says whether there were any.
fn warn_of_bypasses(relations: &[Relation], report: &mut Report<'_>) -> bool {
    let mut has_warned = false;
    for Relation { name, is_bypassed, bypassing_view, .. } in relations {
        let (who, help) = match bypassing_view {
            Some(view) => {
                (format!("the owner of the view {view}"), format!("run `alter view {view} set (security_invoker)`"))
            }
            None if *is_bypassed => (
                "this role".into(),
                "connect as a role that is not its owner, no superuser, and without BYPASSRLS; an owner is bound after `alter table ... force row level security`".into(),
            ),
            None => continue,
        };
        report.warn_of_sql(
            format!("reads {name}, and {who} bypasses its row security, so every caller may get every row"),
            help,
        );
        has_warned = true;
    }
    has_warned
}

/// The first argument of each `current_setting`. `None` is one that is computed.
fn settings_read(text: &str) -> Vec<Option<String>> {
    let name = |arguments: &str| {
        let (name, rest) = arguments.trim_start().strip_prefix('\'')?.split_once('\'')?;
        rest.trim_start().trim_start_matches("::text").starts_with([',', ')']).then(|| name.to_owned())
    };
    let text = text.to_ascii_lowercase();
    text.split("current_setting")
        .skip(1)
        .filter_map(|rest| rest.trim_start_matches(['"', ' ']).strip_prefix('('))
        .map(name)
        .collect()
}

fn calls_in(text: &str) -> Vec<String> {
    Statement::of_body(text).iter().flat_map(Statement::calls).map(str::to_owned).collect()
}

/// The user's functions that the texts may call, directly or not.
async fn functions_reached(session: &mut Session, texts: &[&str]) -> Result<Vec<Function>, Error> {
    let (mut functions, mut asked) = (Vec::new(), BTreeSet::new());
    let mut names: BTreeSet<String> = texts.iter().flat_map(|text| calls_in(text)).collect();
    for _ in 0..DEEPEST_CALL {
        let found: Vec<Function> =
            session.json(quote::fill(include_str!("settings.sql"), &[("names", &quote::list(&names))])).await?;
        asked.append(&mut names);
        names =
            found.iter().flat_map(|function| calls_in(&function.body)).filter(|name| !asked.contains(name)).collect();
        functions.extend(found);
        if names.is_empty() {
            break;
        }
    }
    Ok(functions)
}

/// The role, the database or the URL may give a setting one value for all.
async fn without_a_value(session: &mut Session, names: impl Iterator<Item = &String>) -> Result<Vec<String>, Error> {
    let names = quote::list(names);
    session.json(format!("select to_json(array(select n from unnest({names}) n where coalesce(current_setting(n, true), '') = ''))::text")).await
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_name_is_found_only_where_it_is_written_out(
            calls in prop::collection::vec(("(current_setting|CURRENT_SETTING) ?\\( ?", "[a-z]\\.[a-z]", "(::text)?(, true)?", any::<bool>()), 0..4),
        ) {
            let spell = |(start, name, end, is_computed): &(String, String, String, bool)| {
                format!("{start}'{name}'{}{end}) = é or ", if *is_computed { " || x" } else { "" })
            };
            let expected = Vec::from_iter(calls.iter().map(|(_, name, _, is_computed)| (!is_computed).then(|| name.clone())));
            prop_assert_eq!(settings_read(&calls.iter().map(spell).collect::<String>()), expected);
        }
    }
}
