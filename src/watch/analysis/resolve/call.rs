//! A call of a function whose statements are known. Each is walked like a lateral subquery.

use std::ops::ControlFlow;

use sqlparser::ast::{Expr, FunctionArg, FunctionArgExpr, Ident, Query, visit_expressions_mut};

use super::scope::{Column, Item, Names, Reader, Rows, Scope, Value};
use super::standalone::has_subquery;
use super::{Reach, Resolver};
use crate::sql::tokens::{self, Kind, tokenize};
use crate::watch::analysis::occurrence::{Origin, Term};
use crate::watch::analysis::{Class, FunctionFacts, NotUnderstood, not_understood, parse};

/// The item whose columns are the arguments that differ from row to row. Each is named by its place.
const ARGUMENTS: &str = "levee arguments";

pub struct Called {
    /// Those of its arguments.
    pub reads: Vec<Origin>,
    /// Its result, if that is a set. Nothing of it has been read yet.
    pub rows: Rows,
}

#[derive(Clone)]
enum Argument<'e> {
    /// It reads no row, so it is put in the parameter's place.
    Fixed(&'e Expr),
    Varying(Value),
}

impl Resolver<'_> {
    /// `None` if the arguments are left for the caller to walk. `arguments` is `None` for an aggregate's.
    pub(super) fn call(
        &mut self,
        path: &[String],
        arguments: Option<&[FunctionArg]>,
        names: &Names,
    ) -> Result<Option<Called>, NotUnderstood> {
        let facts = self.facts;
        let Some((name, bodies)) = path.last().and_then(|name| facts.functions.get_key_value(name)) else {
            return Ok(None);
        };
        if let ([function], Some(arguments), false) = (&bodies[..], arguments, facts.overloaded.contains(name))
            && let Some(placed) = place(arguments, function)
        {
            let (mut passed, mut reads) = (unknown_arguments(function), Vec::new());
            for (place, expr) in placed {
                let (mut value, stands_alone) = self.apart(names, |resolver| resolver.value(expr, names))?;
                reads.extend(&value.reads);
                value.term.refuse_filters();
                // The comparisons in its body take the collation of its arguments.
                let is_exact = !facts.has_inexact_collation || value.term.class() != Some(Class::Text);
                if is_exact && !function.assigned.contains(&place) {
                    let is_fixed = stands_alone && !has_subquery(expr) && self.may_be_repeated(expr);
                    passed[place] = if is_fixed { Argument::Fixed(expr) } else { Argument::Varying(value) };
                }
            }
            return Ok(Some(Called { reads, rows: self.body(name, function, &passed, names)? }));
        }
        for function in bodies {
            let rows = self.body(name, function, &unknown_arguments(function), names)?;
            self.read(&rows.reads());
        }
        Ok(None)
    }

    /// Whether it means the same in the body, for any reader and any number of times.
    fn may_be_repeated(&self, argument: &Expr) -> bool {
        let facts = self.facts;
        let unfit = [&facts.own_functions, &facts.volatile, &facts.aggregates, &facts.set_returning];
        let is_plain = !facts.has_hidden_calls
            && !facts.reads_role_name
            && !parse::calls(argument, |name, _| unfit.iter().any(|names| names.contains(name)));
        !facts.passes_collation && (is_plain || self.setting(argument).is_some() || parse::param(argument).is_some())
    }

    fn body(
        &mut self,
        name: &str,
        function: &FunctionFacts,
        arguments: &[Argument<'_>],
        around: &Names,
    ) -> Result<Rows, NotUnderstood> {
        let mut names = Names::read_by(match around.reader {
            _ if function.is_definer => Reader::Definer,
            Reader::Definer => Reader::Definer,
            _ if self.facts.has_inherited_paths => Reader::OtherPath,
            // A view's functions run as its caller.
            _ => Reader::Session,
        });
        let column = |(place, argument): (usize, &Argument<'_>)| match argument {
            Argument::Varying(value) => Some(Column { name: Some(place.to_string()), value: value.clone() }),
            Argument::Fixed(_) => None,
        };
        let rows = Rows { columns: arguments.iter().enumerate().filter_map(column).collect(), has_more: false };
        if !rows.columns.is_empty() {
            let items = vec![Item { schema: None, name: ARGUMENTS.into(), rows, table: None }];
            names = names.within(Scope { items, rows: Rows::default() });
        }
        let (reach, mut rows) = (std::mem::replace(&mut self.reach, Reach::NONE), Rows::default());
        for statement in statements(name, function, arguments)? {
            self.read(&rows.reads());
            rows = self.query(&statement, &names)?.rows;
        }
        self.reach = reach;
        Ok(self.as_declared(rows, &function.columns))
    }

    /// Postgres casts each column to the type that the function declares.
    fn as_declared(&mut self, mut rows: Rows, declared: &[Option<Class>]) -> Rows {
        if rows.has_more || rows.columns.len() != declared.len() {
            self.read(&rows.reads());
            return Rows::default();
        }
        for (Value { term, .. }, class) in rows.values_mut().zip(declared) {
            let is_exact =
                !self.facts.has_own_casts && (*class != Some(Class::Text) || !self.facts.has_inexact_collation);
            if !(is_exact && matches!(term, Term::Column(_)) && term.class() == *class && class.is_some()) {
                *term = Term::Computed;
            }
            term.refuse_filters();
        }
        rows
    }
}

