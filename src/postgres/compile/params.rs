//! Joins what the file says of a parameter with the type that Postgres gives it.

use super::types::ParamType;
use crate::config::{ParamSpec, Report, RouteSpec};
use crate::postgres::quote;
use crate::route::{Absent, Column, Location, Param, Query, Returns, Type, USUAL_MAX_ITEMS};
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
        max_items: spec.max_items.unwrap_or(USUAL_MAX_ITEMS),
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
    if spec.max_items.is_some() && !param.kind.is_array() {
        report.error(
            *place,
            format!("gives `{name}` a `max_items`, but it is of type {}", known.cast),
            format!("remove it, or take a list, as in `id = any (:{name})`"),
        );
    }
    match &spec.default {
        Some(values) if spec.max_items.is_some_and(|most| values.len() > most) => report.error(
            *place,
            format!("has a default for `{name}` with more values than its `max_items`"),
            "change one of the two",
        ),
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

/// What is sent of each row. One byte past the limit shows that it is too large, without sending all of it.
fn select_list(spec: &RouteSpec, columns: &[Column]) -> String {
    let most_bytes = spec.policy.max_body + 1;
    if spec.content_type.is_none() {
        let most_bytes = most_bytes + if spec.returns == Returns::Value { r#"{"v":}"#.len() } else { 0 };
        return format!(
            "pg_catalog.substr(pg_catalog.json_send(pg_catalog.row_to_json(levee_row.*)), 1, {most_bytes})"
        );
    }
    let is_text = columns.iter().any(|column| column.kind != Type::Bytes);
    let bytes = if is_text { "pg_catalog.convert_to(levee_row.v::pg_catalog.text, 'UTF8')" } else { "levee_row.v" };
    // The letter tells the value from NULL, and both from the rows that an entry's statement adds.
    format!("coalesce(pg_catalog.byteacat('v', pg_catalog.substr({bytes}, 1, {most_bytes})), 'n')")
}

/// One row of bytes for each row of the route's own SQL.
pub fn query(spec: &RouteSpec, types: &[ParamType], columns: &[Column]) -> Query {
    let inner = render(&spec.statement, |index| bound(index, types));
    let column = if spec.returns == Returns::Value { "(v)" } else { "" };
    let sql = format!("select {} from ({inner}) levee_row{column}", select_list(spec, columns));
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
