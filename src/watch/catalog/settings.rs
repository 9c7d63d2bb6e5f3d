//! Whether a route's policies and functions fit its `setting` parameters.

use super::Resolution;
use super::relations::Relation;
use crate::config::{Report, RouteSpec};
use crate::postgres::{Error, Session, quote};
use crate::route::Allow;

/// Whether there is anything to review.
pub fn are_involved(spec: &RouteSpec, relations: &[Relation]) -> bool {
    spec.params.iter().any(|param| param.setting.is_some())
        || relations.iter().any(|relation| relation.has_row_security)
}

pub async fn review(
    session: &mut Session,
    spec: &RouteSpec,
    relations: &[Relation],
    found: &Resolution,
    report: &mut Report<'_>,
) -> Result<(), Error> {
    let declared = Vec::from_iter(spec.params.iter().filter_map(|param| param.setting.as_ref()));
    let is_bypassed =
        (!declared.is_empty() || spec.policy.allow == Allow::Token) && warn_of_bypasses(relations, report);
    for name in without_a_value(session, found.settings_lacking.iter()).await? {
        report.warn_of_sql(
            format!("reads the setting `{name}`, perhaps in a policy, and does not declare it"),
            format!("add `params.<name> = {{ claim = \"<the claim that holds it>\", setting = \"{name}\" }}`; without, it may read as NULL or as ''"),
        );
    }
    let may_read_any = is_bypassed || found.has_unfollowed || found.settings_read.contains(&None);
    for name in
        declared.into_iter().filter(|name| !may_read_any && !found.settings_read.contains(&Some((*name).clone())))
    {
        report.warn_of_sql(
            format!("sets `{name}`, which neither its SQL nor a policy reads, so every caller may get the same rows"),
            "check the name, and that the table has `enable row level security` and a policy for this role",
        );
    }
    Ok(())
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

/// Those of the user's own settings to which neither the role, the database nor the URL gives one value for all.
pub(super) async fn without_a_value(
    session: &mut Session,
    names: impl Iterator<Item = &String>,
) -> Result<Vec<String>, Error> {
    let names = Vec::from_iter(names.filter(|name| name.contains('.')));
    if names.is_empty() {
        return Ok(Vec::new());
    }
    let names = quote::list(names);
    session.json(format!("select to_json(array(select n from unnest({names}) n where coalesce(current_setting(n, true), '') = ''))::text")).await
}
