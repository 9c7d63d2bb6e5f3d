//! The one state of a route, which metrics, status, advice and `levee check` all read.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::diagnosis::Diagnosis;

/// From best to worst.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = RouteState)]
pub enum State {
    /// All is well.
    #[default]
    Serving,
    /// It watches more than it needs until `levee migrate` runs.
    Coarse,
    /// It also depends on something that cannot be seen to change. Strict reads are queries.
    Partial,
    /// A table of its own SQL or `watch` list is not being captured. Answers are at most 5 s old.
    Unwatched,
    /// It waits for a lock, or follows a schema change.
    Compiling,
    /// Its SQL no longer fits the database.
    Broken,
}

impl State {
    pub const ALL: [Self; 6] =
        [Self::Serving, Self::Coarse, Self::Partial, Self::Unwatched, Self::Compiling, Self::Broken];

    pub fn name(self) -> &'static str {
        ["serving", "coarse", "partial", "unwatched", "compiling", "broken"][self as usize]
    }

    /// Whether the log brings every change that can alter a watched route's answer.
    pub fn vouches(self) -> bool {
        self <= Self::Coarse
    }

    /// Whether the log brings the writes to a watched route's own tables.
    pub fn is_captured(self) -> bool {
        self <= Self::Partial
    }

    /// Whether the schema is as the route was compiled for. A route for which it is not gets replaced, never mended.
    pub fn fits_schema(self) -> bool {
        self <= Self::Unwatched
    }
}

/// A state with why the route is in it. The cause is worded to follow the route's name.
pub type Reason = (State, Diagnosis);

#[derive(Default)]
pub struct StateCell {
    /// For hits, which take no lock. Written under the lock of `causes`.
    state: AtomicU8,
    causes: Mutex<Causes>,
    needs_check: AtomicBool,
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct Causes {
    /// What compiling and polls have found.
    own: Reason,
    /// Why the log brings no changes just now. The route is `unwatched` at best until it does.
    log: Option<Diagnosis>,
}

impl Causes {
    fn worst(&self) -> (State, &Diagnosis) {
        match &self.log {
            Some(why) if self.own.0.is_captured() => (State::Unwatched, why),
            _ => (self.own.0, &self.own.1),
        }
    }
}

impl StateCell {
    /// The worst of the states, with all the reasons for that one.
    pub fn from_reasons(reasons: &[Reason]) -> Self {
        let state = reasons.iter().map(|(state, _)| *state).max().unwrap_or(State::Serving);
        let (mut causes, mut helps) = (Vec::new(), Vec::new());
        for (_, Diagnosis { cause, help }) in reasons.iter().filter(|(other, _)| *other == state) {
            causes.push(cause.as_str());
            helps.extend((!helps.contains(&help.as_str())).then_some(help.as_str()));
        }
        let cell = Self::default();
        cell.set((state, Diagnosis::new(causes.join("; and it "), helps.join("; and "))));
        cell
    }

    pub fn get(&self) -> State {
        State::ALL[usize::from(self.state.load(Ordering::Acquire))]
    }

    pub fn reason(&self) -> Reason {
        let causes = self.causes.lock();
        let (state, why) = causes.worst();
        (state, why.clone())
    }

    /// The same, whatever becomes of the log.
    pub fn own_reason(&self) -> Reason {
        self.causes.lock().own.clone()
    }

    pub fn set(&self, reason: Reason) {
        self.change(|causes| causes.own = reason);
    }

    pub fn set_log_trouble(&self, trouble: Option<Diagnosis>) {
        self.change(|causes| causes.log = trouble);
    }

    /// Says that polls no longer vouch for the route.
    pub fn outdate(&self) {
        self.change(|causes| {
            if causes.own.0.fits_schema() {
                causes.own = (State::Compiling, Diagnosis::new("follows a schema change", "wait a second"));
            }
        });
        self.request_check();
    }

    fn change(&self, change: impl FnOnce(&mut Causes)) {
        let mut causes = self.causes.lock();
        change(&mut causes);
        self.state.store(causes.worst().0 as u8, Ordering::Release);
        self.changes.send_replace(());
    }

    /// Tells of each later change, and so also when a watched route is replaced.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Something suggests that the schema has changed. Only compiling the route again can tell.
    pub fn request_check(&self) {
        self.needs_check.store(true, Ordering::Relaxed);
    }

    pub fn needs_check(&self) -> bool {
        self.needs_check.load(Ordering::Relaxed)
    }

    pub fn begin_check(&self) {
        self.needs_check.store(false, Ordering::Relaxed);
    }
}
