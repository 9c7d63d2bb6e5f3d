//! Finds the `:name` parameters in a route's SQL, skipping strings, comments, casts and slices.

use std::ops::Range;

use super::tokens::{Kind, error, name, tokenize};
use crate::diagnosis::Diagnosis;

const CLAUSES: [&str; 9] = ["select", "from", "on", "where", "having", "by", "limit", "offset", "fetch"];

/// One statement, without its closing semicolon.
#[derive(Debug, Clone)]
pub struct Statement {
    text: String,
    uses: Vec<Use>,
    /// Keywords and names as Postgres reads them.
    words: Vec<String>,
}

/// One place where a parameter stands.
#[derive(Debug, Clone)]
pub struct Use {
    pub name: String,
    span: Range<usize>,
    /// Followed by `IS NULL` or `IS NOT NULL`, which tells Postgres nothing about its type.
    pub is_null_test: bool,
    /// Follows `LIMIT` or `OFFSET`, where a negative number is an error.
    pub counts_rows: bool,
    /// Also if it is only a part of that number, as in `offset (:page - 1) * 10`.
    pub is_in_row_count: bool,
}

impl Statement {
    /// A mistake comes with its offset in the text.
    pub fn scan(sql: &str) -> Result<Self, (usize, Diagnosis)> {
        let mut tokens = tokenize(sql)?;
        while tokens.last().is_some_and(|(kind, _)| *kind == Kind::Semicolon) {
            tokens.pop();
        }
        if let Some((_, span)) = tokens.iter().find(|(kind, _)| *kind == Kind::Semicolon) {
            return Err(error(
                span.start,
                "the SQL holds more than one statement",
                "a route runs one SELECT; combine them with WITH or UNION",
            ));
        }
        if let Some((_, span)) = tokens.iter().find(|(kind, _)| *kind == Kind::NumberedParameter) {
            return Err(error(span.start, "the SQL has a numbered parameter", "name it instead, such as `:id`"));
        }
        let Some((_, last)) = tokens.last() else {
            return Err(error(0, "the SQL is empty", "write one SELECT statement"));
        };
        let word = |index: usize| match tokens.get(index) {
            Some((Kind::Word, span)) => sql[span.clone()].to_ascii_lowercase(),
            _ => String::new(),
        };
        let uses = (tokens.iter().enumerate())
            .filter(|(_, (kind, _))| *kind == Kind::Parameter)
            .map(|(index, (_, span))| Use {
                name: sql[span.start + 1..span.end].to_owned(),
                span: span.clone(),
                is_null_test: matches!(
                    [&*word(index + 1), &*word(index + 2), &*word(index + 3)],
                    ["is", "null", _] | ["is", "not", "null"] | ["isnull" | "notnull", _, _]
                ),
                counts_rows: matches!(&*word(index.wrapping_sub(1)), "limit" | "offset"),
                is_in_row_count: (0..index)
                    .rev()
                    .map(word)
                    .find(|word| CLAUSES.contains(&&**word))
                    .is_some_and(|clause| matches!(&*clause, "limit" | "offset" | "fetch")),
            })
            .collect();
        let words = tokens.iter().filter_map(|token| name(sql, token)).collect();
        Ok(Self { text: sql[..last.end].to_owned(), uses, words })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn uses(&self) -> &[Use] {
        &self.uses
    }

    /// The distinct parameter names, sorted: the order of binding and of keys.
    pub fn names(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.uses.iter().map(|each| &*each.name).collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    pub fn words(&self) -> impl Iterator<Item = &str> {
        self.words.iter().map(String::as_str)
    }

    /// The statement with each parameter replaced. Line breaks stay where they were.
    pub fn render(&self, replacement: impl Fn(&Use) -> String) -> String {
        let mut rendered = String::new();
        let mut copied = 0;
        for each in &self.uses {
            rendered.push_str(&self.text[copied..each.span.start]);
            rendered.push_str(&replacement(each));
            copied = each.span.end;
        }
        rendered + &self.text[copied..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const INERT: &[&str] = &[
        "x::int",
        "':a'",
        "'it''s :a'",
        r"E'\' :a'",
        r"'\'",
        "\":a\"",
        "$$ :a $$",
        "$t$ $$ :a $t$",
        "-- :a ' \n",
        "/* :a /* :b */ ' */",
        "arr[1:2]",
        "arr[lo:hi]",
        "arr[f(1):hi]",
        "f(a := 1)",
        "a$b$",
        "';'",
        "é",
        "json_object('k':v)",
    ];

    #[test]
    fn a_closing_semicolon_and_comment_are_dropped() {
        let statement = Statement::scan("select :b, :a, :b::int; -- done").unwrap();
        assert_eq!(statement.names(), ["a", "b"]);
        assert_eq!(statement.render(|each| each.name.to_uppercase()), "select B, A, B::int");
    }

    #[test]
    fn null_tests_and_row_counts_are_recognised() {
        let statement = Statement::scan("select :a IS NOT NULL, :b is true, arr[:c] limit :d").unwrap();
        let found: Vec<_> = statement.uses().iter().map(|each| (each.is_null_test, each.counts_rows)).collect();
        assert_eq!(found, [(true, false), (false, false), (false, false), (false, true)]);
    }

    #[test]
    fn what_could_escape_the_wrapping_query_is_refused() {
        for sql in
            ["select 1; select 2", "select 1) x, (select 2", "select '", "select /*", "select $1", " ; ", "select $a$"]
        {
            assert!(Statement::scan(sql).is_err(), "{sql}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn only_real_parameters_are_found(
            pieces in prop::collection::vec((prop::sample::select(INERT), prop::option::of("[a-z_][a-z0-9]{0,3}")), 1..8),
        ) {
            let spell = |mark: &str| {
                pieces
                    .iter()
                    .map(|(inert, name)| {
                        format!("{inert} {} x ", name.as_ref().map_or(String::new(), |name| format!("{mark}{name}")))
                    })
                    .collect::<String>()
            };
            let rendered = Statement::scan(&spell(":")).unwrap().render(|each| format!("@{}", each.name));
            let expected = spell("@");
            prop_assert_eq!(rendered, expected.trim_end());
        }

        #[test]
        fn any_text_scans_without_a_panic(sql in r#"[:'"$\\eE/*\-\[\]();a1é \n]{0,24}"#) {
            if let Ok(statement) = Statement::scan(&sql) {
                let unchanged = statement.render(|each| format!(":{}", each.name));
                prop_assert!(sql.starts_with(&unchanged));
            }
        }
    }
}
