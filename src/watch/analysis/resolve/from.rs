//! FROM: tables with their policies, views, CTEs, functions and joins.

use std::ops::Range;

use sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Join, JoinConstraint, JoinOperator, ObjectName, TableAlias, TableFactor,
    TableWithJoins,
};

use super::call::Called;
use super::condition::Premise;
use super::scope::{Column, Item, Names, Reader, Rows, Scope, Value, column_names};
use super::{Reach, Resolver};
use crate::watch::analysis::occurrence::{Occurrence, Origin, Passed, Term};
use crate::watch::analysis::{NotUnderstood, RelationKind, not_understood, parse};

/// Which sides of a join keep their rows where nothing matches.
#[derive(Clone, Copy, PartialEq)]
enum Keeps {
    Neither,
    Left,
    Right,
    Both,
}

impl Resolver<'_> {
    pub(super) fn from(&mut self, tables: &[TableWithJoins], around: &Names) -> Result<Scope, NotUnderstood> {
        let mut scope = Scope::default();
        for table in tables {
            let next = self.joined(table, &scope, around)?;
            scope = scope.beside(next);
        }
        Ok(scope)
    }

    /// `before` is what a lateral item may see.
    fn joined(&mut self, table: &TableWithJoins, before: &Scope, around: &Names) -> Result<Scope, NotUnderstood> {
        let first = self.next();
        let mut left = self.factor(&table.relation, before, around)?;
        for Join { relation, join_operator, .. } in &table.joins {
            let (keeps, constraint) = match join_operator {
                JoinOperator::Join(on) | JoinOperator::Inner(on) | JoinOperator::CrossJoin(on) => (Keeps::Neither, on),
                JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (Keeps::Left, on),
                JoinOperator::Right(on) | JoinOperator::RightOuter(on) => (Keeps::Right, on),
                JoinOperator::FullOuter(on) => (Keeps::Both, on),
                _ => return not_understood("Levee's parser reads a join as another dialect's"),
            };
            let middle = self.next();
            let right = self.factor(relation, &before.clone().beside(left.clone()), around)?;
            // The condition only decides about a side whose unmatched rows are dropped.
            let restricted = match keeps {
                Keeps::Neither => first..self.next(),
                Keeps::Left => middle..self.next(),
                Keeps::Right => first..middle,
                Keeps::Both => first..first,
            };
            let only_table = |side: &Scope| if let [item] = &side.items[..] { item.table } else { None };
            let (end, left_table, right_table) = (self.next(), only_table(&left), only_table(&right));
            let (joined, premise) = self.join(left, right, keeps, constraint, &restricted, around)?;
            match keeps {
                Keeps::Left => self.add_outer_join(premise, first..middle, middle..end, right_table),
                Keeps::Right => self.add_outer_join(premise, middle..end, first..middle, left_table),
                Keeps::Neither | Keeps::Both => {}
            }
            left = joined;
        }
        Ok(left)
    }

    fn join(
        &mut self,
        mut left: Scope,
        mut right: Scope,
        keeps: Keeps,
        constraint: &JoinConstraint,
        restricted: &Range<usize>,
        around: &Names,
    ) -> Result<(Scope, Premise), NotUnderstood> {
        let mut premises = Vec::new();
        let shared: Vec<String> = match constraint {
            JoinConstraint::On(condition) => {
                premises.push(self.restrict(
                    condition,
                    &around.within(left.clone().beside(right.clone())),
                    restricted,
                )?);
                Vec::new()
            }
            JoinConstraint::Using(columns) => columns.iter().flat_map(parse::path).collect(),
            JoinConstraint::None => Vec::new(),
            _ => return not_understood("Levee cannot tell by which columns the SQL joins"),
        };
        // These may come out as NULL, which a filter could accept.
        if matches!(keeps, Keeps::Left | Keeps::Both) {
            right.values_mut().for_each(|value| value.term.refuse_filters());
        }
        if matches!(keeps, Keeps::Right | Keeps::Both) {
            left.values_mut().for_each(|value| value.term.refuse_filters());
        }
        let mut rows = Rows::default();
        for name in shared {
            let [one, other] = [&mut left, &mut right].map(|side| {
                let at = side.rows.columns.iter().position(|column| column.name.as_ref() == Some(&name))?;
                Some(side.rows.columns.remove(at).value)
            });
            let Some((one, other)) = one.zip(other) else {
                return not_understood("Levee cannot tell by which columns the SQL joins");
            };
            self.read(&[one.reads, other.reads].concat());
            let equal = self.equal(one.term.clone(), other.term.clone());
            self.apply(&equal, restricted);
            premises.push(equal);
            let mut term = match keeps {
                _ if one.term.class().is_none() || one.term.class() != other.term.class() => Term::Computed,
                Keeps::Neither | Keeps::Left => one.term,
                Keeps::Right => other.term,
                Keeps::Both => Term::Computed,
            };
            // The merged column may have the other side's collation.
            term.refuse_filters();
            rows.columns.push(Column { name: Some(name), value: Value { term, reads: Vec::new() } });
        }
        Ok((Scope { items: Vec::new(), rows }.beside(left).beside(right), Premise::All(premises)))
    }

    fn factor(&mut self, factor: &TableFactor, before: &Scope, around: &Names) -> Result<Scope, NotUnderstood> {
        let lateral = || around.within(before.clone());
        match factor {
            TableFactor::Table { name, alias, args: None, sample: None, .. } => {
                let item = self.named(name, around)?;
                let Some(alias) = alias else { return Ok(Scope::of(item)) };
                Ok(Scope::of(Item {
                    schema: None,
                    name: parse::name(&alias.name),
                    rows: item.rows.renamed(column_names(alias))?,
                    ..item
                }))
            }
            TableFactor::Derived { lateral: is_lateral, subquery, alias, sample: None } => {
                let rows = self.query(subquery, &if *is_lateral { lateral() } else { around.clone() })?.rows;
                match alias {
                    Some(alias) => Scope::aliased(rows, alias),
                    None => Ok(Scope { items: Vec::new(), rows }),
                }
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let scope = self.joined(table_with_joins, before, around)?;
                alias.as_ref().map_or_else(|| Ok(scope.clone()), |alias| Scope::aliased(scope.rows.clone(), alias))
            }
            TableFactor::Table { name, alias, args: Some(call), .. } => {
                self.function(name, &call.args, alias.as_ref(), &lateral())
            }
            TableFactor::Function { name, args, alias, .. } => self.function(name, args, alias.as_ref(), &lateral()),
            TableFactor::UNNEST { alias, array_exprs, .. } => {
                let unnamed = |array: &Expr| FunctionArg::Unnamed(FunctionArgExpr::Expr(array.clone()));
                let arguments: Vec<FunctionArg> = array_exprs.iter().map(unnamed).collect();
                self.function(&ObjectName::from(vec!["unnest".into()]), &arguments, alias.as_ref(), &lateral())
            }
            _ => not_understood(format!("the SQL reads from `{factor}`")),
        }
    }

    /// Its columns are unknown, except that of `unnest(:array)` and those of a SQL function that returns a set.
    fn function(
        &mut self,
        name: &ObjectName,
        arguments: &[FunctionArg],
        alias: Option<&TableAlias>,
        names: &Names,
    ) -> Result<Scope, NotUnderstood> {
        let (path, mut elements) = (parse::path(name), Term::Computed);
        let called = self.call(&path, Some(arguments), names)?;
        for argument in arguments.iter().filter(|_| called.is_none()) {
            match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(array))
                    if self.facts.is_built_in(&path, "unnest") && arguments.len() == 1 =>
                {
                    elements = self.array_param(array).unwrap_or_default();
                    self.read_all(array, names)?;
                }
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value))
                | FunctionArg::Named { arg: FunctionArgExpr::Expr(value), .. }
                | FunctionArg::ExprNamed { arg: FunctionArgExpr::Expr(value), .. } => self.read_all(value, names)?,
                _ => return not_understood(format!("the SQL passes `{argument}` to a function in FROM")),
            }
        }
        let name = alias.map(|alias| parse::name(&alias.name)).or(path.last().cloned()).unwrap_or_default();
        let columns = alias.map(column_names).unwrap_or_default();
        let mut rows = Rows { columns: Vec::new(), has_more: true };
        if let Some(Called { reads, rows: returned }) = called {
            self.read(&reads);
            match returned.columns.len() == columns.len() {
                true if !columns.is_empty() => rows = returned,
                _ => self.read(&returned.reads()),
            }
        }
        let mut rows = rows.renamed(columns)?;
        if elements.class().is_some() {
            let name = rows.columns.first().map_or(Some(name.clone()), |first| first.name.clone());
            rows.columns.splice(
                ..rows.columns.len().min(1),
                [Column { name, value: Value { term: elements, reads: Vec::new() } }],
            );
        }
        Ok(Scope::of(Item { schema: None, name, rows, table: None }))
    }

    /// A CTE, or else a relation.
    fn named(&mut self, name: &ObjectName, around: &Names) -> Result<Item, NotUnderstood> {
        let path = parse::path(name);
        for (ctes, visible) in around.ctes.iter().rev() {
            let mut visible = ctes.with.cte_tables[..*visible].iter();
            if let Some(index) = visible.position(|cte| path == [parse::name(&cte.alias.name)]) {
                return Ok(Item { schema: None, name: path.concat(), rows: self.cte(ctes, index)?, table: None });
            }
        }
        let is_meant = |schema: &str, name: &str, is_on_search_path: bool| match &path[..] {
            [meant] => meant == name && is_on_search_path,
            [.., meant_schema, meant] => meant == name && meant_schema == schema,
            [] => false,
        };
        let facts = self.facts;
        let mut relations = facts.relations.iter().enumerate();
        let Some((index, relation)) =
            relations.find(|(_, relation)| is_meant(&relation.schema, &relation.name, relation.is_on_search_path))
        else {
            return not_understood(format!("Levee cannot tell what `{name}` is"));
        };
        self.relations_seen.insert(index);
        let (reach, names) = (self.reach, relation.columns.iter().map(|column| column.name.clone()).collect());
        let table = matches!(relation.kind, RelationKind::Table { .. }).then_some(self.next());
        let rows = match &relation.kind {
            RelationKind::View { query, is_owners } => {
                let reader = around.reader.max(if *is_owners { Reader::ViewOwner } else { Reader::Session });
                self.query(&parse::query(query)?, &Names::read_by(reader))?.rows
            }
            RelationKind::Table { policies, own_condition, .. } => {
                self.table(index, policies, own_condition.as_deref(), around.reader)?
            }
            RelationKind::Unwatched => Rows::default(),
        };
        self.reach = Reach { has_choice: self.reach.has_choice, ..reach };
        Ok(Item {
            schema: Some(relation.schema.clone()),
            name: relation.name.clone(),
            rows: self.pinned(rows).renamed(names)?,
            table,
        })
    }

    /// Where the places of columns are not sure, nothing passes through them.
    fn pinned(&mut self, rows: Rows) -> Rows {
        if !rows.has_more {
            return rows;
        }
        self.read(&rows.reads());
        Rows::default()
    }

    fn table(
        &mut self,
        relation: usize,
        policies: &[String],
        own_condition: Option<&str>,
        reader: Reader,
    ) -> Result<Rows, NotUnderstood> {
        let (facts, occurrence) = (&self.facts.relations[relation], self.next());
        let may_be_witnessed = reader.sees_as_session(facts.has_row_security());
        self.found.all.push(Occurrence { relation, may_be_witnessed, ..Occurrence::default() });
        let rows = |may_be_witnessed: bool| {
            let columns = facts.columns.iter().enumerate().map(|(index, column)| {
                let origins = vec![Origin { occurrence, column: index }];
                let passed = Passed {
                    origins: origins.clone(),
                    class: column.class,
                    is_open: true,
                    takes_filters: true,
                    may_be_witnessed,
                };
                Column { name: Some(column.name.clone()), value: Value { term: Term::Column(passed), reads: origins } }
            });
            Rows { columns: columns.collect(), has_more: false }
        };
        let own_row = Scope::of(Item {
            schema: Some(facts.schema.clone()),
            name: facts.name.clone(),
            rows: rows(false),
            table: None,
        });
        let names = Names::read_by(reader).within(own_row);
        if let Some(condition) = own_condition.filter(|_| reader == Reader::Session) {
            let premise = self.premise(&parse::expression(condition)?, &names)?;
            self.apply(&premise, &(occurrence..occurrence + 1));
        } else if reader != Reader::Definer {
            for policy in policies {
                self.premise(&parse::expression(policy)?, &names)?;
            }
        }
        let own = &mut self.found.all[occurrence];
        own.policy_reads = own.reads.clone();
        Ok(rows(true))
    }
}
