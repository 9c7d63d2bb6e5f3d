//! The errors that a route's SQL raises on purpose. They are answers, and are cached as a 404 is.

use std::collections::BTreeMap;

use http::StatusCode;

/// What `select ... into strict` raises for no row.
const NO_DATA_FOUND: &str = "P0002";

/// By SQLSTATE.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Errors(pub BTreeMap<String, StatusCode>);

impl Errors {
    /// `PT403` is 403 without being listed, as in PostgREST.
    pub fn status_of(&self, sqlstate: &str) -> Option<StatusCode> {
        match self.0.get(sqlstate) {
            Some(status) => Some(*status),
            None if sqlstate == NO_DATA_FOUND => Some(StatusCode::NOT_FOUND),
            None => sqlstate.strip_prefix("PT")?.parse().ok().filter(StatusCode::is_client_error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn only_a_4xx_comes_of_an_unlisted_code(class in "P[T0]|22", rest in "[0-5][0A][0-2]") {
            let expected = match (&*class, rest.parse::<u16>()) {
                ("PT", Ok(status @ 400..500)) => Some(status),
                ("P0", Ok(2)) => Some(404),
                _ => None,
            };
            prop_assert_eq!(Errors::default().status_of(&format!("{class}{rest}")).map(u16::from), expected);
        }
    }
}
