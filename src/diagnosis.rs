//! What is wrong, and what to do about it.

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Diagnosis {
    pub cause: String,
    pub help: String,
}

impl Diagnosis {
    pub fn new(cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self { cause: cause.into(), help: help.into() }
    }
}

/// A cause up to its first colon, since what follows may be Postgres's own words.
pub fn summary(cause: &str) -> &str {
    cause.split(": ").next().unwrap_or_default()
}
