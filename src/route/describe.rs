//! What a route watches, in words.

use super::plan::{Cover, Dependency, MOST_WITNESS_VALUES, Match, Part, Values, Witness};
use super::{Absent, Route, Tracked, Watch};

impl Route {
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
            details.extend(
                within.iter().map(|cover| format!("only where {}", self.describe_cover(watch, tracked, cover))),
            );
            let Some(first) = covers.first() else {
                details.push(format!("in every row, because {why_whole}"));
                return (tracked.table.to_string(), details);
            };
            for (index, cover) in covers.iter().enumerate() {
                let instead =
                    covers.get(index + 1).map_or("every row".into(), |next| self.describe_cover(watch, tracked, next));
                details.extend(self.describe_limit(watch, cover).map(|limit| format!("{limit}: {instead}")));
            }
            (self.describe_cover(watch, tracked, first), details)
        };
        watch.tracked.iter().map(explain).collect()
    }

    fn describe_cover(&self, watch: &Watch, tracked: &Tracked, cover: &[Part]) -> String {
        let describe = |part: &Part| {
            let Part::Rows { column, values, by } = part else { return None };
            let (operator, manner) = match by {
                Match::Equal => ("=", ""),
                Match::Folded => ("=", " in any case"),
                Match::Like => ("like", ", by its fixed start"),
            };
            let values = match values {
                Values::Param(param) | Values::Setting(param, _) | Values::Parsed(param, _) => {
                    format!("{operator} :{}", self.params[*param].name)
                }
                Values::Constant(text) => format!("{operator} '{text}'"),
                Values::Witness(witness) => {
                    let Witness { source, description, .. } = &watch.plan.witnesses[*witness];
                    format!("{} {description}", if watch.plan.sources[*source].is_computed { operator } else { "from" })
                }
            };
            Some(format!("{}.{column} {values}{manner}", tracked.table))
        };
        Vec::from_iter(cover.iter().filter_map(describe)).join(", or ")
    }

    /// When the cover does not hold.
    fn describe_limit(&self, watch: &Watch, cover: &Cover) -> Option<String> {
        let optional = cover.iter().filter_map(|part| match part {
            Part::UnlessNull(param) | Part::Rows { values: Values::Setting(param, _), .. }
                if self.params[*param].absent == Absent::Null =>
            {
                Some(format!("without :{}", self.params[*param].name))
            }
            Part::Unless(witness) => Some(format!("while {}", watch.plan.witnesses[*witness].description)),
            _ => None,
        });
        let is_a_list = |witness: usize| {
            let source = &watch.plan.sources[watch.plan.witnesses[witness].source];
            source.has_repeats || !source.is_computed
        };
        let has_list = cover.iter().filter_map(Part::witness).any(is_a_list);
        let too_many = has_list.then(|| format!("past {MOST_WITNESS_VALUES} such rows"));
        Some(Vec::from_iter(optional.chain(too_many)).join(", or ")).filter(|limit| !limit.is_empty())
    }
}
