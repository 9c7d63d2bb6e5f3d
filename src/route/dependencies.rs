//! The rows that one entry of a watched route depends on, as tags.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::key::{Bound, KeyBuffer, values_in};
use super::plan::{Dependency, MOST_WITNESS_VALUES, Match, Part, Plan, Values};
use super::{Form, RelationName, Route, Type};
use crate::invalidation::{Aspect, ROW_VALUE_CHARS, TableTags, Tag};

/// A dependency, with what its tags are made from.
#[derive(Debug)]
pub struct Tracked {
    pub table: RelationName,
    pub dependency: Dependency,
    qualified_name: String,
    /// Empty if any change matters.
    aspects: Arc<[Aspect]>,
}

/// The values of an entry's witnesses, laid out like those of a key. A missing one is unknown.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Witnesses(pub Bytes);

/// Rows by a column, and the values of which it has that form in common with one.
pub type Rows<'a> = Vec<(&'a str, Form, Vec<&'a str>)>;

/// The clock before it in seconds, its source's values, and the clock after it.
type TimedList = (f64, Vec<Option<String>>, f64);

impl Witnesses {
    /// From the row that `Plan::timed_witness_sql` gives, with the time that each took.
    pub fn read(json: &[u8], plan: &Plan) -> Option<(Self, Vec<Duration>)> {
        let lists: Vec<Option<TimedList>> = serde_json::from_slice(json).ok()?;
        let (mut buffer, mut is_known) = (KeyBuffer::default(), Vec::new());
        for (timed, witness) in lists.iter().zip(&plan.witnesses) {
            let source = &plan.sources[witness.source];
            let has_all_it_needs = source.needs.iter().all(|needed| is_known.get(*needed) == Some(&true));
            let list = timed.as_ref().map(|(_, list, _)| list).filter(|list| list.len() <= source.most_rows());
            let values = list.filter(|_| has_all_it_needs).map(|list| {
                let mut values: Vec<&str> = list.iter().flatten().map(String::as_str).collect();
                values.sort_unstable();
                values.dedup();
                values
            });
            let values = values.filter(|values| values.len() <= MOST_WITNESS_VALUES);
            is_known.push(values.is_some());
            let Some(values) = values else {
                buffer.push_null();
                continue;
            };
            values.into_iter().for_each(|value| buffer.push_value(value));
            buffer.end_values();
        }
        let time_of = |timed: &Option<TimedList>| {
            let (before, _, after) = timed.as_ref()?;
            Duration::try_from_secs_f64(after - before).ok()
        };
        let times = lists.iter().map(|timed| time_of(timed).unwrap_or_default()).collect();
        Some((Self(Bytes::copy_from_slice(buffer.bytes())), times))
    }

    pub fn values(&self) -> Vec<Bound<'_>> {
        values_in(&self.0)
    }
}

impl Tracked {
    pub fn new(table: RelationName, dependency: Dependency) -> Self {
        let aspects = dependency.columns.iter().flat_map(|columns| {
            let rows = [Some(Aspect::INSERT), dependency.minds_deletes.then_some(Aspect::DELETE)];
            rows.into_iter().flatten().chain(columns.iter().map(|column| Aspect::column(column)))
        });
        Self { aspects: aspects.collect(), qualified_name: table.to_string(), table, dependency }
    }

