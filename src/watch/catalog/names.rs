//! All that a text could name, for bodies that Postgres resolves only when they run. It errs on the side of too much.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::clock;
use super::references::{LateNames, References};
use crate::postgres::{Error, Session, quote};
use crate::route::RelationName;
use crate::sql::tokens::{self, Kind, tokenize};

/// A relation's name follows one of these, or `,` or `(` once there has been a `from`.
const BEFORE_RELATION: [&str; 7] = ["from", "join", "table", "only", "using", "update", "into"];
const BEFORE_STATEMENT: [&str; 6] = [";", "begin", "then", "else", "loop", "query"];
/// At the start of a statement these run other text, change what names mean, or read the server's state.
const DYNAMIC_STATEMENTS: [&str; 6] = ["copy", "do", "explain", "reset", "set", "show"];
const CHANGING: [&str; 8] = [
    "current_date",
    "current_schema",
    "current_time",
    "current_timestamp",
    "localtime",
    "localtimestamp",
    "system_user",
    "tablesample",
];
const ROLE_NAMES: [&str; 4] = ["current_role", "current_user", "session_user", "user"];
/// Keywords such as `in`, `like` and `between` stand for these.
const IMPLIED_OPERATORS: [&str; 12] = ["=", "<>", "<", "<=", ">", ">=", "~", "!~", "~~", "!~~", "~~*", "!~~*"];
const OPERATOR_BYTES: &str = "+-*/<>=~!@#%^&|`?";
const TIME_TYPES: [(&str, u32); 5] =
    [("date", 1082), ("time", 1083), ("timestamp", 1114), ("timestamptz", 1184), ("timetz", 1266)];

/// A name, and the schema that is written before it.
type Name = (Option<String>, String);

#[derive(Debug, Default, PartialEq)]
struct Names {
    relations: BTreeSet<Name>,
    calls: BTreeSet<Name>,
    /// `t.f` can mean `f(t)`.
    fields: BTreeSet<Name>,
    words: BTreeSet<Name>,
    operators: BTreeSet<String>,
    references: References,
}

#[derive(Deserialize)]
struct Found {
    relations: BTreeSet<u32>,
    functions: BTreeSet<u32>,
    types: BTreeSet<u32>,
}

/// `schemas` are those of the search path. `None` if the text cannot be split into names.
pub async fn look_up(session: &mut Session, text: &str, schemas: &[String]) -> Result<Option<References>, Error> {
    let Some(Names { relations, calls, fields, words, operators, mut references }) = Names::of(text) else {
        return Ok(None);
    };
    references.changing.extend(clock::literal(session, text).await?.map(|word| format!("'{word}'")));
    let qualified = |names: &BTreeSet<Name>| -> BTreeSet<RelationName> {
        let in_schemas = |(schema, name): &Name| {
            let schemas = schema.as_ref().map_or(schemas, std::slice::from_ref);
            Vec::from_iter(schemas.iter().map(|schema| RelationName { schema: schema.clone(), name: name.clone() }))
        };
        names.iter().flat_map(in_schemas).collect()
    };
    let lists = [&relations, &calls, &fields, &words].map(|names| quote::names(&qualified(names)));
    let holes =
        Vec::from_iter(["relations", "calls", "fields", "words"].into_iter().zip(lists.iter().map(String::as_str)));
    let found: Found = session.json(quote::fill(include_str!("names.sql"), &holes)).await?;
    let calls = calls.into_iter().map(|(_, name)| name).collect();
    Ok(Some(References {
        relations: found.relations,
        functions: found.functions,
        types: &found.types | &references.parsed_types,
        made_types: found.types,
        late: Some(LateNames { relations: qualified(&relations), calls, operators: Some(operators) }),
        ..references
    }))
}

/// The names in it that a new relation could take over.
pub fn unqualified_relations(text: &str) -> impl Iterator<Item = String> {
    let relations = Names::of(text).into_iter().flat_map(|names| names.relations);
    relations.filter_map(|(schema, name)| schema.is_none().then_some(name))
}

