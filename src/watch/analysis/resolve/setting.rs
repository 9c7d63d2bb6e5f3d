//! Expressions that give a route's `setting`, as row policies spell them.

use std::ops::ControlFlow;

use sqlparser::ast::{BinaryOperator, DataType, Expr, Function, Query, SelectItem, SetExpr, Value, visit_expressions};

use super::Resolver;
use crate::watch::analysis::{Class, ParamFacts, parse};

/// Functions that call functions are followed this deep.
const DEEPEST_CALL: usize = 4;

impl Resolver<'_> {
    /// The parameter whose setting this gives whenever that is not empty, and the class as which it reads it.
    /// Such an expression reads no column.
    pub(super) fn setting(&self, expr: &Expr) -> Option<(usize, Class)> {
        let has_settings = self.facts.params.iter().any(|param| param.setting.is_some());
        if has_settings && !self.facts.has_own_casts && !self.facts.has_own_equality {
            self.setting_at(expr, 0)
        } else {
            None
        }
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
        let is_built_in = self.facts.is_built_in(&path, path.last()?);
        let reads_nothing = |expr: &&Expr| self.reads_nothing(expr);
        match (path.last()?.as_str(), &parse::arguments(function)?[..]) {
            ("current_setting", [name, rest @ ..]) if is_built_in && rest.iter().all(reads_nothing) => {
                let name = self.string(name)?.to_ascii_lowercase();
                let is_set_by = |param: &ParamFacts| param.setting.as_ref() == Some(&name) && !param.is_array;
                Some((self.facts.params.iter().position(is_set_by)?, Class::Text))
            }
            ("nullif", [value, unless]) if is_built_in && self.string(unless)?.is_empty() => {
                self.setting_at(value, depth)
            }
            ("coalesce", [value, rest @ ..]) if is_built_in && rest.iter().all(reads_nothing) => {
                self.setting_at(value, depth)
            }
            (name, []) if depth < DEEPEST_CALL => {
                let (body, class) = self.facts.plain_functions.get(name)?;
                cast(self.setting_at(&parse::expression(&result_of(body)).ok()?, depth + 1)?, *class)
            }
            _ => None,
        }
    }

    /// `'name'` or `'name'::text`.
    fn string<'e>(&self, expr: &'e Expr) -> Option<&'e str> {
        match expr {
            Expr::Cast { expr, data_type, .. } if self.class_named(&data_type.to_string()) == Some(Class::Text) => {
                self.string(expr)
            }
            Expr::Value(literal) if let Value::SingleQuotedString(text) = &literal.value => Some(text),
            _ => None,
        }
    }

    /// No column, and nothing of a user's type, whose collation could change what is equal.
    fn reads_nothing(&self, expr: &Expr) -> bool {
        let is_plain = |expr: &Expr| match expr {
            Expr::Value(_)
            | Expr::Nested(_)
            | Expr::BinaryOp { op: BinaryOperator::Arrow | BinaryOperator::LongArrow, .. } => true,
            Expr::Cast { data_type: DataType::Custom(name, _), .. } => {
                parse::path(name).last().is_some_and(|name| !self.facts.own_types.contains_key(name))
            }
            Expr::Cast { .. } => true,
            Expr::Function(function) => {
                parse::arguments(function).is_some()
                    && matches!(&*parse::path(&function.name).concat(), "current_setting" | "nullif" | "coalesce")
            }
            _ => false,
        };
        visit_expressions(expr, |expr| if is_plain(expr) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            .is_continue()
    }
}

/// A number that is made text again need not be spelt as the setting was.
fn cast((param, from): (usize, Class), to: Class) -> Option<(usize, Class)> {
    (matches!(to, Class::Integer | Class::Uuid | Class::Text) && (from == to || from == Class::Text))
        .then_some((param, to))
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
