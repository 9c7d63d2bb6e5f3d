//! Where one poll's records come from.
//!
//! A poll that must bring all that has committed posts a ticket, and ends with the message that names it. The
//! reader had seen the ticket before it began that poll, so no clock is involved.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::incoming::Incoming;
use super::link::Link;
use super::outgoing::Outgoing;
use super::roles::Roles;
use super::tickets::Tickets;
use super::{Readiness, Role, SharedLog, View};
use crate::invalidation::{LogError, Page};

/// A follower asks for a poll when the reader's is this much overdue.
const OVERDUE: Duration = Duration::from_millis(50);
/// And this often it asks that the next one name a ticket.
const PROBE_EVERY: Duration = Duration::from_millis(500);
const REPOST_AFTER: Duration = Duration::from_millis(100);
/// It stops following when a ticket has been waited for this long.
const PATIENCE: Duration = Duration::from_millis(250);
const DEADLINE: Duration = Duration::from_millis(1500);
/// However well the reader's looks agree with its own, a follower makes sure of its server this often.
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// Polls that bring changes cost the server most, and in a larger fleet more tickets come to share one. They start
/// such polls this far apart on average: so much for each follower, up to the second figure.
const SPACING_PER_FOLLOWER: Duration = Duration::from_micros(500);
const LONGEST_SPACING: Duration = Duration::from_millis(8);
const SPACING_WINDOW: Duration = Duration::from_millis(80);

/// What lasts for one poll, which may take several pages.
struct Poll {
    began: Instant,
    ticket: u64,
    is_confirmed: bool,
    has_looked: bool,
    /// Those of others, which this poll answers.
    tickets: Vec<u64>,
    others_waiting: u32,
}

impl Poll {
    fn new() -> Self {
        Self {
            began: Instant::now(),
            ticket: fastrand::u64(..),
            is_confirmed: false,
            has_looked: false,
            tickets: Vec::new(),
            others_waiting: 0,
        }
    }
}

pub struct Poller {
    poll: Option<Poll>,
    incoming: Incoming,
    outgoing: Outgoing,
    roles: Roles,
    tickets: Tickets,
    /// What this instance last found, and when.
    view: Option<(View, Instant)>,
    /// Whether the reader has found something else since.
    doubts_schema: bool,
    /// The schema of the last message that was sent, and when.
    sent: (u64, Instant),
    current_as_of: Instant,
}

impl Poller {
    pub fn new() -> Self {
        Self {
            poll: None,
            incoming: Incoming::default(),
            outgoing: Outgoing::default(),
            roles: Roles::new(),
            tickets: Tickets::default(),
            view: None,
            doubts_schema: false,
            sent: (0, Instant::now()),
            current_as_of: Instant::now(),
        }
    }
}

impl SharedLog {
    pub(super) async fn read_page(&self, waiting: u32) -> Result<Page, LogError> {
        let poller = &mut *self.poller.lock().await;
        let mut poll = poller.poll.take().unwrap_or_else(Poll::new);
        let page = self.next_page(poller, &mut poll, waiting).await?;
        if page.failure.is_none() && page.has_more {
            poller.poll = Some(poll);
        } else if page.failure.is_none() {
            poller.incoming.has_caught_up = true;
            poller.roles.note_poll(false);
            poller.current_as_of = poll.began.checked_sub(page.age).unwrap_or(poll.began);
        }
        Ok(page)
    }

