//! A number for each relation that changes when a route that reads it is worth compiling again.

use std::collections::BTreeMap;

use crate::postgres::quote;

pub type Versions = BTreeMap<u32, i64>;

/// A query for them as JSON. It takes no lock on the relations, and leaves out those that are gone.
pub fn sql<'a>(relations: impl IntoIterator<Item = &'a u32>) -> String {
    quote::fill(include_str!("versions.sql"), &[("ids", &quote::ids(relations))])
}

pub fn sum(versions: &Versions, relations: &[u32]) -> i64 {
    relations.iter().filter_map(|id| versions.get(id)).sum()
}
