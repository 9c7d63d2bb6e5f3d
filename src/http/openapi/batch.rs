//! The batch's two operations in the OpenAPI document.

use std::collections::BTreeSet;
use std::sync::Arc;

use utoipa::PartialSchema;
use utoipa::openapi::path::{OperationBuilder, ParameterBuilder, ParameterIn};
use utoipa::openapi::request_body::RequestBodyBuilder;
use utoipa::openapi::schema::ArrayBuilder;
use utoipa::openapi::security::SecurityRequirement;
use utoipa::openapi::{ComponentsBuilder, Content, HttpMethod, Paths, Ref, Required, ResponseBuilder};

use super::{cache_control_header, problem_response};
use crate::http::public::{BATCH_PATH, BatchPart, BatchRequest, EVENT_STREAM, MAX_PATHS};
use crate::route::{Route, RouteTable};

/// Both types have one schema, since typed clients would otherwise give callers the union of the two.
const LIVE: &str = "One part for each path, in order. With `Accept: text/event-stream` and a live route among the \
                    paths, each part is an event with its `index`, and comes again after each change.";

/// Users' routes keep their path and their names; `schemas` are those of their rows.
pub fn describe(
    paths: &mut Paths,
    components: ComponentsBuilder,
    routes: &[Arc<Route>],
    schemas: &[String],
    schemes: &BTreeSet<&str>,
) -> ComponentsBuilder {
    if RouteTable::new(routes.to_vec()).is_ok_and(|table| table.at(BATCH_PATH).is_some()) {
        return components;
    }
    let [part, request] =
        ["BatchPart", "BatchRequest"].map(|name| unused(name, |name| schemas.iter().any(|it| it == name)));
    let operation = |id: &str| {
        let parts = ArrayBuilder::new().items(Ref::from_schema_name(&part)).build();
        let found = ResponseBuilder::new()
            .description("One part for each path, in order.")
            .content("application/json", Content::new(Some(parts.clone())));
        let found = if routes.iter().any(|route| route.policy.live) {
            found.description(LIVE).content(EVENT_STREAM, Content::new(Some(parts)))
        } else {
            found
        };
        // Each part has its own access check, so the batch itself needs nothing.
        let optional = schemes.iter().map(|name| SecurityRequirement::new(*name, [""; 0])).chain([Default::default()]);
        OperationBuilder::new()
            .operation_id(Some(unused(id, |id| routes.iter().any(|route| route.name == id))))
            .tag("batch")
            .description(Some("Answers several paths as GETs with this request's headers."))
            .parameters(Some(routes.iter().any(|route| route.watch.is_some()).then(cache_control_header)))
            .securities((!schemes.is_empty()).then_some(optional))
            .response("200", found)
            .response("400", problem_response("There are too many paths, or the request is malformed."))
            .response("429", problem_response("The caller is past its rate limit."))
            .response("431", problem_response("The headers are too large."))
            .response("503", problem_response("The instance is not ready."))
    };
    let path = ParameterBuilder::new()
        .name("path")
        .parameter_in(ParameterIn::Query)
        .required(Required::False)
        .schema(Some(ArrayBuilder::new().items(String::schema()).max_items(Some(MAX_PATHS))));
    let get =
        operation("get_batch").parameter(path).response("414", problem_response("The URL is too long; use POST."));
    let body = RequestBodyBuilder::new()
        .required(Some(Required::True))
        .content("application/json", Content::new(Some(Ref::from_schema_name(&request))));
    let post = operation("post_batch")
        .request_body(Some(body.build()))
        .response("408", problem_response("The body did not arrive in time."))
        .response("413", problem_response("The body is too large."))
        .response("503", problem_response("The instance is not ready, or has no room for the body."));
    paths.add_path_operation(BATCH_PATH, vec![HttpMethod::Get], get);
    paths.add_path_operation(BATCH_PATH, vec![HttpMethod::Post], post);
    components.schema(part, BatchPart::schema()).schema(request, BatchRequest::schema())
}

fn unused(name: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut name = name.to_owned();
    while is_taken(&name) {
        name.push('2');
    }
    name
}