    async fn next_page(&self, poller: &mut Poller, poll: &mut Poll, waiting: u32) -> Result<Page, LogError> {
        let Some(link) = self.link() else { return self.look(poller, poll, waiting).await };
        loop {
            let page = self.take_messages(poller, poll, &link);
            if !page.records.is_empty() || !page.wal_points.is_empty() {
                return Ok(Page { has_more: true, ..page });
            }
            let has_run_out = poller.tickets.is_last(poll.ticket) && poller.tickets.unanswered_for() > Some(PATIENCE);
            poller.roles.is_following &= !has_run_out;
            self.update_roles(poller, &link);
            let (role, readiness) = (poller.roles.role(), self.source.readiness());
            if role == Role::Alone && poller.tickets.since_post() > PATIENCE {
                poller.tickets.post(&link, poll.ticket, waiting.max(1));
            }
            if role != Role::Follower && readiness == Readiness::Ready && !poll.is_confirmed {
                return self.read_source(poller, poll, waiting).await;
            }
            if self.needs_look(poller, poll, waiting).await {
                return self.look(poller, poll, waiting).await;
            }
            let silence = poller.incoming.heard_at.map_or(Duration::MAX, |at| at.elapsed());
            let unanswered_for = poller.tickets.unanswered_for();
            let is_recent = silence < self.poll_every + OVERDUE && unanswered_for < Some(self.poll_every + PATIENCE);
            if poll.is_confirmed {
                return Ok(Page::default());
            }
            if role == Role::Follower && waiting == 0 && is_recent && !poller.tickets.is_last(poll.ticket) {
                if unanswered_for.is_none() && poller.tickets.since_post() > PROBE_EVERY {
                    poller.tickets.post(&link, poll.ticket, 0);
                }
                let delay = poller.tickets.round_trip.saturating_sub(self.poll_every);
                return Ok(Page { age: (silence + delay).saturating_sub(poll.began.elapsed()), ..Page::default() });
            }
            let has_no_other_way = role == Role::Reader || poller.roles.standing.has_trouble;
            match readiness {
                Readiness::Failed(cause) if has_no_other_way => {
                    poller.roles.note_poll(true);
                    return Err(LogError(cause));
                }
                _ if poll.began.elapsed() < DEADLINE => self.wait(poller, poll, &link, waiting).await,
                _ if role == Role::Reader => {
                    poller.roles.note_poll(true);
                    return Err(LogError("its stream has not started".into()));
                }
                _ => return Err(LogError(self.why_alone())),
            }
        }
    }

    fn take_messages(&self, poller: &mut Poller, poll: &mut Poll, link: &Link) -> Page {
        let (page, heard) = poller.incoming.take(link, &*self.source);
        let schema = poller.view.map(|(view, _)| view.schema);
        poller.doubts_schema |= heard.schemas.iter().any(|theirs| Some(*theirs) != schema);
        poll.is_confirmed |= heard.tickets.contains(&poll.ticket);
        if poller.tickets.note_answers(&heard.tickets) && !poller.roles.standing.is_reader {
            poller.roles.is_following = true;
            link.forget_unsent();
        }
        page
    }

    fn update_roles(&self, poller: &mut Poller, link: &Link) {
        poller.roles.update(link, &poller.incoming, &*self.source, poller.current_as_of.elapsed());
        let (role, mut outlook) = (poller.roles.role(), self.outlook.lock());
        (outlook.standing, outlook.has_hole) = (poller.roles.standing, poller.incoming.has_hole());
        if std::mem::replace(&mut outlook.role, role) != role {
            drop(outlook);
            let reason = (role == Role::Alone).then(|| self.why_alone());
            tracing::info!(role = role.name(), reason, "the role in reading the database's changes has changed");
        }
    }

    /// Until there may be something to do.
    async fn wait(&self, poller: &mut Poller, poll: &Poll, link: &Link, waiting: u32) {
        let (standing, is_following) = (poller.roles.standing, poller.roles.is_following);
        let is_repeat = poller.tickets.is_last(poll.ticket);
        if !standing.is_reader && (!is_repeat || poller.tickets.since_post() > REPOST_AFTER) {
            poller.tickets.post(link, poll.ticket, waiting.max(1));
            if is_repeat {
                link.ask_for_roster();
            }
        }
        tokio::select! {
            () = link.until(|| (link.has_received() || link.standing() != standing).then_some(())) => {}
            () = self.source.ready(), if !is_following => {}
            () = sleep(OVERDUE) => {}
        }
    }

