//! The two ports: public routes and the admin API.

mod admin;
mod answer;
mod body;
mod connection;
mod docs;
mod openapi;
mod outbox;
mod problem;
mod public;
mod rate_limit;
mod reply;
mod request;
mod server;
mod socket;

pub use admin::{admin_document, serve_admin};
pub use openapi::public_document;
pub use public::serve_public;
pub use server::Listener;

type Response = http::Response<axum::body::Body>;
