//! Says where an entry is, and why it is or is not current.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Cache, Entry, Freshness};
use crate::invalidation::{Standing, Tags};
use crate::route::{Key, Route};

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    pub route: String,
    /// What the entry can be invalidated by.
    pub tags: Vec<String>,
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
pub struct EntryCopy {
    /// False if an invalidation came after the database was read.
    pub current: bool,
    pub freshness: Freshness,
    pub reason: String,
    /// The tags that were invalidated after the database was read.
    pub invalidated_by: Vec<String>,
    /// 200, or 404 for a cached absence.
    pub status: u16,
    pub bytes: usize,
    pub etag: Option<String>,
    pub age_seconds: f64,
    /// The life that this entry drew, counted from the database read.
    pub life_seconds: f64,
}

impl Cache {
    pub async fn explain(&self, route: &Route, key: &Key) -> Explanation {
        let mut tags = Vec::new();
        route.each_tag(key, |_, _, description| tags.push(description.to_string()));
        tags.dedup();
        let shared = match &self.l2 {
            Some(l2) => l2.get(key).await.ok(),
            None => None,
        };
        let l2_asked = shared.is_some();
        let l2 = shared.flatten().map(|shared| {
            let stamp = self.index().stamp_of(shared.position);
            let entry =
                Entry::new(shared.content, shared.timing, route.tags(key), stamp.unwrap_or(self.index().applied()));
            let copy = self.describe(route, key, &entry);
            let reason = "its stamp is of another epoch, or older than the history that this instance holds".into();
            if stamp.is_some() {
                copy
            } else {
                EntryCopy { current: false, freshness: Freshness::Unusable, reason, ..copy }
            }
        });
        Explanation {
            route: route.name.clone(),
            tags,
            l1: self.l1.peek(key).map(|entry| self.describe(route, key, &entry)),
            l2,
            l2_asked,
            loading: self.flights.contains(key),
            denied_by_bloom: self.guards.ask(route, key, &route.tags(key)).denies(),
        }
    }

    fn describe(&self, route: &Route, key: &Key, entry: &Entry) -> EntryCopy {
        let (standing, freshness) = (entry.standing(self.index()), self.judge(route, entry).freshness);
        let mut invalidated_by = Vec::new();
        route.each_tag(key, |tag, _, description| {
            if self.index().standing(&Tags::new(vec![tag], Vec::new()), entry.stamp()) != Standing::Current {
                invalidated_by.push(description.to_string());
            }
        });
        invalidated_by.dedup();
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
            status: if content.is_some() { 200 } else { 404 },
            bytes: content.map_or(0, |content| content.plain.len()),
            etag: content.and_then(|content| Some(content.etag(None).to_str().ok()?.to_owned())),
            age_seconds: entry.timing.read_at.elapsed().as_secs_f64(),
            life_seconds: entry.timing.life.as_secs_f64(),
        }
    }
}
