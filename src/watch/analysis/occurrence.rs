//! What resolving a statement finds out about each place where it reads a table.

use std::collections::BTreeSet;

use super::Class;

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
    Equals { column: usize, value: Term },
    ParamIsNull(usize),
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
}

impl Term {
    pub fn class(&self) -> Option<Class> {
        match self {
            Self::Column(Passed { class, .. }) | Self::Param { class, .. } | Self::Constant { class, .. } => *class,
            Self::Setting { class, .. } => Some(*class),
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
