//! Expressions and subqueries that read no row of the SQL around them. A witness can ask Postgres for their values.

use std::ops::ControlFlow;

use sqlparser::ast::{Expr, Query, Value, Visit, Visitor};

use super::scope::{Names, Reader};
use super::{Reach, Resolver};
use crate::watch::analysis::occurrence::{Standalone, Term};
use crate::watch::analysis::{NotUnderstood, parse, print};

const LONGEST_DESCRIPTION: usize = 60;

impl Resolver<'_> {
    /// Also says whether what the walk met could run on its own.
    pub(super) fn apart<T>(
        &mut self,
        names: &Names,
        walk: impl FnOnce(&mut Self) -> Result<T, NotUnderstood>,
    ) -> Result<(T, bool), NotUnderstood> {
        let before = std::mem::replace(&mut self.reach, Reach::NONE);
        let (walked, own) = (walk(self)?, self.reach);
        self.reach = own.and(before);
        Ok((walked, own.outermost_level >= names.scopes.len() && !own.has_cte && !own.has_choice))
    }

    /// The term of an expression that is compared with a column.
    pub(super) fn compared(&mut self, expr: &Expr, names: &Names) -> Result<Term, NotUnderstood> {
        Ok(match self.apart(names, |resolver| resolver.term(expr, names))? {
            (Term::Computed, true) => queried(self.value_of(expr, names)),
            (term, _) => term,
        })
    }

    /// These three take what has been walked and found to stand alone, and return its place among the queries.
    pub(super) fn value_of(&mut self, expr: &Expr, names: &Names) -> Option<usize> {
        let sql = format!("select {}", print::print_expression(expr, self.facts)?);
        self.add_query(expr, Standalone { sql, description: self.describe(expr), is_list: false }, names)
    }

    pub(super) fn elements_of(&mut self, array: &Expr, names: &Names) -> Option<usize> {
        let sql = format!("select pg_catalog.unnest({})", print::print_expression(array, self.facts)?);
        self.add_query(
            array,
            Standalone { sql, description: format!("any {}", self.describe(array)), is_list: true },
            names,
        )
    }

    pub(super) fn rows_of(&mut self, query: &Query, names: &Names) -> Option<usize> {
        let sql = print::print_query(query, self.facts)?;
        self.add_query(
            query,
            Standalone { sql, description: format!("any {}", self.describe(query)), is_list: true },
            names,
        )
    }

    fn add_query(&mut self, tree: &impl Visit, query: Standalone, names: &Names) -> Option<usize> {
        if names.reader != Reader::Session && !self.is_the_same_for_any_reader(tree) {
            return None;
        }
        let queries = &mut self.found.queries;
        Some(queries.iter().position(|known| known.as_ref() == Some(&query)).unwrap_or_else(|| {
            queries.push(Some(query));
            queries.len() - 1
        }))
    }

    fn is_the_same_for_any_reader(&self, tree: &impl Visit) -> bool {
        !self.facts.has_hidden_calls
            && !self.facts.reads_role_name
            && !has_subquery(tree)
            && !parse::calls(tree, |name, _| self.facts.own_functions.contains(name))
    }

    fn describe(&self, tree: &impl ToString) -> String {
        let mut text = tree.to_string().replace('"', "");
        for (index, param) in self.facts.params.iter().enumerate().rev() {
            text = text.replace(&format!("${}", index + 1), &format!(":{}", param.name));
        }
        match text.char_indices().nth(LONGEST_DESCRIPTION) {
            Some((end, _)) => format!("{}...", &text[..end]),
            None => text,
        }
    }
}

pub fn queried(query: Option<usize>) -> Term {
    query.map_or(Term::Computed, |query| Term::Queried { query, class: None })
}

pub fn has_subquery(tree: &impl Visit) -> bool {
    struct Finder;
    impl Visitor for Finder {
        type Break = ();

        fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
            ControlFlow::Break(())
        }
    }
    tree.visit(&mut Finder).is_break()
}

pub fn boolean(truth: bool) -> Expr {
    Expr::value(Value::Boolean(truth))
}
