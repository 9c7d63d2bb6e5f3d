//! The budget: decides when a query may go, by rate and by free connections.
//!
//! Each route has its own queues and routes take turns. Background queries, for which nobody waits, come
//! after callers, and leave them half of the connections and half of the saved-up tokens.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout};

use crate::cache::{Failure, Urgency};
use crate::config::PostgresSettings;

/// For each route, of waiting callers and of background queries.
const LONGEST_QUEUE: usize = 4096;
/// A freed connection goes to a waiter on its own thread if one is this near the front, since
/// using it from another thread costs two wake-ups.
const NEAR_THE_FRONT: usize = 16;
/// Nobody who has waited this long is passed over, or a thread with no connection would starve.
const OVERTAKEN_FOR: Duration = Duration::from_millis(5);
/// Saved-up tokens. Half the allowed burst, which leaves room for an instance that joins
/// before the others have counted it.
const BURST_SECONDS: f64 = 0.5;

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct BudgetStatus {
    /// For the whole fleet; 0 is unlimited.
    pub queries_per_second: u32,
    pub instances: u32,
    /// This instance's queries per second.
    pub share: f64,
    pub queued: usize,
    pub connections_in_use: usize,
    pub max_connections: usize,
}

/// Whom a query is for. It is also the index of its queue.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    Caller,
    Background,
}

/// The right to one query. Dropping it lets the next one go.
pub struct Permit {
    admission: Arc<Admission>,
    route: Arc<str>,
    class: Class,
    /// The thread that watches the socket of the connection that was used.
    pub home: Option<ThreadId>,
}

struct Waiter {
    turn: oneshot::Sender<Permit>,
    thread: ThreadId,
    since: Instant,
}

struct Lane {
    route: Arc<str>,
    relations: smallvec::SmallVec<[u32; 8]>,
    running_for_callers: usize,
    /// One for each class.
    queues: [VecDeque<Waiter>; 2],
}

struct State {
    /// Routes with queries queued, or running for callers, in the order of their next turn.
    lanes: VecDeque<Lane>,
    running: usize,
    running_in_background: usize,
    /// Connections that only go to a route whose callers hold none, so a slow route cannot take all.
    reserve: usize,
    instances: u32,
    tokens: f64,
    refilled_at: Instant,
}

pub struct Admission {
    state: Mutex<State>,
    out_of_tokens: Notify,
    queries_per_second: u32,
    max_connections: usize,
    max_wait: Duration,
}

impl Admission {
    pub fn new(settings: &PostgresSettings) -> Arc<Self> {
        // One token, not a full bucket: restarting in a loop must not multiply the budget.
        let state = State {
            lanes: VecDeque::new(),
            running: 0,
            running_in_background: 0,
            reserve: 0,
            instances: 1,
            tokens: 1.0,
            refilled_at: Instant::now(),
        };
        Arc::new(Self {
            state: Mutex::new(state),
            out_of_tokens: Notify::new(),
            queries_per_second: settings.queries_per_second,
            max_connections: settings.max_connections,
            max_wait: settings.max_wait,
        })
    }

    pub fn set_instances(&self, instances: u32) {
        self.state.lock().instances = instances.max(1);
    }

    pub fn set_route_count(&self, routes: usize) {
        self.state.lock().reserve =
            routes.saturating_sub(1).min(self.max_connections.div_ceil(4)).min(self.max_connections - 1);
    }

    pub fn status(&self) -> BudgetStatus {
        let state = self.state.lock();
        BudgetStatus {
            queries_per_second: self.queries_per_second,
            instances: state.instances,
            share: self.share(&state).unwrap_or(0.0),
            queued: state
                .lanes
                .iter()
                .flat_map(|lane| lane.queues.iter().flatten())
                .filter(|waiter| !waiter.turn.is_closed())
                .count(),
            connections_in_use: state.running,
            max_connections: self.max_connections,
        }
    }

    /// Fails if the query cannot go within `max_wait`. That time begins anew when a caller joins a background query.
    pub async fn admit(self: &Arc<Self>, route: &str, relations: &[u32], urgency: &Urgency) -> Result<Permit, Failure> {
        if !urgency.is_urgent() {
            tokio::select! {
                biased;
                permit = self.wait_for_turn(route, relations, Class::Background) => return permit.ok_or(Failure::Postponed),
                () = urgency.raised() => {}
            }
        }
        self.wait_for_turn(route, relations, Class::Caller).await.ok_or(Failure::Overloaded)
    }

    async fn wait_for_turn(self: &Arc<Self>, route: &str, relations: &[u32], class: Class) -> Option<Permit> {
        let mut turn = self.enqueue(route, relations, class)?;
        if let Ok(permit) = turn.try_recv() {
            return Some(permit);
        }
        timeout(self.max_wait, turn).await.ok()?.ok()
    }

    /// Takes tokens for queries that were sent on another's permit.
    pub fn charge(&self, queries: usize) {
        self.state.lock().tokens -= queries as f64;
    }

    /// Serves the queues as tokens come in. Runs for the life of the process.
    pub async fn refill(self: &Arc<Self>) {
        loop {
            self.out_of_tokens.notified().await;
            let pause = {
                let state = self.state.lock();
                // A background query may lack many, but a caller who comes meanwhile must get the next one.
                let missing = if state.tokens < 1.0 { 1.0 - state.tokens } else { 1.0 };
                missing / self.share(&state).unwrap_or(f64::MAX)
            };
            sleep(Duration::from_secs_f64(pause.min(0.1))).await;
            self.dispatch(None, |_| ());
        }
    }

