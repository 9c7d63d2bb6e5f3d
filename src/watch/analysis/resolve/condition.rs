//! WHERE and ON: what a condition says of the rows that pass it.

use std::collections::BTreeSet;
use std::ops::{ControlFlow, Range};

use sqlparser::ast::{
    BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, InTarget, Query, UnaryOperator,
    VisitMut, VisitorMut,
};

use super::Resolver;
use super::scope::Names;
use crate::watch::analysis::occurrence::{Constraint, Filter, Origin, Passed, Term};
use crate::watch::analysis::{Class, NotUnderstood, parse, print};

/// Follows from a condition being true. A condition that is false or NULL implies nothing.
#[derive(Debug, Clone, Default)]
pub enum Premise {
    /// Both are of one class, and neither is NULL.
    Equal(Term, Term),
    ParamIsNull(usize),
    All(Vec<Premise>),
    Any(Vec<Premise>),
    #[default]
    Unknown,
}

impl Premise {
    /// What it says of one occurrence. That never accepts a row of NULLs unless it accepts all rows,
    /// so it also holds for a side of an outer join.
    fn about(&self, occurrence: usize) -> Option<Constraint> {
        match self {
            Self::Equal(left, right) => [(left, right), (right, left)].into_iter().find_map(|(own, value)| {
                let Term::Column(Passed { origins, is_open: true, .. }) = own else { return None };
                let column = origins.iter().find(|origin| origin.occurrence == occurrence)?.column;
                Some(Constraint::Equals { column, value: value.clone() })
            }),
            Self::ParamIsNull(param) => Some(Constraint::ParamIsNull(*param)),
            Self::All(parts) => {
                let known: Vec<Constraint> = parts.iter().filter_map(|part| part.about(occurrence)).collect();
                (!known.is_empty()).then_some(Constraint::All(known))
            }
            Self::Any(parts) => {
                parts.iter().map(|part| part.about(occurrence)).collect::<Option<_>>().map(Constraint::Any)
            }
            Self::Unknown => None,
        }
    }
}

