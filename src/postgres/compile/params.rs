//! Joins what the file says of a parameter with the type that Postgres gives it.

use super::types::ParamType;
use crate::config::{ParamSpec, Report, RouteSpec};
use crate::postgres::quote;
use crate::route::{Absent, Location, Param, Query, Returns};
use crate::sql::Statement;

pub fn compile(spec: &RouteSpec, types: &[ParamType], report: &mut Report<'_>) -> Vec<Param> {
    let params: Vec<Param> =
        spec.params.iter().zip(types).map(|(param, known)| compile_one(spec, param, known, report)).collect();
    for (template, place) in &spec.tags {
        let arrays =
            params.iter().filter(|param| param.kind.is_array() && template.holes().any(|hole| hole == param.name));
        if arrays.count() > 1 {
            report.error(*place, "has a tag with two array parameters in it", "give each its own tag");
        }
    }
    params
}

fn compile_one(route: &RouteSpec, spec: &ParamSpec, known: &ParamType, report: &mut Report<'_>) -> Param {
    let ParamSpec { name, place, .. } = spec;
    let counts_rows =
        route.statement.uses().iter().any(|each| each.name == *name && each.counts_rows) && known.kind.is_number();
    let mut param = Param {
        name: name.clone(),
        location: spec.location.clone(),
        setting: spec.setting.clone(),
        kind: known.kind.clone(),
        absent: if spec.optional { Absent::Null } else { Absent::Refused },
        min: spec.min.clone().or(counts_rows.then(|| "0".into())),
        max: spec.max.clone(),
        description: spec.description.clone(),
    };
    if known.kind.is_array() && matches!(spec.location, Location::Path(_) | Location::Header(_)) {
        report.warn(
            *place,
            format!("takes the list `{name}` from the path or a header, which a generated Python client cannot send"),
            "if you use one, take it from the query string",
        );
    }
    let element = known.kind.element();
    if (spec.min.is_some() || spec.max.is_some()) && !element.is_number() && !element.is_text() {
        report.error(
            *place,
            format!("bounds `{name}`, which is of type {}", known.cast),
            "`min` and `max` apply to numbers and to the length of text; remove them",
        );
        (param.min, param.max) = (None, None);
    }
    match &spec.default {
        Some(values) if values.len() != 1 && !param.kind.is_array() => report.error(
            *place,
            format!("gives `{name}` a list as its default, but it is of type {}", known.cast),
            "give one value",
        ),
        Some(values) => match values.iter().map(|value| Ok(param.canonical(value)?.into_owned())).collect() {
            Ok(values) => param.absent = Absent::Default(values),
            Err(crate::route::BadParam { complaint, .. }) => {
                report.error(*place, format!("has a default for `{name}` that {complaint}"), "change the default")
            }
        },
        None => {}
    }
    param
}

fn render(statement: &Statement, param: impl Fn(usize) -> String) -> String {
    let names = statement.names();
    statement.render(|each| param(names.partition_point(|name| **name < *each.name)))
}

/// The statement with `$1` for its first parameter, and so on.
pub fn numbered(statement: &Statement) -> String {
    render(statement, |index| format!(" ${} ", index + 1))
}

/// What stands for a parameter in the SQL that runs.
pub fn bound(index: usize, types: &[ParamType]) -> String {
    format!("(${}::pg_catalog.text::{})", index + 1, types.get(index).map_or("text", |known| &known.cast))
}

/// One row of JSON text for each row of the route's own SQL.
pub fn query(spec: &RouteSpec, types: &[ParamType]) -> Query {
    let inner = render(&spec.statement, |index| bound(index, types));
    let (column, most_bytes) = match spec.returns {
        Returns::Value => ("(v)", spec.policy.max_body + r#"{"v":}"#.len()),
        Returns::One | Returns::Many => ("", spec.policy.max_body),
    };
    // One byte past the limit shows that a row is too large, without sending all of it.
    let sql = format!(
        "select pg_catalog.substr(pg_catalog.json_send(pg_catalog.row_to_json(levee_row.*)), 1, {}) from ({inner}) \
         levee_row{column}",
        most_bytes + 1
    );
    let probe = |(index, known): (usize, &ParamType)| Some((index, known.probe.as_deref()?.into()));
    let is_in_row_count = |index: &usize| {
        spec.statement.uses().iter().any(|each| each.is_in_row_count && each.name == spec.params[*index].name)
    };
    Query {
        sql: sql.into(),
        settings_sql: settings_sql(&spec.params).map(Into::into),
        forgets_plans: false,
        for_entry: None,
        probes: types.iter().enumerate().filter_map(probe).collect(),
        in_row_counts: (0..spec.params.len()).filter(is_in_row_count).collect(),
    }
}

fn settings_sql(params: &[ParamSpec]) -> Option<String> {
    let call = |(index, param): (usize, &ParamSpec)| {
        let name = quote::literal(param.setting.as_ref()?);
        Some(format!("pg_catalog.set_config({name}, coalesce(${}, ''), true)", index + 1))
    };
    let calls: Vec<String> = params.iter().enumerate().filter_map(call).collect();
    // The plan is used once, so it may as well fit the values.
    let plan_anew = "pg_catalog.set_config('plan_cache_mode', 'force_custom_plan', true)";
    (!calls.is_empty()).then(|| format!("select {}, {plan_anew}", calls.join(", ")))
}
