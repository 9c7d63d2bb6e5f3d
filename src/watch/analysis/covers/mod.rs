//! Settles a cover for each occurrence, the narrowest first, and writes the queries for their witnesses.

mod choice;

use std::collections::{BTreeMap, BTreeSet};

use super::occurrence::{Occurrence, Occurrences, Origin, Ranking};
use super::{Class, Cover, Dependency, Facts, Part, Plan, RelationFacts, Values, identifier};
use crate::route::plan::{Witness, WitnessQuery};
use choice::{Choice, Chooser, Draft, Rank};

/// Covers that would need more are left out.
const MOST_WITNESSES: usize = 16;
/// Each is one more key for the trigger to record.
const MOST_OPTIONAL_COVERS: usize = 2;

/// What was settled for one occurrence.
#[derive(Clone, Default)]
struct Settled {
    /// In the order in which an entry tries them.
    covers: Vec<Choice>,
    /// Other covers that need no witness. They only keep the occurrence's own witnesses small.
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
        let Some((occurrence, (rank, best))) = offers.min_by_key(|(_, (rank, _))| *rank) else { break };
        (chooser.settled[occurrence], settled[occurrence]) = (Some(rank), best);
    }
    let mut writer = Writer { occurrences, facts, settled: &settled, plan: Plan::default(), sources: BTreeMap::new() };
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
    let is_matched = |(column, draft): &(usize, Draft)| {
        matches.iter().any(|(name, param)| {
            facts.relations[relation].columns[*column].name == *name
                && matches!(draft, Draft::Param(own) | Draft::Setting(own, Class::Text) if own == param)
        })
    };
    let is_within = |choice: &Choice| {
        choice.rows.iter().all(is_matched)
            && choice.unless_null.iter().all(|optional| matches.iter().any(|(_, param)| param == optional))
    };
    let mut own = occurrences.all.iter().enumerate().filter(|(_, occurrence)| occurrence.relation == relation);
    own.all(|(index, _)| chooser.choices(index).iter().any(is_within))
}

/// The best that an occurrence can have, given those that are settled.
fn offer(chooser: &Chooser<'_>, index: usize) -> Option<(Rank, Settled)> {
    let (occurrence, mut settled) = (&chooser.occurrences.all[index], Settled::default());
    for choice in chooser.choices(index) {
        let is_complete = settled.covers.last().is_some_and(|last| last.unless_null.is_empty());
        if !is_complete && (choice.unless_null.is_empty() || settled.covers.len() < MOST_OPTIONAL_COVERS) {
            settled.covers.push(choice);
        } else if !choice.needs_witness() {
            settled.others.push(choice);
        }
    }
    let rank = settled.covers.first().map(|best| best.rank);
    settled.is_filtered = rank.is_none_or(|rank| rank >= Rank::ByConstant)
        && occurrence.filters.iter().any(|filter| !filter.is_plain)
        && !occurrence.is_ranked;
    Some((if settled.is_filtered { Rank::Filtered } else { rank? }, settled))
}

/// What a source reads: an occurrence's cover, or a ranking.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Occurrence(usize),
    Ranking(usize),
}

