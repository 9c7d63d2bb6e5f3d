//! The result of the analysis: what an answer depends on, and the SQL for its witnesses.

use std::collections::BTreeSet;

use super::{Form, PREFIX_LENGTHS};
use crate::invalidation::ROW_VALUE_CHARS;

/// A witness with more values than this is unknown, and so are those that hang on it.
pub const MOST_WITNESS_VALUES: usize = 1000;
/// So is one from more rows than this.
pub const MOST_WITNESS_ROWS: usize = 10_000;

/// Types whose values are equal just when Postgres prints them alike. Only those can name rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    Integer,
    Uuid,
    Boolean,
    Text,
    Enum,
}

#[derive(Debug, Clone, PartialEq, serde::Serialize)]
pub enum Values {
    Param(usize),
    /// The cover holds only if the parameter's text is how Postgres prints a value of this class.
    Setting(usize, Class),
    /// As Postgres prints it.
    Constant(String),
    Witness(usize),
    /// A text parameter that is cast to this class. The cover holds only if it is empty, or as Postgres prints a value.
    Parsed(usize, Class),
}

/// How a column's value is compared with a cover's.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize)]
pub enum Match {
    Equal,
    /// Equal but for case.
    Folded,
    /// The cover's value is a pattern, and the cover holds only if that has a fixed start.
    Like,
}

#[derive(Debug, Clone, PartialEq, serde::Serialize)]
pub enum Part {
    /// Those in which the column has one of the values.
    Rows {
        column: String,
        values: Values,
        #[serde(skip_serializing_if = "Match::is_equal")]
        by: Match,
    },
    /// The cover does not hold while this parameter is NULL.
    UnlessNull(usize),
    /// Nor while this witness, which is of a condition, is true.
    Unless(usize),
}

/// Rows outside which none can affect the answer: those of all the parts together.
pub type Cover = Vec<Part>;

#[derive(Debug, Clone, PartialEq)]
pub struct Dependency {
    /// An index into the facts' relations.
    pub relation: usize,
    /// Those whose update matters. `None` if any update does.
    pub columns: Option<BTreeSet<String>>,
    pub minds_deletes: bool,
    /// An entry takes the first that holds for it, or else the whole table.
    pub covers: Vec<Cover>,
    /// More covers. Each is sound alone, so an entry is current while any one is untouched. That way tenants
    /// whose rows have the same keys leave each other alone, and nothing rests on a guess at the narrowest.
    pub within: Vec<Cover>,
    /// Why there is no cover, worded to follow "because".
    pub why_whole: String,
}

/// A query from whose rows witnesses are taken.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct WitnessQuery {
    /// What follows FROM. It calls other sources `levee_source_0` and so on.
    pub sql: String,
    /// SQL for each column that a witness could take. Other sources call them `levee_0` and so on.
    pub columns: Vec<String>,
    /// The witnesses that it uses.
    pub needs: BTreeSet<usize>,
    /// Whether many of its rows may have the same value, so that more rows than values are worth reading.
    pub has_repeats: bool,
    /// Whether it is an expression or a subquery of the route's own.
    pub is_computed: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Witness {
    pub source: usize,
    pub place: usize,
    /// For people, such as "public.post.author_id".
    pub description: String,
}

/// A source needs only witnesses of sources before it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Plan {
    pub dependencies: Vec<Dependency>,
    pub sources: Vec<WitnessQuery>,
    pub witnesses: Vec<Witness>,
}

impl Class {
    /// How Postgres prints the value of this class that `text` spells, if we can tell.
    pub fn printed(self, text: &str) -> Option<String> {
        match (self, text) {
            (Self::Integer, _) => text.parse::<i64>().ok().map(|number| number.to_string()),
            (Self::Uuid, _) => uuid::Uuid::try_parse(text).ok().map(|uuid| uuid.to_string()),
            (Self::Boolean, "t" | "true") => Some("t".into()),
            (Self::Boolean, "f" | "false") => Some("f".into()),
            (Self::Boolean, _) => None,
            (Self::Text | Self::Enum, _) => Some(text.into()),
        }
    }
}

impl Match {
    fn is_equal(&self) -> bool {
        *self == Self::Equal
    }
}

impl WitnessQuery {
    pub fn most_rows(&self) -> usize {
        if self.has_repeats { MOST_WITNESS_ROWS } else { MOST_WITNESS_VALUES }
    }
}

impl Part {
    pub fn equal(column: &str, values: Values) -> Self {
        Self::Rows { column: column.into(), values, by: Match::Equal }
    }

    pub fn witness(&self) -> Option<usize> {
        match self {
            Self::Rows { values: Values::Witness(witness), .. } | Self::Unless(witness) => Some(*witness),
            _ => None,
        }
    }

