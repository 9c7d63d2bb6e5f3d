//! WHERE and ON: what a condition says of the rows that pass it.

use std::ops::Range;

use sqlparser::ast::{BinaryOperator, CaseWhen, Expr, FunctionArguments, InTarget, UnaryOperator, Value};

use super::Resolver;
use super::scope::Names;
use super::standalone::boolean;
use crate::watch::analysis::occurrence::{Constraint, Filter, Passed, Term};
use crate::watch::analysis::{Match, NotUnderstood, parse};

/// Follows from a condition being true. A condition that is false or NULL implies nothing.
#[derive(Debug, Clone, Default)]
pub enum Premise {
    /// Neither is NULL. If they are equal, they are of one class. A pattern comes second.
    Matches(Term, Match, Term),
    ParamIsNull(usize),
    /// That query's one value is true.
    Holds(usize),
    All(Vec<Premise>),
    Any(Vec<Premise>),
    #[default]
    Unknown,
}

impl Premise {
    /// What it says of one occurrence. That never accepts a row of NULLs unless it accepts all rows,
    /// so it also holds for a side of an outer join.
    pub fn about(&self, occurrence: usize) -> Option<Constraint> {
        match self {
            Self::Matches(left, by, right) => {
                let reversed = (*by != Match::Like).then_some((right, left));
                [(left, right)].into_iter().chain(reversed).find_map(|(own, value)| {
                    let Term::Column(Passed { origins, is_open: true, .. }) = own else { return None };
                    let column = origins.iter().find(|origin| origin.occurrence == occurrence)?.column;
                    Some(Constraint::Matches { column, by: *by, value: value.clone() })
                })
            }
            Self::ParamIsNull(param) => Some(Constraint::ParamIsNull(*param)),
            Self::Holds(query) => Some(Constraint::Holds(*query)),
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

    /// Whether an entry's key alone shows when it is false, so that no witness is needed.
    fn is_about_nulls(&self) -> bool {
        match self {
            Self::ParamIsNull(_) => true,
            Self::All(parts) => parts.iter().any(Self::is_about_nulls),
            Self::Any(parts) => parts.iter().all(Self::is_about_nulls),
            _ => false,
        }
    }

    /// Whether it cannot be true where all the columns of these occurrences are NULL.
    pub fn needs_a_row_of(&self, occurrences: &Range<usize>) -> bool {
        let is_theirs = |term: &Term| matches!(term, Term::Column(passed) if passed.origins.iter().all(|it| occurrences.contains(&it.occurrence)));
        match self {
            Self::Matches(left, _, right) => is_theirs(left) || is_theirs(right),
            Self::All(parts) => parts.iter().any(|part| part.needs_a_row_of(occurrences)),
            Self::Any(parts) => parts.iter().all(|part| part.needs_a_row_of(occurrences)),
            Self::ParamIsNull(_) | Self::Holds(_) | Self::Unknown => false,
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
            let first = self.next();
            let premise = self.premise(conjunct, names)?;
            let called = first..self.next();
            self.apply(&premise, restricted);
            if let Some((occurrence, columns, sql)) =
                self.filter(conjunct, names).filter(|(at, ..)| restricted.contains(at))
            {
                let is_plain = premise.about(occurrence).is_some_and(|constraint| constraint.is_plain());
                self.found.all[occurrence].filters.push(Filter { sql, columns, is_plain, called });
            }
            premises.push(premise);
        }
        Ok(Premise::All(premises))
    }

    pub(super) fn apply(&mut self, premise: &Premise, restricted: &Range<usize>) {
        for occurrence in restricted.clone() {
            self.found.all[occurrence].constraints.extend(premise.about(occurrence));
        }
        self.reduce_outer_joins(premise, restricted);
    }

    /// For a place where NULL counts as false. It notes all that the condition reads.
    pub(super) fn premise(&mut self, condition: &Expr, names: &Names) -> Result<Premise, NotUnderstood> {
        let condition = unbracketed(condition);
        let (premise, stands_alone) = self.apart(names, |resolver| resolver.premise_of_parts(condition, names))?;
        Ok(match premise {
            _ if premise.is_about_nulls() => premise,
            // An empty choice is never true.
            _ if is_never_true(condition) => Premise::Any(Vec::new()),
            _ if stands_alone && !matches!(condition, Expr::Value(_)) => {
                self.value_of(condition, names).map_or(premise, Premise::Holds)
            }
            _ => premise,
        })
    }

    fn premise_of_parts(&mut self, condition: &Expr, names: &Names) -> Result<Premise, NotUnderstood> {
        match condition {
            Expr::IsTrue(inner) => self.premise(inner, names),
            Expr::BinaryOp { left, op: op @ (BinaryOperator::And | BinaryOperator::Or), right } => {
                let both = vec![self.premise(left, names)?, self.premise(right, names)?];
                Ok(if *op == BinaryOperator::And { Premise::All(both) } else { Premise::Any(both) })
            }
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => self.equality(left, right, names),
            Expr::BinaryOp { left, op: BinaryOperator::PGLikeMatch | BinaryOperator::PGStartsWith, right } => {
                self.likeness(left, right, names)
            }
            Expr::Function(call)
                if self.facts.is_built_in(&parse::path(&call.name), "starts_with")
                    && let Some([text, start]) = parse::arguments(call).as_deref() =>
            {
                self.likeness(text, start, names)
            }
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
                _ => self.one_of(left, right, names),
            },
            Expr::Exists { subquery, negated: false } => Ok(self.query(subquery, names)?.holds),
            Expr::Case { operand: None, conditions, else_result, .. } => {
                self.case(condition, conditions, else_result.as_deref(), names)
            }
            _ => self.read_all(condition, names).map(|()| Premise::Unknown),
        }
    }

    /// One branch was taken, and its result is true.
    fn case(
        &mut self,
        whole: &Expr,
        branches: &[CaseWhen],
        otherwise: Option<&Expr>,
        names: &Names,
    ) -> Result<Premise, NotUnderstood> {
        let (mut ways, mut tests_stand_alone) = (Vec::new(), true);
        for CaseWhen { condition, result } in branches {
            // A test that fails matters too, so nothing may be narrowed by its being true.
            let ((), stands_alone) = self.apart(names, |resolver| resolver.read_all(condition, names))?;
            let test = stands_alone.then(|| self.value_of(condition, names)).flatten();
            ways.push(Premise::All(vec![test.map_or(Premise::Unknown, Premise::Holds), self.premise(result, names)?]));
            tests_stand_alone &= stands_alone;
        }
        if let Some(otherwise) = otherwise {
            let mut none_is_taken = whole.clone();
            if let Expr::Case { conditions, else_result, .. } = &mut none_is_taken {
                conditions.iter_mut().for_each(|branch| branch.result = boolean(false));
                *else_result = Some(boolean(true).into());
            }
            let test = tests_stand_alone.then(|| self.value_of(&none_is_taken, names)).flatten();
            ways.push(Premise::All(vec![
                test.map_or(Premise::Unknown, Premise::Holds),
                self.premise(otherwise, names)?,
            ]));
        }
        Ok(Premise::Any(ways))
    }

    /// The parameter that is NULL just when this is.
    pub(super) fn param(&self, expr: &Expr) -> Option<usize> {
        if self.facts.has_own_casts { parse::param(expr) } else { parse::param_under_casts(expr) }
    }
}

/// Postgres prints a CASE without ELSE as having `NULL::boolean` there.
fn is_never_true(condition: &Expr) -> bool {
    match condition {
        Expr::Value(literal) => literal.value == Value::Boolean(false),
        Expr::Cast { expr, .. } => matches!(&**expr, Expr::Value(literal) if literal.value == Value::Null),
        _ => false,
    }
}

fn conjuncts(condition: &Expr) -> Vec<&Expr> {
    match condition {
        Expr::Nested(inner) => conjuncts(inner),
        Expr::BinaryOp { left, op: BinaryOperator::And, right } => [conjuncts(left), conjuncts(right)].concat(),
        other => vec![other],
    }
}

pub fn unbracketed(expr: &Expr) -> &Expr {
    if let Expr::Nested(inner) = expr { unbracketed(inner) } else { expr }
}
