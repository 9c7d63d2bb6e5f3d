//! Left and right joins that cannot matter as such.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Resolver;
use super::condition::Premise;
use super::scope::Scope;

pub struct OuterJoin {
    /// What its ON says.
    premise: Premise,
    /// The occurrences of the side whose rows are all kept, and of the other.
    kept: Range<usize>,
    nullable: Range<usize>,
    /// Counts all that were made, from 1.
    number: usize,
}

impl Resolver<'_> {
    pub(super) fn add_outer_join(&mut self, premise: Premise, kept: Range<usize>, nullable: Range<usize>) {
        self.outer_joins_made += 1;
        self.outer_joins.push(OuterJoin { premise, kept, nullable, number: self.outer_joins_made });
    }

    /// A later condition that rejects the rows in which nothing matched makes it an inner join.
    pub(super) fn reduce_outer_joins(&mut self, premise: &Premise, restricted: &Range<usize>) {
        let is_inside = |side: &Range<usize>| restricted.start <= side.start && side.end <= restricted.end;
        let is_reduced = |join: &mut OuterJoin| {
            is_inside(&join.kept) && is_inside(&join.nullable) && premise.needs_a_row_of(&join.nullable)
        };
        for join in Vec::from_iter(self.outer_joins.extract_if(.., is_reduced)) {
            self.apply(&join.premise, &join.kept);
        }
    }

    /// The occurrences on a nullable side that nothing has named since its join. Each row of the other side
    /// comes out at least once whatever they hold, so they have no say in which rows come first.
    pub(super) fn only_adding_columns(&self, scope: &Scope) -> BTreeSet<usize> {
        let only_adds = |join: &&OuterJoin| {
            let mut tables = scope.items.iter().filter_map(|item| item.table).filter(|it| join.nullable.contains(it));
            self.last_named.range(join.nullable.clone()).all(|(_, joins_made)| *joins_made < join.number)
                && tables.all(|table| join.premise.about(table).is_some_and(|constraint| constraint.is_plain()))
        };
        self.outer_joins.iter().filter(only_adds).flat_map(|join| join.nullable.clone()).collect()
    }
}
