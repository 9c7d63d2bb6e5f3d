//! Parts of a tree as SQL again, for witnesses.

use std::ops::ControlFlow;

use sqlparser::ast::{Expr, Query, Value, Visit, VisitMut, VisitorMut};

use super::Facts;
use crate::sql::parse::{NotUnderstood, calls, expression, param, query};

/// SQL for a part of the tree that gives the same result each time, and reads back as the same tree.
pub fn print_expression(expr: &Expr, facts: &Facts) -> Option<String> {
    print(expr, expression, facts)
}

pub fn print_query(tree: &Query, facts: &Facts) -> Option<String> {
    print(tree, query, facts)
}

fn print<T>(tree: &T, read: fn(&str) -> Result<T, NotUnderstood>, facts: &Facts) -> Option<String>
where
    T: Visit + VisitMut + PartialEq + std::fmt::Display,
{
    let mut again = read(&tree.to_string()).ok().filter(|again| again == tree)?;
    // Comparing two records is printed as `ROW(...) = ROW(...)`, which is read back as comparing their fields.
    if calls(tree, |name, _| facts.volatile.contains(name) || (facts.compares_records && name == "row")) {
        return None;
    }
    VisitMut::visit(&mut again, &mut Params(facts)).is_continue().then(|| again.to_string())
}

/// Gives each parameter its cast. It stops at a string with escapes, which the parser does not keep as written.
struct Params<'a>(&'a Facts);

impl VisitorMut for Params<'_> {
    type Break = ();

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let known = param(expr).and_then(|index| self.0.params.get(index));
        let Expr::Value(literal) = expr else { return ControlFlow::Continue(()) };
        match (&mut literal.value, known) {
            (Value::Placeholder(text), Some(param)) => text.clone_from(&param.sql),
            (Value::EscapedStringLiteral(_) | Value::UnicodeStringLiteral(_), _) => return ControlFlow::Break(()),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}
