//! The SQL inside a plain PL/pgSQL body: declarations, assignments, `if`, `select into`, `perform`, `raise` and `return`.

use std::collections::BTreeSet;

use super::tokens::{self, Kind, Token, tokenize};

#[derive(Debug, Default, PartialEq)]
pub struct Outline {
    /// Each with its type as written.
    pub variables: Vec<(String, String)>,
    /// The arguments and variables that it assigns.
    pub assigned: BTreeSet<String>,
    /// Each query, and each expression as a query.
    pub statements: Vec<String>,
}

/// `None` for a body with anything else, such as a loop, an inner block or a handler.
pub fn outline(text: &str) -> Option<Outline> {
    let tokens = tokenize(text).ok()?;
    // `$1` counts output parameters here, and does not in SQL.
    if tokens.iter().any(|(kind, _)| *kind == Kind::NumberedParameter) {
        return None;
    }
    let mut reader = Reader { text, outline: Outline::default() };
    let mut parts = tokens.split(|(kind, _)| *kind == Kind::Semicolon).filter(|part| !part.is_empty());
    let mut part = parts.next()?;
    if let Some(mut declaration) = reader.after("declare", part) {
        while reader.after("begin", declaration).is_none() {
            reader.declare(declaration)?;
            declaration = parts.next()?;
        }
        part = declaration;
    }
    for part in [reader.after("begin", part)?].into_iter().chain(parts) {
        reader.statement(part)?;
    }
    let is_declared = reader.outline.variables.iter().any(|(name, _)| name == "found");
    if !is_declared && tokens.iter().any(|token| reader.is("found", token)) {
        reader.outline.variables.push(("found".into(), "boolean".into()));
    }
    Some(reader.outline)
}

struct Reader<'a> {
    text: &'a str,
    outline: Outline,
}

