//! Walks a statement as Postgres would, through its views and policies, and notes each occurrence of a table.

mod call;
mod comparison;
mod condition;
mod cte;
mod expression;
mod filter;
mod from;
mod outer_join;
mod ranking;
mod scope;
mod select;
mod setting;
mod standalone;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use sqlparser::ast::{Query, SetExpr, SetOperator, SetQuantifier};

use super::occurrence::{Occurrences, Origin, Passed, Term};
use super::{ColumnFacts, Facts, NotUnderstood, RelationFacts, RelationKind, not_understood, parse};
use condition::Premise;
use outer_join::OuterJoin;
use scope::{Column, Ctes, Names, Rows, Value};

/// Views and CTEs are walked once for each use, which can multiply.
const MOST_QUERIES: usize = 500;
const DEEPEST_QUERY: usize = 24;

struct Resolver<'a> {
    facts: &'a Facts,
    found: Occurrences,
    relations_seen: BTreeSet<usize>,
    /// A relation, and the place of its column.
    columns_seen: BTreeSet<(usize, usize)>,
    queries: usize,
    depth: usize,
    reach: Reach,
    open_ctes: Vec<OpenCte>,
    /// Those of the SELECT that is being walked.
    outer_joins: Vec<OuterJoin>,
    /// For each occurrence whose columns were named, how many outer joins had been made by the last time.
    last_named: BTreeMap<usize, usize>,
    outer_joins_made: usize,
}

/// A CTE that is being walked, and so may meet itself.
struct OpenCte {
    ctes: Rc<Ctes>,
    index: usize,
    /// Once it has: the places among the queries that are kept for its columns.
    queries: Option<Range<usize>>,
}

/// What keeps the SQL walked so far from being run again on its own.
#[derive(Clone, Copy)]
struct Reach {
    outermost_level: usize,
    has_cte: bool,
    /// Whether Postgres is free to pick among its rows, so that running it again may give others.
    has_choice: bool,
}

impl Reach {
    const NONE: Reach = Reach { outermost_level: usize::MAX, has_cte: false, has_choice: false };

    fn and(self, other: Self) -> Self {
        Self {
            outermost_level: self.outermost_level.min(other.outermost_level),
            has_cte: self.has_cte || other.has_cte,
            has_choice: self.has_choice || other.has_choice,
        }
    }
}

#[derive(Default)]
struct Output {
    rows: Rows,
    /// True whenever there is a row.
    holds: Premise,
}

pub fn resolve(sql: &str, facts: &Facts) -> Result<Occurrences, NotUnderstood> {
    let mut resolver = Resolver {
        facts,
        found: Occurrences::default(),
        relations_seen: BTreeSet::new(),
        columns_seen: BTreeSet::new(),
        queries: 0,
        depth: 0,
        reach: Reach::NONE,
        open_ctes: Vec::new(),
        outer_joins: Vec::new(),
        last_named: BTreeMap::new(),
        outer_joins_made: 0,
    };
    let output = resolver.query(&parse::query(sql)?, &Names::default())?;
    resolver.read(&output.rows.reads());
    resolver.check_against_postgres()?;
    Ok(resolver.found)
}

