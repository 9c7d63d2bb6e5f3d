//! WITH, also where it is recursive.

use std::ops::Range;
use std::rc::Rc;

use sqlparser::ast::{SelectItem, SetExpr};

use super::scope::{Ctes, Reader, Rows, Value, column_names};
use super::select::own_name;
use super::{OpenCte, Reach, Resolver};
use crate::watch::analysis::occurrence::{Standalone, Term};
use crate::watch::analysis::{NotUnderstood, identifier, parse, print};

impl Resolver<'_> {
    /// Walks it anew for each use, since each has its own conditions.
    pub(super) fn cte(&mut self, ctes: &Rc<Ctes>, index: usize) -> Result<Rows, NotUnderstood> {
        let cte = &ctes.with.cte_tables[index];
        let mut columns = column_names(&cte.alias);
        if ctes.with.recursive && columns.is_empty() {
            columns = names_of_first_branch(&cte.query.body).unwrap_or_default();
        }
        self.reach.has_cte = true;
        if let Some(open) = self.open_ctes.iter_mut().find(|open| Rc::ptr_eq(&open.ctes, ctes) && open.index == index) {
            let queries = open.queries.get_or_insert_with(|| {
                let first = self.found.queries.len();
                self.found.queries.resize(first + columns.len(), None);
                first..first + columns.len()
            });
            return Ok(queried(Rows { columns: Vec::new(), has_more: true }.renamed(columns)?, queries.clone()));
        }
        let mut names = ctes.around.clone();
        names.ctes.push((ctes.clone(), if ctes.with.recursive { ctes.with.cte_tables.len() } else { index }));
        self.open_ctes.push(OpenCte { ctes: ctes.clone(), index, queries: None });
        let before = std::mem::replace(&mut self.reach, Reach::NONE);
        let output = self.query(&cte.query, &names);
        let (own, queries) = (self.reach, self.open_ctes.pop().and_then(|open| open.queries));
        self.reach = own.and(before);
        let rows = output?.rows;
        let Some(queries) = queries else { return rows.renamed(columns) };
        // Its rows feed its next rows, so none can be left out.
        self.read(&rows.reads());
        let around = &ctes.around;
        if around.scopes.is_empty() && around.ctes.is_empty() && around.reader == Reader::Session && !own.has_choice {
            for (query, column) in queries.clone().zip(&columns) {
                self.found.queries[query] = self.column_of(ctes, index, column);
            }
        }
        Ok(queried(rows.renamed(columns)?, queries))
    }

    /// Every step of the recursion joins only values that are in its result. If no row that those name has
    /// changed, each step is the same, and so is the result.
    fn column_of(&self, ctes: &Ctes, index: usize, column: &str) -> Option<Standalone> {
        let name = parse::name(&ctes.with.cte_tables[index].alias.name);
        let tree =
            parse::query(&format!("{} SELECT {} FROM {}", ctes.with, identifier(column), identifier(&name))).ok()?;
        let sql = print::print_query(&tree, self.facts).filter(|_| tree.with.as_ref() == Some(&ctes.with))?;
        Some(Standalone { sql, description: format!("any {name}.{column}"), is_list: true })
    }
}

/// `None` unless each is plain to see.
fn names_of_first_branch(body: &SetExpr) -> Option<Vec<String>> {
    let name = |item: &SelectItem| match item {
        SelectItem::UnnamedExpr(expr) => own_name(expr),
        SelectItem::ExprWithAlias { alias, .. } => Some(parse::name(alias)),
        _ => None,
    };
    match body {
        SetExpr::SetOperation { left, .. } => names_of_first_branch(left),
        SetExpr::Query(query) => names_of_first_branch(&query.body),
        SetExpr::Select(select) => select.projection.iter().map(name).collect(),
        _ => None,
    }
}

fn queried(mut rows: Rows, mut queries: Range<usize>) -> Rows {
    for value in rows.values_mut() {
        let term = queries.next().map(|query| Term::Queried { query, class: None });
        *value = Value { term: term.unwrap_or_default(), reads: Vec::new() };
    }
    rows
}
