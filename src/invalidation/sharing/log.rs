//! A store whose polls come from the fleet's reader while that works, and otherwise from Postgres.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::link::{HISTORY_BYTES, Link, Standing};
use super::poll::Poller;
use super::status::{Counters, MemberStatus, Note, Role, SharingStatus};
use super::{Readiness, Relay, Source};
use crate::invalidation::{Invalidation, LogError, LogStore, Page, Position};

/// With this many reads behind them, tickets start a poll at once.
const MANY_WAITING: u32 = 16;
const LONGEST_HANDOVER: Duration = Duration::from_secs(2);

/// What is read between polls.
pub(super) struct Outlook {
    pub(super) link: Option<(Arc<Link>, AbortOnDropHandle<()>)>,
    pub(super) role: Role,
    pub(super) standing: Standing,
    pub(super) has_hole: bool,
    pub(super) is_leaving: bool,
    pub(super) tickets_not_before: Instant,
}

pub struct SharedLog {
    pub(super) source: Arc<dyn Source>,
    pub(super) relay: Arc<dyn Relay>,
    pub(super) instance: Arc<str>,
    pub(super) poll_every: Duration,
    pub(super) counters: Counters,
    pub(super) poller: tokio::sync::Mutex<Poller>,
    pub(super) outlook: Mutex<Outlook>,
}

impl SharedLog {
    pub fn new(
        source: Arc<dyn Source>,
        relay: Arc<dyn Relay>,
        instance: &str,
        poll_every: Duration,
        counters: Counters,
    ) -> Self {
        let outlook = Outlook {
            link: None,
            role: Role::Alone,
            standing: Standing::default(),
            has_hole: false,
            is_leaving: false,
            tickets_not_before: Instant::now(),
        };
        Self {
            source,
            relay,
            instance: instance.into(),
            poll_every,
            counters,
            poller: Poller::new().into(),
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
        self.outlook.lock().is_leaving = true;
        self.link().inspect(|link| link.give_up_roles());
    }

    /// A stream's slot may be the only one from which the others can go on without a gap.
    pub async fn until_handed_over(&self) {
        let began = Instant::now();
        let has_others = || self.link().is_some_and(|link| link.fleet_size() > 1);
        let is_needed = || !self.source.keeps_history() && self.source.readiness() == Readiness::Ready && has_others();
        while is_needed() && began.elapsed() < LONGEST_HANDOVER {
            sleep(LONGEST_HANDOVER / 100).await;
        }
    }

    pub async fn leave(&self) {
        if let Some(link) = self.link() {
            link.leave().await;
        }
    }

    pub(super) fn link(&self) -> Option<Arc<Link>> {
        self.outlook.lock().link.as_ref().map(|(link, _)| link.clone())
    }

    pub(super) fn why_alone(&self) -> String {
        let (trouble, outlook) = (self.link().and_then(|link| link.trouble()), self.outlook.lock());
        match trouble {
            Some(error) => format!("Valkey does not pass changes on: {error}"),
            None if outlook.link.is_none() => "Postgres has not been asked yet".into(),
            None if outlook.has_hole => "some of the reader's messages did not arrive".into(),
            None if outlook.standing.lacks_reader => "no instance reads for the fleet".into(),
            None => "the fleet's reader does not answer".into(),
        }
    }
}

#[async_trait]
impl LogStore for SharedLog {
    async fn append(&self, invalidation: &Invalidation) -> Result<(), LogError> {
        self.source.append(invalidation).await
    }

    /// The chain is at the cursor, since every page that it gives is applied.
    async fn read_after(&self, _: Option<Position>, waiting: u32) -> Result<Page, LogError> {
        self.read_page(waiting).await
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
