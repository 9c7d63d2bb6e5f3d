//! A store whose polls come from the fleet's reader while that works, and otherwise from Postgres.
//!
//! A poll that must bring all that has committed posts a ticket, and ends with the message that names it. The
//! reader had seen the ticket before it began that poll, so no clock is involved.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::incoming::Incoming;
use super::link::{HISTORY_BYTES, Link, Standing};
use super::message::Ticket;
use super::outgoing::Outgoing;
use super::roles::Roles;
use super::status::{Counters, MemberStatus, Note, Role, SharingStatus};
use super::{Readiness, Relay, Source, View};
use crate::invalidation::{Invalidation, LogError, LogStore, Page, Position};

/// A follower asks for a poll when the reader's is this much overdue.
const OVERDUE: Duration = Duration::from_millis(50);
/// It posts the ticket again after each of these, and stops following after the last.
const REPOST_AFTER: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_millis(250);
const DEADLINE: Duration = Duration::from_millis(1500);
/// However well the reader's looks agree with its own, a follower makes sure of its server this often.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Polls that bring changes cost the server most. Tickets start them this far apart on average, unless many wait.
const TICKET_SPACING: Duration = Duration::from_millis(8);
const SPACING_WINDOW: Duration = Duration::from_millis(80);
const MANY_WAITING: u32 = 16;

/// What lasts for one poll, which may take several pages.
struct Poll {
    began: Instant,
    ticket: u64,
    is_confirmed: bool,
    has_looked: bool,
    /// Those of others, which this poll answers.
    tickets: Vec<u64>,
}

impl Poll {
    fn new() -> Self {
        Self {
            began: Instant::now(),
            ticket: fastrand::u64(..),
            is_confirmed: false,
            has_looked: false,
            tickets: Vec::new(),
        }
    }
}

struct Poller {
    poll: Option<Poll>,
    incoming: Incoming,
    outgoing: Outgoing,
    roles: Roles,
    /// The last ticket that was posted, and when.
    posted: Option<(u64, Instant)>,
    /// What this instance last found, and when.
    view: Option<(View, Instant)>,
    /// Whether the reader has found something else since.
    doubts_schema: bool,
    /// The schema of the last message that was sent, and when.
    sent: (u64, Instant),
    current_as_of: Instant,
}

/// What is read between polls.
struct Outlook {
    link: Option<(Arc<Link>, AbortOnDropHandle<()>)>,
    role: Role,
    standing: Standing,
    has_hole: bool,
    tickets_not_before: Instant,
}

pub struct SharedLog {
    source: Arc<dyn Source>,
    relay: Arc<dyn Relay>,
    instance: Arc<str>,
    poll_every: Duration,
    counters: Counters,
    poller: tokio::sync::Mutex<Poller>,
    outlook: Mutex<Outlook>,
}

impl SharedLog {
    pub fn new(
        source: Arc<dyn Source>,
        relay: Arc<dyn Relay>,
        instance: &str,
        poll_every: Duration,
        counters: Counters,
    ) -> Self {
        let now = Instant::now();
        let poller = Poller {
            poll: None,
            incoming: Incoming::default(),
            outgoing: Outgoing::default(),
            roles: Roles::new(),
            posted: None,
            view: None,
            doubts_schema: false,
            sent: (0, now),
            current_as_of: now,
        };
        let outlook = Outlook {
            link: None,
            role: Role::Alone,
            standing: Standing::default(),
            has_hole: false,
            tickets_not_before: now,
        };
        Self {
            source,
            relay,
            instance: instance.into(),
            poll_every,
            counters,
            poller: poller.into(),
            outlook: outlook.into(),
        }
    }

    pub fn role(&self) -> Role {
        self.outlook.lock().role
    }

    pub fn status(&self) -> SharingStatus {
        let (role, link) = (self.role(), self.link());
        let roster = link.as_ref().and_then(|link| link.roster()).unwrap_or_default();
        let member = |(instance, note): (String, String)| {
            let Note { role, lag, .. } = Note::decode(&note).filter(|_| *instance != *self.instance)?;
            Some(MemberStatus { instance, role, lag_seconds: lag.as_secs_f64() })
        };
        SharingStatus {
            instance: self.instance.to_string(),
            role,
            reason: (role == Role::Alone).then(|| self.why_alone()),
            reader: roster.reader,
            spare: roster.spare,
            members: roster.members.into_iter().filter_map(member).collect(),
        }
    }

    /// Lets another take over while this instance, and any slot of its own, is still there.
    pub fn give_up_roles(&self) {
        self.link().inspect(|link| link.give_up_roles());
    }

    pub async fn leave(&self) {
        if let Some(link) = self.link() {
            link.leave().await;
        }
    }

    fn link(&self) -> Option<Arc<Link>> {
        self.outlook.lock().link.as_ref().map(|(link, _)| link.clone())
    }

    fn why_alone(&self) -> String {
        let (trouble, outlook) = (self.link().and_then(|link| link.trouble()), self.outlook.lock());
        match trouble {
            Some(error) => format!("Valkey does not pass changes on: {error}"),
            None if outlook.link.is_none() => "Postgres has not been asked yet".into(),
            None if outlook.has_hole => "some of the reader's messages did not arrive".into(),
            None if outlook.standing.lacks_reader => "no instance reads for the fleet".into(),
            None => "the fleet's reader does not answer".into(),
        }
    }

