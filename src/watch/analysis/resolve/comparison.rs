//! `=`, `in`, `any` and `like`: what a comparison says of a column.

use sqlparser::ast::{Expr, Query};

use super::Resolver;
use super::condition::{Premise, unbracketed};
use super::scope::Names;
use super::standalone::queried;
use crate::watch::analysis::occurrence::{Passed, Term};
use crate::watch::analysis::{Class, Match, NotUnderstood, parse};

impl Resolver<'_> {
    pub(super) fn equal(&self, left: Term, right: Term) -> Premise {
        let class = left.class().or(right.class()).filter(|_| !self.facts.has_own_equality);
        let both = class.and_then(|class| left.as_class(class).zip(right.as_class(class)));
        both.map_or(Premise::Unknown, |(left, right)| Premise::Matches(left, Match::Equal, right))
    }

    /// For an operator whose operands Postgres has printed with their casts. A column that needs none shows
    /// which `=` this is, and so of which class the other side is.
    fn equal_as_printed(&self, left: Term, right: Term) -> Premise {
        let is_citext = self.is_citext(&left) || self.is_citext(&right);
        if is_citext && !self.facts.own_operators.contains("=") {
            let (own, other) = if self.is_citext(&left) { (left, right) } else { (right, left) };
            return Premise::Matches(own, Match::Folded, self.of_class(other, Some(Class::Text)));
        }
        let class = left.class().or(right.class());
        self.equal(self.of_class(left, class), self.of_class(right, class))
    }

    fn of_class(&self, term: Term, class: Option<Class>) -> Term {
        match (term, class) {
            (Term::Queried { .. }, Some(Class::Text)) if self.facts.has_inexact_collation => Term::Computed,
            (Term::Queried { query, class: None }, class) => Term::Queried { query, class },
            (term, _) => term,
        }
    }

    fn is_citext(&self, term: &Term) -> bool {
        let Term::Column(Passed { origins, takes_filters: true, .. }) = term else { return false };
        origins
            .iter()
            .all(|it| self.facts.relations[self.found.all[it.occurrence].relation].columns[it.column].is_citext)
    }

    pub(super) fn equality(&mut self, left: &Expr, right: &Expr, names: &Names) -> Result<Premise, NotUnderstood> {
        // `id::text = current_setting(...)`, which no setting can make fail.
        for (own, other) in [(left, right), (right, left)] {
            if let Some(((param, Class::Text), own)) = self.setting(other).zip(self.under_cast_to_text(own)) {
                let own = self.term(own, names)?;
                let class = own.class().filter(|class| matches!(class, Class::Integer | Class::Uuid | Class::Text));
                return Ok(class.map_or(Premise::Unknown, |class| self.equal(own, Term::Setting { param, class })));
            }
        }
        if self.under_lower(left).or(self.under_lower(right)).is_some() {
            return self.equality_but_for_case(left, right, names);
        }
        let (left, right) = if self.coalesced(left).is_some() { (right, left) } else { (left, right) };
        let own = self.compared(left, names)?;
        // `a = coalesce(:x, b)`. The column `b` has a say in the comparison's type and collation.
        if let Some([optional, fallback]) = self.coalesced(right)
            && let Some(param) = self.param(optional)
        {
            let (value, fallback) = (self.term(optional, names)?, self.term(fallback, names)?);
            let equal = if fallback.class() == own.class() { self.equal(own, value) } else { Premise::Unknown };
            return Ok(Premise::Any(vec![Premise::ParamIsNull(param), equal]));
        }
        let other = self.compared(right, names)?;
        Ok(self.equal_as_printed(own, other))
    }

    /// With `lower` on one side or both.
    fn equality_but_for_case(&mut self, left: &Expr, right: &Expr, names: &Names) -> Result<Premise, NotUnderstood> {
        let mut sides = Vec::new();
        for side in [left, right] {
            let inner = self.under_lower(side);
            let (term, stands_alone) = self.apart(names, |resolver| resolver.compared(inner.unwrap_or(side), names))?;
            sides.push((term, inner.is_some(), stands_alone.then_some(side)));
        }
        // In `login = lower(:x)` the column is compared as it is, with a value that Postgres can work out.
        if let [(own @ Term::Column(_), false, _), (_, true, Some(value))]
        | [(_, true, Some(value)), (own @ Term::Column(_), false, _)] = &sides[..]
        {
            let value = queried(self.value_of(value, names));
            return Ok(self.equal_as_printed(own.clone(), value));
        }
        let as_text = |(term, ..): (Term, bool, _)| self.of_class(term, Some(Class::Text)).as_class(Class::Text);
        let mut texts = sides.into_iter().map(as_text);
        let is_built_in = !self.facts.has_own_equality && !self.facts.has_inexact_collation;
        Ok(match (texts.next().flatten(), texts.next().flatten()) {
            (Some(left), Some(right)) if is_built_in => Premise::Matches(left, Match::Folded, right),
            _ => Premise::Unknown,
        })
    }

    /// The start for `starts_with` counts as a pattern too, which can only make its fixed part shorter.
    pub(super) fn likeness(&mut self, text: &Expr, pattern: &Expr, names: &Names) -> Result<Premise, NotUnderstood> {
        let (text, pattern) = (self.term(text, names)?, self.compared(pattern, names)?);
        let is_built_in = ["~~", "^@"].iter().all(|name| !self.facts.own_operators.contains(*name));
        let pattern = self.of_class(pattern, Some(Class::Text)).as_class(Class::Text);
        Ok(match text.as_class(Class::Text).zip(pattern) {
            Some((text, pattern)) if is_built_in && !self.facts.has_inexact_collation => {
                Premise::Matches(text, Match::Like, pattern)
            }
            _ => Premise::Unknown,
        })
    }

    fn under_lower<'e>(&self, expr: &'e Expr) -> Option<&'e Expr> {
        let Expr::Function(call) = unbracketed(expr) else { return None };
        let [text] = parse::arguments(call)?[..] else { return None };
        self.facts.is_built_in(&parse::path(&call.name), "lower").then_some(text)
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

    /// `own = any (array)`.
    pub(super) fn one_of(&mut self, own: &Expr, array: &Expr, names: &Names) -> Result<Premise, NotUnderstood> {
        let own = self.term(own, names)?;
        let (listed, stands_alone) = self.apart(names, |resolver| match resolver.listed(array) {
            Some((list, cast)) => {
                let terms = list.iter().map(|value| resolver.term(value, names)).collect::<Result<Vec<Term>, _>>()?;
                let cast = |term: Term| if cast.is_some() { resolver.cast(&term, cast) } else { term };
                // An element may be an array itself, so only a term that has its own class will do.
                let is_known = |term: &Term| !matches!(term, Term::Computed | Term::Queried { .. });
                Ok(terms.into_iter().map(cast).map(|term| is_known(&term).then_some(term)).collect())
            }
            None => {
                resolver.read_all(array, names).map(|()| resolver.array_param(array).map(|elements| vec![elements]))
            }
        })?;
        let values =
            listed.unwrap_or_else(|| vec![queried(stands_alone.then(|| self.elements_of(array, names)).flatten())]);
        let mut ways = Vec::from_iter(values.into_iter().map(|value| self.equal_as_printed(own.clone(), value)));
        Ok(if ways.len() == 1 { ways.remove(0) } else { Premise::Any(ways) })
    }

    /// `own in (query)`. Only the query's rows that can equal `own` matter.
    pub(super) fn membership(&mut self, own: &Expr, query: &Query, names: &Names) -> Result<Premise, NotUnderstood> {
        let own = self.term(own, names)?;
        let first = self.next();
        let (mut member, stands_alone) = self.apart(names, |resolver| resolver.only_column(query, names))?;
        self.read(&member.reads);
        if stands_alone && !self.may_name_rows(&member.term) && own.class().is_some() {
            // All its rows then matter, since each gives a value.
            let values = queried(self.rows_of(query, names));
            return Ok(self.equal_as_printed(own, values));
        }
        self.apply(&self.equal(member.term.clone(), own.clone()), &(first..self.next()));
        member.term.close();
        Ok(self.equal(own, member.term))
    }

    fn may_name_rows(&self, term: &Term) -> bool {
        match term {
            Term::Column(passed) => passed.origins.iter().all(|it| self.found.all[it.occurrence].may_be_witnessed),
            Term::Computed | Term::Queried { .. } => false,
            _ => true,
        }
    }
}
