//! Expressions that give a route's `setting`, as row policies spell them.

use std::ops::ControlFlow;

use sqlparser::ast::{BinaryOperator, DataType, Expr, Function, Query, SelectItem, SetExpr, Value, visit_expressions};

use super::Resolver;
use crate::watch::analysis::{Class, parse};

/// Functions that call functions are followed this deep.
const DEEPEST_CALL: usize = 4;

impl Resolver<'_> {
    /// The parameter whose setting this gives whenever that is not empty, and the class as which it reads it.
    /// Such an expression reads no column.
    pub(super) fn setting(&self, expr: &Expr) -> Option<(usize, Class)> {
        self.facts.params.iter().find(|param| param.setting.is_some())?;
        self.setting_at(expr, 0)
    }

    fn setting_at(&self, expr: &Expr, depth: usize) -> Option<(usize, Class)> {
        match expr {
            Expr::Nested(inner) => self.setting_at(inner, depth),
            Expr::Subquery(query) => self.setting_at(only_expression(query)?, depth),
            Expr::Cast { expr, data_type, .. } => {
                cast(self.setting_at(expr, depth)?, self.class_named(&data_type.to_string())?)
            }
            Expr::Function(function) => self.setting_by_call(function, depth),
            _ => None,
        }
    }

    fn setting_by_call(&self, function: &Function, depth: usize) -> Option<(usize, Class)> {
        let path = parse::path(&function.name);
        let is_built_in = path.len() == 1 || path[0] == "pg_catalog";
        match (path.last()?.as_str(), &parse::arguments(function)?[..]) {
            ("current_setting", [name, rest @ ..]) if is_built_in && rest.iter().copied().all(reads_nothing) => {
                let name = string(name)?.to_ascii_lowercase();
                let param = self
                    .facts
                    .params
                    .iter()
                    .position(|param| param.setting.as_ref() == Some(&name) && !param.is_array)?;
                Some((param, Class::Text))
            }
            ("nullif", [value, unless]) if is_built_in && string(unless)?.is_empty() => self.setting_at(value, depth),
            ("coalesce", [value, rest @ ..]) if is_built_in && rest.iter().copied().all(reads_nothing) => {
                self.setting_at(value, depth)
            }
            (name, []) if depth < DEEPEST_CALL => {
                let (body, class) = self.facts.plain_functions.get(name)?;
                cast(self.setting_at(&parse::expression(&result_of(body)).ok()?, depth + 1)?, *class)
            }
            _ => None,
        }
    }
}

/// A number that is made text again need not be spelt as the setting was.
fn cast((param, from): (usize, Class), to: Class) -> Option<(usize, Class)> {
    (matches!(to, Class::Integer | Class::Uuid | Class::Text) && (from == to || from == Class::Text))
        .then_some((param, to))
}

/// `'name'` or `'name'::text`.
fn string(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Cast { expr, data_type, .. } if data_type.to_string().eq_ignore_ascii_case("text") => string(expr),
        Expr::Value(literal) if let Value::SingleQuotedString(text) = &literal.value => Some(text),
        _ => None,
    }
}

/// No column, and nothing of a user's type, whose collation could change what is equal.
fn reads_nothing(expr: &Expr) -> bool {
    let is_plain = |expr: &Expr| match expr {
        Expr::Value(_)
        | Expr::Nested(_)
        | Expr::BinaryOp { op: BinaryOperator::Arrow | BinaryOperator::LongArrow, .. } => true,
        Expr::Cast { data_type, .. } => !matches!(data_type, DataType::Custom(..)),
        Expr::Function(function) => {
            parse::arguments(function).is_some()
                && matches!(&*parse::path(&function.name).concat(), "current_setting" | "nullif" | "coalesce")
        }
        _ => false,
    };
    visit_expressions(expr, |expr| if is_plain(expr) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        .is_continue()
}

/// Of `select x` with no other clause, which would make its text longer.
fn only_expression(query: &Query) -> Option<&Expr> {
    let SetExpr::Select(select) = &*query.body else { return None };
    let [item @ (SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. })] = &select.projection[..]
    else {
        return None;
    };
    (query.to_string() == format!("SELECT {item}")).then_some(expr)
}

/// A body of one `select` or one `return`, in SQL or PL/pgSQL, as an expression. Any other is none.
fn result_of(body: &str) -> String {
    let mut rest = body.trim_matches(|letter: char| letter.is_whitespace() || letter == ';');
    let after = |text: &str, word: &str| {
        let (start, tail) = text.split_at_checked(word.len())?;
        (start.eq_ignore_ascii_case(word)
            && !tail.starts_with(|letter: char| letter.is_alphanumeric() || letter == '_'))
        .then_some(word.len())
    };
    if let Some((inside, end)) = after(rest, "begin").and_then(|start| rest[start..].rsplit_once(';'))
        && end.trim().eq_ignore_ascii_case("end")
    {
        rest = inside.trim();
    }
    for word in ["atomic", "return"] {
        rest = rest[after(rest, word).unwrap_or(0)..].trim_start();
    }
    format!("({rest}\n)")
}