    async fn next_page(&self, poller: &mut Poller, poll: &mut Poll, waiting: u32) -> Result<Page, LogError> {
        let Some(link) = self.link() else { return self.look(poller, poll, waiting).await };
        loop {
            let page = self.take_messages(poller, poll, &link);
            if !page.records.is_empty() || !page.wal_points.is_empty() {
                return Ok(Page { has_more: true, ..page });
            }
            self.update_roles(poller, &link);
            let (role, readiness) = (poller.roles.role(), self.source.readiness());
            if role != Role::Follower && readiness == Readiness::Ready && !poll.is_confirmed {
                if role == Role::Alone && poller.posted.is_none_or(|(_, at)| at.elapsed() > PATIENCE) {
                    post(poller, poll, &link, 0);
                }
                return self.read_source(poller, poll, waiting).await;
            }
            if self.needs_look(poller, poll, waiting).await {
                return self.look(poller, poll, waiting).await;
            }
            let silence = poller.incoming.heard_at.map_or(Duration::MAX, |at| at.elapsed());
            if poll.is_confirmed || (role == Role::Follower && waiting == 0 && silence < self.poll_every + OVERDUE) {
                return Ok(Page { age: silence.saturating_sub(poll.began.elapsed()), ..Page::default() });
            }
            let has_no_other_way = role == Role::Reader || poller.roles.standing.has_trouble;
            match readiness {
                Readiness::Failed(cause) if has_no_other_way => {
                    poller.roles.note_poll(true);
                    return Err(LogError(cause));
                }
                _ if poll.began.elapsed() < DEADLINE => self.wait(poller, poll, &link, waiting).await,
                _ if role == Role::Reader => return Err(LogError("its stream has not started".into())),
                _ => return Err(LogError(self.why_alone())),
            }
        }
    }

    fn take_messages(&self, poller: &mut Poller, poll: &mut Poll, link: &Link) -> Page {
        let (page, heard) = poller.incoming.take(link, &*self.source);
        let schema = poller.view.map(|(view, _)| view.schema);
        poller.doubts_schema |= heard.schemas.iter().any(|theirs| Some(*theirs) != schema);
        poll.is_confirmed |= heard.tickets.contains(&poll.ticket);
        let is_answered = poller.posted.is_some_and(|(ticket, _)| heard.tickets.contains(&ticket));
        if is_answered && !poller.roles.standing.is_reader {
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
        match poller.posted {
            _ if standing.is_reader => {}
            Some((ticket, at)) if ticket == poll.ticket && at.elapsed() < REPOST_AFTER => {}
            Some((ticket, _)) if ticket == poll.ticket => {
                link.ask_for_roster();
                post(poller, poll, link, waiting);
            }
            _ => post(poller, poll, link, waiting),
        }
        tokio::select! {
            () = link.until(|| (link.has_received() || link.standing() != standing).then_some(())) => {}
            () = self.source.ready(), if !is_following => {}
            () = sleep(OVERDUE) => {}
        }
        poller.roles.is_following &= link.has_received() || poll.began.elapsed() < PATIENCE;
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
        poll.tickets.extend(self.link().iter().flat_map(|link| link.take_tickets()));
        let waiting = waiting.max(poll.tickets.len() as u32);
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
            let (now, not_before) = (Instant::now(), &mut self.outlook.lock().tickets_not_before);
            *not_before = (*not_before + TICKET_SPACING).clamp(now - SPACING_WINDOW, now + TICKET_SPACING);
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
            self.outlook.lock().link = Some((link.clone(), AbortOnDropHandle::new(tokio::spawn(link.run()))));
            poller.incoming.start_over();
            poller.roles.is_following = false;
        }
        view
    }
}

fn post(poller: &mut Poller, poll: &Poll, link: &Link, waiting: u32) {
    link.post(Ticket { number: poll.ticket, waiting });
    poller.posted = Some((poll.ticket, Instant::now()));
}

#[async_trait]
impl LogStore for SharedLog {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError> {
        self.source.append(invalidation).await
    }

    /// The chain is at the cursor, since every page that it gives is applied.
    async fn read_after(&self, _: Option<Position>, waiting: u32) -> Result<Page, LogError> {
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

    async fn news(&self) {
        self.source.news().await;
    }

    async fn due(&self) {
        let Some(link) = self.link() else { return };
        let (role, standing, not_before) = {
            let outlook = self.outlook.lock();
            (outlook.role, outlook.standing, outlook.tickets_not_before)
        };
        let is_due = |waiting: u32| {
            link.standing() != standing
                || (role == Role::Follower && link.has_received())
                || (role == Role::Reader && link.waiting() >= waiting)
        };
        if not_before > Instant::now() {
            tokio::select! {
                () = link.until(|| is_due(MANY_WAITING).then_some(())) => return,
                () = sleep_until(not_before) => {}
            }
        }
        link.until(|| is_due(1).then_some(())).await;
    }

    fn turnover(&self) -> f64 {
        match self.link() {
            Some(link) if !self.source.keeps_history() => link.offset().bytes as f64 / HISTORY_BYTES as f64,
            _ => self.source.turnover(),
        }
    }
}