impl Resolver<'_> {
    /// Whatever Postgres found and the walk did not shows that the walk misread something.
    fn check_against_postgres(&self) -> Result<(), NotUnderstood> {
        for (index, relation) in self.facts.relations.iter().enumerate().filter(|(_, relation)| relation.is_read) {
            let RelationFacts { schema, name, columns, kind, .. } = relation;
            if !self.relations_seen.contains(&index) {
                return not_understood(format!("Levee cannot tell where the SQL reads {schema}.{name}"));
            }
            let is_missed = |(place, column): &(usize, &ColumnFacts)| {
                column.is_named && !self.columns_seen.contains(&(index, *place))
            };
            if let (RelationKind::Table { .. }, Some((_, column))) = (kind, columns.iter().enumerate().find(is_missed))
            {
                return not_understood(format!(
                    "Levee cannot tell where the SQL reads {schema}.{name}.{}",
                    column.name
                ));
            }
        }
        Ok(())
    }

    /// Notes that the SQL names these, whether or not their values are used.
    fn see(&mut self, origins: &[Origin]) {
        let all = &self.found.all;
        self.columns_seen.extend(origins.iter().map(|origin| (all[origin.occurrence].relation, origin.column)));
        self.last_named.extend(origins.iter().map(|origin| (origin.occurrence, self.outer_joins_made)));
    }

    fn read(&mut self, origins: &[Origin]) {
        self.see(origins);
        for origin in origins {
            self.found.all[origin.occurrence].reads.insert(origin.column);
        }
    }

    /// The index that the next occurrence will get. Those of one part of the SQL form a range.
    fn next(&self) -> usize {
        self.found.all.len()
    }

    fn query(&mut self, query: &Query, around: &Names) -> Result<Output, NotUnderstood> {
        (self.queries, self.depth) = (self.queries + 1, self.depth + 1);
        let output = if self.queries > MOST_QUERIES || self.depth > DEEPEST_QUERY {
            not_understood("the SQL has too many subqueries and views")
        } else {
            self.query_within_bounds(query, around)
        };
        self.depth -= 1;
        output
    }

    fn query_within_bounds(&mut self, query: &Query, around: &Names) -> Result<Output, NotUnderstood> {
        let (first, mut names) = (self.next(), around.clone());
        if let Some(with) = &query.with {
            names.ctes.push((Rc::new(Ctes { with: with.clone(), around: around.clone() }), with.cte_tables.len()));
        }
        let mut output = match &*query.body {
            SetExpr::Select(select) => self.select(select, Some(query), &names)?,
            body => {
                let rows = self.set_operation(body, &names)?;
                // Postgres prints the keys of a set operation as places.
                if query.order_by.is_some() {
                    self.read(&rows.reads());
                }
                Output { rows, holds: Premise::Unknown }
            }
        };
        self.read_all(&query.limit_clause, &names)?;
        self.read_all(&query.fetch, &names)?;
        let is_limited = query.limit_clause.is_some() || query.fetch.is_some();
        self.reach.has_choice |= is_limited;
        for Value { term, .. } in output.rows.values_mut() {
            let is_from_outside =
                matches!(term, Term::Column(passed) if passed.origins.iter().any(|origin| origin.occurrence < first));
            if is_limited || is_from_outside {
                term.close();
            }
        }
        Ok(output)
    }

    fn set_operation(&mut self, body: &SetExpr, names: &Names) -> Result<Rows, NotUnderstood> {
        match body {
            SetExpr::Select(select) => Ok(self.select(select, None, names)?.rows),
            SetExpr::Query(query) => Ok(self.query(query, names)?.rows),
            SetExpr::Values(values) => {
                self.read_all(values, names)?;
                Ok(Rows { columns: Vec::new(), has_more: true })
            }
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                self.queries += 1;
                if self.queries > MOST_QUERIES {
                    return not_understood("the SQL has too many subqueries and views");
                }
                let (left, right) = (self.set_operation(left, names)?, self.set_operation(right, names)?);
                let only_appends = *op == SetOperator::Union && *set_quantifier == SetQuantifier::All;
                Ok(self.combined(left, right, only_appends))
            }
            _ => not_understood("the SQL has a part that is no SELECT"),
        }
    }

    fn combined(&mut self, mut left: Rows, right: Rows, only_appends: bool) -> Rows {
        let is_aligned = !left.has_more && !right.has_more && left.columns.len() == right.columns.len();
        if !only_appends || !is_aligned || left.has_unknown_names() {
            self.read(&[left.reads(), right.reads()].concat());
        }
        if !is_aligned {
            left.values_mut().for_each(|value| *value = Value::default());
            return left;
        }
        for (value, Column { value: other, .. }) in left.values_mut().zip(right.columns) {
            value.reads.extend(other.reads);
            value.term = match (&value.term, other.term) {
                (Term::Column(one), Term::Column(other)) if one.class.is_some() && one.class == other.class => {
                    Term::Column(Passed {
                        origins: [&one.origins[..], &other.origins].concat(),
                        class: one.class,
                        is_open: one.is_open && other.is_open,
                        takes_filters: false,
                        may_be_witnessed: one.may_be_witnessed && other.may_be_witnessed,
                    })
                }
                _ => Term::Computed,
            };
        }
        left
    }
}
