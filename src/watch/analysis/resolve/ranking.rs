//! ORDER BY with LIMIT. All rows have a say in which come first, but the select list reads only those.
//!
//! So each table gets a second occurrence for the select list, which a witness can name by key.

use sqlparser::ast::{Expr, GroupByExpr, LimitClause, OrderBy, OrderByExpr, OrderByKind, Query, Select, SelectItem};

use super::Resolver;
use super::scope::{Item, Names, Scope};
use super::select::{own_name, place};
use crate::watch::analysis::occurrence::{Occurrence, Origin, Ranking, Term, Top};
use crate::watch::analysis::{
    MOST_WITNESS_VALUES, NotUnderstood, RelationFacts, identifier, not_understood, parse, print,
};

pub fn ordered_by(order_by: &OrderBy) -> Result<&[OrderByExpr], NotUnderstood> {
    match &order_by.kind {
        OrderByKind::Expressions(keys) => Ok(keys),
        OrderByKind::All(_) => not_understood("Levee's parser reads the SQL as another dialect"),
    }
}

impl Resolver<'_> {
    /// If the query is a ranking, reads its ORDER BY and returns the scope for its select list.
    /// Its occurrences so far begin at `first`.
    pub(super) fn rank(
        &mut self,
        select: &Select,
        query: &Query,
        names: &Names,
        first: usize,
    ) -> Result<Option<Scope>, NotUnderstood> {
        let (Some(keys), Some(count), Some(scope)) =
            (self.sort_keys(select, query), row_count(query), names.scopes.last())
        else {
            return Ok(None);
        };
        self.read_all(&keys, names)?;
        self.read_all(&count, names)?;
        let mut scope = Scope::clone(scope);
        let added = self.only_adding_columns();
        let tables = scope.items.iter().filter_map(|item| self.key_of(item));
        let tables: Vec<(usize, String)> = tables.filter(|(occurrence, _)| !added.contains(occurrence)).collect();
        let stands_alone = self.reach.outermost_level >= names.scopes.len() - 1 && !self.reach.has_cte;
        let sees_the_same =
            names.reader.sees_as_session(self.facts.relations.iter().any(RelationFacts::has_row_security));
        let is_repeatable = !self.reach.has_choice && self.facts.volatile.is_empty();
        let sql = self
            .ranking_sql(select, &keys, &count, &tables)
            .filter(|_| stands_alone && is_repeatable && sees_the_same && !tables.is_empty());
        let Some(sql) = sql else { return Ok(Some(scope)) };

        let (ranking, ranked) = (self.found.rankings.len(), first..self.next());
        self.found.rankings.push(Ranking { sql, width: tables.len() });
        for (place, (original, _)) in tables.into_iter().enumerate() {
            let twin = self.next();
            let copy = Occurrence {
                reads: Default::default(),
                top: Some(Top { ranking, place, of: original }),
                ..self.found.all[original].clone()
            };
            self.found.all.push(copy);
            for value in scope.values_mut() {
                let passed = if let Term::Column(passed) = &mut value.term { &mut passed.origins[..] } else { &mut [] };
                for origin in value.reads.iter_mut().chain(passed).filter(|origin| origin.occurrence == original) {
                    origin.occurrence = twin;
                }
            }
            for index in &added {
                let to_twin = &mut |origin: &mut Origin| {
                    if origin.occurrence == original {
                        origin.occurrence = twin;
                    }
                };
                self.found.all[*index].constraints.iter_mut().for_each(|constraint| constraint.each_origin(to_twin));
            }
        }
        ranked.filter(|index| !added.contains(index)).for_each(|index| self.found.all[index].is_ranked = true);
        Ok(Some(scope))
    }

    /// The keys in terms of FROM, if each row of FROM gives one row of the result.
    fn sort_keys(&self, select: &Select, query: &Query) -> Option<Vec<OrderByExpr>> {
        let mut keys = ordered_by(query.order_by.as_ref()?).ok()?.to_vec();
        for key in &mut keys {
            key.expr = meaning(&key.expr, select)?;
        }
        let is_grouped = select.group_by != GroupByExpr::Expressions(Vec::new(), Vec::new()) || select.having.is_some();
        let changes_rows = |name: &str, call: &sqlparser::ast::Function| {
            call.over.is_some() || self.facts.set_returning.contains(name)
        };
        // Ordered by a bare column, it cannot be an aggregate.
        let has_column = keys.iter().any(|key| own_name(&key.expr).is_some());
        let is_row_by_row = !is_grouped
            && select.distinct.is_none()
            && !parse::calls(&select.projection, changes_rows)
            && !parse::calls(&keys, changes_rows);
        (has_column && is_row_by_row).then_some(keys)
    }

    /// For a table that stands in FROM itself: its occurrence, and SQL for the column that names its rows.
    fn key_of(&self, item: &Item) -> Option<(usize, String)> {
        let occurrence = item.table?;
        let relation = &self.facts.relations[self.found.all[occurrence].relation];
        let column = item.rows.columns.get(relation.naming_column()?)?.name.as_ref()?;
        Some((occurrence, format!("{}.{}", identifier(&item.name), identifier(column))))
    }

    /// With ties, since Postgres may take any of those.
    fn ranking_sql(
        &self,
        select: &Select,
        keys: &[OrderByExpr],
        count: &[Expr],
        tables: &[(usize, String)],
    ) -> Option<String> {
        let list = |parts: Vec<String>| parts.join(", ");
        let columns = tables.iter().enumerate().map(|(place, (_, key))| format!("{key} AS levee_{place}"));
        let from = select.from.iter().map(ToString::to_string);
        let condition = select.selection.as_ref().map_or(String::new(), |condition| format!(" WHERE {condition}"));
        let order = keys.iter().map(ToString::to_string);
        let sql = format!(
            "SELECT {} FROM {}{condition} ORDER BY {}",
            list(columns.collect()),
            list(from.collect()),
            list(order.collect())
        );
        let tree = parse::query(&sql).ok().filter(|tree| is_same_ranking(tree, select, keys))?;

        let most = MOST_WITNESS_VALUES + 1;
        let bounded = |(place, number): (usize, &Expr)| {
            // No limit is all rows, and no offset is none.
            let if_null = if place == 0 { most } else { 0 };
            Some(format!(
                "least(coalesce(({})::pg_catalog.int8, {if_null}), {most})",
                print::print_expression(number, self.facts)?
            ))
        };
        let count = count.iter().enumerate().map(bounded).collect::<Option<Vec<String>>>()?.join(" + ");
        Some(format!("{} fetch first ({count}) rows with ties", print::print_query(&tree, self.facts)?))
    }
}

