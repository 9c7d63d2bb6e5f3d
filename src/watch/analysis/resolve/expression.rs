//! Expressions: the columns that they read, and the few forms whose value is known.

use std::ops::ControlFlow;

use sqlparser::ast::{
    AccessExpr, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Query, Value as Literal, Visit,
    Visitor,
};

use super::Resolver;
use super::call::Called;
use super::scope::{Names, Rows, SYSTEM_COLUMNS, Value};
use crate::watch::analysis::occurrence::{Origin, Term};
use crate::watch::analysis::{Class, NotUnderstood, not_understood, parse};

impl Resolver<'_> {
    pub(super) fn value(&mut self, expr: &Expr, names: &Names) -> Result<Value, NotUnderstood> {
        let known = |term: Term| Ok(Value { term, reads: Vec::new() });
        match expr {
            _ if let Some((param, class)) = self.setting(expr) => known(Term::Setting { param, class }),
            Expr::Nested(inner) => self.value(inner, names),
            // Postgres prints names in quotes, and keywords such as CURRENT_ROLE in capitals.
            Expr::Identifier(word) if word.quote_style.is_none() && word.value.starts_with(char::is_uppercase) => {
                known(Term::Computed)
            }
            Expr::Identifier(ident) => self.column(&[parse::name(ident)], names),
            Expr::CompoundIdentifier(path) => self.column(&path.iter().map(parse::name).collect::<Vec<_>>(), names),
            Expr::Value(literal) => known(self.literal(expr, &literal.value).unwrap_or_default()),
            Expr::Cast { expr, data_type, .. } => {
                let Value { term, reads } = self.value(expr, names)?;
                let mut term = self.cast(&term, self.class_named(&data_type.to_string()));
                term.refuse_filters();
                Ok(Value { term, reads })
            }
            Expr::Function(function) if let Some(elements) = self.unnested_param(function) => known(elements),
            Expr::Subquery(query) => {
                let mut value = self.only_column(query, names)?;
                value.term.close();
                Ok(value)
            }
            _ => Ok(Value { term: Term::Computed, reads: self.reads_of(expr, names)? }),
        }
    }

    /// The term of an expression that is used.
    pub(super) fn term(&mut self, expr: &Expr, names: &Names) -> Result<Term, NotUnderstood> {
        let value = self.value(expr, names)?;
        self.read(&value.reads);
        Ok(value.term)
    }

    pub(super) fn only_column(&mut self, query: &Query, names: &Names) -> Result<Value, NotUnderstood> {
        let rows = self.query(query, names)?.rows;
        Ok(match &rows.columns[..] {
            [column] if !rows.has_more => column.value.clone(),
            _ => Value { term: Term::Computed, reads: rows.reads() },
        })
    }

    pub(super) fn read_all(&mut self, tree: &impl Visit, names: &Names) -> Result<(), NotUnderstood> {
        let reads = self.reads_of(tree, names)?;
        self.read(&reads);
        Ok(())
    }

    pub(super) fn item(&mut self, path: &[String], names: &Names) -> Result<Rows, NotUnderstood> {
        let (item, level) = names.item(path)?;
        self.reach.outermost_level = self.reach.outermost_level.min(level);
        self.see(&item.rows.reads());
        Ok(item.rows.clone())
    }

    /// Any element of `:array`, or of `:array::type[]`.
    pub(super) fn array_param(&self, expr: &Expr) -> Option<Term> {
        match expr {
            Expr::Nested(inner) => self.array_param(inner),
            Expr::Cast { expr, data_type, .. } => {
                let class = self.class_named(data_type.to_string().strip_suffix("[]")?);
                Some(self.cast(&self.array_param(expr)?, class))
                    .filter(|term| matches!(term, Term::Param { class: Some(_), .. }))
            }
            _ => {
                let index = parse::param(expr)?;
                let param = self.facts.params.get(index).filter(|param| param.is_array)?;
                Some(Term::Param { index, class: param.class })
            }
        }
    }

    /// `unnest(:array)`.
    fn unnested_param(&self, function: &Function) -> Option<Term> {
        let [array] = parse::arguments(function)?[..] else { return None };
        self.array_param(array).filter(|_| self.facts.is_built_in(&parse::path(&function.name), "unnest"))
    }

    fn column(&mut self, path: &[String], names: &Names) -> Result<Value, NotUnderstood> {
        let found = names.find(path)?;
        self.reach.outermost_level = self.reach.outermost_level.min(found.level);
        self.see(&found.value.reads);
        Ok(found.value)
    }

    fn literal(&self, expr: &Expr, literal: &Literal) -> Option<Term> {
        let constant =
            |class: Class, text: &str| Some(Term::Constant { text: class.printed(text)?, class: Some(class) });
        match literal {
            Literal::Placeholder(_) => {
                let index = parse::param(expr)?;
                let param = self.facts.params.get(index).filter(|param| !param.is_array)?;
                Some(Term::Param { index, class: param.class })
            }
            Literal::Number(digits, false) => constant(Class::Integer, digits),
            Literal::Boolean(truth) => constant(Class::Boolean, &truth.to_string()),
            Literal::SingleQuotedString(text) if !text.contains(['\'', '\\']) => {
                Some(Term::Constant { text: text.clone(), class: None })
            }
            _ => None,
        }
    }

    /// What is known of a value after a cast to a type of that class. A literal is read as that type, and not cast.
    pub(super) fn cast(&self, term: &Term, class: Option<Class>) -> Term {
        let is_faithful = !self.facts.has_own_casts || matches!(term, Term::Constant { class: None, .. });
        class
            .filter(|_| is_faithful)
            .and_then(|class| term.as_class(class).or_else(|| term.converted(class)))
            .unwrap_or_default()
    }

    /// A type with a length has none, since a cast to it can cut a value.
    pub(super) fn class_named(&self, printed: &str) -> Option<Class> {
        let name = printed.rsplit('.').next()?.trim_matches('"');
        if let Some(is_enum) = self.facts.own_types.get(name) {
            return is_enum.then_some(Class::Enum);
        }
        match printed.trim_matches('"').to_ascii_lowercase().as_str() {
            "smallint" | "int" | "integer" | "bigint" | "int2" | "int4" | "int8" => Some(Class::Integer),
            "text" | "varchar" | "character varying" => Some(Class::Text),
            "uuid" => Some(Class::Uuid),
            "bool" | "boolean" => Some(Class::Boolean),
            _ => None,
        }
    }

    fn reads_of(&mut self, tree: &impl Visit, names: &Names) -> Result<Vec<Origin>, NotUnderstood> {
        let mut walk = Walk {
            resolver: self,
            names,
            reads: Vec::new(),
            query_depth: 0,
            not_columns: Vec::new(),
            tested: None,
            called: None,
        };
        match tree.visit(&mut walk) {
            ControlFlow::Break(error) => Err(error),
            ControlFlow::Continue(()) => {
                // Repeats would multiply with each level of subqueries.
                walk.reads.sort_unstable();
                walk.reads.dedup();
                Ok(walk.reads)
            }
        }
    }
}

