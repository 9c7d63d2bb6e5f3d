//! The `[routes.*]` tables: all that can be checked without a database.

use std::path::Path;

use bytes::Bytes;
use http::HeaderValue;

use super::answers::{read_content_type, read_errors, read_fallback};
use super::findings::suggest;
use super::params::{ParamSpec, plain_param, read_param};
use super::policy::{Callers, PolicySpec};
use super::reader::{Table, Value};
use super::{BloomSpec, Place, SqlPlace, WatchSpec};
use crate::diagnosis::Diagnosis;
use crate::route::{Allow, Errors, Location, PathTemplate, Policy, RESERVED_PATHS, Returns, Template};
use crate::sql::Statement;

/// A route as the file declares it. Postgres has yet to say its types.
#[derive(Clone)]
pub struct RouteSpec {
    pub name: String,
    pub path: PathTemplate,
    pub statement: Statement,
    pub sql_place: SqlPlace,
    /// Its table and `[defaults]`, to tell whether a reload changes it.
    keys: String,
    pub returns: Returns,
    pub content_type: Option<HeaderValue>,
    pub errors: Option<Errors>,
    pub description: Option<String>,
    /// One for each name in the SQL, sorted by name, and then those that are only settings.
    pub params: Vec<ParamSpec>,
    pub tags: Vec<(Template, Place)>,
    pub fallback: Option<Bytes>,
    pub policy: Policy,
    pub watch: Option<WatchSpec>,
    /// Functions for which the user answers.
    pub trust: Vec<String>,
    /// `None` if that list is the one of `[defaults]`.
    pub trust_place: Option<Place>,
    pub bloom: Option<BloomSpec>,
}

impl RouteSpec {
    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.name, &self.keys, self.statement.text(), &self.policy)
            == (&other.name, &other.keys, other.statement.text(), &other.policy)
    }
}

pub fn read_all(root: &mut Table<'_>, callers: Callers<'_>, folder: &Path) -> Vec<RouteSpec> {
    let mut defaults = PolicySpec::new(callers);
    let default_keys = root.section("defaults", |table| {
        defaults.read(table);
        table.value().canonical()
    });
    let mut shapes: Vec<(String, &str)> = Vec::new();
    let mut routes = Vec::new();
    for (name, value) in root.named_entries("routes") {
        let Some(mut table) = value.table() else { continue };
        if !is_name(name) {
            value.reject::<()>(
                "is not a usable route name",
                "use up to 64 letters, digits, `_` and `-`: the name becomes an operationId and a metric label",
            );
        }
        let path = table.require("path", "\"/albums/{id}\"").and_then(|value| {
            let path = read_path(&value, &shapes)?;
            shapes.push((path.shape(), name));
            Some((path, value))
        });
        let route = read_route(name, path, &mut table, defaults.clone(), folder);
        routes.extend(route.map(|route| RouteSpec { keys: format!("{default_keys:?} {}", route.keys), ..route }));
        table.finish();
    }
    routes
}