fn is_same_ranking(tree: &Query, select: &Select, keys: &[OrderByExpr]) -> bool {
    let has_same_keys = tree.order_by.as_ref().is_some_and(|order_by| ordered_by(order_by) == Ok(keys));
    has_same_keys
        && tree.body.as_select().is_some_and(|again| again.from == select.from && again.selection == select.selection)
}

/// The limit, and then the offset if there is one.
fn row_count(query: &Query) -> Option<Vec<Expr>> {
    let (limit, offset) = match &query.limit_clause {
        Some(LimitClause::LimitOffset { limit, offset, .. }) => {
            (limit.clone(), offset.as_ref().map(|offset| offset.value.clone()))
        }
        Some(LimitClause::OffsetCommaLimit { .. }) => return None,
        None => (None, None),
    };
    let limit = limit.or_else(|| query.fetch.as_ref()?.quantity.clone().or_else(|| parse::expression("1").ok()))?;
    Some([limit].into_iter().chain(offset).collect())
}

/// A sort key in terms of FROM. Postgres prints it so, except for a constant, which it gives by its place.
fn meaning(key: &Expr, select: &Select) -> Option<Expr> {
    let Expr::Identifier(ident) = key else { return place(key).is_none().then(|| key.clone()) };
    // A bare name is first looked for in the select list.
    let is_alias =
        |item: &SelectItem| matches!(item, SelectItem::ExprWithAlias { alias, expr } if alias == ident && expr != key);
    (!select.projection.iter().any(is_alias)).then(|| key.clone())
}
