//! One server's relay, as this instance sees it. Its tasks do the waiting, so that no poll waits for Valkey.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::interests::Interests;
use super::message::{Message, Ticket};
use super::queue::Queue;
use super::status::{Counters, Note};
use super::{Channel, Heartbeat, ITEMS_AT_ONCE, Interest, Offset, Relay, Roster, Source};
use crate::invalidation::LogError;

/// A role outlives its holder by at most this.
const LEASE: Duration = Duration::from_secs(1);
const BEAT_EVERY: Duration = Duration::from_millis(250);
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// What the relay keeps, in bytes: of messages that are the only history, of other messages, and of tickets.
pub const HISTORY_BYTES: u64 = 8 << 20;
const MESSAGE_BYTES: u64 = 1 << 20;
const TICKET_BYTES: u64 = 32 << 10;
const MOST_TICKETS: usize = 4096;

pub struct Received {
    pub message: Message,
    /// Empty if the relay has lost it.
    pub interest: Interest,
    pub bytes: usize,
}

/// The roles that this instance would take, and what it tells the reader.
#[derive(Clone, Default)]
pub struct Bid {
    pub would_read: bool,
    pub would_keep_spare: bool,
    pub note: Note,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Call {
    Beat,
    Send,
    Receive,
}

#[derive(Default)]
struct State {
    bid: Bid,
    is_leaving: bool,
    /// `None` unless the last heartbeat was answered.
    roster: Option<Roster>,
    troubles: BTreeMap<Call, LogError>,
    inbox: Queue<Received>,
    /// The last message that was received or sent.
    offset: Offset,
    has_history: bool,
    /// Kept while this instance reads alone, for those who could not.
    outbox: Queue<(Bytes, Interest)>,
    to_post: Option<Ticket>,
    /// By their numbers, with how many wait.
    tickets: BTreeMap<u64, u32>,
}

pub struct Link {
    pub server: u64,
    pub counters: Counters,
    instance: Arc<str>,
    relay: Arc<dyn Relay>,
    source: Arc<dyn Source>,
    interests: Interests,
    state: Mutex<State>,
    changed: Notify,
    beat_now: Notify,
}

impl Link {
    pub fn new(
        server: u64,
        instance: Arc<str>,
        relay: Arc<dyn Relay>,
        source: Arc<dyn Source>,
        counters: Counters,
    ) -> Self {
        let (interests, state) = (Interests::new(server, relay.clone()), Mutex::default());
        Self {
            server,
            counters,
            instance,
            relay,
            source,
            interests,
            state,
            changed: Notify::new(),
            beat_now: Notify::new(),
        }
    }

    pub async fn run(self: Arc<Self>) {
        tokio::join!(
            self.keep_beating(),
            self.receive_messages(),
            self.receive_tickets(),
            self.send_messages(),
            self.post_tickets()
        );
    }

