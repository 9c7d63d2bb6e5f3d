//! Says where an entry is, and why it is or is not current.

use std::collections::BTreeSet;

use serde::Serialize;
use utoipa::ToSchema;

use super::{Cache, Entry, Freshness, SharedEntry};
use crate::invalidation::{Culprit, Standing, TableTags, Tag, Tags};
use crate::route::{Key, Route, Rows, Tracked, Witnesses};

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    pub route: String,
    /// What the entry can be invalidated by.
    pub tags: Vec<String>,
    /// Of a watched route. Rows that only a load can name are those of the copy in L1, or else in L2.
    pub dependencies: Vec<EntryDependency>,
    /// What dropped or expired the copy in L1, or else the last copy before it that was invalidated.
    pub last_dropped_by: Option<String>,
    /// The copy in this instance's memory, if there is one.
    pub l1: Option<EntryCopy>,
    /// The copy in Valkey, if there is one.
    pub l2: Option<EntryCopy>,
    /// False if Valkey is not configured or did not answer.
    pub l2_asked: bool,
    /// Whether this instance is loading the entry now.
    pub loading: bool,
    /// Whether the route's Bloom filter lacks the key.
    pub denied_by_bloom: bool,
}

#[derive(Serialize, ToSchema)]
pub struct EntryDependency {
    pub table: String,
    /// Such as `id = 7`. Missing if every row matters.
    pub rows: Option<Vec<String>>,
    /// The writes to those rows that matter.
    pub changes: String,
}

#[derive(Serialize, ToSchema)]
pub struct EntryCopy {
    /// False if an invalidation came after the database was read.
    pub current: bool,
    pub freshness: Freshness,
    pub reason: String,
    /// The tags that were invalidated after the database was read.
    pub invalidated_by: Vec<String>,
    /// 200, 404 for a cached absence, or the status of an error in the route's `errors`.
    pub status: u16,
    pub bytes: usize,
    pub etag: Option<String>,
    pub age_seconds: f64,
    /// The life that this entry drew, counted from the database read.
    pub life_seconds: f64,
}

/// One of an entry's tags, on its own.
struct Described {
    tag: Tag,
    text: String,
    alone: Tags,
}

fn dependencies<'a>(
    route: &'a Route,
    key: &'a Key,
    witnesses: Option<&'a Witnesses>,
) -> Vec<(&'a Tracked, Option<Rows<'a>>)> {
    let (params, witnesses) = (key.values(), witnesses.map(Witnesses::values));
    let tracked = route.watch.iter().flat_map(|watch| &watch.tracked);
    tracked.map(|tracked| (tracked, route.rows(tracked, &params, witnesses.as_deref()))).collect()
}

fn described(route: &Route, key: &Key, witnesses: Option<&Witnesses>) -> Vec<Described> {
    let mut all = Vec::new();
    let mut add_named = |tag: Tag, text: String| all.push(Described { tag, text, alone: Tags::named(vec![tag]) });
    route.each_named_tag(&key.values(), |tag, text| add_named(tag, text.to_string()));
    if route.watch.is_some() {
        add_named(Tag::ANY_TABLE, "changes discarded while no instance ran".into());
    }
    for (tracked, rows) in dependencies(route, key, witnesses) {
        let (whole, table) = (tracked.tags(None, &[]), &tracked.table);
        let (bulk, text) = (whole.table.in_bulk(), format!("bulk change to {table}"));
        all.push(Described { tag: bulk, text, alone: Tags::named(vec![bulk]) });
        let mut add = |tag: Tag, text: String, tags: TableTags| {
            all.push(Described { tag, text, alone: Tags { tables: [tags].into(), ..Tags::default() } })
        };
        let (params, witnesses) = (key.values(), witnesses.map(Witnesses::values));
        let within = route.within(tracked, &params, witnesses.as_deref());
        // Without a first cover, the next takes its place.
        let Some(rows) = rows.as_ref().or(within.first()) else {
            add(whole.table, format!("table {table}"), whole);
            continue;
        };
        for (column, form, values) in rows {
            let base = tracked.key_tag(column, *form);
            for value in values {
                let tags = tracked.tags(Some(&vec![(column, *form, vec![value])]), &within);
                add(base.row(&form.apply(value)), format!("rows {table}.{}", form.describe(column, value)), tags);
            }
        }
    }
    all
}

fn without_repeats(texts: impl Iterator<Item = String>) -> Vec<String> {
    let mut seen = BTreeSet::new();
    texts.filter(|text| seen.insert(text.clone())).collect()
}

