//! The rows that one entry of a watched route depends on, as tags and in words.

use std::sync::Arc;

use bytes::Bytes;

use super::key::{Bound, KeyBuffer, values_in};
use super::plan::{Cover, Dependency, MOST_WITNESS_ROWS, Part, Plan, Values};
use super::{RelationName, Route, Type, Watch};
use crate::invalidation::{Aspect, TableTags, Tag};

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

/// Rows by a column and its value.
pub type Rows<'a> = Vec<(&'a str, Vec<&'a str>)>;

impl Witnesses {
    /// From the row that `Plan::witness_sql` gives.
    pub fn read(json: &[u8], plan: &Plan) -> Option<Self> {
        let lists: Vec<Option<Vec<Option<String>>>> = serde_json::from_slice(json).ok()?;
        let (mut buffer, mut is_known) = (KeyBuffer::default(), Vec::new());
        for (list, witness) in lists.iter().zip(&plan.witnesses) {
            let has_all_it_needs =
                plan.sources[witness.source].needs.iter().all(|needed| is_known.get(*needed) == Some(&true));
            let list = list.as_ref().filter(|list| list.len() <= MOST_WITNESS_ROWS && has_all_it_needs);
            is_known.push(list.is_some());
            let Some(list) = list else {
                buffer.push_null();
                continue;
            };
            let mut values: Vec<&str> = list.iter().flatten().map(String::as_str).collect();
            values.sort_unstable();
            values.dedup();
            values.into_iter().for_each(|value| buffer.push_value(value));
            buffer.end_values();
        }
        Some(Self(Bytes::copy_from_slice(buffer.bytes())))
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

    pub fn tags(&self, rows: Option<&Rows<'_>>) -> TableTags {
        let of_column = |(column, values): &(&str, Vec<&str>)| {
            let base = Tag::column(&self.qualified_name, column);
            values.iter().map(|value| base.row(value)).collect::<Vec<Tag>>()
        };
        let rows = rows.map(|rows| rows.iter().flat_map(of_column).collect());
        TableTags { table: Tag::table(&self.qualified_name), aspects: self.aspects.clone(), rows, within: None }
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

    /// The tag of the rows that are the caller's own, if the entry depends on no others.
    pub fn within(&self, tracked: &Tracked, params: &[Bound<'_>]) -> Option<Tag> {
        let rows = self.rows_of(tracked.dependency.within.as_slice(), params, None)?;
        let (column, values) = rows.first()?;
        Some(Tag::column(&tracked.qualified_name, column).row(values.first()?))
    }

    /// `None` if the cover does not hold for this entry.
    fn rows_of<'a>(
        &self,
        cover: &'a [Part],
        params: &[Bound<'a>],
        witnesses: Option<&[Bound<'a>]>,
    ) -> Option<Rows<'a>> {
        let mut rows = Rows::new();
        for part in cover {
            let (column, values) = match part {
                Part::Rows { column, values } => (column, values),
                Part::UnlessNull(param) if params[*param].is_none() => return None,
                Part::UnlessNull(_) => continue,
            };
            let values = match values {
                Values::Constant(text) => vec![text.as_str()],
                Values::Param(param) => {
                    params[*param].iter().flatten().map(|value| self.printed(*param, value)).collect()
                }
                Values::Setting(param, class) => {
                    let text = *params[*param].as_ref()?.first()?;
                    (!text.is_empty() && class.printed(text)? == text).then(|| vec![text])?
                }
                Values::Witness(witness) => witnesses.map_or(Some(Vec::new()), |all| all.get(*witness)?.clone())?,
            };
            rows.push((column, values));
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

    /// One line for each table watched whole, and for each set of rows.
    pub fn describe_watch(&self) -> Vec<String> {
        let mut lines: Vec<String> = self.explain_watch().into_iter().map(|(line, _)| line).collect();
        lines.dedup();
        lines
    }

    /// Those lines, each with more that say which changes matter, and why the whole table does.
    pub fn explain_watch(&self) -> Vec<(String, Vec<String>)> {
        let Some(watch) = &self.watch else { return Vec::new() };
        let explain = |tracked: &Tracked| {
            let Dependency { covers, within, why_whole, .. } = &tracked.dependency;
            let mut details = vec![format!("for {}", tracked.changes())];
            if within.is_some() {
                details.push(format!("only where {}", self.describe_cover(watch, tracked, within.as_slice())));
            }
            let Some(first) = covers.first() else {
                details.push(format!("in every row, because {why_whole}"));
                return (tracked.table.to_string(), details);
            };
            for (index, cover) in covers.iter().enumerate() {
                let instead =
                    covers.get(index + 1).map_or("every row".into(), |next| self.describe_cover(watch, tracked, next));
                details.extend(self.describe_limit(cover).map(|limit| format!("{limit}: {instead}")));
            }
            (self.describe_cover(watch, tracked, first), details)
        };
        watch.tracked.iter().map(explain).collect()
    }

    fn describe_cover(&self, watch: &Watch, tracked: &Tracked, cover: &[Part]) -> String {
        let describe = |part: &Part| {
            let Part::Rows { column, values } = part else { return None };
            let values = match values {
                Values::Param(param) | Values::Setting(param, _) => format!("= :{}", self.params[*param].name),
                Values::Constant(text) => format!("= '{text}'"),
                Values::Witness(witness) => format!("from {}", watch.plan.witnesses[*witness].description),
            };
            Some(format!("{}.{column} {values}", tracked.table))
        };
        Vec::from_iter(cover.iter().filter_map(describe)).join(", or ")
    }

    /// When the cover does not hold.
    fn describe_limit(&self, cover: &Cover) -> Option<String> {
        let optional = cover.iter().filter_map(|part| match part {
            Part::UnlessNull(param) | Part::Rows { values: Values::Setting(param, _), .. }
                if self.params[*param].absent == super::Absent::Null =>
            {
                Some(format!("without :{}", self.params[*param].name))
            }
            _ => None,
        });
        let too_many =
            cover.iter().any(|part| part.witness().is_some()).then(|| format!("past {MOST_WITNESS_ROWS} such rows"));
        Some(Vec::from_iter(optional.chain(too_many)).join(", or ")).filter(|limit| !limit.is_empty())
    }
}
