//! Names and text for the SQL that Levee writes. Callers' values never come here; they are bound.

use std::collections::BTreeSet;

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

/// An array of text.
pub fn list<T: AsRef<str>>(texts: impl IntoIterator<Item = T>) -> String {
    let literals: Vec<String> = texts.into_iter().map(|text| literal(text.as_ref())).collect();
    format!("array[{}]::text[]", literals.join(", "))
}

/// A table of two columns, for FROM: each one's schema and its name.
pub fn names(names: &BTreeSet<RelationName>) -> String {
    let (schemas, names) = (list(names.iter().map(|name| &name.schema)), list(names.iter().map(|name| &name.name)));
    format!("unnest({schemas}::name[], {names}::name[])")
}

/// An array of object ids.
pub fn ids<'a>(ids: impl IntoIterator<Item = &'a u32>) -> String {
    let numbers: Vec<String> = ids.into_iter().map(u32::to_string).collect();
    format!("'{{{}}}'::oid[]", numbers.join(","))
}

/// One constant for each relation, which is how a plan comes to depend on them.
pub fn regclasses<'a>(ids: impl IntoIterator<Item = &'a u32>) -> String {
    let constants: Vec<String> = ids.into_iter().map(|id| format!("'{id}'::pg_catalog.regclass")).collect();
    format!("array[{}]::pg_catalog.regclass[]", constants.join(", "))
}

/// Replaces each `@name@`. What is put in is not looked at again.
pub fn fill(template: &str, values: &[(&str, &str)]) -> String {
    let value_of = |name: &str| values.iter().find(|(known, _)| *known == name).map(|(_, value)| *value);
    let (mut filled, mut rest) = (String::new(), template);
    while let Some((before, after)) = rest.split_once('@') {
        let known = after.split_once('@').and_then(|(name, tail)| Some((value_of(name)?, tail)));
        let (value, tail) = known.unwrap_or(("@", after));
        filled.extend([before, value]);
        rest = tail;
    }
    filled + rest
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_value_is_never_taken_for_a_hole(first in "[@ab]{0,6}", second in "[@ab]{0,6}") {
            let filled = fill("x @> @a@, @b@ @", &[("a", &first), ("b", &second)]);
            prop_assert_eq!(filled, format!("x @> {first}, {second} @"));
        }
    }
}