    /// Returns once `find` gives something. It is asked again whenever the link has news.
    pub async fn until<T>(&self, mut find: impl FnMut() -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = find() {
                return found;
            }
            changed.await;
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    pub fn roster(&self) -> Option<Roster> {
        self.state.lock().roster.clone()
    }

    pub fn fleet_size(&self) -> usize {
        self.state.lock().roster.as_ref().map_or(0, |roster| roster.size)
    }

    pub fn standing(&self) -> Standing {
        let state = self.state.lock();
        let (reader, spare) =
            state.roster.as_ref().map_or((None, None), |it| (it.reader.as_deref(), it.spare.as_deref()));
        Standing {
            is_reader: reader == Some(&self.instance),
            is_spare: spare == Some(&self.instance),
            lacks_reader: state.roster.is_some() && reader.is_none(),
            has_history: state.has_history,
            has_trouble: !state.troubles.is_empty(),
        }
    }

    pub fn trouble(&self) -> Option<LogError> {
        self.state.lock().troubles.values().next().cloned()
    }

    pub fn offset(&self) -> Offset {
        self.state.lock().offset
    }

    pub fn has_history(&self) -> bool {
        self.state.lock().has_history
    }

    pub fn has_received(&self) -> bool {
        self.state.lock().inbox.front().is_some()
    }

    pub fn next_received(&self) -> Option<Received> {
        let mut state = self.state.lock();
        if state.inbox.is_full() {
            self.changed.notify_waiters();
        }
        state.inbox.pop_if(|_| true)
    }

    pub fn bid(&self, bid: Bid) {
        let old = std::mem::replace(&mut self.state.lock().bid, bid.clone());
        if (old.would_read, old.would_keep_spare, old.note.interest)
            != (bid.would_read, bid.would_keep_spare, bid.note.interest)
        {
            self.beat_now.notify_one();
        }
    }

    /// The reader may have gone, so its role may be free.
    pub fn ask_for_roster(&self) {
        self.beat_now.notify_one();
    }

    pub fn give_up_roles(&self) {
        self.state.lock().is_leaving = true;
        self.beat_now.notify_one();
    }

    pub async fn leave(&self) {
        let heartbeat = Heartbeat {
            instance: &self.instance,
            note: String::new(),
            would_read: false,
            would_keep_spare: false,
            lease: LEASE,
        };
        // If it fails, the leases run out.
        let _ = self.relay.beat(self.server, &heartbeat).await;
    }

    pub fn post(&self, ticket: Ticket) {
        self.change(|state| state.to_post = Some(ticket));
    }

    pub fn send(&self, message: &Message, interest: Interest) {
        let bytes = Bytes::from(message.encode(self.server));
        self.change(|state| state.outbox.push_over((bytes.clone(), interest), bytes.len()));
    }

    pub fn forget_unsent(&self) {
        self.state.lock().outbox = Queue::default();
    }

    /// How many callers wait behind the tickets that have come.
    pub fn waiting(&self) -> u32 {
        self.state.lock().tickets.values().fold(0, |sum, waiting| sum.saturating_add(*waiting))
    }

    pub fn take_tickets(&self) -> Vec<u64> {
        std::mem::take(&mut self.state.lock().tickets).into_keys().collect()
    }

    /// Notes how a call went. After a failure it pauses.
    async fn outcome<T>(&self, call: Call, result: Result<T, LogError>) -> Option<T> {
        match result {
            Ok(value) => {
                if self.state.lock().troubles.remove(&call).is_some() {
                    self.changed.notify_waiters();
                }
                Some(value)
            }
            Err(error) => {
                self.change(|state| {
                    state.roster.take_if(|_| call == Call::Beat);
                    state.troubles.insert(call, error)
                });
                sleep(RETRY_AFTER).await;
                None
            }
        }
    }

    async fn keep_beating(&self) {
        loop {
            let (began, result) = (Instant::now(), self.beat().await);
            if let Some(roster) = self.outcome(Call::Beat, result).await {
                self.change(|state| state.roster = Some(roster));
            }
            let _ = timeout(BEAT_EVERY.saturating_sub(began.elapsed()), self.beat_now.notified()).await;
        }
    }

    async fn beat(&self) -> Result<Roster, LogError> {
        let interest = self.source.interest();
        self.interests.keep(&interest).await?;
        let heartbeat = {
            let State { bid, is_leaving, troubles, .. } = &*self.state.lock();
            // The last heartbeat's trouble is over if this one arrives.
            let is_fit = !is_leaving && troubles.keys().all(|call| *call == Call::Beat);
            Heartbeat {
                instance: &self.instance,
                note: Note { interest: interest.digest, ..bid.note }.encode(),
                would_read: is_fit && bid.would_read,
                would_keep_spare: is_fit && bid.would_keep_spare,
                lease: LEASE,
            }
        };
        let roster = self.relay.beat(self.server, &heartbeat).await?;
        if roster.reader.as_deref() == Some(&self.instance) {
            let notes = roster.members.iter().filter_map(|(_, note)| Note::decode(note));
            self.source.serve(&self.interests.of_members(notes.map(|note| note.interest)).await?);
        }
        Ok(roster)
    }

    async fn receive_messages(&self) {
        loop {
            self.until(|| (!self.standing().is_reader && !self.state.lock().inbox.is_full()).then_some(())).await;
            let result = self.receive_some_messages().await;
            self.outcome(Call::Receive, result).await;
        }
    }

    async fn receive_some_messages(&self) -> Result<(), LogError> {
        let items = self.relay.receive(self.server, Channel::Messages, self.offset(), self.has_history()).await?;
        let mut received = Vec::new();
        for (_, bytes) in &items {
            match Message::decode(bytes, self.server) {
                Some(message) => {
                    let interest = self.interests.find(message.served).await?.unwrap_or_default();
                    received.push(Received { message, interest, bytes: bytes.len() });
                }
                None => self.counters.unreadable.inc(),
            }
        }
        self.change(|state| {
            for received in received {
                let bytes = received.bytes;
                state.inbox.push(received, bytes);
            }
            state.offset = items.last().map_or(state.offset, |(offset, _)| *offset);
            state.has_history |= items.len() < ITEMS_AT_ONCE;
        });
        Ok(())
    }

    async fn receive_tickets(&self) {
        let mut offset = Offset::default();
        loop {
            self.until(|| self.standing().is_reader.then_some(())).await;
            let result = self.relay.receive(self.server, Channel::Tickets, offset, true).await;
            for (at, bytes) in self.outcome(Call::Receive, result).await.unwrap_or_default() {
                offset = at;
                match Ticket::decode(&bytes, self.server) {
                    // One that finds no room is posted again.
                    Some(Ticket { number, waiting }) => self.change(|state| {
                        state.tickets.extend((state.tickets.len() < MOST_TICKETS).then_some((number, waiting)));
                    }),
                    None => self.counters.unreadable.inc(),
                }
            }
        }
    }

    async fn send_messages(&self) {
        let capacity = if self.source.keeps_history() { MESSAGE_BYTES } else { HISTORY_BYTES };
        loop {
            // All that has gathered goes at once, or a slow relay would fall ever further behind.
            let next = || {
                let batch = self
                    .standing()
                    .is_reader
                    .then(|| self.state.lock().outbox.first(ITEMS_AT_ONCE, MESSAGE_BYTES as usize));
                batch.filter(|batch| !batch.is_empty())
            };
            let (items, interests): (Vec<Bytes>, Vec<Interest>) = self.until(next).await.into_iter().unzip();
            let send = async {
                for interest in &interests {
                    self.interests.keep(interest).await?;
                }
                self.relay.send(self.server, Channel::Messages, &items, capacity).await
            };
            if let Some(offset) = self.outcome(Call::Send, send.await).await {
                let mut state = self.state.lock();
                items.iter().for_each(|sent| _ = state.outbox.pop_if(|(first, _)| first.as_ptr() == sent.as_ptr()));
                state.offset = offset;
            }
        }
    }

    async fn post_tickets(&self) {
        loop {
            let ticket = self.until(|| self.state.lock().to_post.take()).await.encode(self.server);
            let result = self.relay.send(self.server, Channel::Tickets, &[ticket.into()], TICKET_BYTES).await;
            self.outcome(Call::Send, result).await;
        }
    }
}

/// What the relay has last said of this instance.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Standing {
    pub is_reader: bool,
    pub is_spare: bool,
    pub lacks_reader: bool,
    /// Whether the messages that the relay held at first have been received.
    pub has_history: bool,
    pub has_trouble: bool,
}
