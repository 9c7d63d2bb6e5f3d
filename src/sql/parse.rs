//! Text to sqlparser's tree, within bounds that keep the tree from overflowing the stack.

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
const MOST_SET_OPERATORS: usize = 500;
/// Postgres prints brackets around each operation, and they count as a level.
const DEEPEST_EXPRESSION: usize = 300;
/// Only the part that is used takes memory.
const STACK_BYTES: usize = 128 << 20;
/// Postgres cuts names to this many bytes.
const LONGEST_NAME: usize = 63;

/// What in the SQL keeps it from being analysed, worded to follow "because".
#[derive(Debug, Clone, PartialEq)]
pub struct NotUnderstood(pub String);

pub fn not_understood<T>(why: impl Into<String>) -> Result<T, NotUnderstood> {
    Err(NotUnderstood(why.into()))
}

/// Runs work on trees where the deepest that the bounds allow has room.
pub fn on_large_stack<T: Send>(work: impl FnOnce() -> Result<T, NotUnderstood> + Send) -> Result<T, NotUnderstood> {
    std::thread::scope(|scope| match std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work) {
        Ok(thread) => thread.join().unwrap_or_else(|_| not_understood("the analysis failed")),
        Err(error) => not_understood(format!("the analysis could not start ({error})")),
    })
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
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let is_set_operator = |token: &&TokenWithSpan| {
        matches!(token.token, Token::Word(Word { keyword: Keyword::UNION | Keyword::EXCEPT | Keyword::INTERSECT, .. }))
    };
    if tokens.len() > MOST_TOKENS || tokens.iter().filter(is_set_operator).count() > MOST_SET_OPERATORS {
        return not_understood("the SQL is too long");
    }
    respell(&mut tokens);
    let mut parser = Parser::new(&PostgreSqlDialect {})
        .with_recursion_limit(DEEPEST_EXPRESSION)
        .with_options(ParserOptions::new().with_unescape(false))
        .with_tokens_with_locations(tokens);
    let tree = parse(&mut parser).map_err(|error| unreadable(&error))?;
    parser.expect_token(&Token::EOF).map_err(|error| unreadable(&error))?;
    if !is_within_bounds(&tree) {
        return not_understood("the SQL is nested too deeply");
    }
    Ok(tree)
}

/// What Postgres prints and the parser lacks, in a spelling that means the same to both: `t.*::t` is `(t.*)::t`,
/// `FIRST (1) ROWS` is `FIRST 1 ROWS`, and `VARIADIC a` is `VARIADIC (a)`.
fn respell(tokens: &mut Vec<TokenWithSpan>) {
    for index in (0..tokens.len()).rev() {
        match Vec::from_iter(tokens[index..].iter().take(4).map(|token| &token.token))[..] {
            [Token::Word(_), Token::Period, Token::Mul, Token::DoubleColon] => {
                tokens.insert(index + 3, TokenWithSpan::wrap(Token::RParen));
                tokens.insert(index, TokenWithSpan::wrap(Token::LParen));
            }
            [Token::Word(Word { keyword: Keyword::FIRST, .. }), Token::LParen, _, Token::RParen] => {
                tokens.remove(index + 3);
                tokens.remove(index + 1);
            }
            [Token::Word(Word { value, quote_style: None, .. }), ..] if value == "VARIADIC" => {
                // It is the call's last argument.
                let mut depth = 0;
                let length = tokens[index..].iter().take_while(|it| {
                    depth += i32::from(it.token == Token::LParen) - i32::from(it.token == Token::RParen);
                    depth >= 0
                });
                let end = index + length.count();
                tokens.insert(end, TokenWithSpan::wrap(Token::RParen));
                tokens.insert(index + 1, TokenWithSpan::wrap(Token::LParen));
            }
            _ => {}
        }
    }
}

/// Whether the parser takes this for one operator, and for no other than it is.
pub fn reads_operator(name: &str) -> bool {
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, &format!("{name} ")).tokenize();
    tokens.is_ok_and(|tokens| matches!(&tokens[..], [only, _] if *only != Token::DoubleEq))
}

pub fn is_within_bounds(tree: &impl Visit) -> bool {
    tree.visit(&mut Size::default()).is_continue()
}

#[derive(Default)]
struct Size {
    depth: usize,
    expressions: usize,
}

impl Visitor for Size {
    type Break = ();

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        (self.depth, self.expressions) = (self.depth + 1, self.expressions + 1);
        if self.depth > DEEPEST_EXPRESSION || self.expressions > MOST_TOKENS {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.depth -= 1;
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

/// Its arguments, unless it has a clause as an aggregate may.
pub fn plain_call(function: &Function) -> Option<&[FunctionArg]> {
    let FunctionArguments::List(list) = &function.args else { return None };
    let is_plain = function.filter.is_none() && function.over.is_none() && function.within_group.is_empty();
    (is_plain && list.clauses.is_empty()).then_some(&list.args)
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