impl Resolver<'_> {
    /// Notes that these occurrences' rows matter only where the condition is true.
    pub(super) fn restrict(
        &mut self,
        condition: &Expr,
        names: &Names,
        restricted: &Range<usize>,
    ) -> Result<Premise, NotUnderstood> {
        let mut premises = Vec::new();
        for conjunct in conjuncts(condition) {
            let premise = self.premise(conjunct, names)?;
            self.apply(&premise, restricted);
            if let Some((occurrence, columns, sql)) =
                self.filter(conjunct, names).filter(|(at, ..)| restricted.contains(at))
            {
                let is_plain = premise.about(occurrence).is_some();
                self.found.all[occurrence].filters.push(Filter { sql, columns, is_plain });
            }
            premises.push(premise);
        }
        Ok(Premise::All(premises))
    }

    pub(super) fn apply(&mut self, premise: &Premise, restricted: &Range<usize>) {
        for occurrence in restricted.clone() {
            self.found.all[occurrence].constraints.extend(premise.about(occurrence));
        }
    }

    pub(super) fn equal(&self, left: Term, right: Term) -> Premise {
        let class = left.class().or(right.class()).filter(|_| !self.facts.has_own_equality);
        let both = class.and_then(|class| left.as_class(class).zip(right.as_class(class)));
        both.map_or(Premise::Unknown, |(left, right)| Premise::Equal(left, right))
    }

    /// For a place where NULL counts as false. It notes all that the condition reads.
    pub(super) fn premise(&mut self, condition: &Expr, names: &Names) -> Result<Premise, NotUnderstood> {
        match condition {
            Expr::Nested(inner) | Expr::IsTrue(inner) => self.premise(inner, names),
            Expr::BinaryOp { left, op: op @ (BinaryOperator::And | BinaryOperator::Or), right } => {
                let both = vec![self.premise(left, names)?, self.premise(right, names)?];
                Ok(if *op == BinaryOperator::And { Premise::All(both) } else { Premise::Any(both) })
            }
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => self.equality(left, right, names),
            Expr::UnaryOp { op: UnaryOperator::Not, expr }
                if let Expr::IsDistinctFrom(left, right) = unbracketed(expr)
                    && let Some(param) = self.param(left).or(self.param(right)) =>
            {
                Ok(Premise::Any(vec![Premise::ParamIsNull(param), self.equality(left, right, names)?]))
            }
            Expr::IsNull(tested) => {
                let is_exact = self.term(tested, names)?.class().is_some() || self.array_param(tested).is_some();
                Ok(self.param(tested).filter(|_| is_exact).map_or(Premise::Unknown, Premise::ParamIsNull))
            }
            Expr::In { expr, target: InTarget::Subquery(query), negated: false, .. } => {
                self.membership(expr, query, names)
            }
            Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => match &**right {
                Expr::Function(call)
                    if let FunctionArguments::Subquery(query) = &call.args
                        && parse::path(&call.name) == ["array"] =>
                {
                    self.membership(left, query, names)
                }
                _ if let Some((elements, cast)) = self.listed(right) => self.one_of(left, elements, cast, names),
                _ => {
                    self.read_all(&**right, names)?;
                    let own = self.term(left, names)?;
                    Ok(self.equal(own, self.array_param(right).unwrap_or_default()))
                }
            },
            Expr::Exists { subquery, negated: false } => Ok(self.query(subquery, names)?.holds),
            _ => self.read_all(condition, names).map(|()| Premise::Unknown),
        }
    }

    /// The parameter that is NULL just when this is.
    fn param(&self, expr: &Expr) -> Option<usize> {
        if self.facts.has_own_casts { parse::param(expr) } else { parse::param_under_casts(expr) }
    }

    fn equality(&mut self, left: &Expr, right: &Expr, names: &Names) -> Result<Premise, NotUnderstood> {
        // `id::text = current_setting(...)`, which no setting can make fail.
        for (own, other) in [(left, right), (right, left)] {
            if let Some(((param, Class::Text), own)) = self.setting(other).zip(self.under_cast_to_text(own)) {
                let own = self.term(own, names)?;
                let class = own.class().filter(|class| matches!(class, Class::Integer | Class::Uuid | Class::Text));
                return Ok(class.map_or(Premise::Unknown, |class| self.equal(own, Term::Setting { param, class })));
            }
        }
        let (left, right) = if self.coalesced(left).is_some() { (right, left) } else { (left, right) };
        let own = self.term(left, names)?;
        // `a = coalesce(:x, b)`. The column `b` has a say in the comparison's type and collation.
        if let Some([optional, fallback]) = self.coalesced(right)
            && let Some(param) = self.param(optional)
        {
            let (value, fallback) = (self.term(optional, names)?, self.term(fallback, names)?);
            let equal = if fallback.class() == own.class() { self.equal(own, value) } else { Premise::Unknown };
            return Ok(Premise::Any(vec![Premise::ParamIsNull(param), equal]));
        }
        let other = self.term(right, names)?;
        Ok(self.equal(own, other))
    }

    /// Postgres compares a `varchar` as text, and prints that cast.
    fn coalesced<'e>(&self, expr: &'e Expr) -> Option<[&'e Expr; 2]> {
        let Expr::Function(call) = unbracketed(self.under_cast_to_text(expr).unwrap_or(expr)) else { return None };
        parse::arguments(call)?.try_into().ok().filter(|_| call.name.to_string().eq_ignore_ascii_case("coalesce"))
    }

    fn under_cast_to_text<'e>(&self, expr: &'e Expr) -> Option<&'e Expr> {
        match expr {
            Expr::Nested(inner) => self.under_cast_to_text(inner),
            Expr::Cast { expr, data_type, .. }
                if self.class_named(&data_type.to_string()) == Some(Class::Text) && !self.facts.has_own_casts =>
            {
                Some(expr)
            }
            _ => None,
        }
    }

    /// The elements of `array[...]`, and the class that it is cast to.
    fn listed<'e>(&self, expr: &'e Expr) -> Option<(&'e [Expr], Option<Class>)> {
        match expr {
            Expr::Array(array) => Some((&array.elem, None)),
            Expr::Nested(inner) => self.listed(inner),
            Expr::Cast { expr, data_type, .. } => {
                let (elements, None) = self.listed(expr)? else { return None };
                Some((elements, Some(self.class_named(data_type.to_string().strip_suffix("[]")?)?)))
            }
            _ => None,
        }
    }

    fn one_of(
        &mut self,
        own: &Expr,
        list: &[Expr],
        cast: Option<Class>,
        names: &Names,
    ) -> Result<Premise, NotUnderstood> {
        let own = self.term(own, names)?;
        let values = list.iter().map(|value| self.term(value, names)).collect::<Result<Vec<Term>, _>>()?;
        let cast = |value: Term| if cast.is_some() { self.cast(&value, cast) } else { value };
        Ok(Premise::Any(values.into_iter().map(|value| self.equal(own.clone(), cast(value))).collect()))
    }

    /// `own in (query)`. Only the query's rows that can equal `own` matter.
    fn membership(&mut self, own: &Expr, query: &Query, names: &Names) -> Result<Premise, NotUnderstood> {
        let own = self.term(own, names)?;
        let first = self.next();
        let mut member = self.only_column(query, names)?;
        self.read(&member.reads);
        self.apply(&self.equal(member.term.clone(), own.clone()), &(first..self.next()));
        member.term.close();
        Ok(self.equal(own, member.term))
    }

    /// The condition as SQL on one occurrence alone, with the columns that it reads.
    fn filter(&self, condition: &Expr, names: &Names) -> Option<(usize, BTreeSet<usize>, String)> {
        let (mut rewritten, mut localizer) =
            (condition.clone(), Localizer { resolver: self, names, origins: Vec::new() });
        rewritten.visit(&mut localizer).continue_value()?;
        let occurrence = localizer.origins.first()?.occurrence;
        let is_local = localizer.origins.iter().all(|origin| origin.occurrence == occurrence);
        let sql = print::print_expression(&rewritten, self.facts).filter(|_| is_local)?;
        Some((occurrence, localizer.origins.iter().map(|origin| origin.column).collect(), sql))
    }
}