    async fn needs_look(&self, poller: &Poller, poll: &Poll, waiting: u32) -> bool {
        let Some((view, at)) = poller.view.filter(|_| !poll.has_looked) else { return !poll.has_looked };
        let period = match poller.roles.is_following {
            true if poller.doubts_schema && waiting > 0 => Duration::ZERO,
            true if poller.doubts_schema => self.poll_every.min(LOOK_EVERY),
            true => LOOK_EVERY,
            false if poller.doubts_schema => Duration::ZERO,
            false => PATIENCE,
        };
        at.elapsed() >= period || self.source.view().await != Some(view)
    }

    async fn look(&self, poller: &mut Poller, poll: &mut Poll, waiting: u32) -> Result<Page, LogError> {
        let looked = self.source.look(waiting > 0).await.inspect_err(|_| poller.roles.note_poll(true))?;
        let Some(page) = looked else { return self.read_source(poller, poll, waiting).await };
        poll.has_looked = true;
        self.note_view(poller).await;
        Ok(Page { has_more: true, ..page })
    }

    async fn read_source(&self, poller: &mut Poller, poll: &mut Poll, waiting: u32) -> Result<Page, LogError> {
        if let Some(link) = self.link() {
            poll.others_waiting = poll.others_waiting.saturating_add(link.waiting());
            poll.tickets.extend(link.take_tickets());
        }
        let waiting = waiting.max(poll.others_waiting);
        let result = self.source.read_after(poller.incoming.chain.position(), waiting).await;
        let (mut page, served) = (result.inspect_err(|_| poller.roles.note_poll(true))?, self.source.served());
        let schema = self.note_view(poller).await.map_or(0, |view| view.schema);
        let is_complete = !page.has_more && page.failure.is_none();
        let tickets = if is_complete { std::mem::take(&mut poll.tickets) } else { Vec::new() };
        let is_reader = poller.roles.standing.is_reader;
        let is_owed = is_complete && (poller.sent.0 != schema || poller.sent.1.elapsed() > self.poll_every / 2);
        if page.records.is_empty() && tickets.is_empty() && !(is_reader && is_owed) {
            return Ok(page);
        }
        self.space_tickets(&page);
        let keeps_history = self.source.keeps_history();
        let message = poller.outgoing.pass(&mut page, &mut poller.incoming.chain, keeps_history);
        if let Some((mut message, link)) = message.zip(self.link()).filter(|_| is_reader || !keeps_history) {
            (message.schema, message.served, message.tickets) = (schema, served.digest, tickets);
            link.send(&message, served);
            poller.sent = (schema, Instant::now());
        }
        Ok(page)
    }

    fn space_tickets(&self, page: &Page) {
        if page.records.iter().any(|record| !record.invalidation.tags.is_empty()) {
            let followers = self.link().map_or(0, |link| link.fleet_size().saturating_sub(1));
            let spacing = SPACING_PER_FOLLOWER.saturating_mul(followers as u32).min(LONGEST_SPACING);
            let (now, not_before) = (Instant::now(), &mut self.outlook.lock().tickets_not_before);
            *not_before = (*not_before + spacing).clamp(now - SPACING_WINDOW, now + spacing);
        }
    }

    /// Moves to another relay if the server is another.
    async fn note_view(&self, poller: &mut Poller) -> Option<View> {
        let view = self.source.view().await;
        (poller.view, poller.doubts_schema) = (view.map(|view| (view, Instant::now())), false);
        let server = view?.server;
        if self.link().is_none_or(|link| link.server != server) {
            let (relay, source) = (self.relay.clone(), self.source.clone());
            let link = Arc::new(Link::new(server, self.instance.clone(), relay, source, self.counters.clone()));
            let mut outlook = self.outlook.lock();
            if outlook.is_leaving {
                link.give_up_roles();
            }
            outlook.link = Some((link.clone(), AbortOnDropHandle::new(tokio::spawn(link.run()))));
            poller.incoming.start_over();
            poller.roles.is_following = false;
        }
        view
    }
}
