//! Text to sqlparser's tree and back. It refuses what that parser reads otherwise than Postgres.

use std::ops::ControlFlow;

use sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, ObjectName, Query, Value, Visit, Visitor,
    visit_expressions,
};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError, ParserOptions};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer, Word};

/// These keep a tree's recursive copying and printing within the stack.
const MOST_TOKENS: usize = 20_000;
const DEEPEST_EXPRESSION: usize = 150;
/// Postgres cuts names to this many bytes.
const LONGEST_NAME: usize = 63;

/// What in the SQL keeps it from being analysed, worded to follow "because".
#[derive(Debug, Clone, PartialEq)]
pub struct NotUnderstood(pub String);

pub fn not_understood<T>(why: impl Into<String>) -> Result<T, NotUnderstood> {
    Err(NotUnderstood(why.into()))
}

pub fn query(sql: &str) -> Result<Query, NotUnderstood> {
    whole(sql, |parser| Ok(*parser.parse_query()?))
}

pub fn expression(sql: &str) -> Result<Expr, NotUnderstood> {
    whole(sql, |parser| parser.parse_expr())
}

fn whole<T: Visit>(sql: &str, parse: impl Fn(&mut Parser<'_>) -> Result<T, ParserError>) -> Result<T, NotUnderstood> {
    let unreadable =
        |error: &dyn std::fmt::Display| NotUnderstood(format!("Levee's parser cannot read the SQL ({error})"));
    // Quotes stay doubled, so that printing gives the same text back.
    let mut tokenizer = Tokenizer::new(&PostgreSqlDialect {}, sql).with_unescape(false);
    let mut tokens = tokenizer.tokenize_with_location().map_err(|error| unreadable(&error))?;
    if tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))).count() > MOST_TOKENS {
        return not_understood("the SQL is too long");
    }
    let is_misread = |token: &Token| match token {
        Token::DoubleEq => true,
        Token::Word(word) => word.quote_style.is_none() && word.value.eq_ignore_ascii_case("isnull"),
        _ => false,
    };
    if let Some(token) = tokens.iter().find(|token| is_misread(&token.token)) {
        return not_understood(format!("the SQL uses `{}`", token.token));
    }
    if sql.to_ascii_lowercase().contains("u&\"") {
        return not_understood("the SQL has a name with Unicode escapes");
    }
    quote_column_names(&mut tokens);
    let mut parser = Parser::new(&PostgreSqlDialect {})
        .with_options(ParserOptions::new().with_unescape(false))
        .with_tokens_with_locations(tokens);
    let tree = parse(&mut parser).map_err(|error| unreadable(&error))?;
    parser.expect_token(&Token::EOF).map_err(|error| unreadable(&error))?;
    if tree.visit(&mut Depth(0)).is_break() {
        return not_understood("the SQL is nested too deeply");
    }
    Ok(tree)
}

/// Where Postgres reads one of these keywords as a column, the parser would take what follows as its operand.
fn quote_column_names(tokens: &mut [TokenWithSpan]) {
    let mut words: Vec<&mut Token> = tokens
        .iter_mut()
        .map(|token| &mut token.token)
        .filter(|token| !matches!(token, Token::Whitespace(_)))
        .collect();
    for index in 1..words.len() {
        let Token::Word(word) = &*words[index] else { continue };
        let is_type = matches!(&*words[index - 1], Token::DoubleColon | Token::Word(Word { keyword: Keyword::AS, .. }));
        let has_operand =
            matches!(words.get(index + 1).map(|next| &**next), Some(Token::LParen | Token::SingleQuotedString(_)));
        if matches!(word.keyword, Keyword::INTERVAL | Keyword::EXISTS | Keyword::TRIM | Keyword::TOP)
            && !is_type
            && !has_operand
        {
            *words[index] = Token::make_word(&word.value.to_ascii_lowercase(), Some('"'));
        }
    }
}

struct Depth(usize);

impl Visitor for Depth {
    type Break = ();

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 += 1;
        if self.0 > DEEPEST_EXPRESSION { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 -= 1;
        ControlFlow::Continue(())
    }
}

/// The name as Postgres reads it.
pub fn name(ident: &Ident) -> String {
    let mut name = match ident.quote_style {
        Some(_) => ident.value.replace("\"\"", "\""),
        None => ident.value.to_ascii_lowercase(),
    };
    name.truncate(name.floor_char_boundary(LONGEST_NAME));
    name
}

pub fn path(object: &ObjectName) -> Vec<String> {
    object.0.iter().map(|part| part.as_ident().map(name).unwrap_or_default()).collect()
}

/// The index of the parameter that this is.
pub fn param(expr: &Expr) -> Option<usize> {
    match expr {
        Expr::Nested(inner) => param(inner),
        Expr::Value(value) => match &value.value {
            Value::Placeholder(text) => text.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1),
            _ => None,
        },
        _ => None,
    }
}

pub fn param_under_casts(expr: &Expr) -> Option<usize> {
    match expr {
        Expr::Nested(inner) | Expr::Cast { expr: inner, .. } => param_under_casts(inner),
        other => param(other),
    }
}

/// `None` unless they are all plain expressions, and the call is no aggregate with a clause.
pub fn arguments(function: &Function) -> Option<Vec<&Expr>> {
    let FunctionArguments::List(list) = &function.args else { return None };
    let mut arguments = Vec::new();
    for argument in &list.args {
        let FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) = argument else { return None };
        arguments.push(expr);
    }
    (function.filter.is_none() && function.over.is_none() && list.clauses.is_empty()).then_some(arguments)
}

/// Whether any call in it, also in a subquery, passes the test. That is given the function's name.
pub fn calls(tree: &impl Visit, test: impl Fn(&str, &Function) -> bool) -> bool {
    let found = visit_expressions(tree, |expr| match expr {
        Expr::Function(function) if path(&function.name).last().is_some_and(|name| test(name, function)) => {
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    });
    found.is_break()
}