impl Reader<'_> {
    fn is(&self, word: &str, (_, span): &Token) -> bool {
        self.text[span.clone()].eq_ignore_ascii_case(word)
    }

    fn after<'t>(&self, word: &str, tokens: &'t [Token]) -> Option<&'t [Token]> {
        tokens.split_first().filter(|(first, _)| self.is(word, first)).map(|(_, rest)| rest)
    }

    /// The place of the first of these words that is outside brackets.
    fn find(&self, words: &[&str], tokens: &[Token]) -> Option<usize> {
        let mut depth = 0;
        tokens.iter().position(|token| {
            depth += i32::from(self.is("(", token) || self.is("[", token))
                - i32::from(self.is(")", token) || self.is("]", token));
            depth == 0 && words.iter().any(|word| self.is(word, token))
        })
    }

    fn source(&self, tokens: &[Token]) -> &str {
        tokens.first().zip(tokens.last()).map_or("", |((_, first), (_, last))| &self.text[first.start..last.end])
    }

    /// What follows `:=` or `=`.
    fn assigned_value<'t>(&self, tokens: &'t [Token]) -> Option<&'t [Token]> {
        self.after("=", self.after(":", tokens).unwrap_or(tokens))
    }

    fn expression(&mut self, tokens: &[Token]) {
        self.outline.statements.push(format!("select {}", self.source(tokens)));
    }

    fn declare(&mut self, tokens: &[Token]) -> Option<()> {
        let (name, rest) = tokens.split_first()?;
        let rest = self.after("constant", rest).unwrap_or(rest);
        let (declared, value) = rest.split_at(self.find(&[":", "=", "default"], rest).unwrap_or(rest.len()));
        if self.find(&["alias", "collate", "cursor"], declared).is_some() {
            return None;
        }
        let type_name = &declared[..self.find(&["not"], declared).unwrap_or(declared.len())];
        self.outline.variables.push((tokens::name(self.text, name)?, self.source(type_name).into()));
        if !value.is_empty() {
            self.expression(self.after("default", value).or(self.assigned_value(value))?);
        }
        Some(())
    }

    fn statement(&mut self, mut tokens: &[Token]) -> Option<()> {
        // What lies between two semicolons may begin with the heads of several branches.
        loop {
            let (first, rest) = tokens.split_first()?;
            if self.is("else", first) {
                tokens = rest;
            } else if ["if", "elsif", "elseif"].iter().any(|word| self.is(word, first)) {
                let (condition, rest) = rest.split_at(self.find(&["then"], rest)?);
                self.expression(condition);
                tokens = &rest[1..];
            } else {
                return self.plain_statement(first, rest, tokens);
            }
        }
    }

    fn plain_statement(&mut self, first: &Token, rest: &[Token], whole: &[Token]) -> Option<()> {
        let word = tokens::name(self.text, first)?;
        if let Some(value) = self.assigned_value(rest) {
            self.outline.assigned.insert(word);
            self.expression(value);
            return Some(());
        }
        match (word.as_str(), self.after("query", rest)) {
            ("end" | "null", _) if rest.iter().all(|token| self.is("if", token)) => {}
            // Without a bracket it has no call and no subquery, but it may have FROM.
            ("raise", _) if !rest.iter().any(|token| self.is("(", token) || self.is("from", token)) => {}
            ("return", Some(query)) => self.outline.statements.push(self.source(query).into()),
            ("return", None) => match self.after("next", rest).unwrap_or(rest) {
                [] => {}
                value => self.expression(value),
            },
            ("perform", _) => self.expression(rest),
            ("select" | "with", _) => self.select_into(whole)?,
            _ => return None,
        }
        Some(())
    }

    fn select_into(&mut self, tokens: &[Token]) -> Option<()> {
        let (before, rest) = tokens.split_at(self.find(&["into"], tokens)?);
        let mut rest = self.after("strict", &rest[1..]).unwrap_or(&rest[1..]);
        loop {
            let (target, after) = rest.split_first()?;
            self.outline.assigned.insert(tokens::name(self.text, target)?);
            match self.after(",", after) {
                Some(more) => rest = more,
                None if self.after(".", after).is_some() => return None,
                None => {
                    self.outline.statements.push(format!("{} {}", self.source(before), self.source(after)));
                    return Some(());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Each with its SQL, and what it assigns.
    const STATEMENTS: [(&str, &str, &str); 9] = [
        ("x := (select 1 from t)", "select (select 1 from t)", "x"),
        ("\"Y\" = 2", "select 2", "Y"),
        ("SELECT a, b INTO STRICT p, q FROM t", "SELECT a, b FROM t", "p q"),
        ("select into p a from t -- into z\n where ';' = b", "select a from t -- into z\n where ';' = b", "p"),
        ("perform from t", "select from t", ""),
        ("return query with w as (table t) table w", "with w as (table t) table w", ""),
        ("return next (case when a then 1 end)", "select (case when a then 1 end)", ""),
        ("raise exception 'no (%)', x using errcode = 'P0002'", "", ""),
        ("return", "", ""),
    ];

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn every_query_and_every_target_is_found_in_any_branch(
            chosen in prop::collection::vec((prop::sample::select(&STATEMENTS[..]), any::<bool>()), 0..5),
        ) {
            let mut body = "declare n constant numeric(9, 2) not null := 1; v t.c%type; begin ".to_owned();
            let mut expected = Outline { statements: vec!["select 1".into()], ..Outline::default() };
            expected.variables = vec![("n".into(), "numeric(9, 2)".into()), ("v".into(), "t.c%type".into())];
            for ((text, sql, targets), is_in_branch) in chosen {
                if is_in_branch {
                    body += &format!("if a then elsif (case when b then c end) then null; else {text}; end if; ");
                    expected.statements.extend(["select a".into(), "select (case when b then c end)".into()]);
                } else {
                    body += &format!("{text}; ");
                }
                expected.statements.extend((!sql.is_empty()).then(|| sql.to_owned()));
                expected.assigned.extend(targets.split_whitespace().map(String::from));
            }
            prop_assert_eq!(outline(&format!("{body} end")), Some(expected));
        }

        #[test]
        fn any_text_is_read_without_a_panic(text in r"(declare |begin |if |then |else |select |into |return |query |x |:=|[;,.()]){0,12}") {
            outline(&text);
        }
    }

    #[test]
    fn other_statements_are_not_outlined() {
        for body in [
            "#variable_conflict use_variable\nbegin return 1; end",
            "<<top>> begin return 1; end",
            "declare a alias for b; begin return a; end",
            "begin begin return 1; end; end",
            "begin return 1; exception when others then return 2; end",
            "begin for n in table t loop return n; end loop; end",
            "begin select 1 into r.field; end",
            "begin list[1] := 2; end",
            "begin get diagnostics n = row_count; end",
            "begin raise notice '%', (table t); end",
            "begin return $1; end",
        ] {
            assert_eq!(outline(body), None, "{body}");
        }
    }
}
