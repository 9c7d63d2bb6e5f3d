//! The queries from which witnesses are taken.

use std::collections::BTreeSet;

use super::choice::{Choice, Draft};
use super::{Subject, Writer};
use crate::route::plan::{Witness, WitnessQuery};
use crate::watch::analysis::occurrence::{Origin, Ranking};
use crate::watch::analysis::{Class, Match, Part, Values, identifier};

impl Writer<'_> {
    pub(super) fn values(&mut self, own: Origin, draft: &Draft) -> Values {
        let (subject, place, description) = match draft {
            Draft::Param(param) => return Values::Param(*param),
            Draft::Setting(param, class) => return Values::Setting(*param, *class),
            Draft::Parsed(param, class) => return Values::Parsed(*param, *class),
            Draft::Constant(text) => return Values::Constant(text.clone()),
            Draft::Queried(query, class) => return Values::Witness(self.queried(*query, *class)),
            Draft::Top(ranking, place) => (Subject::Ranking(*ranking), *place, "the rows that come first".into()),
            Draft::Passing => (Subject::Occurrence(own.occurrence), own.column, "the rows that pass the filter".into()),
            Draft::Column(Origin { occurrence, column }) => {
                let (_, relation, settled) = self.parts_of(*occurrence);
                // A column that was itself matched with a witness has no other values than those.
                if let [only @ Choice { rows, .. }] = &settled.covers[..]
                    && let [(matched, Match::Equal, earlier)] = &rows[..]
                    && matched == column
                    && only.is_unconditional()
                    && !settled.is_filtered
                {
                    return self.values(Origin { occurrence: *occurrence, column: *column }, earlier);
                }
                let description = format!("{}.{}.{}", relation.schema, relation.name, relation.columns[*column].name);
                (Subject::Occurrence(*occurrence), *column, description)
            }
        };
        let origin = if let Draft::Column(origin) = draft { *origin } else { own };
        let column = &self.parts_of(origin.occurrence).1.columns[origin.column];
        let (source, has_repeats) = (self.source(subject), matches!(draft, Draft::Column(_)) && !column.is_unique);
        self.plan.sources[source].has_repeats |= has_repeats;
        Values::Witness(self.witness(Witness { source, place, description }, column.class))
    }

    pub(super) fn queried(&mut self, query: usize, class: Class) -> usize {
        let description = self.occurrences.queries[query].as_ref().map(|query| query.description.clone());
        let source = self.source(Subject::Query(query, class));
        self.witness(Witness { source, place: 0, description: description.unwrap_or_default() }, Some(class))
    }

    fn witness(&mut self, new: Witness, class: Option<Class>) -> usize {
        let known = self.plan.witnesses.iter().position(|old| (old.source, old.place) == (new.source, new.place));
        known.unwrap_or_else(|| {
            self.plan.witnesses.push(new);
            self.witness_classes.push(class);
            self.plan.witnesses.len() - 1
        })
    }

    fn source(&mut self, subject: Subject) -> usize {
        if let Some(known) = self.sources.get(&subject) {
            return *known;
        }
        let source = match subject {
            Subject::Ranking(ranking) => {
                let Ranking { sql, width } = &self.occurrences.rankings[ranking];
                let columns = (0..*width).map(|place| format!("t.levee_{place}")).collect();
                WitnessQuery { sql: format!("({sql}) t"), columns, ..WitnessQuery::default() }
            }
            Subject::Query(query, class) => {
                let (sql, is_list) =
                    self.occurrences.queries[query].as_ref().map_or(("", false), |it| (&it.sql, it.is_list));
                // Postgres does not print the cast that it gives a subquery's column.
                let columns = vec![format!("t.value{}", cast_to(class))];
                WitnessQuery {
                    sql: format!("({sql}) t(value)"),
                    columns,
                    needs: BTreeSet::new(),
                    has_repeats: is_list,
                    is_computed: true,
                }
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
        // Without a filter that calls a function, the witness can cover that function's tables.
        let filters = occurrence.filters.iter().filter(|filter| settled.is_filtered || filter.called.is_empty());
        let mut conditions: Vec<String> = filters.map(|filter| format!("({})", filter.sql)).collect();
        let mut needs = BTreeSet::new();
        let others = settled.others.iter().filter(|choice| !choice.needs_witness());
        // The filters say the rest.
        let is_by_equality = |choice: &&Choice| choice.rows.iter().all(|(_, by, _)| *by == Match::Equal);
        for choice in settled.covers.iter().chain(others).filter(is_by_equality) {
            let cover = self.cover(index, choice);
            needs.extend(cover.iter().filter_map(Part::witness));
            let class_of = |name: &str| relation.columns.iter().find(|column| column.name == name)?.class;
            let parts = Vec::from_iter(cover.iter().map(|part| self.condition(part, class_of)));
            conditions.push(format!("({})", parts.join(" or ")));
        }
        let condition = if conditions.is_empty() { "true".into() } else { conditions.join(" and ") };
        WitnessQuery {
            sql: format!("{}.{} t where {condition}", identifier(&relation.schema), identifier(&relation.name)),
            columns: relation.columns.iter().map(|column| format!("t.{}", identifier(&column.name))).collect(),
            needs,
            ..WitnessQuery::default()
        }
    }

    fn condition(&self, part: &Part, class_of: impl Fn(&str) -> Option<Class>) -> String {
        let params = &self.facts.params;
        let (name, values) = match part {
            Part::UnlessNull(param) => return format!("{} is null", params[*param].sql),
            Part::Unless(witness) => {
                return format!(
                    "exists (select from levee_source_{} where levee_0)",
                    self.plan.witnesses[*witness].source
                );
            }
            Part::Rows { column, values, .. } => (column, values),
        };
        let from = match values {
            Values::Param(param) => params[*param].class,
            Values::Setting(_, class) | Values::Parsed(_, class) => Some(*class),
            Values::Constant(_) => class_of(name),
            Values::Witness(witness) => self.witness_classes[*witness],
        };
        // Through a cast to text, the two sides may be of different classes.
        let (own, column) = (class_of(name), format!("t.{}", identifier(name)));
        let is_by_label = own == Some(Class::Enum) && from != own;
        let column = if is_by_label { format!("{column}{}", cast_to(Class::Text)) } else { column };
        let converted = |sql: &str| match own.filter(|_| from != own) {
            Some(Class::Text | Class::Enum) => format!("({sql}){}", cast_to(Class::Text)),
            // Unlike a setting, this has no other way to match, so the longest numbers must be read too.
            Some(Class::Integer) => format!(
                "case when ({sql})::pg_catalog.text collate \"C\" !~ '^-?[0-9]{{1,19}}$' then null when \
                 pg_catalog.abs(({sql})::pg_catalog.text::pg_catalog.numeric + 0.5) < 9223372036854775808 then \
                 ({sql})::pg_catalog.text::pg_catalog.int8 end"
            ),
            Some(class) => parsed(&format!("({sql}){}", cast_to(Class::Text)), class),
            None => sql.to_owned(),
        };
        match values {
            Values::Param(param) if params[*param].is_array && from == own => {
                format!("{column} = any ({})", params[*param].sql)
            }
            Values::Param(param) if params[*param].is_array => {
                format!(
                    "{column} = any (array(select {} from pg_catalog.unnest({}) v))",
                    converted("v"),
                    params[*param].sql
                )
            }
            Values::Param(param) => format!("{column} = {}", converted(&params[*param].sql)),
            Values::Setting(param, class) => {
                let name = params[*param].setting.as_deref().unwrap_or_default();
                let value = parsed(&format!("pg_catalog.current_setting('{name}', true)"), *class);
                format!("{column} = {} or {value} is null", converted(&value))
            }
            Values::Parsed(param, class) => {
                let text = format!("{}{}", params[*param].sql, cast_to(Class::Text));
                let value = parsed(&text, *class);
                format!("{column} = {} or {value} is null and {text} <> ''", converted(&value))
            }
            Values::Constant(text) if own.is_some_and(|class| class.printed(text).is_none()) => "false".into(),
            Values::Constant(text) => format!("{column} = '{text}'"),
            Values::Witness(witness) => {
                let Witness { source, place, .. } = &self.plan.witnesses[*witness];
                format!(
                    "{column} = any (array(select {} from levee_source_{source}))",
                    converted(&format!("levee_{place}"))
                )
            }
        }
    }
}

fn cast_to(class: Class) -> &'static str {
    match class {
        Class::Integer => "::pg_catalog.int8",
        Class::Uuid => "::pg_catalog.uuid",
        Class::Text => "::pg_catalog.text",
        Class::Boolean | Class::Enum => "",
    }
}

/// SQL that is NULL unless the text is plainly a value of the class.
fn parsed(text: &str, class: Class) -> String {
    let (pattern, class) = match class {
        Class::Integer => ("-?[0-9]{1,18}", class),
        Class::Uuid => ("[0-9a-f]{8}(-[0-9a-f]{4}){4}[0-9a-f]{8}", class),
        _ => (".+", Class::Text),
    };
    format!("case when {text} collate \"C\" ~ '^{pattern}$' then {text}{} end", cast_to(class))
}
