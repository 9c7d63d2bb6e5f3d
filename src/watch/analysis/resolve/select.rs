//! One SELECT: which columns it reads, and which of them pass through it.

use sqlparser::ast::{Distinct, Expr, Function, GroupByExpr, OrderByExpr, Query, Select, SelectItem, Value as Literal};

use super::condition::Premise;
use super::scope::{Column, Names, Rows, SYSTEM_COLUMNS};
use super::{Output, Reach, Resolver, ranking};
use crate::watch::analysis::occurrence::Term;
use crate::watch::analysis::{NotUnderstood, not_understood, parse};

impl Resolver<'_> {
    /// `query` holds its ORDER BY and LIMIT, unless it is one side of a set operation.
    pub(super) fn select(
        &mut self,
        select: &Select,
        query: Option<&Query>,
        around: &Names,
    ) -> Result<Output, NotUnderstood> {
        let grouped_by = match &select.group_by {
            GroupByExpr::Expressions(keys, modifiers) if modifiers.is_empty() => keys,
            _ => return not_understood("Levee's parser reads the SQL as another dialect"),
        };
        let order_by = query.and_then(|query| query.order_by.as_ref());
        let ordered_by: &[OrderByExpr] = order_by.map(ranking::ordered_by).transpose()?.unwrap_or_default();
        let distinct_on: &[Expr] = if let Some(Distinct::On(keys)) = &select.distinct { keys } else { &[] };

        let reach_before = std::mem::replace(&mut self.reach, Reach::NONE);
        let (first, joins_around) = (self.next(), std::mem::take(&mut self.outer_joins));
        let scope = self.from(&select.from, around)?;
        let (tables, mut names) = (first..self.next(), around.within(scope));
        let mut holds = Premise::Unknown;
        if let Some(condition) = &select.selection {
            holds = self.restrict(condition, &names, &tables)?;
        }
        let mut keys: Vec<&Expr> = grouped_by.iter().chain(distinct_on).collect();
        match query.map(|query| self.rank(select, query, &names, first)).transpose()?.flatten() {
            Some(first_rows) => names = around.within(first_rows),
            None => keys.extend(ordered_by.iter().map(|key| &key.expr)),
        }

        let mut rows = self.select_list(&select.projection, &names)?;
        for key in keys {
            self.read_key(key, &rows, &names)?;
        }
        self.read_all(&select.having, &names)?;
        self.read_all(&select.named_window, &names)?;
        self.reach = self.reach.and(reach_before);
        self.outer_joins = joins_around;

        let is_window = |_: &str, call: &Function| call.over.is_some();
        let has_window =
            parse::calls(&select.projection, is_window) || order_by.is_some_and(|keys| parse::calls(keys, is_window));
        if select.distinct == Some(Distinct::Distinct) {
            self.read(&rows.reads());
        }
        if !distinct_on.is_empty() || grouped_by.iter().any(makes_grouping_sets) || has_window {
            rows.values_mut().for_each(|value| value.term.close());
            self.reach.has_choice = true;
        }
        if select.distinct.is_some() || !grouped_by.is_empty() {
            // Of equal values that are spelt differently, any one comes out.
            rows.values_mut().filter(|value| value.term.class().is_none()).for_each(|value| value.term.close());
        }
        // An aggregate gives a row even where there is none, and one can hide in any expression.
        let is_plain = |item: &SelectItem| match item {
            SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => match expr {
                Expr::Value(_) | Expr::Identifier(_) => true,
                Expr::CompoundIdentifier(_) => {
                    rows.columns.iter().all(|column| !matches!(column.value.term, Term::Computed))
                }
                _ => false,
            },
            _ => false,
        };
        let has_more_clauses = !grouped_by.is_empty()
            || select.having.is_some()
            || !select.named_window.is_empty()
            || order_by.is_some()
            || !distinct_on.is_empty();
        if has_more_clauses || !select.projection.iter().all(is_plain) {
            holds = Premise::Unknown;
        }
        Ok(Output { rows, holds })
    }

    fn select_list(&mut self, items: &[SelectItem], names: &Names) -> Result<Rows, NotUnderstood> {
        let mut rows = Rows::default();
        for item in items {
            let (expr, name) = match item {
                SelectItem::UnnamedExpr(expr) => (expr, own_name(expr)),
                SelectItem::ExprWithAlias { expr, alias } => (expr, Some(parse::name(alias))),
                _ => return not_understood(format!("the SQL selects `{item}`")),
            };
            let value = self.value(expr, names)?;
            // A set-returning function decides how many rows there are, also if nobody uses its value.
            let makes_rows = parse::calls(expr, |name, _| self.facts.set_returning.contains(name));
            let may_raise = self.facts.has_errors && own_name(expr).is_none();
            if name.is_none() || makes_rows || may_raise {
                self.read(&value.reads);
            }
            rows.columns.push(Column { name, value });
        }
        Ok(rows)
    }

    /// A key of ORDER BY, GROUP BY or DISTINCT ON can also name a column that comes out, or give its place.
    fn read_key(&mut self, key: &Expr, rows: &Rows, names: &Names) -> Result<(), NotUnderstood> {
        match key {
            Expr::Nested(inner) => self.read_key(inner, rows, names),
            Expr::Tuple(keys) => keys.iter().try_for_each(|key| self.read_key(key, rows, names)),
            Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => {
                sets.iter().flatten().try_for_each(|key| self.read_key(key, rows, names))
            }
            Expr::Identifier(ident) => {
                let name = parse::name(ident);
                let outputs = rows.columns.iter().filter(|column| column.name.as_ref() == Some(&name));
                self.read(&outputs.flat_map(|column| column.value.reads.clone()).collect::<Vec<_>>());
                let may_be_output = rows.named(&name).is_some() || rows.has_unknown_names();
                if may_be_output && !SYSTEM_COLUMNS.contains(&name.as_str()) && names.find(&[name]).is_err() {
                    return Ok(());
                }
                self.read_all(key, names)
            }
            _ => {
                if let Some(place) = place(key) {
                    let column = rows.columns.get(place).filter(|_| !rows.has_more);
                    self.read(&column.map_or_else(|| rows.reads(), |column| column.value.reads.clone()));
                }
                self.read_all(key, names)
            }
        }
    }
}

fn makes_grouping_sets(key: &Expr) -> bool {
    match key {
        Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_) => true,
        Expr::Tuple(keys) => keys.is_empty(),
        _ => false,
    }
}

/// The name of a column that has no alias, where that is plain to see.
pub fn own_name(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Identifier(ident) => Some(parse::name(ident)),
        Expr::CompoundIdentifier(path) => path.last().map(parse::name),
        Expr::Nested(inner) => own_name(inner),
        _ => None,
    }
}

/// The index that `order by 2` means.
pub fn place(key: &Expr) -> Option<usize> {
    let Expr::Value(literal) = key else { return None };
    let Literal::Number(digits, _) = &literal.value else { return None };
    digits.parse::<usize>().ok()?.checked_sub(1)
}