    /// Those that the capture must record for it.
    pub fn keys(&self) -> Vec<String> {
        let Self::Rows { column, by, .. } = self else { return Vec::new() };
        let forms = match by {
            Match::Equal => vec![Form::Whole],
            Match::Folded => vec![Form::Folded],
            Match::Like => PREFIX_LENGTHS.map(Form::Prefix).into(),
        };
        forms.into_iter().map(|form| form.key(column).into()).collect()
    }
}

impl Dependency {
    /// Any write to the table.
    pub fn whole(relation: usize, why: &str) -> Self {
        Self {
            relation,
            columns: None,
            minds_deletes: true,
            covers: Vec::new(),
            within: Vec::new(),
            why_whole: why.into(),
        }
    }

    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.covers.iter().chain(&self.within).flatten()
    }

    /// Drops the covers that have such a part. Says whether there were any.
    pub fn refuse(&mut self, why: &str, is_refused: impl Fn(&Part) -> bool) -> bool {
        self.within.retain(|cover| !cover.iter().any(&is_refused));
        let before = self.covers.len();
        self.covers.retain(|cover| !cover.iter().any(&is_refused));
        let has_lost = self.covers.len() < before;
        if has_lost {
            self.why_whole = why.into();
        }
        has_lost
    }
}

impl Plan {
    /// These witnesses and all that they hang on.
    pub fn with_needs(&self, witnesses: impl IntoIterator<Item = usize>) -> BTreeSet<usize> {
        let (mut all, mut waiting) = (BTreeSet::new(), Vec::from_iter(witnesses));
        while let Some(witness) = waiting.pop() {
            if all.insert(witness) {
                waiting.extend(&self.sources[self.witnesses[witness].source].needs);
            }
        }
        all
    }

    /// Those that a load must ask for.
    pub fn witnesses_in_use(&self) -> BTreeSet<usize> {
        let parts = self.dependencies.iter().flat_map(Dependency::parts);
        self.with_needs(parts.filter_map(Part::witness))
    }

    /// Drops the covers that hang on this witness.
    pub fn refuse_witness(&mut self, refused: usize, why: &str) {
        let hanging: Vec<bool> =
            (0..self.witnesses.len()).map(|witness| self.with_needs([witness]).contains(&refused)).collect();
        for dependency in &mut self.dependencies {
            dependency.refuse(why, |part| part.witness().is_some_and(|witness| hanging[witness]));
        }
    }

    /// A query for one JSON array, as bytes. For each witness it has null, unless that is wanted,
    /// or else a list with a value for each of its source's first rows. Fingerprints depend on this text.
    pub fn witness_sql(&self, wanted: &BTreeSet<usize>) -> String {
        self.sql_with(wanted, |_| MOST_WITNESS_VALUES, |list| list)
    }

    /// The same with up to one row past each source's limit, and each list between two readings of the clock.
    pub fn timed_witness_sql(&self, wanted: &BTreeSet<usize>) -> String {
        let clock = "pg_catalog.date_part('epoch', pg_catalog.clock_timestamp())";
        self.sql_with(wanted, WitnessQuery::most_rows, |list| {
            format!("pg_catalog.json_build_array({clock}, {list}, {clock})")
        })
    }

    fn sql_with(
        &self,
        wanted: &BTreeSet<usize>,
        most_rows: impl Fn(&WitnessQuery) -> usize,
        wrap: impl Fn(String) -> String,
    ) -> String {
        let sources: BTreeSet<usize> = wanted.iter().map(|witness| self.witnesses[*witness].source).collect();
        let define = |source: &usize| {
            let WitnessQuery { sql, columns, .. } = &self.sources[*source];
            let taken =
                wanted.iter().map(|witness| &self.witnesses[*witness]).filter(|witness| witness.source == *source);
            let selected =
                Vec::from_iter(taken.map(|Witness { place, .. }| format!("{} as levee_{place}", columns[*place])));
            format!(
                "levee_source_{source} as (select {} from {sql} limit {})",
                selected.join(", "),
                most_rows(&self.sources[*source]) + 1
            )
        };
        let list = |(index, Witness { source, place, .. }): (usize, &Witness)| {
            if !wanted.contains(&index) {
                return "null".to_owned();
            }
            wrap(format!(
                "array(select case when levee_{place} is not null then pg_catalog.left(pg_catalog.concat(levee_{place}), \
                 {ROW_VALUE_CHARS}) end from levee_source_{source})"
            ))
        };
        format!(
            "with {} select pg_catalog.json_send(pg_catalog.json_build_array({}))",
            Vec::from_iter(sources.iter().map(define)).join(", "),
            Vec::from_iter(self.witnesses.iter().enumerate().map(list)).join(", ")
        )
    }
}
