//! The OpenAPI document of the configured routes, with the types that Postgres reported.

mod batch;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use http::StatusCode;
use serde_json::Value;
use utoipa::Number;
use utoipa::openapi::path::{OperationBuilder, Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::schema::{ArrayBuilder, KnownFormat, ObjectBuilder, SchemaFormat, SchemaType, Type as JsonType};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{
    ComponentsBuilder, Content, Header, HttpMethod, InfoBuilder, OpenApi, OpenApiBuilder, Paths, Ref, RefOr, Required,
    ResponseBuilder, Schema,
};

use super::problem::{PROBLEM_JSON, Problem};
use super::public::EVENT_STREAM;
use crate::route::{Absent, Allow, Column, Location, Param, Returns, Route, Type};

const API_KEY_SCHEME: &str = "api_key";
const TOKEN_SCHEME: &str = "token";
const LIVE: &str = "With `Accept: text/event-stream`, an event with it now and after each change. An error is then an \
                    event named `problem`.";

pub fn bearer_scheme() -> SecurityScheme {
    SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer))
}

pub fn problem_response(description: &str) -> ResponseBuilder {
    ResponseBuilder::new()
        .description(description)
        .content(PROBLEM_JSON, Content::new(Some(Ref::from_schema_name("Problem"))))
}

pub fn public_document(routes: &[Arc<Route>]) -> OpenApi {
    let (mut paths, mut components) = (Paths::new(), ComponentsBuilder::new().schema_from::<Problem>());
    let mut names = vec!["Problem".to_owned()];
    for route in routes.iter().filter(|route| route.has_compiled) {
        let mut name = pascal_case(&route.name);
        while names.contains(&name) {
            name += "Row";
        }
        let row = match (route.returns, &route.columns[..]) {
            (Returns::Value, [column]) if route.content_type.is_some() => raw_schema(media_type(route), &column.kind),
            (Returns::Value, [column]) => schema(&column.kind, false),
            (_, columns) => {
                let add = |row: ObjectBuilder, column: &Column| {
                    row.property(&column.name, schema(&column.kind, column.nullable)).required(&column.name)
                };
                columns.iter().fold(ObjectBuilder::new(), add).into()
            }
        };
        components = components.schema(&name, row);
        paths.add_path_operation(route.path.to_string(), vec![HttpMethod::Get], operation(route, &name));
        names.push(name);
    }
    let schemes = BTreeSet::from_iter(routes.iter().filter_map(|route| security_scheme(route)));
    for name in &schemes {
        components = components.security_scheme(*name, bearer_scheme());
    }
    components = batch::describe(&mut paths, components, routes, &names, &schemes);
    let info = InfoBuilder::new()
        .title("Levee")
        .version(env!("CARGO_PKG_VERSION"))
        .description(Some("Cached reads from Postgres."));
    OpenApiBuilder::new().info(info).paths(paths).components(Some(components.build())).build()
}

/// Where both will do, a token is sent just as a key is.
fn security_scheme(route: &Route) -> Option<&'static str> {
    match route.policy.allow {
        Allow::Public => None,
        Allow::AnyKeyOrToken | Allow::Keys(_) => Some(API_KEY_SCHEME),
        Allow::Token => Some(TOKEN_SCHEME),
    }
}

fn pascal_case(name: &str) -> String {
    let words =
        name.split(['_', '-']).filter(|word| !word.is_empty()).map(|word| word[..1].to_ascii_uppercase() + &word[1..]);
    Some(words.collect::<String>()).filter(|name| !name.is_empty()).unwrap_or_else(|| "Row".into())
}