    pub fn tags(&self, rows: Option<&Rows<'_>>, within: &[Rows<'_>]) -> TableTags {
        TableTags {
            table: Tag::table(&self.qualified_name),
            aspects: self.aspects.clone(),
            covers: rows.into_iter().chain(within).map(|rows| self.tags_of(rows)).collect(),
        }
    }

    pub fn key_tag(&self, column: &str, form: Form) -> Tag {
        Tag::column(&self.qualified_name, &form.key(column))
    }

    fn tags_of(&self, rows: &Rows<'_>) -> Box<[Tag]> {
        let mut tags = Vec::new();
        for (column, form, values) in rows.iter().filter(|(.., values)| !values.is_empty()) {
            let key = self.key_tag(column, *form);
            tags.extend(values.iter().map(|value| key.row(&form.apply(value))).chain([key]));
        }
        tags.into()
    }

    /// Such as "inserts, deletes, and updates of name".
    pub fn changes(&self) -> String {
        let Some(columns) = &self.dependency.columns else { return "any write".into() };
        let names = Vec::from_iter(columns.iter().map(String::as_str)).join(", ");
        match (self.dependency.minds_deletes, columns.is_empty()) {
            (true, true) => "inserts and deletes".into(),
            (true, false) => format!("inserts, deletes, and updates of {names}"),
            (false, _) => format!("inserts, and updates of {names}"),
        }
    }

    /// Such as "an update of name".
    pub fn change(&self, aspect: Aspect) -> Option<String> {
        match aspect {
            Aspect::INSERT => Some("an insert".into()),
            Aspect::DELETE => Some("a delete".into()),
            _ => {
                let column =
                    self.dependency.columns.iter().flatten().find(|column| Aspect::column(column) == aspect)?;
                Some(format!("an update of {column}"))
            }
        }
    }
}

impl Route {
    /// The rows of the first cover that holds for this entry. `None` is the whole table.
    /// While there are no `witnesses` yet, it gives the rows that follow from the key alone.
    pub fn rows<'a>(
        &self,
        tracked: &'a Tracked,
        params: &[Bound<'a>],
        witnesses: Option<&[Bound<'a>]>,
    ) -> Option<Rows<'a>> {
        tracked.dependency.covers.iter().find_map(|cover| self.rows_of(cover, params, witnesses))
    }

    /// Those of its other covers that hold.
    pub fn within<'a>(
        &self,
        tracked: &'a Tracked,
        params: &[Bound<'a>],
        witnesses: Option<&[Bound<'a>]>,
    ) -> Vec<Rows<'a>> {
        tracked.dependency.within.iter().filter_map(|cover| self.rows_of(cover, params, witnesses)).collect()
    }

    /// `None` if the cover does not hold for this entry.
    fn rows_of<'a>(
        &self,
        cover: &'a [Part],
        params: &[Bound<'a>],
        witnesses: Option<&[Bound<'a>]>,
    ) -> Option<Rows<'a>> {
        let mut rows = Rows::new();
        let witness = |index: usize| witnesses.map_or(Some(Vec::new()), |all| all.get(index)?.clone());
        for part in cover {
            let (column, values, by) = match part {
                Part::Rows { column, values, by } => (column, values, by),
                Part::UnlessNull(param) if params[*param].is_none() => return None,
                Part::Unless(condition) if witness(*condition)?.contains(&"t") => return None,
                Part::UnlessNull(_) | Part::Unless(_) => continue,
            };
            let text_of = |param: usize| params[param].as_ref()?.first().copied().filter(|text| !text.is_empty());
            let values = match values {
                Values::Constant(text) => vec![text.as_str()],
                Values::Param(param) => {
                    params[*param].iter().flatten().map(|value| self.printed(*param, value)).collect()
                }
                Values::Parsed(param, _) if text_of(*param).is_none() => Vec::new(),
                Values::Setting(param, class) | Values::Parsed(param, class) => {
                    let text = text_of(*param)?;
                    (class.printed(text)? == text).then(|| vec![text])?
                }
                Values::Witness(index) => witness(*index)?,
            };
            match by {
                Match::Equal => rows.push((column, Form::Whole, values)),
                // A witness may have cut it.
                Match::Folded if values.iter().any(|value| value.len() >= ROW_VALUE_CHARS) => return None,
                Match::Folded => rows.push((column, Form::Folded, values)),
                Match::Like => {
                    for pattern in values {
                        rows.push((column, Form::for_pattern(pattern)?, vec![pattern]));
                    }
                }
            }
        }
        Some(rows)
    }

    /// Triggers record a value as Postgres prints it, and it prints `true` as `t`.
    pub fn printed<'a>(&self, param: usize, canonical: &'a str) -> &'a str {
        if *self.params[param].kind.element() == Type::Bool {
            canonical.get(..1).unwrap_or_default()
        } else {
            canonical
        }
    }
}
