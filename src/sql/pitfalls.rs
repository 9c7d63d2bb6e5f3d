//! SQL that Postgres accepts, and that seldom means what its author meant.

use std::ops::ControlFlow;

use sqlparser::ast::{
    Expr, InTarget, OrderByKind, Query, SetExpr, TableFactor, TableWithJoins, UnaryOperator, Value, Visit, Visitor,
};

use super::parse;

#[derive(Debug, Clone, PartialEq)]
pub enum Pitfall {
    /// `@id`, which is another driver's parameter and Postgres's absolute value.
    AtSign(String),
    /// `order by :x`, which sorts by a constant.
    OrderedByParam(usize),
    /// `in (:x)`, which is a list of one.
    ListOfOne(usize),
    /// `'%:x%'`, which is plain text.
    ParamInQuotes(String),
    /// The whole statement is `select ... from f(...)`. Unless that returns a set, there is always a row.
    OnlyCalls(String),
}

/// `sql` has `$1` for its first parameter, and so on. What the parser cannot read has none.
pub fn pitfalls(sql: &str) -> Vec<Pitfall> {
    let search = || {
        let query = parse::query(sql)?;
        let mut search = Search(Vec::from_iter(only_function(&query).map(Pitfall::OnlyCalls)));
        let _ = query.visit(&mut search);
        Ok(search.0)
    };
    parse::on_large_stack(search).unwrap_or_default()
}

fn only_function(query: &Query) -> Option<String> {
    let SetExpr::Select(select) = &*query.body else { return None };
    match &select.from[..] {
        [TableWithJoins { relation: TableFactor::Table { name, args: Some(_), .. }, joins }]
            if joins.is_empty() && select.selection.is_none() =>
        {
            parse::path(name).pop()
        }
        _ => None,
    }
}

/// The name in `':name'`, `'%:name%'` and the like.
fn quoted_param(text: &str) -> Option<String> {
    let name = text.trim_matches('%').strip_prefix(':')?;
    let is_name =
        name.starts_with(char::is_alphabetic) && name.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
    is_name.then(|| name.into())
}

struct Search(Vec<Pitfall>);

impl Visitor for Search {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        if let Some(OrderByKind::Expressions(keys)) = query.order_by.as_ref().map(|order| &order.kind) {
            self.0
                .extend(keys.iter().filter_map(|key| parse::param_under_casts(&key.expr)).map(Pitfall::OrderedByParam));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        self.0.extend(match expr {
            Expr::UnaryOp { op: UnaryOperator::PGAbs, expr } => first_name(expr).map(Pitfall::AtSign),
            Expr::In { target: InTarget::List(list), .. } if list.len() == 1 => {
                parse::param(&list[0]).map(Pitfall::ListOfOne)
            }
            Expr::Value(literal) if let Value::SingleQuotedString(text) = &literal.value => {
                quoted_param(text).map(Pitfall::ParamInQuotes)
            }
            _ => None,
        });
        ControlFlow::Continue(())
    }
}

fn first_name(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Identifier(name) => Some(parse::name(name)),
        Expr::Cast { expr: first, .. } | Expr::BinaryOp { left: first, .. } => first_name(first),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::Pitfall::*;
    use super::*;

    #[test]
    fn each_is_found_and_its_honest_twin_is_not() {
        for (sql, found, honest) in [
            ("select 1 from t where id = @id and b", AtSign("id".into()), "select @ (a - b), a @> b from t"),
            ("select 1 from t order by a, $1::text desc", OrderedByParam(0), "select 1 from t order by a = $1"),
            ("select 1 from t where a not in ($2)", ListOfOne(1), "select 1 from t where a in ($1, $2)"),
            (
                "select 1 from t where a ilike '%:q%'",
                ParamInQuotes("q".into()),
                "select ':', 'urn:x%', '%:%', ':30' from t",
            ),
            ("select * from s.f($1)", OnlyCalls("f".into()), "select * from f($1) where id is not null"),
        ] {
            assert_eq!((pitfalls(sql), pitfalls(honest)), (vec![found], vec![]), "{sql}");
        }
    }
}