fn unknown_arguments<'e>(function: &FunctionFacts) -> Vec<Argument<'e>> {
    vec![Argument::Varying(Value::default()); function.parameters.len()]
}

/// Each argument with the place of its parameter.
fn place<'e>(arguments: &'e [FunctionArg], function: &FunctionFacts) -> Option<Vec<(usize, &'e Expr)>> {
    let placed = |(place, argument): (usize, &'e FunctionArg)| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => {
            (place < function.parameters.len()).then_some((place, expr))
        }
        FunctionArg::Named { name, arg: FunctionArgExpr::Expr(expr), .. }
        | FunctionArg::ExprNamed { name: Expr::Identifier(name), arg: FunctionArgExpr::Expr(expr), .. } => {
            Some((function.parameters.iter().position(|known| *known == parse::name(name))?, expr))
        }
        _ => None,
    };
    arguments.iter().enumerate().map(placed).collect()
}

/// The function's statements, with the arguments in place of its parameters.
///
/// Postgres prints a parameter as `$1`, as `function.name`, or where there is no table as `name`. It prints
/// a column of a table that has the function's name alike, and one that USING merges.
fn statements(name: &str, function: &FunctionFacts, arguments: &[Argument<'_>]) -> Result<Vec<Query>, NotUnderstood> {
    let text = &function.statements;
    let ambiguous = || NotUnderstood(format!("Levee cannot tell the parameters of {name}() from its columns"));
    let tokens = tokenize(text).map_err(|_| ambiguous())?;
    let has_namesake = tokens.iter().any(|token| {
        tokens::name(text, token).is_some_and(|word| word == name) && !text[token.1.end..].starts_with('.')
    });
    let has_using = tokens.iter().any(|(kind, span)| *kind == Kind::Word && &text[span.clone()] == "USING");
    let named = |ident: &Ident| function.parameters.iter().position(|known| *known == parse::name(ident));
    let replace = |expr: &mut Expr| {
        let (place, is_sure) = match &*expr {
            Expr::Value(_) => (parse::param(expr), true),
            Expr::Identifier(ident) if ident.quote_style.is_some() => (named(ident), !has_using),
            Expr::CompoundIdentifier(path)
                if let [item, ident] = &path[..]
                    && parse::name(item) == name =>
            {
                (named(ident), !has_namesake)
            }
            _ => (None, true),
        };
        *expr = match place.map(|place| (place, arguments.get(place).filter(|_| is_sure))) {
            None => return ControlFlow::Continue(()),
            Some((_, None)) => return ControlFlow::Break(()),
            Some((_, Some(Argument::Fixed(argument)))) => Expr::Nested(Box::new((*argument).clone())),
            Some((place, Some(Argument::Varying(_)))) => Expr::CompoundIdentifier(
                [ARGUMENTS, &place.to_string()].map(|part| Ident::with_quote('"', part)).into(),
            ),
        };
        ControlFlow::Continue(())
    };
    let mut queries = Vec::new();
    for statement in tokens.split(|(kind, _)| *kind == Kind::Semicolon) {
        let Some(((_, first), (_, last))) = statement.first().zip(statement.last()) else { continue };
        let mut query = parse::query(&text[first.start..last.end])?;
        if visit_expressions_mut(&mut query, replace).is_break() {
            return Err(ambiguous());
        }
        if !parse::is_within_bounds(&query) {
            return not_understood(format!("the arguments of {name}() are nested too deeply"));
        }
        queries.push(query);
    }
    Ok(queries)
}
