//! A condition on one occurrence's own columns, as SQL for a witness.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use sqlparser::ast::{Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Query, VisitMut, VisitorMut};

use super::Resolver;
use super::scope::Names;
use crate::watch::analysis::occurrence::{Origin, Passed, Term};
use crate::watch::analysis::{parse, print};

impl Resolver<'_> {
    /// The condition as SQL on one occurrence alone, with the columns that it reads.
    pub(super) fn filter(&self, condition: &Expr, names: &Names) -> Option<(usize, BTreeSet<usize>, String)> {
        let (mut rewritten, mut localizer) =
            (condition.clone(), Localizer { resolver: self, names, origins: Vec::new() });
        rewritten.visit(&mut localizer).continue_value()?;
        let occurrence = localizer.origins.first()?.occurrence;
        let is_local = localizer.origins.iter().all(|origin| origin.occurrence == occurrence);
        let sql = print::print_expression(&rewritten, self.facts).filter(|_| is_local)?;
        Some((occurrence, localizer.origins.iter().map(|origin| origin.column).collect(), sql))
    }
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