struct Writer<'a> {
    occurrences: &'a Occurrences,
    facts: &'a Facts,
    settled: &'a [Settled],
    plan: Plan,
    sources: BTreeMap<Subject, usize>,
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
            settled.covers.iter().chain(&settled.others).flat_map(|choice| &choice.rows).map(|(column, _)| *column);
        let deciding: BTreeSet<usize> = keys
            .chain(occurrence.policy_reads.iter().copied())
            .chain(occurrence.filters.iter().flat_map(|filter| filter.columns.iter().copied()))
            .collect();
        let mut reads: BTreeSet<usize> = occurrence.reads.union(&deciding).copied().collect();
        let mut covers: Vec<Cover> = settled.covers.iter().map(|choice| self.cover(index, choice)).collect();
        let within = self.by_identity(index).filter(|part| covers != [[part.clone()]]);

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

    fn by_identity(&mut self, index: usize) -> Option<Part> {
        let (params, (.., settled)) = (&self.facts.params, self.parts_of(index));
        let is_by_identity = |choice: &&Choice| match choice.rows[..] {
            _ if !choice.unless_null.is_empty() => false,
            [(_, Draft::Setting(..))] => true,
            [(_, Draft::Param(param))] => params[param].is_identity && !params[param].is_array,
            _ => false,
        };
        let choice = settled.covers.iter().chain(&settled.others).find(is_by_identity)?;
        self.cover(index, choice).pop()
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
        for (column, draft) in &choice.rows {
            let own = Origin { occurrence: index, column: *column };
            let part = Part::Rows { column: relation.columns[*column].name.clone(), values: self.values(own, draft) };
            if !cover.contains(&part) {
                cover.push(part);
            }
        }
        cover.extend(choice.unless_null.iter().copied().map(Part::UnlessNull));
        cover
    }

    fn values(&mut self, own: Origin, draft: &Draft) -> Values {
        let (subject, place, description) = match draft {
            Draft::Param(param) => return Values::Param(*param),
            Draft::Setting(param, class) => return Values::Setting(*param, *class),
            Draft::Constant(text) => return Values::Constant(text.clone()),
            Draft::Top(ranking, place) => (Subject::Ranking(*ranking), *place, "the rows that come first".into()),
            Draft::Passing => (Subject::Occurrence(own.occurrence), own.column, "the rows that pass the filter".into()),
            Draft::Column(Origin { occurrence, column }) => {
                let (_, relation, settled) = self.parts_of(*occurrence);
                // A column that was itself matched with a witness has no other values than those.
                if let [Choice { rows, unless_null, .. }] = &settled.covers[..]
                    && let [(matched, earlier)] = &rows[..]
                    && matched == column
                    && unless_null.is_empty()
                    && !settled.is_filtered
                {
                    return self.values(Origin { occurrence: *occurrence, column: *column }, earlier);
                }
                let description = format!("{}.{}.{}", relation.schema, relation.name, relation.columns[*column].name);
                (Subject::Occurrence(*occurrence), *column, description)
            }
        };
        let source = self.source(subject);
        let known = self.plan.witnesses.iter().position(|witness| (witness.source, witness.place) == (source, place));
        Values::Witness(known.unwrap_or_else(|| {
            self.plan.witnesses.push(Witness { source, place, description });
            self.plan.witnesses.len() - 1
        }))
    }

    fn source(&mut self, subject: Subject) -> usize {
        if let Some(known) = self.sources.get(&subject) {
            return *known;
        }
        let source = match subject {
            Subject::Ranking(ranking) => {
                let Ranking { sql, width } = &self.occurrences.rankings[ranking];
                let columns = (0..*width).map(|place| format!("t.levee_{place}")).collect();
                WitnessQuery { sql: format!("({sql}) t"), columns, needs: BTreeSet::new() }
            }
            Subject::Occurrence(index) => self.rows_of(index),
        };
        self.plan.sources.push(source);
        self.sources.insert(subject, self.plan.sources.len() - 1);
        self.plan.sources.len() - 1
    }

    /// The occurrence's rows, by its own conditions alone. A row that joins nothing yet is among them.
    fn rows_of(&mut self, index: usize) -> WitnessQuery {
        let (occurrence, relation, settled) = self.parts_of(index);
        let mut conditions: Vec<String> = occurrence.filters.iter().map(|filter| format!("({})", filter.sql)).collect();
        let mut needs = BTreeSet::new();
        for choice in settled.covers.iter().chain(&settled.others) {
            let cover = self.cover(index, choice);
            needs.extend(cover.iter().filter_map(Part::witness));
            conditions
                .push(format!("({})", Vec::from_iter(cover.iter().map(|part| self.condition(part))).join(" or ")));
        }
        WitnessQuery {
            sql: format!(
                "{}.{} t where {}",
                identifier(&relation.schema),
                identifier(&relation.name),
                conditions.join(" and ")
            ),
            columns: relation.columns.iter().map(|column| format!("t.{}", identifier(&column.name))).collect(),
            needs,
        }
    }

    fn condition(&self, part: &Part) -> String {
        let (column, values) = match part {
            Part::UnlessNull(param) => return format!("{} is null", self.facts.params[*param].sql),
            Part::Rows { column, values } => (identifier(column), values),
        };
        match values {
            Values::Param(param) if self.facts.params[*param].is_array => {
                format!("t.{column} = any ({})", self.facts.params[*param].sql)
            }
            Values::Param(param) => format!("t.{column} = {}", self.facts.params[*param].sql),
            Values::Setting(param, class) => {
                let value = setting_as(self.facts.params[*param].setting.as_deref().unwrap_or_default(), *class);
                format!("t.{column} = {value} or {value} is null")
            }
            Values::Constant(text) => format!("t.{column} = '{text}'"),
            Values::Witness(witness) => {
                let Witness { source, place, .. } = &self.plan.witnesses[*witness];
                format!("t.{column} = any (array(select levee_{place} from levee_source_{source}))")
            }
        }
    }
}

/// SQL that cannot fail. It is NULL unless the setting is plainly a value of the class.
fn setting_as(name: &str, class: Class) -> String {
    let text = format!("pg_catalog.current_setting('{name}', true)");
    let (pattern, cast) = match class {
        Class::Integer => ("-?[0-9]{1,18}", "int8"),
        Class::Uuid => ("[0-9a-f]{8}(-[0-9a-f]{4}){4}[0-9a-f]{8}", "uuid"),
        _ => (".+", "text"),
    };
    format!("case when {text} collate \"C\" ~ '^{pattern}$' then {text}::pg_catalog.{cast} end")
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
