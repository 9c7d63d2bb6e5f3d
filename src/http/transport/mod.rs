//! Sockets and connections. Nothing here knows what an answer says.

mod connection;
mod outbox;
mod peer;
mod reply;
mod server;
mod socket;

pub use peer::Peer;
pub use reply::Reply;
pub use server::{Listener, RequestBodies};
