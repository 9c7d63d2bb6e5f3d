//! A relay that loses, repeats, delays and garbles as the schedule says, and can name two readers.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::invalidation::LogError;
use crate::invalidation::sharing::*;

#[derive(Debug, Clone, Copy)]
pub enum Fate {
    Lost,
    Repeated,
    Garbled,
    /// It comes after this many others.
    Late(usize),
}

#[derive(Default)]
pub struct Contents {
    channels: [Vec<(Offset, Bytes)>; 2],
    next_offset: u64,
    leases: [Option<(String, Instant)>; 2],
    members: BTreeMap<String, String>,
    interests: BTreeMap<u64, Bytes>,
    late: Vec<(usize, Bytes)>,
    /// Of the next messages that bring a change.
    pub fates: VecDeque<Fate>,
    pub names_any_reader: bool,
    pub cut_off: [bool; 3],
    /// Every message comes after this many others, in order.
    pub backlog: usize,
}

#[derive(Default)]
pub struct Carrier {
    pub contents: Mutex<Contents>,
    arrived: Notify,
}

impl Contents {
    pub fn flush(&mut self) {
        *self = Self { next_offset: self.next_offset, ..Self::default() };
    }

    pub fn repeat_old_message(&mut self, which: usize) {
        if let Some(index) = which.checked_rem(self.channels[0].len()) {
            self.add(0, self.channels[0][index].1.clone());
        }
    }

    fn add(&mut self, channel: usize, item: Bytes) {
        self.next_offset += item.len() as u64;
        self.channels[channel].push((Offset { bytes: self.next_offset, tiebreak: 0 }, item));
    }

    fn add_message(&mut self, message: Bytes) {
        // One without a record is shorter, unless it has many tickets.
        match if message.len() > 120 { self.fates.pop_front() } else { None } {
            None => self.late.push((self.backlog + 1, message)),
            Some(Fate::Lost) => {}
            Some(Fate::Repeated) => (0..2).for_each(|_| self.add(0, message.clone())),
            Some(Fate::Garbled) => self.add(0, message.slice(..100)),
            Some(Fate::Late(after)) => self.late.push((after + 1, message)),
        }
        self.late.iter_mut().for_each(|(after, _)| *after -= 1);
        for (_, message) in Vec::from_iter(self.late.extract_if(.., |(after, _)| *after == 0)) {
            self.add(0, message);
        }
    }

    fn holder(&mut self, role: usize, heartbeat: &Heartbeat<'_>, is_wanted: bool) -> Option<String> {
        let (is_free_for_all, lease) = (self.names_any_reader && is_wanted, &mut self.leases[role]);
        lease.take_if(|(holder, until)| holder == heartbeat.instance || *until < Instant::now() || is_free_for_all);
        if lease.is_none() && is_wanted {
            *lease = Some((heartbeat.instance.into(), Instant::now() + heartbeat.lease));
        }
        lease.as_ref().map(|(holder, _)| holder.clone())
    }
}

/// One instance's way to the carrier.
pub struct Way(pub Arc<Carrier>, pub usize);

impl Way {
    async fn call<T>(&self, call: impl FnOnce(&mut Contents) -> T) -> Result<T, LogError> {
        sleep(Duration::from_millis(fastrand::u64(..3))).await;
        let mut contents = self.0.contents.lock();
        if contents.cut_off[self.1] { Err(LogError("cut off".into())) } else { Ok(call(&mut contents)) }
    }
}

#[async_trait]
impl Relay for Way {
    async fn beat(&self, _: u64, heartbeat: &Heartbeat<'_>) -> Result<Roster, LogError> {
        self.call(|contents| {
            contents.members.insert(heartbeat.instance.into(), heartbeat.note.clone());
            let reader = contents.holder(0, heartbeat, heartbeat.would_read);
            let spare = contents.holder(1, heartbeat, heartbeat.would_keep_spare);
            Roster { reader, spare, size: contents.members.len(), members: Vec::from_iter(contents.members.clone()) }
        })
        .await
    }

    async fn send(&self, _: u64, channel: Channel, items: &[Bytes], _: u64) -> Result<Offset, LogError> {
        let add = |contents: &mut Contents| {
            for item in items.iter().cloned() {
                match channel {
                    Channel::Messages => contents.add_message(item),
                    Channel::Tickets => contents.add(1, item),
                }
            }
            self.0.arrived.notify_waiters();
            Offset { bytes: contents.next_offset, tiebreak: 0 }
        };
        self.call(add).await
    }

    async fn receive(
        &self,
        _: u64,
        channel: Channel,
        after: Offset,
        waits: bool,
    ) -> Result<Vec<(Offset, Bytes)>, LogError> {
        let newer = |contents: &mut Contents| {
            let items = &contents.channels[channel as usize];
            Vec::from_iter(
                items[items.partition_point(|(at, _)| at.bytes <= after.bytes)..].iter().take(ITEMS_AT_ONCE).cloned(),
            )
        };
        if waits && newer(&mut self.0.contents.lock()).is_empty() {
            let _ = timeout(Duration::from_millis(400), self.0.arrived.notified()).await;
        }
        self.call(newer).await
    }

    async fn keep_interest(&self, _: u64, interest: &Interest) -> Result<(), LogError> {
        self.call(|contents| _ = contents.interests.insert(interest.digest, interest.text.clone())).await
    }

    async fn interest(&self, _: u64, digest: u64) -> Result<Option<Bytes>, LogError> {
        self.call(|contents| contents.interests.get(&digest).cloned()).await
    }
}
