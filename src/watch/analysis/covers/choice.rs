//! The covers that an occurrence's constraints allow, and how narrow each is likely to be.

use crate::route::Form;
use crate::watch::analysis::occurrence::{Constraint, Occurrences, Origin, Passed, Term, Top};
use crate::watch::analysis::{Class, ColumnFacts, Facts, Match};

/// A longer union is no cover, which bounds an entry's tags.
const MOST_PARTS: usize = 64;
/// Through how many columns a parameter is looked for.
const MOST_TRIED: usize = 32;

/// The best comes first. It is a guess from keys and indexes, and no promise rests on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Unique,
    JoinedUnique,
    /// The rows that belong to one row of another table.
    Children,
    ByParam,
    Joined,
    Top,
    /// From here on, a cover may well hold much of the table.
    ByForm,
    ByConstant,
    Filtered,
    LooselyJoined,
    ByFlag,
    /// All its rows, as the source of another's cover.
    Whole,
}

/// Where a cover's values come from.
#[derive(Debug, Clone, PartialEq)]
pub enum Draft {
    Param(usize),
    Setting(usize, Class),
    Parsed(usize, Class),
    Constant(String),
    /// The values of one of the standalone queries.
    Queried(usize, Class),
    /// The values in that column of another occurrence's cover.
    Column(Origin),
    /// A ranking, and a place in its columns.
    Top(usize, usize),
    /// The column's own values in the rows that pass the filters.
    Passing,
}

#[derive(Debug, Clone)]
pub struct Choice {
    pub rows: Vec<(usize, Match, Draft)>,
    pub unless_null: Vec<usize>,
    /// It does not hold while one of these queries is true.
    pub unless: Vec<usize>,
    pub rank: Rank,
    /// Breaks ties: the later in an index, the better.
    pub index_place: u8,
}

impl Choice {
    pub fn of(column: usize, from: Draft, rank: Rank) -> Self {
        Self { rows: vec![(column, Match::Equal, from)], ..Self::empty(rank) }
    }

    fn empty(rank: Rank) -> Self {
        Self { rows: Vec::new(), unless_null: Vec::new(), unless: Vec::new(), rank, index_place: 0 }
    }

    /// Whether it holds for every entry whose witnesses are known.
    pub fn is_unconditional(&self) -> bool {
        self.unless_null.is_empty() && self.unless.is_empty()
    }

    pub fn order(&self) -> impl Ord + use<> {
        (self.rank, self.rows.len(), std::cmp::Reverse(self.index_place))
    }

    pub fn needs_witness(&self) -> bool {
        let is_in_key = |from: &Draft| {
            matches!(from, Draft::Param(_) | Draft::Setting(..) | Draft::Parsed(..) | Draft::Constant(_))
        };
        !self.unless.is_empty() || !self.rows.iter().all(|(.., from)| is_in_key(from))
    }

    fn or(mut self, other: Choice) -> Option<Self> {
        self.rows.extend(other.rows);
        self.unless_null.extend(other.unless_null);
        self.unless.extend(other.unless);
        (self.rank, self.index_place) = (self.rank.max(other.rank), self.index_place.max(other.index_place));
        (self.rows.len() + self.unless.len() <= MOST_PARTS).then_some(self)
    }
}

pub struct Chooser<'a> {
    pub occurrences: &'a Occurrences,
    pub facts: &'a Facts,
    /// The rank of each occurrence whose cover is settled. Only those can give a witness, so none hangs on itself.
    pub settled: Vec<Option<Rank>>,
}

/// Values that follow from the key alone.
struct Fixed {
    values: Vec<Draft>,
    /// Whether each names one row of some table on the way.
    is_distinctive: bool,
}

