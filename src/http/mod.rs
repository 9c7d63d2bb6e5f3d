//! The two ports: public routes and the admin API.

mod admin;
mod json_body;
mod openapi;
mod problem;
mod public;
mod request;
mod transport;

pub use admin::{admin_document, serve_admin};
pub use openapi::public_document;
pub use public::serve_public;
pub use transport::Listener;

type Response = http::Response<axum::body::Body>;
