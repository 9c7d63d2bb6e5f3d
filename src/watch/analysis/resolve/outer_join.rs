//! Left and right joins that cannot matter as such.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Resolver;
use super::condition::Premise;

pub struct OuterJoin {
    /// What its ON says.
    premise: Premise,
    /// The occurrences of the side whose rows are all kept, and of the other.
    kept: Range<usize>,
    nullable: Range<usize>,
    /// The occurrence of the table that is all of that other side, if one is.
    only_table: Option<usize>,
    /// Counts all that were made, from 1.
    number: usize,
}

impl Resolver<'_> {
    pub(super) fn add_outer_join(
        &mut self,
        premise: Premise,
        kept: Range<usize>,
        nullable: Range<usize>,
        only_table: Option<usize>,
    ) {
        self.outer_joins_made += 1;
        self.outer_joins.push(OuterJoin { premise, kept, nullable, only_table, number: self.outer_joins_made });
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
    /// That is known only of a table, since a subquery's `count(*)` can be named without any column.
    pub(super) fn only_adding_columns(&self) -> BTreeSet<usize> {
        let only_adds = |join: &&OuterJoin| {
            join.only_table.is_some_and(|table| {
                self.last_named.get(&table).is_some_and(|joins_made| *joins_made < join.number)
                    && join.premise.about(table).is_some_and(|constraint| constraint.is_plain())
            })
        };
        self.outer_joins.iter().filter(only_adds).flat_map(|join| join.nullable.clone()).collect()
    }
}
