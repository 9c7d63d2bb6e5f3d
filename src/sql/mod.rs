//! SQL as text: its parameters, its syntax tree, and its pitfalls. No I/O.

pub mod parse;
mod pitfalls;
pub mod plpgsql;
mod statement;
pub mod tokens;

pub use pitfalls::{Pitfall, pitfalls};
pub use statement::Statement;
