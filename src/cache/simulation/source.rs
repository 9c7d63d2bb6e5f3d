//! A database's changes as each capture gives them: a log with history, or a stream that can pass a commit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::world::change_to;
use crate::invalidation::sharing::*;
use crate::invalidation::*;

#[derive(Default)]
pub struct Commits {
    /// The key that each wrote, and whether queries see it yet.
    pub list: Vec<(u8, bool)>,
    /// Whether a new stream finds a slot to copy.
    pub can_resume: bool,
}

/// Where the commit with this index ends.
fn end(index: usize) -> u64 {
    (index as u64 + 2) * 8
}

fn at(number: u64) -> Position {
    Position { epoch: 1, number }
}

struct Stream {
    number: u64,
    reach: u64,
    has_begun: bool,
    passed: BTreeSet<usize>,
}

pub struct Capture {
    pub commits: Arc<Mutex<Commits>>,
    pub keeps_history: bool,
    /// The keys that this instance reads.
    pub keys: Vec<u8>,
    served: Mutex<BTreeSet<u8>>,
    stream: Mutex<Option<Stream>>,
}

impl Capture {
    pub fn new(commits: Arc<Mutex<Commits>>, keeps_history: bool, keys: Vec<u8>) -> Self {
        let served = BTreeSet::from_iter(keys.clone()).into();
        Self { commits, keeps_history, keys, served, stream: Mutex::default() }
    }

    fn read_log(&self, cursor: Option<Position>) -> Page {
        let first = Record::in_order(at(8), Invalidation::default());
        let record = |(index, (key, _)): (usize, &(u8, bool))| {
            Record::in_order(at(end(index)), Invalidation { tags: change_to("s.item", (*key).into()), soft: false })
        };
        let mut records =
            Vec::from_iter([first].into_iter().chain(self.commits.lock().list.iter().enumerate().map(record)));
        records.retain(|record| cursor.is_none_or(|cursor| record.position.number > cursor.number));
        Page { records, has_gap: cursor.is_none(), ..Page::default() }
    }

    /// As the WAL's backlog does it.
    fn release(&self, stream: &mut Stream, list: &[(u8, bool)]) -> Page {
        let mut page = Page { has_gap: !std::mem::replace(&mut stream.has_begun, true), ..Page::default() };
        let mut add = |stream: &Stream, tags: Vec<Tag>| {
            let invalidation = Invalidation { tags, soft: false };
            page.records.push(Record { position: at(stream.number), reach: stream.reach, invalidation });
        };
        if page.has_gap {
            add(stream, Vec::new());
        }
        let (mut ceiling, before) = (u64::MAX, (stream.number, stream.reach));
        for (index, (key, is_visible)) in list.iter().enumerate().filter(|(index, _)| end(*index) > before.0) {
            if !is_visible {
                ceiling = ceiling.min(end(index) - 1);
            } else if stream.passed.insert(index) {
                (stream.number, stream.reach) =
                    (stream.number.max(ceiling.min(end(index) - 1)), stream.reach.max(end(index)));
                if self.served.lock().contains(key) {
                    add(stream, change_to("s.item", (*key).into()));
                }
            }
        }
        stream.number = stream.number.max(ceiling.min(end(list.len()) - 8));
        stream.reach = stream.reach.max(stream.number);
        if before != (stream.number, stream.reach) {
            add(stream, Vec::new());
        }
        page
    }
}

#[async_trait]
impl LogStore for Capture {
    async fn append(&self, _: &Invalidation) -> Result<(), LogError> {
        Err(LogError("the schedules have no purge".into()))
    }

    async fn read_after(&self, cursor: Option<Position>, _: u32) -> Result<Page, LogError> {
        let (from_log, snapshot) = (self.read_log(cursor), self.commits.lock().list.clone());
        sleep(Duration::from_millis(fastrand::u64(1..20))).await;
        match self.stream.lock().as_mut() {
            _ if self.keeps_history => Ok(from_log),
            Some(stream) => Ok(self.release(stream, &snapshot)),
            None => Err(LogError("no stream".into())),
        }
    }
}

#[async_trait]
impl Source for Capture {
    fn keeps_history(&self) -> bool {
        self.keeps_history
    }

    async fn look(&self, _: bool) -> Result<Option<Page>, LogError> {
        Ok(Some(Page::default()))
    }

    async fn view(&self) -> Option<View> {
        Some(View { server: 1, schema: 1 })
    }

    fn assign(&self, duty: Duty, position: Option<Position>) {
        let (commits, mut stream) = (self.commits.lock(), self.stream.lock());
        let resumed = position.filter(|_| commits.can_resume).map(|position| position.number / 8 * 8);
        let anew = commits.list.iter().all(|(_, is_visible)| *is_visible).then(|| end(commits.list.len()) - 8);
        if !matches!(duty, Duty::Read | Duty::ReadAlone) {
            *stream = None;
        } else if stream.is_none() {
            *stream = resumed.or(anew).map(|start| Stream {
                number: start,
                reach: start,
                has_begun: false,
                passed: [].into(),
            });
        }
    }

    async fn ready(&self) {
        if self.readiness() != Readiness::Ready {
            std::future::pending().await
        }
    }

    fn readiness(&self) -> Readiness {
        if self.keeps_history || self.stream.lock().is_some() { Readiness::Ready } else { Readiness::Starting }
    }

    fn interest(&self) -> Interest {
        Interest::of(self.keys.clone().into())
    }

    fn serve(&self, others: &[Interest]) {
        *self.served.lock() = others.iter().flat_map(|other| other.text.clone()).chain(self.keys.clone()).collect();
    }

    fn served(&self) -> Interest {
        Interest::of(self.served.lock().iter().copied().collect())
    }

    fn missed(&self, served: &Interest) -> Vec<Tag> {
        let missed = self.keys.iter().filter(|key| !self.keeps_history && !served.text.contains(key));
        missed.flat_map(|key| change_to("s.item", (*key).into())).collect()
    }
}
