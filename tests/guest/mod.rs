//! Levee as a guest in someone else's database.

mod privileges;

use crate::support::*;

const BY_ROW: &str = "watch = ['item.id = :id']";