fn operation(route: &Route, row_name: &str) -> OperationBuilder {
    let text = || Header::new(ObjectBuilder::new().schema_type(JsonType::String));
    let row = Ref::from_schema_name(row_name);
    let (body, description): (RefOr<Schema>, &str) = match route.returns {
        Returns::One => (row.into(), "The row."),
        Returns::Value => (row.into(), "The value."),
        Returns::Many => (ArrayBuilder::new().items(row).into(), "The rows."),
    };
    let found = ResponseBuilder::new()
        .description(description)
        .content(media_type(route), Content::new(Some(body.clone())))
        .header("ETag", text())
        .header("Cache-Status", text());
    // OpenAPI 3.1 cannot describe events, so this is the schema of each one's data.
    let data =
        if route.content_type.is_some() { ObjectBuilder::new().schema_type(JsonType::String).into() } else { body };
    let found = if route.policy.live {
        found.description(format!("{description} {LIVE}")).content(EVENT_STREAM, Content::new(Some(data)))
    } else {
        found
    };
    let is_private = route.policy.allow != Allow::Public;
    let problems = [
        ("400", "A parameter is missing, unknown, repeated, out of range or not of its type.", true),
        ("401", "No valid API key or token.", is_private),
        ("403", "The API key may not call this route.", matches!(route.policy.allow, Allow::Keys(_))),
        ("403", "The token lacks a claim that this route needs.", route.policy.allow == Allow::Token),
        ("404", "No such row or route.", true),
        ("414", "The URL is too long.", true),
        ("429", "The caller is past its rate limit.", true),
        ("429", "The caller is past its rate limit, or has too many subscriptions.", route.policy.live),
        ("431", "The headers are too large.", true),
        ("500", "The route's SQL failed.", true),
        ("503", "The database cannot be asked, and nothing can stand in.", true),
        (
            "503",
            "The database cannot be asked and nothing can stand in, or there are too many subscribers.",
            route.policy.live,
        ),
        ("504", "The query timed out, and nothing can stand in.", true),
    ];
    let operation = OperationBuilder::new()
        .operation_id(Some(&route.name))
        .description(route.description.clone())
        .parameters(Some(
            route.params.iter().filter_map(parameter).chain(strict_header(route)).chain(resuming_header(route)),
        ))
        .securities(security_scheme(route).map(|name| [SecurityRequirement::new(name, [""; 0])]))
        .response("200", found)
        .response("304", ResponseBuilder::new().description("The ETag in If-None-Match is still right."));
    let own =
        problems.into_iter().filter(|(_, _, applies)| *applies).map(|(status, description, _)| (status, description));
    let mut problems = BTreeMap::from_iter(own.map(|(status, description)| (status, description.to_owned())));
    if let Some(errors) = &route.errors {
        // `PT4xx` can give any.
        for status in BTreeSet::from_iter(errors.0.values().map(StatusCode::as_str).chain(["4XX"])) {
            let raised = "The route's SQL refused the request.";
            problems.entry(status).and_modify(|known| *known += &format!(" Or: {raised}")).or_insert(raised.into());
        }
    }
    problems
        .into_iter()
        .fold(operation, |operation, (status, description)| operation.response(status, problem_response(&description)))
}

fn media_type(route: &Route) -> &str {
    route.content_type.as_ref().and_then(|name| name.to_str().ok()).unwrap_or("application/json")
}

/// Clients parse a body such as GeoJSON, so that is no string.
fn raw_schema(media_type: &str, column: &Type) -> RefOr<Schema> {
    if media_type.parse::<mime::Mime>().is_ok_and(|kind| kind.suffix().unwrap_or(kind.subtype()) == mime::JSON) {
        return schema(&Type::Json, false);
    }
    let format = (*column == Type::Bytes).then_some(SchemaFormat::KnownFormat(KnownFormat::Binary));
    ObjectBuilder::new().schema_type(JsonType::String).format(format).into()
}

fn strict_header(route: &Route) -> Option<Parameter> {
    (route.watch.is_some() && !route.policy.strict && route.policy.strict_on_request).then(cache_control_header)
}

fn resuming_header(route: &Route) -> Option<Parameter> {
    let description = "For a stream of events: the first is left out if it has this id.";
    route.policy.live.then(|| optional_header("Last-Event-ID", description))
}

fn cache_control_header() -> Parameter {
    optional_header("Cache-Control", "`no-cache` asks for an answer that reflects every commit before the request.")
}

fn optional_header(name: &str, description: &str) -> Parameter {
    ParameterBuilder::new()
        .name(name)
        .parameter_in(ParameterIn::Header)
        .required(Required::False)
        .description(Some(description))
        .schema(Some(ObjectBuilder::new().schema_type(JsonType::String)))
        .build()
}