    fn share(&self, state: &State) -> Option<f64> {
        (self.queries_per_second > 0).then(|| f64::from(self.queries_per_second) / f64::from(state.instances))
    }

    /// How many tokens must be saved up for a query to take one.
    fn tokens_needed(&self, state: &State, class: Class) -> f64 {
        match (class, self.share(state).map(burst)) {
            (Class::Background, Some(burst)) => (burst / 2.0 + 1.0).min(burst),
            _ => 1.0,
        }
    }

    fn enqueue(self: &Arc<Self>, route: &str, relations: &[u32], class: Class) -> Option<oneshot::Receiver<Permit>> {
        let (sender, turn) = oneshot::channel();
        let waiter = Waiter { turn: sender, thread: thread::current().id(), since: Instant::now() };
        let queued = self.dispatch(None, |state| {
            // Whoever could not be served in time is refused now and not after `max_wait`.
            let servable = self.share(state).map_or(f64::MAX, |share| share * self.max_wait.as_secs_f64());
            if !state.lanes.iter().any(|lane| *lane.route == *route) {
                state.lanes.push_front(Lane {
                    route: route.into(),
                    relations: relations.into(),
                    running_for_callers: 0,
                    queues: Default::default(),
                });
            }
            let lane = state.lanes.iter_mut().find(|lane| *lane.route == *route)?;
            let queue = &mut lane.queues[class as usize];
            (queue.len() < (servable as usize).clamp(1, LONGEST_QUEUE)).then(|| queue.push_back(waiter))
        });
        queued.map(|()| turn)
    }

    /// Makes a change, then lets every query go that now may.
    fn dispatch<T>(self: &Arc<Self>, mut freed_on: Option<ThreadId>, change: impl FnOnce(&mut State) -> T) -> T {
        let mut granted = smallvec::SmallVec::<[_; 2]>::new();
        let mut state = self.state.lock();
        let result = change(&mut state);
        state.tokens = match self.share(&state) {
            Some(share) => {
                let now = Instant::now();
                let elapsed = now - std::mem::replace(&mut state.refilled_at, now);
                (state.tokens + share * elapsed.as_secs_f64()).min(burst(share))
            }
            None => f64::MAX,
        };
        while let Some((lane, class)) = state.next_turn(self.max_connections) {
            if state.tokens < self.tokens_needed(&state, class) {
                self.out_of_tokens.notify_one();
                break;
            }
            let Some(mut lane) = state.lanes.remove(lane) else { break };
            state.tokens -= 1.0;
            state.running += 1;
            match class {
                Class::Caller => lane.running_for_callers += 1,
                Class::Background => state.running_in_background += 1,
            }
            let next = take_next(&mut lane.queues[class as usize], freed_on.take());
            granted.extend(next.map(|waiter| (waiter.turn, lane.route.clone(), class)));
            state.lanes.push_back(lane);
        }
        // A permit that nobody receives is dropped, which takes the lock.
        drop(state);
        for (waiter, route, class) in granted {
            let _ = waiter.send(Permit { admission: self.clone(), route, class, home: None });
        }
        result
    }
}

/// The most tokens that can be saved up.
fn burst(share: f64) -> f64 {
    (share * BURST_SECONDS).max(1.0)
}

fn take_next(queue: &mut VecDeque<Waiter>, freed_on: Option<ThreadId>) -> Option<Waiter> {
    let nearby = queue.iter().take(NEAR_THE_FRONT).position(|waiter| Some(waiter.thread) == freed_on);
    queue.remove(nearby.filter(|index| *index > 0 && queue[0].since.elapsed() < OVERTAKEN_FOR).unwrap_or(0))
}

impl State {
    /// The lane and the class of the next query that has a connection to run on.
    fn next_turn(&mut self, max_connections: usize) -> Option<(usize, Class)> {
        self.lanes.retain_mut(|lane| {
            for queue in &mut lane.queues {
                while queue.pop_front_if(|waiter| waiter.turn.is_closed()).is_some() {}
            }
            lane.running_for_callers > 0 || lane.queues.iter().any(|queue| !queue.is_empty())
        });
        let free = max_connections - self.running;
        let most_in_background = ((max_connections - self.reserve) / 2).max(1);
        // One locked table would stop all that run, so the last connection waits for a route that does not read it.
        let is_read_by_all = |relation: &u32| {
            self.lanes.iter().all(|lane| lane.running_for_callers == 0 || lane.relations.contains(relation))
        };
        let may_run = |lane: &Lane, class: Class| match class {
            Class::Caller if free == 1 && self.reserve > 1 && lane.relations.iter().any(is_read_by_all) => false,
            Class::Caller if lane.running_for_callers == 0 => free > 0,
            Class::Caller => free > self.reserve,
            Class::Background => free > self.reserve && self.running_in_background < most_in_background,
        };
        [Class::Caller, Class::Background].into_iter().find_map(|class| {
            let is_next = |lane: &Lane| !lane.queues[class as usize].is_empty() && may_run(lane, class);
            Some((self.lanes.iter().position(is_next)?, class))
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.admission.dispatch(self.home, |state| {
            state.running -= 1;
            if self.class == Class::Background {
                state.running_in_background -= 1;
            } else if let Some(lane) = state.lanes.iter_mut().find(|lane| lane.route == self.route) {
                lane.running_for_callers -= 1;
            }
        });
    }
}
