//! Settles the covers of each occurrence, the narrowest first.

mod choice;
mod sources;

use std::collections::{BTreeMap, BTreeSet};

use super::occurrence::{Occurrence, Occurrences, Origin};
use super::{Class, Cover, Dependency, Facts, Match, Part, Plan, RelationFacts};
use choice::{Choice, Chooser, Draft, Rank};

/// Covers that would need more are left out.
const MOST_WITNESSES: usize = 16;
/// Each is one more key for the trigger to record.
const MOST_OPTIONAL_COVERS: usize = 2;
const MOST_SECOND_COVERS: usize = 2;

/// What was settled for one occurrence.
#[derive(Clone, Default)]
struct Settled {
    /// In the order in which an entry tries them.
    covers: Vec<Choice>,
    /// Those that need no witness keep the occurrence's own witnesses small. A few become `within`.
    others: Vec<Choice>,
    /// Whether the covers matter only for the filters' columns, and a witness names the rows that pass.
    is_filtered: bool,
}

pub fn choose(occurrences: &Occurrences, facts: &Facts) -> Plan {
    let count = occurrences.all.len();
    let mut chooser = Chooser { occurrences, facts, settled: vec![None; count] };
    let mut settled = vec![Settled::default(); count];
    loop {
        let open = (0..count).filter(|occurrence| chooser.settled[*occurrence].is_none());
        let offers = open.filter_map(|occurrence| Some((occurrence, offer(&chooser, occurrence)?)));
        let best = offers.min_by_key(|(_, (rank, _))| *rank);
        let Some((occurrence, (rank, best))) = best.or_else(|| whole_source(&mut chooser)) else { break };
        (chooser.settled[occurrence], settled[occurrence]) = (Some(rank), best);
    }
    let mut writer = Writer {
        occurrences,
        facts,
        settled: &settled,
        plan: Plan::default(),
        sources: BTreeMap::new(),
        witness_classes: Vec::new(),
    };
    for occurrence in 0..count {
        writer.add_dependencies(occurrence);
    }
    let mut plan = writer.plan;
    for surplus in MOST_WITNESSES..plan.witnesses.len() {
        plan.refuse_witness(surplus, &format!("the route would need more than {MOST_WITNESSES} witnesses"));
    }
    plan
}

pub fn proves(occurrences: &Occurrences, facts: &Facts, relation: usize, matches: &[(&str, usize)]) -> bool {
    let chooser = Chooser { occurrences, facts, settled: vec![None; occurrences.all.len()] };
    let is_matched = |(column, by, draft): &(usize, Match, Draft)| {
        matches.iter().any(|(name, param)| {
            *by == Match::Equal
                && facts.relations[relation].columns[*column].name == *name
                && matches!(draft, Draft::Param(own) | Draft::Setting(own, Class::Text) if own == param)
        })
    };
    let is_within = |choice: &Choice| {
        choice.rows.iter().all(is_matched)
            && choice.unless.is_empty()
            && choice.unless_null.iter().all(|optional| matches.iter().any(|(_, param)| param == optional))
    };
    let mut own = occurrences.all.iter().enumerate().filter(|(_, occurrence)| occurrence.relation == relation);
    own.all(|(index, _)| chooser.choices(index).iter().any(is_within))
}

/// The best that an occurrence can have, given those that are settled.
fn offer(chooser: &Chooser<'_>, index: usize) -> Option<(Rank, Settled)> {
    let (occurrence, mut settled) = (&chooser.occurrences.all[index], Settled::default());
    for choice in chooser.choices(index) {
        let is_complete = settled.covers.last().is_some_and(Choice::is_unconditional);
        if !is_complete && (choice.is_unconditional() || settled.covers.len() < MOST_OPTIONAL_COVERS) {
            settled.covers.push(choice);
        } else if !choice.needs_witness() || choice.rank <= Rank::ByForm && choice.is_unconditional() {
            settled.others.push(choice);
        }
    }
    let rank = settled.covers.first().map(|best| best.rank);
    settled.is_filtered = rank.is_none_or(|rank| rank >= Rank::ByForm)
        && occurrence.filters.iter().any(|filter| !filter.is_plain)
        && !occurrence.is_ranked;
    Some((if settled.is_filtered { Rank::Filtered } else { rank? }, settled))
}

/// Where nothing else has a cover: an occurrence whose rows, if they are few, each name one row of another.
fn whole_source(chooser: &mut Chooser<'_>) -> Option<(usize, (Rank, Settled))> {
    let all = &chooser.occurrences.all;
    let open =
        Vec::from_iter((0..all.len()).filter(|index| chooser.settled[*index].is_none() && !all[*index].is_ranked));
    let mut covered_by = |source: usize| {
        chooser.settled[source] = Some(Rank::Whole);
        let count = open.iter().filter(|other| **other != source && !chooser.choices(**other).is_empty()).count();
        chooser.settled[source] = None;
        count
    };
    // Where each could name the other, the one that reads fewer columns loses less by being watched whole.
    let useful = open.iter().copied().filter(|source| covered_by(*source) > 0);
    Some((useful.min_by_key(|source| all[*source].reads.len())?, (Rank::Whole, Settled::default())))
}

/// What a source reads.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Occurrence(usize),
    Ranking(usize),
    Query(usize, Class),
}

