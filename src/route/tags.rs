//! The tags of an entry, and those that a purge of one entry must name.

use std::fmt::Arguments;

use super::key::{Bound, Key};
use super::{Bloom, Route, RowMatch, Template, Watch, WatchedRelation, Witnesses};
use crate::invalidation::{TableTags, Tag, Tags};

impl Route {
    /// Without `witnesses`, as before a load, they are those that follow from the key alone.
    pub fn tags(&self, key: &Key, witnesses: Option<&Witnesses>) -> Tags {
        let (params, witnesses) = (key.values(), witnesses.map(Witnesses::values));
        let tracked = self.watch.iter().flat_map(|watch| &watch.tracked);
        let tables = tracked.map(|tracked| {
            let rows = self.rows(tracked, &params, witnesses.as_deref());
            tracked.tags(rows.as_ref(), &self.within(tracked, &params, witnesses.as_deref()))
        });
        self.tags_with(&params, tables.collect())
    }

    /// For an entry of the last release, which may be older than what the triggers now record.
    pub fn former_tags(&self, key: &Key) -> Tags {
        let params = key.values();
        let tags_of = |table: &WatchedRelation| {
            let rows: Option<Vec<Vec<Tag>>> = table.rows.iter().map(|rows| self.matched_rows(rows, &params)).collect();
            let covers = rows.filter(|rows| !rows.is_empty()).map(|rows| rows.concat().into()).into_iter().collect();
            TableTags { table: Tag::table(&table.name.to_string()), aspects: [].into(), covers }
        };
        self.tags_with(&params, self.watch.iter().flat_map(Watch::tables).map(tags_of).collect())
    }

    /// For the guard's "no", which holds until a row has the key.
    pub fn guard_tags(&self, key: &Key) -> Tags {
        let params = key.values();
        let tags_of = |bloom: &Bloom| {
            let covers = self.matched_rows(&bloom.key, &params).map(Into::into).into_iter().collect();
            TableTags { table: Tag::table(&bloom.table.to_string()), aspects: [].into(), covers }
        };
        self.tags_with(&params, self.bloom.iter().map(tags_of).collect())
    }

    /// `None` for NULL, which means every row.
    fn matched_rows(&self, rows: &RowMatch, params: &[Bound<'_>]) -> Option<Vec<Tag>> {
        let values = params[rows.param].as_ref()?.iter();
        let tags = values.map(|value| rows.column_tag.row(self.printed(rows.param, value)));
        Some(tags.chain([rows.column_tag]).collect())
    }

    fn tags_with(&self, params: &[Bound<'_>], tables: Box<[TableTags]>) -> Tags {
        let mut named = Vec::with_capacity(4);
        self.each_named_tag(params, |tag, _| named.push(tag));
        Tags { tables, changes_only_expire: self.policy.on_change == super::OnChange::Refresh, ..Tags::named(named) }
    }

    /// Visits each tag that a purge can name, with a description for people.
    pub fn each_named_tag(&self, values: &[Bound<'_>], mut visit: impl FnMut(Tag, Arguments<'_>)) {
        visit(Tag::ALL, format_args!("all"));
        visit(Tag::route(&self.name), format_args!("route {}", self.name));
        for tag in self.url_tags(values) {
            visit(tag, format_args!("this path"));
        }
        if self.params.iter().any(|param| param.is_outside_url()) {
            visit(self.variant_tag(values), format_args!("this path with these headers"));
        }
        for name in self.tag_templates.iter().flat_map(|template| self.fill(template, values)) {
            visit(Tag::named(&name), format_args!("tag {name}"));
        }
    }

    /// Name the entries of one URL, whatever their headers and claims. The second tag leaves out values at
    /// their default, so a purge also reaches a version of the route that has one parameter more.
    pub fn url_tags(&self, values: &[Bound<'_>]) -> Vec<Tag> {
        let in_url = |index: usize| !self.params[index].is_outside_url();
        let is_default = |index: usize| self.params[index].is_at_default(&values[index]);
        let mut tags = vec![self.entry_tag(values, in_url)];
        if (0..values.len()).any(|index| in_url(index) && is_default(index)) {
            tags.push(self.entry_tag(values, |index| in_url(index) && !is_default(index)));
        }
        tags
    }

    /// Names the one entry with these values, headers and claims included.
    pub fn variant_tag(&self, values: &[Bound<'_>]) -> Tag {
        self.entry_tag(values, |_| true)
    }

    fn entry_tag(&self, values: &[Bound<'_>], include: impl Fn(usize) -> bool) -> Tag {
        let mut text = String::with_capacity(64) + &self.name;
        for (index, (param, bound)) in self.params.iter().zip(values).enumerate() {
            for value in bound.iter().flatten().filter(|_| include(index)) {
                text.extend(["\0", &param.name, "=", &param.kind.folded(value)]);
            }
        }
        Tag::entry(&text)
    }

    /// An array parameter gives one tag for each element, and NULL fills in as nothing.
    fn fill(&self, template: &Template, values: &[Bound<'_>]) -> Vec<String> {
        let lookup = |name: &str| {
            let (param, bound) = self.params.iter().zip(values).find(|(param, _)| param.name == name)?;
            Some((&param.kind, bound.as_ref()?))
        };
        let count = template.holes().filter_map(lookup).map(|(_, bound)| bound.len()).max();
        (0..count.unwrap_or(1))
            .map(|element| {
                template.fill(|name| {
                    let value =
                        lookup(name).and_then(|(kind, bound)| Some(kind.folded(bound.get(element).or(bound.first())?)));
                    value.unwrap_or_default().into_owned()
                })
            })
            .collect()
    }
}
