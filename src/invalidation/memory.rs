//! A log for one process.

use std::collections::VecDeque;

use async_trait::async_trait;
use parking_lot::Mutex;

use super::{Invalidation, LogError, LogStore, Page, Position, Record};

const KEPT_RECORDS: usize = 1024;

pub struct MemoryLog {
    epoch: u64,
    records: Mutex<VecDeque<Record>>,
}

impl MemoryLog {
    pub fn new(epoch: u64) -> Self {
        let first = Record::in_order(Position { epoch, number: 0 }, Invalidation::default());
        Self { epoch, records: Mutex::new([first].into()) }
    }
}

#[async_trait]
impl LogStore for MemoryLog {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError> {
        let mut records = self.records.lock();
        let number = records.back().map_or(0, |last| last.position.number + 1);
        if records.len() == KEPT_RECORDS {
            records.pop_front();
        }
        records.push_back(Record::in_order(Position { epoch: self.epoch, number }, invalidation.clone()));
        Ok(())
    }

    async fn read_after(&self, cursor: Option<Position>, _: u32) -> Result<Page, LogError> {
        let records = self.records.lock();
        let found = records.iter().rposition(|record| Some(record.position) == cursor);
        let records = records.range(found.map_or(0, |index| index + 1)..).cloned().collect();
        Ok(Page { records, has_gap: found.is_none(), ..Page::default() })
    }
}