fn parameter(param: &Param) -> Option<Parameter> {
    let kind = param.kind.element();
    // A caller sends these as text, whatever they look like in an answer.
    let is_sent_as_text = matches!(kind, Type::Json | Type::Composite(_) | Type::Other);
    let mut value = scalar(if is_sent_as_text { &Type::Text } else { kind }, false);
    // Generated Python clients leave out a call whose header has one of these formats.
    if matches!(param.location, Location::Header(_)) && matches!(kind, Type::Uuid | Type::Date | Type::Timestamptz) {
        value = value.format(None);
    }
    let [min, max] = [&param.min, &param.max].map(Option::as_deref);
    value = if kind.is_text() {
        let length = |bound: Option<&str>| bound?.parse().ok();
        value.min_length(length(min)).max_length(length(max))
    } else {
        let number = |bound: &str| bound.parse().map(Number::Int).or_else(|_| bound.parse().map(Number::Float)).ok();
        let is_small = *kind == Type::Integer { bits: 16 };
        value
            .minimum(min.or(is_small.then_some("-32768")).and_then(number))
            .maximum(max.or(is_small.then_some("32767")).and_then(number))
    };
    let as_json = |text: &String| {
        serde_json::from_str(text)
            .ok()
            .filter(|_| kind.is_number() || *kind == Type::Bool)
            .unwrap_or_else(|| Value::from(text.clone()))
    };
    let default: Option<Vec<Value>> =
        if let Absent::Default(values) = &param.absent { Some(values.iter().map(as_json).collect()) } else { None };
    let is_required = param.absent == Absent::Refused;
    let schema: RefOr<Schema> = if param.kind.is_array() {
        ArrayBuilder::new()
            .items(value)
            .min_items(is_required.then_some(1))
            .max_items(Some(param.max_items))
            .default(default.map(Value::from))
            .into()
    } else {
        value.default(default.and_then(|mut values| values.pop())).into()
    };
    let (name, location) = match &param.location {
        Location::Path(_) => (param.name.as_str(), ParameterIn::Path),
        Location::Query => (param.name.as_str(), ParameterIn::Query),
        Location::Header(name) => (name.as_str(), ParameterIn::Header),
        Location::Claim(_) => return None,
    };
    let required = if is_required { Required::True } else { Required::False };
    let parameter = ParameterBuilder::new().name(name).parameter_in(location).required(required);
    Some(parameter.description(param.description.clone()).schema(Some(schema)).build())
}

fn or_null(kind: JsonType, nullable: bool) -> SchemaType {
    if nullable { SchemaType::from_iter([kind, JsonType::Null]) } else { kind.into() }
}

/// What `to_json` makes of a value. Postgres promises nothing about NULL inside one.
fn schema(kind: &Type, nullable: bool) -> RefOr<Schema> {
    match kind {
        Type::Array(element) => {
            ArrayBuilder::new().schema_type(or_null(JsonType::Array, nullable)).items(schema(element, true)).into()
        }
        Type::Composite(fields) => {
            let object = ObjectBuilder::new().schema_type(or_null(JsonType::Object, nullable));
            fields
                .iter()
                .fold(object, |object, (name, kind)| object.property(name, schema(kind, true)).required(name))
                .into()
        }
        _ => scalar(kind, nullable).into(),
    }
}

fn scalar(kind: &Type, nullable: bool) -> ObjectBuilder {
    let known = |format| Some(SchemaFormat::KnownFormat(format));
    let (json_type, format) = match kind {
        Type::Json | Type::CastToJson => return ObjectBuilder::new().schema_type(SchemaType::AnyValue),
        Type::Bool => (JsonType::Boolean, None),
        Type::Integer { bits } => {
            (JsonType::Integer, known(if *bits == 64 { KnownFormat::Int64 } else { KnownFormat::Int32 }))
        }
        Type::Numeric => (JsonType::Number, None),
        Type::Float4 => (JsonType::Number, known(KnownFormat::Float)),
        Type::Float8 => (JsonType::Number, known(KnownFormat::Double)),
        Type::Uuid => (JsonType::String, Some(SchemaFormat::Custom("uuid".into()))),
        Type::Date => (JsonType::String, known(KnownFormat::Date)),
        Type::Timestamptz => (JsonType::String, known(KnownFormat::DateTime)),
        // `date-time` would promise an offset that these do not have.
        Type::Timestamp => (JsonType::String, Some(SchemaFormat::Custom("date-time-local".into()))),
        Type::Time => (JsonType::String, Some(SchemaFormat::Custom("time-local".into()))),
        _ => (JsonType::String, None),
    };
    let labels = if let Type::Enum(labels) = kind {
        Some(labels.iter().map(|label| Value::from(label.clone())).chain(nullable.then_some(Value::Null)))
    } else {
        None
    };
    ObjectBuilder::new().schema_type(or_null(json_type, nullable)).format(format).enum_values(labels)
}