fn describe_culprit(route: &Route, described: &[Described], culprit: Culprit) -> String {
    let named = described.iter().find(|described| described.tag == culprit.tag);
    let what = named.map_or("rows that are not named, or that it no longer depends on", |described| &described.text);
    let mut tracked = route.watch.iter().flat_map(|watch| &watch.tracked);
    match culprit.aspect.and_then(|aspect| tracked.find_map(|tracked| tracked.change(aspect))) {
        Some(change) => format!("{change} in {what}"),
        None => what.into(),
    }
}

impl Cache {
    pub async fn explain(&self, route: &Route, key: &Key) -> Explanation {
        let shared = match &self.l2 {
            Some(l2) => l2.get(&route.shared_key(key)).await.ok(),
            None => None,
        };
        let (l2_asked, shared, in_l1) = (shared.is_some(), shared.flatten(), self.l1.peek(key));
        let witnesses =
            in_l1.as_ref().map(|entry| &entry.witnesses).or(shared.as_ref().map(|shared| &shared.witnesses));
        let tags = described(route, key, witnesses);
        let dependency = |(tracked, rows): (&Tracked, Option<Rows<'_>>)| EntryDependency {
            table: tracked.table.to_string(),
            rows: rows.map(|rows| {
                rows.iter()
                    .flat_map(|(column, form, values)| values.iter().map(|value| form.describe(column, value)))
                    .collect()
            }),
            changes: tracked.changes(),
        };
        let culprit = in_l1.as_ref().and_then(|entry| {
            self.index().culprit(&entry.tags, entry.stamp()).or(entry.predecessor.as_deref().copied())
        });
        Explanation {
            route: route.name.clone(),
            dependencies: dependencies(route, key, witnesses).into_iter().map(dependency).collect(),
            last_dropped_by: culprit.map(|culprit| describe_culprit(route, &tags, culprit)),
            tags: without_repeats(tags.into_iter().map(|described| described.text)),
            l1: in_l1.as_ref().map(|entry| self.describe(route, key, entry)),
            l2: shared.clone().map(|shared| self.describe_shared(route, key, shared)),
            l2_asked,
            loading: self.loads.contains(key),
            denied_by_bloom: self.guards.ask(route, key, &route.tags(key, None)).denies(),
        }
    }

    fn describe_shared(&self, route: &Route, key: &Key, shared: SharedEntry) -> EntryCopy {
        let (stamp, tags) = (self.index().stamp_of(shared.position), route.tags(key, Some(&shared.witnesses)));
        let mut entry = Entry::new(shared.content, shared.timing, tags, stamp.unwrap_or(self.index().applied()));
        entry.witnesses = shared.witnesses;
        let copy = self.describe(route, key, &entry);
        let reason = "its stamp is of another epoch, or older than the history that this instance holds".into();
        if stamp.is_some() {
            copy
        } else {
            EntryCopy { current: false, freshness: Freshness::Unusable, reason, ..copy }
        }
    }

    fn describe(&self, route: &Route, key: &Key, entry: &Entry) -> EntryCopy {
        let (standing, freshness) = (entry.standing(self.index()), self.judge(route, entry).freshness);
        let is_to_blame = |described: &Described| {
            self.index().culprit(&described.alone, entry.stamp()).is_some_and(|culprit| culprit.tag == described.tag)
        };
        let invalidated = described(route, key, Some(&entry.witnesses)).into_iter().filter(is_to_blame);
        let invalidated_by = without_repeats(invalidated.map(|described| described.text));
        let reason = match (standing, freshness) {
            (Standing::Dropped, _) => "it was invalidated after it was read, and will never be served again",
            (Standing::Expired(_), _) => "a soft invalidation or a new epoch expired it after it was read",
            (Standing::Current, Freshness::Fresh) => {
                "none of its tags was invalidated since it was read, and its life has not run out"
            }
            (Standing::Current, _) => "its life has run out",
        };
        let content = entry.content.as_ref();
        EntryCopy {
            current: standing == Standing::Current,
            freshness,
            reason: reason.into(),
            invalidated_by,
            status: content.map_or_else(|status| status.as_u16(), |_| 200),
            bytes: content.map_or(0, |content| content.plain.len()),
            etag: content.ok().and_then(|content| Some(content.etag(None).to_str().ok()?.to_owned())),
            age_seconds: entry.timing.read_at.elapsed().as_secs_f64(),
            life_seconds: entry.timing.life.as_secs_f64(),
        }
    }
}