fn conjuncts(condition: &Expr) -> Vec<&Expr> {
    match condition {
        Expr::Nested(inner) => conjuncts(inner),
        Expr::BinaryOp { left, op: BinaryOperator::And, right } => [conjuncts(left), conjuncts(right)].concat(),
        other => vec![other],
    }
}

fn unbracketed(expr: &Expr) -> &Expr {
    if let Expr::Nested(inner) = expr { unbracketed(inner) } else { expr }
}

/// Rewrites each column as `t.column`. It stops at anything that is not a table's own column.
struct Localizer<'a, 'b> {
    resolver: &'a Resolver<'b>,
    names: &'a Names,
    origins: Vec<Origin>,
}

impl Localizer<'_, '_> {
    fn localize(&mut self, path: &[Ident]) -> Option<Expr> {
        let found = self.names.find(&path.iter().map(parse::name).collect::<Vec<_>>()).ok()?;
        let Term::Column(Passed { origins, takes_filters: true, .. }) = found.value.term else { return None };
        let [origin] = origins[..] else { return None };
        self.origins.push(origin);
        let relation = &self.resolver.facts.relations[self.resolver.found.all[origin.occurrence].relation];
        let column = Ident::with_quote('"', relation.columns[origin.column].name.replace('"', "\"\""));
        Some(Expr::CompoundIdentifier(vec!["t".into(), column]))
    }
}

impl VisitorMut for Localizer<'_, '_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        ControlFlow::Break(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let local = match expr {
            Expr::Identifier(ident) => self.localize(std::slice::from_ref(ident)),
            Expr::CompoundIdentifier(path) => self.localize(path),
            Expr::CompoundFieldAccess { .. } | Expr::QualifiedWildcard(..) => None,
            Expr::Function(function) => match &function.args {
                FunctionArguments::List(list)
                    if list
                        .args
                        .iter()
                        .any(|argument| !matches!(argument, FunctionArg::Unnamed(FunctionArgExpr::Expr(_)))) =>
                {
                    None
                }
                _ => return ControlFlow::Continue(()),
            },
            _ => return ControlFlow::Continue(()),
        };
        local.map_or(ControlFlow::Break(()), |local| {
            *expr = local;
            ControlFlow::Continue(())
        })
    }
}
