//! Names and text for the SQL that Levee writes. Callers' values never come here; they are bound.

use crate::route::RelationName;

pub fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn relation(name: &RelationName) -> String {
    format!("{}.{}", identifier(&name.schema), identifier(&name.name))
}

/// Means the same whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    let quoted = format!("'{}'", text.replace('\'', "''"));
    if text.contains('\\') { format!("E{}", quoted.replace('\\', "\\\\")) } else { quoted }
}

/// Dollar-quotes `text` with a tag that it does not contain.
pub fn dollars(text: &str, tag: &str) -> String {
    let mut tag = tag.to_owned();
    while text.contains(&format!("${tag}")) {
        tag.push('_');
    }
    format!("${tag}${text}${tag}$")
}