/// The schemas that a search path may lead to, whether or not they exist and may be used.
pub fn schemas_of(search_path: &str, role: &str) -> Vec<String> {
    let mut is_quoted = false;
    let elements = search_path.split(|letter: char| {
        is_quoted ^= letter == '"';
        letter == ',' && !is_quoted
    });
    let schema = |element: &str| match element.trim().strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(quoted) => quoted.replace("\"\"", "\""),
        None => element.trim().to_ascii_lowercase(),
    };
    let named = elements.map(schema).map(|schema| if schema == "$user" { role.into() } else { schema });
    named.filter(|schema| !schema.is_empty()).chain(["pg_catalog".into()]).collect()
}

impl Names {
    fn of(text: &str) -> Option<Self> {
        if text.to_ascii_lowercase().contains("u&\"") {
            return None;
        }
        let tokens = tokenize(text).ok()?;
        // In a slice such as `list[:most()]`, what looks like a parameter is a name.
        let name_at = |index: usize| match tokens.get(index)? {
            (Kind::Parameter, span) => Some(text[span.start + 1..span.end].to_ascii_lowercase()),
            token => tokens::name(text, token),
        };
        let spelt = Vec::from_iter(tokens.iter().map(|(_, span)| text[span.clone()].to_ascii_lowercase()));
        let at = |index: usize, offset: isize| {
            index.checked_add_signed(offset).and_then(|at| spelt.get(at)).map_or("", String::as_str)
        };
        let (mut names, mut has_from) = (Self::default(), false);
        for index in 0..tokens.len() {
            has_from = at(index, 0) == "from" || (has_from && at(index, 0) != ";");
            let Some(name) = name_at(index) else { continue };
            let is_after_dot = at(index, -1) == ".";
            let schema = index.checked_sub(2).filter(|_| is_after_dot).and_then(name_at);
            let mut first = index;
            while at(first, -1) == "." && first.checked_sub(2).and_then(name_at).is_some() {
                first -= 2;
            }
            let (before, after) = (at(first, -1), at(index, 1));
            if after == "(" {
                names.calls.insert((schema.clone(), name.clone()));
            } else if BEFORE_RELATION.contains(&before) || (has_from && matches!(before, "," | "(")) {
                names.relations.insert((schema.clone(), name.clone()));
            }
            if is_after_dot {
                (if schema.is_some() { &mut names.fields } else { &mut names.calls }).insert((None, name.clone()));
            }
            if name == "current_setting" && (after == "(" || is_after_dot) {
                let is_whole =
                    matches!((at(index, 3), at(index, 4), at(index, 5)), ("," | ")", ..) | ("::", "text", "," | ")"));
                let written = at(index, 2).strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
                names.references.settings.insert(written.filter(|_| is_whole && after == "(").map(String::from));
            }
            if schema.is_none() {
                names.add_keyword(at(index, 0), [at(index, -2), before, after], text);
            }
            names.words.insert((schema, name));
        }
        let is_operator = |index: &usize| tokens[*index].0 == Kind::Other && OPERATOR_BYTES.contains(at(*index, 0));
        let symbols =
            (0..tokens.len()).filter(is_operator).filter(|index| !matches!(at(*index, 1), "type" | "rowtype"));
        let symbols = Vec::from_iter(symbols.map(|index| tokens[index].1.clone()));
        for run in symbols.chunk_by(|one, next| one.end == next.start) {
            let operator = &text[run[0].start..run[run.len() - 1].end];
            // In `a*-1` the sign is an operator of its own.
            let unsigned = operator.trim_end_matches(['+', '-']);
            names.operators.extend(
                [operator, unsigned]
                    .into_iter()
                    .chain(operator[unsigned.len()..].matches(['+', '-']))
                    .map(String::from),
            );
        }
        names.operators.remove("");
        names.operators.extend(IMPLIED_OPERATORS.map(String::from));
        Some(names)
    }

