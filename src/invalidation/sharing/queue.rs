//! Messages that wait to be sent or applied, bounded in bytes.

use std::collections::VecDeque;

/// Past this, a queue is full. It can exceed that by one item.
const MOST_BYTES: usize = 8 << 20;

pub struct Queue<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { items: VecDeque::new(), bytes: 0 }
    }
}

impl<T> Queue<T> {
    pub fn is_full(&self) -> bool {
        self.bytes > MOST_BYTES
    }

    pub fn front(&self) -> Option<&T> {
        self.items.front().map(|(item, _)| item)
    }

    /// Up to `count` items. No more follow once they have `bytes`.
    pub fn first(&self, count: usize, bytes: usize) -> Vec<T>
    where
        T: Clone,
    {
        let mut total = 0;
        let has_room = |(_, size): &&(T, usize)| {
            total += size;
            total - size < bytes
        };
        self.items.iter().take(count).take_while(has_room).map(|(item, _)| item.clone()).collect()
    }

    pub fn push(&mut self, item: T, bytes: usize) {
        self.bytes += bytes;
        self.items.push_back((item, bytes));
    }

    /// Drops the oldest to make room.
    pub fn push_over(&mut self, item: T, bytes: usize) {
        while self.is_full() {
            self.pop_if(|_| true);
        }
        self.push(item, bytes);
    }

    pub fn pop_if(&mut self, is_wanted: impl FnOnce(&T) -> bool) -> Option<T> {
        let (item, bytes) = self.items.pop_front_if(|(item, _)| is_wanted(item))?;
        self.bytes -= bytes;
        Some(item)
    }
}
