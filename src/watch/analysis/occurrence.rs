//! What resolving a statement finds out about each place where it reads a table.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{Class, Match};

/// One column of one occurrence.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin {
    pub occurrence: usize,
    pub column: usize,
}

/// What is known of a value.
#[derive(Debug, Clone, Default)]
pub enum Term {
    Column(Passed),
    /// For an array, any of its elements.
    Param {
        index: usize,
        class: Option<Class>,
    },
    /// A parameter's setting, read as this class. If that is empty, nothing is known.
    Setting {
        param: usize,
        class: Class,
    },
    /// A text parameter, cast to this class.
    Parsed {
        param: usize,
        class: Class,
    },
    /// One of the values of a query in [`Occurrences::queries`]. It has no class until it is compared.
    Queried {
        query: usize,
        class: Option<Class>,
    },
    /// As Postgres prints it. A string in quotes has no class yet.
    Constant {
        text: String,
        class: Option<Class>,
    },
    #[default]
    Computed,
}

/// A table's column that arrives unchanged, or as NULL.
#[derive(Debug, Clone)]
pub struct Passed {
    /// Several after a set operation.
    pub origins: Vec<Origin>,
    /// Text, if it was cast to that. It is then still printed as the column is.
    pub class: Option<Class>,
    /// Whether rows that a condition on it rejects might as well not be in the table.
    /// That ends at LIMIT, a window, DISTINCT ON and grouping sets.
    pub is_open: bool,
    /// Whether that also holds for conditions that accept NULL, or tell equal values apart.
    pub takes_filters: bool,
    /// False in the table's own policy, since a witness would not see the rows that it hides.
    pub may_be_witnessed: bool,
}

/// Holds for every row of an occurrence that can affect the answer.
#[derive(Debug, Clone)]
pub enum Constraint {
    Matches {
        column: usize,
        by: Match,
        value: Term,
    },
    ParamIsNull(usize),
    /// That query's one value is true.
    Holds(usize),
    All(Vec<Constraint>),
    Any(Vec<Constraint>),
}

/// A constraint of any form, on one occurrence's own columns.
#[derive(Debug, Clone)]
pub struct Filter {
    /// It calls the table `t`.
    pub sql: String,
    pub columns: BTreeSet<usize>,
    /// Whether it says no more than one of the constraints.
    pub is_plain: bool,
    /// The occurrences in the functions that it calls. A witness that it filters cannot cover those,
    /// since a write to a row outside that cover could let another row pass.
    pub called: Range<usize>,
}

#[derive(Debug, Clone, Default)]
pub struct Occurrence {
    pub relation: usize,
    pub reads: BTreeSet<usize>,
    /// Those that its own policies read, which filter a witness too.
    pub policy_reads: BTreeSet<usize>,
    pub constraints: Vec<Constraint>,
    pub filters: Vec<Filter>,
    /// Whether the same rows are seen when the table is read directly.
    pub may_be_witnessed: bool,
    /// Whether it only helps to decide which rows come first under a LIMIT.
    pub is_ranked: bool,
    pub top: Option<Top>,
}

/// Says that an occurrence stands for the rows that came first.
#[derive(Debug, Clone, Copy)]
pub struct Top {
    pub ranking: usize,
    /// Which of the ranking's columns names them.
    pub place: usize,
    /// The occurrence that stands for all the rows.
    pub of: usize,
}

/// A query for the rows that can come first under an ORDER BY and a LIMIT.
#[derive(Debug, Clone)]
pub struct Ranking {
    pub sql: String,
    /// It has a column for each table's key: `levee_0` and so on.
    pub width: usize,
}

#[derive(Debug, Clone, Default)]
pub struct Occurrences {
    pub all: Vec<Occurrence>,
    pub rankings: Vec<Ranking>,
    /// `None` for one that turned out not to run on its own.
    pub queries: Vec<Option<Standalone>>,
}

/// A part of the SQL that gives the same values wherever it stands, as a query of one column.
#[derive(Debug, Clone, PartialEq)]
pub struct Standalone {
    pub sql: String,
    /// For people.
    pub description: String,
    pub is_list: bool,
}

impl Constraint {
    /// Whether it is an equality, or a choice of them, that a cover can stand for in full.
    pub fn is_plain(&self) -> bool {
        let is_about_no_row = |part: &Self| matches!(part, Self::ParamIsNull(_) | Self::Holds(_));
        match self {
            Self::Matches { by, .. } => *by == Match::Equal,
            Self::ParamIsNull(_) | Self::Holds(_) => false,
            Self::All(parts) => parts.iter().any(Self::is_plain),
            Self::Any(parts) => {
                parts.iter().any(Self::is_plain) && parts.iter().all(|part| part.is_plain() || is_about_no_row(part))
            }
        }
    }

    pub fn each_origin(&mut self, visit: &mut impl FnMut(&mut Origin)) {
        match self {
            Self::Matches { value: Term::Column(passed), .. } => passed.origins.iter_mut().for_each(visit),
            Self::All(parts) | Self::Any(parts) => parts.iter_mut().for_each(|part| part.each_origin(visit)),
            _ => {}
        }
    }
}

impl Term {
    pub fn class(&self) -> Option<Class> {
        match self {
            Self::Column(Passed { class, .. })
            | Self::Param { class, .. }
            | Self::Queried { class, .. }
            | Self::Constant { class, .. } => *class,
            Self::Setting { class, .. } | Self::Parsed { class, .. } => Some(*class),
            Self::Computed => None,
        }
    }

    /// The same value as one of this class, if it is that.
    pub fn as_class(&self, wanted: Class) -> Option<Term> {
        match self {
            Self::Constant { text, class: None } => {
                Some(Self::Constant { text: wanted.printed(text)?, class: Some(wanted) })
            }
            _ => (self.class() == Some(wanted)).then(|| self.clone()),
        }
    }

    /// After a cast to another class, where that prints the value alike or a cover can tell whether it does.
    pub fn converted(&self, to: Class) -> Option<Term> {
        use Class::{Enum, Integer, Text, Uuid};
        match (self, self.class(), to) {
            (Self::Column(passed), Some(Integer | Uuid | Enum), Text) => {
                Some(Self::Column(Passed { class: Some(to), ..passed.clone() }))
            }
            (Self::Param { index, .. }, Some(Integer | Uuid | Enum), Text)
            | (Self::Param { index, .. }, Some(Text), Enum) => Some(Self::Param { index: *index, class: Some(to) }),
            (Self::Param { index, .. }, Some(Text), Integer | Uuid) => Some(Self::Parsed { param: *index, class: to }),
            (Self::Queried { query, .. }, None, Text) => Some(Self::Queried { query: *query, class: Some(to) }),
            _ => None,
        }
    }

    pub fn close(&mut self) {
        if let Self::Column(passed) = self {
            (passed.is_open, passed.takes_filters) = (false, false);
        }
    }

    pub fn refuse_filters(&mut self) {
        if let Self::Column(passed) = self {
            passed.takes_filters = false;
        }
    }
}