    /// A name in quotes is spelt with them, and so is no keyword.
    fn add_keyword(&mut self, word: &str, [further, before, after]: [&str; 3], text: &str) {
        let found = &mut self.references;
        // In `show := 1` it is a variable.
        let begins_statement = (before.is_empty() || BEFORE_STATEMENT.contains(&before)) && !matches!(after, ":" | "=");
        if word == "execute" || (begins_statement && DYNAMIC_STATEMENTS.contains(&word)) {
            found.dynamic.insert(word.into());
        }
        found.changing.extend(CHANGING.contains(&word).then(|| word.into()));
        found.reads_role_name |= ROLE_NAMES.contains(&word);
        found.has_coalesce |= word == "coalesce";
        found.has_collation |= word == "collate";
        let casts_text = matches!(further, "text" | "varchar") || (further == ")" && text.contains(">>"));
        let time_type =
            TIME_TYPES.iter().find(|(name, _)| *name == word && casts_text && matches!(before, "::" | "as"));
        found.parsed_types.extend(time_type.map(|(_, id)| id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const NOISE: &[&str] = &[
        "$a$it's$a$",
        "'from x'",
        "E'\\' from x'",
        "E'a' -- '\n'\\' from x'",
        "-- from x\n",
        "/* ' /* */ */",
        "$1",
        "1..n",
        "l[:n]",
    ];

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_table_and_a_call_are_found_among_any_quotes(
            (before, after) in (prop::sample::select(NOISE), prop::sample::select(NOISE)),
            (name, is_quoted) in ("[a-z][a-z$é]{0,3}_", any::<bool>()),
            (lead, schema) in (prop::sample::select(&["FROM", "from a,", "join only", "from (", "table"][..]), prop::option::of("s")),
        ) {
            let spelt = if is_quoted { format!("\"{name}\"") } else { name.to_ascii_uppercase() };
            let spelt = schema.as_ref().map_or(spelt.clone(), |schema| format!("{schema} . {spelt}"));
            let close = if lead.ends_with('(') { ")" } else { "" };
            let names = Names::of(&format!("begin {before} {lead} {spelt}{close} {after}; x := {spelt}(1); end")).unwrap();
            let name = (schema, name);
            prop_assert!(names.relations.contains(&name) && names.calls.contains(&name), "{names:?}");
            prop_assert!(!names.relations.contains(&(None, "x".into())));
        }

        #[test]
        fn any_text_is_read_without_a_panic(text in r#"([:.'"$(),;*+é -]|from|current_setting|set){0,12}"#) {
            let _ = (Names::of(&text), schemas_of(&text, "role"));
        }

        #[test]
        fn a_search_path_gives_its_schemas(schemas in prop::collection::vec("[aA, \"]{1,4}", 1..4)) {
            let path = Vec::from_iter(schemas.iter().map(|schema| quote::identifier(schema))).join(", ");
            let expected = [&["me".into(), "public".into()], &schemas[..], &["pg_catalog".into()]].concat();
            prop_assert_eq!(schemas_of(&format!("\"$user\",Public, {path}"), "me"), expected);
        }
    }

    #[test]
    fn a_setting_is_known_only_where_it_is_written_out() {
        let settings = |text: &str| Vec::from_iter(Names::of(text).unwrap().references.settings);
        assert_eq!(
            settings("CURRENT_SETTING ('A.b'::text, true), current_setting('c.d')"),
            [Some("a.b".into()), Some("c.d".into())]
        );
        assert_eq!(settings("current_setting('a.' || b), (name).current_setting"), [None]);
    }

    #[test]
    fn statements_that_hide_what_they_read_are_noted() {
        let dynamic = |text: &str| Vec::from_iter(Names::of(text).unwrap().references.dynamic).join(" ");
        assert_eq!(
            dynamic("begin set role x; if a then do $$ $$; end if; return query execute q; end"),
            "do execute set"
        );
        assert_eq!(dynamic("begin update t set a = 1, \"execute\" = r.execute; show := 1; end"), "");
    }
}