pub fn is_name(name: &str) -> bool {
    (1..=64).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

fn read_path(value: &Value<'_>, taken: &[(String, &str)]) -> Option<PathTemplate> {
    let path = value.parse(|text| {
        PathTemplate::parse(text.trim())
            .map_err(|cause| Diagnosis::new(format!("is not a valid path: {cause}"), "write it like \"/albums/{id}\""))
    })?;
    let shape = path.shape();
    if RESERVED_PATHS.contains(&shape.as_str()) {
        return value.reject("clashes with a path that Levee serves itself", "choose another path");
    }
    if let Some((_, other)) = taken.iter().find(|(taken, _)| *taken == shape) {
        value.reject::<()>(
            format!("clashes with the path of route `{other}`"),
            "delete one of the two, or change a fixed segment of its path; parameter names do not tell paths apart",
        );
    }
    Some(path)
}

fn read_route(
    name: &str,
    path: Option<(PathTemplate, Value<'_>)>,
    table: &mut Table<'_>,
    mut policy: PolicySpec<'_>,
    folder: &Path,
) -> Option<RouteSpec> {
    let sql = super::sql::read(table, folder);
    let mut returns = Returns::Many;
    table.set("returns", &mut returns, |value| {
        value.choice(&[("one", Returns::One), ("many", Returns::Many), ("value", Returns::Value)])
    });
    let description = table.get("description").and_then(|value| value.string());
    let content_type = table.get("content_type");
    let fallback = table.get("fallback").and_then(|value| read_fallback(&value, content_type.is_none()));
    let content_type = content_type.and_then(|value| read_content_type(&value, returns));
    let errors = table.get("errors").and_then(|value| read_errors(&value));
    policy.read(table);
    let bloom = table.get("bloom").and_then(|value| BloomSpec::read(&value, returns));
    let PolicySpec { mut policy, watch, trust, callers } = policy;
    let own_trust = table.get("trust");
    if let Some(value) = own_trust.as_ref().filter(|_| watch.is_none()) {
        value.reject::<()>("has no effect on a route without `watch`", "add `watch = true`, or remove it");
    }
    if policy.strict && watch.is_none() {
        table.value().reject::<()>(
            "is `strict` but has no `watch`",
            "add `watch = true`: a strict read relies on the database's own changes",
        );
    }
    if policy.live && watch.is_none() {
        let help = "add `watch = true`: only the database's own changes say when to send an answer";
        table.value().reject::<()>("is `live` but has no `watch`", help);
    } else if policy.live && !policy.caches() {
        table.value().reject::<()>("is `live` but has a `ttl` of 0", "give it a `ttl`: subscribers share its entries");
    }

    let holes: Vec<&str> = path.iter().flat_map(|(path, _)| path.holes()).collect();
    let entries = table.named_entries("params");
    let mut declared: Vec<ParamSpec> =
        entries.iter().filter_map(|(name, value)| read_param(name, value, &holes)).collect();
    declared.sort_by(|one, other| one.name.cmp(&other.name));
    let settings: Vec<String> =
        declared.iter().filter(|param| param.setting.is_some()).map(|param| param.name.clone()).collect();
    let names = sql.as_ref().map(|(statement, ..)| {
        let in_sql = statement.names();
        let others = settings.iter().map(String::as_str).filter(|name| !in_sql.contains(name));
        Vec::from_iter(in_sql.iter().copied().chain(others))
    });
    let in_sql = |value: &Value<'_>, name: &str| match &names {
        Some(names) if !names.contains(&name) => {
            let help = if names.is_empty() {
                format!("use `:{name}` in the SQL")
            } else {
                suggest(name, names.iter().copied())
            };
            value.reject(format!("names `{name}`, but the SQL has no `:{name}`"), help)
        }
        _ => Some(()),
    };
    if let Some((path, value)) = &path {
        path.holes().for_each(|hole| _ = in_sql(value, hole));
    }
    entries.iter().for_each(|(name, value)| _ = in_sql(value, name));
    let tags = (table.get("tags").iter().flat_map(Value::list))
        .filter_map(|value| {
            let template = value.parse(|text| {
                Template::parse(text).map_err(|cause| {
                    Diagnosis::new(format!("has an invalid tag: {cause}"), "write it like \"album:{id}\"")
                })
            })?;
            template.holes().try_for_each(|hole| in_sql(&value, hole))?;
            Some((template, value.place()))
        })
        .collect();
    policy.allow = allow_with(&declared, policy.allow, callers, table);
    check_settings(
        &declared,
        callers.has_tokens && policy.allow == Allow::AnyKeyOrToken,
        bloom.as_ref(),
        table.value(),
    );
    if let Some(bloom) = &bloom {
        check_guard(&declared, bloom, table.value());
    }

    let sources = watch.iter().flat_map(|watch| &watch.sources).chain(bloom.iter().map(|bloom| &bloom.key));
    let mut sources_are_valid = true;
    for (source, (_, param)) in sources.filter_map(|source| Some((source, source.rows.as_ref()?))) {
        if let Some(names) = names.as_ref().filter(|names| !names.contains(&param.as_str())) {
            table.value().reject_at::<()>(
                source.place,
                format!("matches rows by `:{param}`, which is not in its SQL"),
                suggest(param, names.iter().copied()),
            );
            sources_are_valid = false;
        }
    }

    let (statement, sql_place, key_place) = sql.clone()?;
    let params = (names?.into_iter())
        .map(|name| match declared.iter().position(|param| param.name == name) {
            Some(index) => declared.swap_remove(index),
            None => plain_param(name, key_place, &holes),
        })
        .collect();
    sources_are_valid.then_some(RouteSpec {
        name: name.to_owned(),
        path: path?.0,
        statement,
        keys: table.value().canonical(),
        sql_place,
        returns,
        content_type,
        errors,
        description,
        params,
        tags,
        fallback,
        policy,
        watch,
        trust,
        trust_place: own_trust.map(|value| value.place()),
        bloom,
    })
}

/// Who may call a route that has these parameters.
fn allow_with(params: &[ParamSpec], allow: Allow, callers: Callers<'_>, table: &mut Table<'_>) -> Allow {
    let Some(claimed) = params.iter().find(|param| matches!(param.location, Location::Claim(_))) else { return allow };
    if !callers.has_tokens {
        table.value().reject_at::<()>(
            claimed.place,
            "reads a claim, but there is no `[jwt]`",
            "add that table, with the issuer's keys",
        );
    }
    if let Some(own) = table.get("allow") {
        own.reject::<()>(
            "has no effect on a route that reads a claim",
            "remove it: such a route needs a token, and takes no API key",
        );
    }
    Allow::Token
}

fn check_settings(params: &[ParamSpec], takes_any_token: bool, bloom: Option<&BloomSpec>, route: &Value<'_>) {
    let settings: Vec<(&String, Place)> =
        params.iter().filter_map(|param| Some((param.setting.as_ref()?, param.place))).collect();
    for (index, (name, place)) in settings.iter().enumerate() {
        if settings[..index].iter().any(|(other, _)| other == name) {
            route.reject_at::<()>(*place, format!("sets `{name}` twice"), "give each parameter its own setting");
        }
        if takes_any_token {
            route.warn(
                format!("lets anyone with a token choose `{name}`"),
                "take it from a `claim`, or keep the route for services with `allow`",
            );
        }
    }
    if let Some(bloom) = bloom.filter(|_| !settings.is_empty()) {
        route.reject_at::<()>(
            bloom.key.place,
            "has a `setting` and a guard, whose scan would see other rows than its callers",
            "remove `bloom`",
        );
    }
}

/// A guard whose key is the route's only claim answers nothing but the caller's own key.
fn check_guard(params: &[ParamSpec], bloom: &BloomSpec, route: &Value<'_>) {
    let is_the_key = |param: &ParamSpec| bloom.key.rows.as_ref().is_some_and(|(_, key)| *key == param.name);
    if params.iter().any(|param| matches!(param.location, Location::Claim(_)) && !is_the_key(param)) {
        route.warn(
            "reads a claim and has a guard that knows every tenant's keys: how soon a 404 comes, and that it comes \
             where a query would fail, can tell a caller whether another tenant has a key",
            "remove `bloom`, unless it is no secret which keys exist",
        );
    }
}