/// Finds the columns and subqueries in expressions of any form.
struct Walk<'a, 'b> {
    resolver: &'a mut Resolver<'b>,
    names: &'a Names,
    reads: Vec<Origin>,
    /// Above zero inside a subquery, which has been walked on its own.
    query_depth: usize,
    /// The addresses of names that are a field's or an argument's.
    not_columns: Vec<*const Expr>,
    /// The subquery of an EXISTS, whose columns nobody reads.
    tested: Option<*const Query>,
    /// The call that the visit is inside of, if its arguments have been walked with it.
    called: Option<*const Expr>,
}

impl Walk<'_, '_> {
    fn expression(&mut self, expr: &Expr) -> Result<(), NotUnderstood> {
        let reads = match expr {
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) => self.resolver.value(expr, self.names)?.reads,
            Expr::QualifiedWildcard(table, _) => self.resolver.item(&parse::path(table), self.names)?.reads(),
            Expr::CompoundFieldAccess { root, access_chain } => self.access(root, access_chain)?,
            Expr::Function(function) => {
                let (path, arguments) = (parse::path(&function.name), parse::plain_call(function));
                match self.resolver.call(&path, arguments, self.names)? {
                    Some(Called { reads, rows }) => {
                        self.called = Some(expr);
                        [reads, rows.reads()].concat()
                    }
                    None => self.arguments(&function.args)?,
                }
            }
            Expr::Exists { subquery, .. } => {
                self.tested = Some(&**subquery);
                Vec::new()
            }
            Expr::Interval(interval) if matches!(*interval.value, Expr::Value(_)) => Vec::new(),
            Expr::Interval(_)
            | Expr::Wildcard(_)
            | Expr::Lambda(_)
            | Expr::JsonAccess { .. }
            | Expr::MatchAgainst { .. }
            | Expr::Prefixed { .. }
            | Expr::Convert { .. } => {
                return not_understood(format!("the SQL uses `{expr}`"));
            }
            _ => Vec::new(),
        };
        self.reads.extend(reads);
        Ok(())
    }

    /// In `t.list[1].field`, the names before the first bracket are the column's.
    fn access(&mut self, root: &Expr, chain: &[AccessExpr]) -> Result<Vec<Origin>, NotUnderstood> {
        let mut path = match root {
            Expr::Identifier(ident) => vec![parse::name(ident)],
            Expr::CompoundIdentifier(idents) => idents.iter().map(parse::name).collect(),
            _ => Vec::new(),
        };
        let mut is_in_path = !path.is_empty();
        for step in chain {
            match step {
                AccessExpr::Dot(field @ Expr::Identifier(ident)) if !SYSTEM_COLUMNS.contains(&&*parse::name(ident)) => {
                    self.not_columns.push(field);
                    if is_in_path {
                        path.push(parse::name(ident));
                    }
                }
                AccessExpr::Dot(other) => return not_understood(format!("the SQL uses `.{other}`")),
                AccessExpr::Subscript(_) => is_in_path = false,
            }
        }
        if path.is_empty() {
            return Ok(Vec::new());
        }
        self.not_columns.push(root);
        Ok(self.resolver.column(&path, self.names)?.reads)
    }

    fn arguments(&mut self, arguments: &FunctionArguments) -> Result<Vec<Origin>, NotUnderstood> {
        let FunctionArguments::List(list) = arguments else { return Ok(Vec::new()) };
        let mut reads = Vec::new();
        for argument in &list.args {
            let (FunctionArg::Named { arg, .. } | FunctionArg::ExprNamed { arg, .. } | FunctionArg::Unnamed(arg)) =
                argument;
            if let FunctionArgExpr::QualifiedWildcard(table) = arg {
                reads.extend(self.resolver.item(&parse::path(table), self.names)?.reads());
            }
            // The name of an argument looks just like the key in `json_object(key: value)`, which is a column.
            let name = match argument {
                FunctionArg::ExprNamed { name: expr @ Expr::Identifier(ident), .. } => {
                    self.not_columns.push(expr);
                    ident
                }
                FunctionArg::Named { name, .. } => name,
                _ => continue,
            };
            reads.extend(self.resolver.column(&[parse::name(name)], self.names).unwrap_or_default().reads);
        }
        Ok(reads)
    }
}

impl Visitor for Walk<'_, '_> {
    type Break = NotUnderstood;

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<NotUnderstood> {
        if self.query_depth > 0 || self.called.is_some() || self.not_columns.contains(&std::ptr::from_ref(expr)) {
            return ControlFlow::Continue(());
        }
        self.expression(expr).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }

    fn post_visit_expr(&mut self, expr: &Expr) -> ControlFlow<NotUnderstood> {
        self.called.take_if(|called| std::ptr::eq(*called, expr));
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<NotUnderstood> {
        self.query_depth += 1;
        if self.query_depth == 1 && self.called.is_none() {
            match self.resolver.query(query, self.names) {
                Ok(_) if self.tested == Some(query) => {}
                Ok(output) => self.reads.extend(output.rows.reads()),
                Err(error) => return ControlFlow::Break(error),
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<NotUnderstood> {
        self.query_depth -= 1;
        ControlFlow::Continue(())
    }
}
