//! The tags of an entry, and those that a purge of one entry must name.

use std::fmt::Arguments;

use super::key::{Bound, Key};
use super::{Route, Template};
use crate::invalidation::{Tag, Tags};

impl Route {
    pub fn tags(&self, key: &Key) -> Tags {
        let (mut ordinary, mut lenient) = (Vec::with_capacity(8), Vec::new());
        self.each_tag(key, |tag, is_lenient, _| if is_lenient { lenient.push(tag) } else { ordinary.push(tag) });
        Tags::new(ordinary, lenient)
    }

    /// Visits each tag of an entry, with whether it is lenient and a description for people.
    pub fn each_tag(&self, key: &Key, mut visit: impl FnMut(Tag, bool, Arguments<'_>)) {
        let values = key.values();
        visit(Tag::ALL, false, format_args!("all"));
        visit(Tag::route(&self.name), false, format_args!("route {}", self.name));
        for tag in self.url_tags(&values) {
            visit(tag, false, format_args!("this path"));
        }
        if self.params.iter().any(|param| param.is_header()) {
            visit(self.variant_tag(&values), false, format_args!("this path with these headers"));
        }
        for name in self.tag_templates.iter().flat_map(|template| self.fill(template, &values)) {
            visit(Tag::named(&name), false, format_args!("tag {name}"));
        }
        if let Some(watch) = &self.watch {
            watch.each_tag(&values, |tag, description| visit(tag, self.policy.refresh_on_change, description));
        }
    }

    /// Name the entries of one URL, whatever their headers. The second tag leaves out values at
    /// their default, so a purge also reaches a version of the route that has one parameter more.
    pub fn url_tags(&self, values: &[Bound<'_>]) -> Vec<Tag> {
        let in_url = |index: usize| !self.params[index].is_header();
        let is_default = |index: usize| self.params[index].is_at_default(&values[index]);
        let mut tags = vec![self.entry_tag(values, in_url)];
        if (0..values.len()).any(|index| in_url(index) && is_default(index)) {
            tags.push(self.entry_tag(values, |index| in_url(index) && !is_default(index)));
        }
        tags
    }

    /// Names the one entry with these values, headers included.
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
