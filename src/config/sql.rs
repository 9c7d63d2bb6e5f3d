//! A route's `sql`, or its `sql_file`.

use std::path::Path;

use super::reader::{Table, Value};
use super::{Place, SqlPlace, text};
use crate::diagnosis::Diagnosis;
use crate::sql::Statement;

const LARGEST_FILE: u64 = 1 << 20;

/// Also returns the place of the key.
pub fn read(route: &mut Table<'_>, folder: &Path) -> Option<(Statement, SqlPlace, Place)> {
    let (value, (sql, place)) = match (route.get("sql"), route.get("sql_file")) {
        (Some(value), None) => {
            let sql = value.verbatim()?.to_owned();
            (value.clone(), (sql, SqlPlace { file: None, start: value.place_of_content() }))
        }
        (None, Some(value)) => (value.clone(), read_file(&value, folder)?),
        (Some(_), Some(value)) => return value.reject("stands beside `sql`", "keep one of the two"),
        (None, None) => return route.value().reject("has no `sql`", "add `sql = \"select ...\"`, or `sql_file`"),
    };
    match Statement::scan(&sql) {
        Ok(statement) => Some((statement, place, value.place_of_content())),
        Err((offset, mistake)) => value.reject_in(&place, Place::of(&sql, offset).line - 1, mistake),
    }
}

fn read_file(value: &Value<'_>, folder: &Path) -> Option<(String, SqlPlace)> {
    let path = folder.join(value.string()?);
    // A pipe would never end.
    if path.metadata().is_ok_and(|found| !found.is_file() || found.len() > LARGEST_FILE) {
        return value.reject("is not a plain file of at most 1 MiB", "name a file that holds one SELECT");
    }
    let (bytes, place) = (value.file(folder)?, SqlPlace { file: Some(path), start: Place::START });
    match text::decode(&bytes) {
        Ok(sql) => Some((sql, place)),
        Err(at) => {
            value.reject_in(&place, at.line - 1, Diagnosis::new("it is neither UTF-8 nor UTF-16", "save it as UTF-8"))
        }
    }
}
