//! `server.max_subscribers`.

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::config::MaxSubscribers;

pub struct Subscribers {
    pub max: usize,
    pub max_per_caller: usize,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    total: usize,
    by_caller: HashMap<u64, usize>,
}

pub enum TooMany {
    InAll,
    OfCaller,
}

/// One stream's subscribers, which count until this is dropped.
pub struct Admitted<'a> {
    subscribers: &'a Subscribers,
    caller: u64,
    count: usize,
}

impl Subscribers {
    /// By default, a fifth of the connections stays free for plain requests.
    pub fn new(MaxSubscribers { total, per_caller }: MaxSubscribers, max_connections: usize) -> Self {
        Self {
            max: total.unwrap_or(max_connections * 4 / 5),
            max_per_caller: per_caller.unwrap_or(usize::MAX),
            counts: Mutex::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.counts.lock().total
    }

    /// All of them or none. `caller` is a hash.
    pub fn admit(&self, caller: u64, count: usize) -> Result<Admitted<'_>, TooMany> {
        let mut counts = self.counts.lock();
        let of_caller = counts.by_caller.get(&caller).unwrap_or(&0) + count;
        if of_caller > self.max_per_caller {
            return Err(TooMany::OfCaller);
        }
        if counts.total + count > self.max {
            return Err(TooMany::InAll);
        }
        counts.total += count;
        counts.by_caller.insert(caller, of_caller);
        Ok(Admitted { subscribers: self, caller, count })
    }
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        let mut counts = self.subscribers.counts.lock();
        counts.total -= self.count;
        match counts.by_caller.get_mut(&self.caller) {
            Some(of_caller) if *of_caller > self.count => *of_caller -= self.count,
            _ => _ = counts.by_caller.remove(&self.caller),
        }
    }
}
