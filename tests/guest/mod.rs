//! Levee as a guest in someone else's database.

mod blind_spots;
mod privileges;

use crate::support::*;

const BY_ROW: &str = "watch = ['item.id = :id']";