struct Writer<'a> {
    occurrences: &'a Occurrences,
    facts: &'a Facts,
    settled: &'a [Settled],
    plan: Plan,
    sources: BTreeMap<Subject, usize>,
    witness_classes: Vec<Option<Class>>,
}

impl<'a> Writer<'a> {
    fn parts_of(&self, index: usize) -> (&'a Occurrence, &'a RelationFacts, &'a Settled) {
        let occurrence = &self.occurrences.all[index];
        (occurrence, &self.facts.relations[occurrence.relation], &self.settled[index])
    }

    fn add_dependencies(&mut self, index: usize) {
        let (occurrence, relation, settled) = self.parts_of(index);
        if occurrence.top.is_some_and(|top| occurrence.reads.is_subset(&self.occurrences.all[top.of].reads)) {
            return;
        }
        // Whatever decides whether a row is in the cover.
        let keys =
            settled.covers.iter().chain(&settled.others).flat_map(|choice| &choice.rows).map(|(column, ..)| *column);
        let deciding: BTreeSet<usize> = keys
            .chain(occurrence.policy_reads.iter().copied())
            .chain(occurrence.filters.iter().flat_map(|filter| filter.columns.iter().copied()))
            .collect();
        let mut reads: BTreeSet<usize> = occurrence.reads.union(&deciding).copied().collect();
        let mut covers: Vec<Cover> = settled.covers.iter().map(|choice| self.cover(index, choice)).collect();
        let mut within = Vec::from_iter(self.second_choices(index).into_iter().map(|choice| self.cover(index, choice)));
        within.retain(|cover| covers != std::slice::from_ref(cover));

        let naming = relation
            .naming_column()
            .filter(|_| settled.is_filtered && occurrence.may_be_witnessed && reads != deciding);
        if let Some(column) = naming {
            let why = "a filter that is no plain equality could come to accept any row";
            self.add(Dependency {
                minds_deletes: false,
                covers: covers.clone(),
                within: within.clone(),
                ..by_columns(occurrence, relation, &deciding, why)
            });
            covers.insert(0, self.cover(index, &Choice::of(column, Draft::Passing, Rank::Filtered)));
            reads.insert(column);
        }
        let why = if occurrence.is_ranked {
            "any row could come first under ORDER BY and LIMIT"
        } else if settled.is_filtered {
            "its filter is no plain equality"
        } else {
            "no equality ties its rows to a parameter, a constant, or rows that are tied to one"
        };
        self.add(Dependency { covers, within, ..by_columns(occurrence, relation, &reads, why) });
    }

    /// The caller's own rows, and where the first cover is not by a unique key, the next best by other columns.
    fn second_choices(&self, index: usize) -> Vec<&'a Choice> {
        let (params, (_, relation, settled)) = (&self.facts.params, self.parts_of(index));
        let is_by_identity = |choice: &&Choice| match choice.rows[..] {
            _ if !choice.is_unconditional() => false,
            [(_, Match::Equal, Draft::Setting(..))] => true,
            [(_, Match::Equal, Draft::Param(param))] => params[param].is_identity && !params[param].is_array,
            _ => false,
        };
        let mut chosen = Vec::from_iter(settled.covers.iter().chain(&settled.others).find(is_by_identity));
        let Some(first) = settled.covers.last() else { return chosen };
        if first.rows.iter().all(|(column, by, _)| *by == Match::Equal && relation.columns[*column].is_unique) {
            return chosen;
        }
        let is_new = |choice: &&Choice| {
            choice.rank <= Rank::ByForm && choice.rows != first.rows && chosen.iter().all(|it| it.rows != choice.rows)
        };
        let more = Vec::from_iter(settled.others.iter().filter(is_new).take(MOST_SECOND_COVERS));
        chosen.extend(more);
        chosen
    }

    /// Occurrences with the same covers share one dependency.
    fn add(&mut self, new: Dependency) {
        let is_alike = |old: &&mut Dependency| {
            (old.relation, &old.covers, &old.within, old.minds_deletes)
                == (new.relation, &new.covers, &new.within, new.minds_deletes)
        };
        match self.plan.dependencies.iter_mut().find(is_alike) {
            Some(old) => old.columns = old.columns.take().zip(new.columns).map(|(old, new)| &old | &new),
            None => self.plan.dependencies.push(new),
        }
    }

    fn cover(&mut self, index: usize, choice: &Choice) -> Cover {
        let (_, relation, _) = self.parts_of(index);
        let mut cover: Cover = Vec::new();
        for (column, by, draft) in &choice.rows {
            let own = Origin { occurrence: index, column: *column };
            let part =
                Part::Rows { column: relation.columns[*column].name.clone(), values: self.values(own, draft), by: *by };
            if !cover.contains(&part) {
                cover.push(part);
            }
        }
        cover.extend(choice.unless_null.iter().copied().map(Part::UnlessNull));
        cover.extend(choice.unless.iter().map(|query| Part::Unless(self.queried(*query, Class::Boolean))));
        cover
    }
}

fn by_columns(
    occurrence: &Occurrence,
    relation: &RelationFacts,
    columns: &BTreeSet<usize>,
    why_whole: &str,
) -> Dependency {
    let columns = columns.iter().map(|column| &relation.columns[*column]);
    let names = columns.map(|column| (!column.is_virtual).then(|| column.name.clone())).collect();
    Dependency { columns: names, ..Dependency::whole(occurrence.relation, why_whole) }
}