impl Chooser<'_> {
    /// Every cover that the occurrence could have now, the best first.
    pub fn choices(&self, occurrence: usize) -> Vec<Choice> {
        let found = &self.occurrences.all[occurrence];
        let mut choices: Vec<Choice> =
            found.constraints.iter().flat_map(|constraint| self.allowed_by(occurrence, constraint)).collect();
        if let Some((Top { ranking, place, .. }, column)) =
            found.top.zip(self.facts.relations[found.relation].naming_column())
        {
            choices.push(Choice::of(column, Draft::Top(ranking, place), Rank::Top));
        }
        // A LIMIT suggests that too many rows pass for a witness.
        choices.retain(|choice| !(choice.rows.is_empty() || found.is_ranked && choice.rank == Rank::LooselyJoined));
        choices.sort_by_key(Choice::order);
        choices
    }

    pub fn column(&self, Origin { occurrence, column }: Origin) -> &ColumnFacts {
        &self.facts.relations[self.occurrences.all[occurrence].relation].columns[column]
    }

    fn allowed_by(&self, occurrence: usize, constraint: &Constraint) -> Vec<Choice> {
        match constraint {
            Constraint::Matches { column, by, value } => {
                Vec::from_iter(self.matches(Origin { occurrence, column: *column }, *by, value))
            }
            Constraint::ParamIsNull(param) => vec![Choice { unless_null: vec![*param], ..Choice::empty(Rank::Unique) }],
            Constraint::Holds(query) => vec![Choice { unless: vec![*query], ..Choice::empty(Rank::Unique) }],
            Constraint::All(parts) => parts.iter().flat_map(|part| self.allowed_by(occurrence, part)).collect(),
            Constraint::Any(parts) => {
                let best = |part: &Constraint| {
                    self.allowed_by(occurrence, part)
                        .into_iter()
                        .min_by_key(|choice| (!choice.is_unconditional(), choice.order()))
                };
                Vec::from_iter(parts.iter().try_fold(Choice::empty(Rank::Unique), |all, part| all.or(best(part)?)))
            }
        }
    }

    fn matches(&self, own: Origin, by: Match, value: &Term) -> Option<Choice> {
        let column = self.column(own);
        if by != Match::Equal && column.class != Some(Class::Text) && !column.is_citext {
            return None;
        }
        let is_flag = matches!(column.class, Some(Class::Boolean | Class::Enum));
        let (values, rank) = if let Some(Fixed { values, is_distinctive }) = self.fixed(value, &mut vec![own]) {
            let rank = if is_flag {
                Rank::ByFlag
            } else if column.is_distinctive {
                Rank::Unique
            } else if is_distinctive {
                Rank::Children
            } else if values.iter().any(|value| matches!(value, Draft::Constant(_))) {
                Rank::ByConstant
            } else {
                Rank::ByParam
            };
            (values, rank)
        } else {
            let Term::Column(Passed { origins, may_be_witnessed: true, .. }) = value else { return None };
            let ranks = origins.iter().map(|origin| self.rank_as_witness(origin.occurrence, own.occurrence));
            let source = ranks.collect::<Option<Vec<Rank>>>()?.into_iter().max()?;
            let rank = match source {
                _ if is_flag => return None,
                Rank::Whole if !column.is_distinctive => return None,
                Rank::ByConstant | Rank::LooselyJoined | Rank::ByFlag | Rank::Whole => Rank::LooselyJoined,
                Rank::Filtered if self.occurrences.all[own.occurrence].is_ranked => return None,
                _ if column.is_distinctive => Rank::JoinedUnique,
                Rank::Unique | Rank::JoinedUnique => Rank::Children,
                _ => Rank::Joined,
            };
            (origins.iter().copied().map(Draft::Column).collect(), rank)
        };
        let has_no_fixed_start =
            |from: &Draft| matches!(from, Draft::Constant(text) if Form::for_pattern(text).is_none());
        if by == Match::Like && values.iter().any(has_no_fixed_start) {
            return None;
        }
        let rows = values.into_iter().map(|from| (own.column, by, from)).collect();
        let rank = if by == Match::Equal { rank } else { rank.max(Rank::ByForm) };
        Some(Choice { rows, index_place: column.index_place, ..Choice::empty(rank) })
    }

    /// `None` if the source can give no witness for that occurrence.
    fn rank_as_witness(&self, source: usize, covered: usize) -> Option<Rank> {
        let (rank, source) = (self.settled[source]?, &self.occurrences.all[source]);
        let is_circular =
            rank == Rank::Filtered && source.filters.iter().any(|filter| filter.called.contains(&covered));
        (source.may_be_witnessed && !is_circular).then_some(rank)
    }

    /// `chain` holds the columns that were followed to get here, or in vain.
    fn fixed(&self, value: &Term, chain: &mut Vec<Origin>) -> Option<Fixed> {
        let only = |from: Draft| Some(Fixed { values: vec![from], is_distinctive: false });
        match value {
            Term::Param { index, .. } => only(Draft::Param(*index)),
            Term::Setting { param, class } => only(Draft::Setting(*param, *class)),
            Term::Parsed { param, class } => only(Draft::Parsed(*param, *class)),
            Term::Queried { query, class } => {
                self.occurrences.queries[*query].as_ref().and(only(Draft::Queried(*query, (*class)?)))
            }
            Term::Constant { text, .. } => only(Draft::Constant(text.clone())),
            Term::Column(passed) => union(passed.origins.iter().map(|origin| self.fixed_column(*origin, chain))),
            Term::Computed => None,
        }
    }

    fn fixed_column(&self, origin: Origin, chain: &mut Vec<Origin>) -> Option<Fixed> {
        if chain.contains(&origin) || chain.len() > MOST_TRIED {
            return None;
        }
        chain.push(origin);
        let constraints = &self.occurrences.all[origin.occurrence].constraints;
        let fixed = constraints.iter().find_map(|constraint| self.fixed_by(constraint, origin.column, chain));
        // One that led nowhere stays, so that the search is not exponential.
        chain.retain(|tried| *tried != origin || fixed.is_none());
        fixed.map(|fixed| Fixed { is_distinctive: fixed.is_distinctive || self.column(origin).is_distinctive, ..fixed })
    }

    fn fixed_by(&self, constraint: &Constraint, wanted: usize, chain: &mut Vec<Origin>) -> Option<Fixed> {
        match constraint {
            Constraint::Matches { column, by: Match::Equal, value } if *column == wanted => self.fixed(value, chain),
            Constraint::Matches { .. } | Constraint::ParamIsNull(_) | Constraint::Holds(_) => None,
            Constraint::All(parts) => parts.iter().find_map(|part| self.fixed_by(part, wanted, chain)),
            Constraint::Any(parts) => union(parts.iter().map(|part| self.fixed_by(part, wanted, chain))),
        }
    }
}

fn union(parts: impl Iterator<Item = Option<Fixed>>) -> Option<Fixed> {
    let mut all = Fixed { values: Vec::new(), is_distinctive: true };
    for part in parts {
        let part = part?;
        all.values.extend(part.values);
        all.is_distinctive &= part.is_distinctive;
    }
    (1..=MOST_PARTS).contains(&all.values.len()).then_some(all)
}
