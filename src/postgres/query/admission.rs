//! The budget: decides when a query may go, by rate and by free connections.
//!
//! Each route has its own queues and routes take turns. Waiting callers come before refreshes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout};

use crate::cache::Urgency;
use crate::config::PostgresSettings;

/// For each route, of waiting callers and of refreshes.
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

/// The right to one query. Dropping it lets the next one go.
pub struct Permit {
    admission: Arc<Admission>,
    route: Arc<str>,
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
    running: usize,
    /// Waiting callers, then refreshes.
    queues: [VecDeque<Waiter>; 2],
}

struct State {
    /// Routes with queries running or queued, in the order of their next turn.
    lanes: VecDeque<Lane>,
    running: usize,
    /// Connections that only go to a route that holds none, so a slow route cannot take all.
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

    /// `None` if the query cannot go within `max_wait`.
    pub async fn admit(self: &Arc<Self>, route: &str, urgency: &Urgency) -> Option<Permit> {
        let urgent = urgency.is_urgent();
        let mut turn = self.enqueue(route, urgent)?;
        if let Ok(permit) = turn.try_recv() {
            return Some(permit);
        }
        if !urgent {
            tokio::select! {
                biased;
                permit = timeout(self.max_wait, &mut turn) => return permit.ok()?.ok(),
                () = urgency.raised() => {}
            }
            drop(turn);
            turn = self.enqueue(route, true)?;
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
                (1.0 - state.tokens).max(0.0) / self.share(&state).unwrap_or(1.0)
            };
            sleep(Duration::from_secs_f64(pause.min(0.1))).await;
            self.dispatch(None, |_| ());
        }
    }

    fn share(&self, state: &State) -> Option<f64> {
        (self.queries_per_second > 0).then(|| f64::from(self.queries_per_second) / f64::from(state.instances))
    }

    fn enqueue(self: &Arc<Self>, route: &str, urgent: bool) -> Option<oneshot::Receiver<Permit>> {
        let (sender, turn) = oneshot::channel();
        let waiter = Waiter { turn: sender, thread: thread::current().id(), since: Instant::now() };
        let queued = self.dispatch(None, |state| {
            // Whoever could not be served in time is refused now and not after `max_wait`.
            let servable = self.share(state).map_or(f64::MAX, |share| share * self.max_wait.as_secs_f64());
            if !state.lanes.iter().any(|lane| *lane.route == *route) {
                state.lanes.push_front(Lane { route: route.into(), running: 0, queues: Default::default() });
            }
            let lane = state.lanes.iter_mut().find(|lane| *lane.route == *route)?;
            let queue = &mut lane.queues[usize::from(!urgent)];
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
                (state.tokens + share * elapsed.as_secs_f64()).min((share * BURST_SECONDS).max(1.0))
            }
            None => f64::MAX,
        };
        while let Some((lane, queue)) = state.next_turn(self.max_connections) {
            if state.tokens < 1.0 {
                self.out_of_tokens.notify_one();
                break;
            }
            let Some(mut lane) = state.lanes.remove(lane) else { break };
            (state.tokens, state.running, lane.running) = (state.tokens - 1.0, state.running + 1, lane.running + 1);
            let next = take_next(&mut lane.queues[queue], freed_on.take());
            granted.extend(next.map(|waiter| (waiter.turn, lane.route.clone())));
            state.lanes.push_back(lane);
        }
        // A permit that nobody receives is dropped, which takes the lock.
        drop(state);
        for (waiter, route) in granted {
            let _ = waiter.send(Permit { admission: self.clone(), route, home: None });
        }
        result
    }
}

fn take_next(queue: &mut VecDeque<Waiter>, freed_on: Option<ThreadId>) -> Option<Waiter> {
    let nearby = queue.iter().take(NEAR_THE_FRONT).position(|waiter| Some(waiter.thread) == freed_on);
    queue.remove(nearby.filter(|index| *index > 0 && queue[0].since.elapsed() < OVERTAKEN_FOR).unwrap_or(0))
}

impl State {
    /// The lane and the queue of the next query that has a connection to run on.
    fn next_turn(&mut self, max_connections: usize) -> Option<(usize, usize)> {
        self.lanes.retain_mut(|lane| {
            for queue in &mut lane.queues {
                while queue.pop_front_if(|waiter| waiter.turn.is_closed()).is_some() {}
            }
            lane.running > 0 || lane.queues.iter().any(|queue| !queue.is_empty())
        });
        let free = max_connections - self.running;
        let may_run = |lane: &Lane| free > if lane.running == 0 { 0 } else { self.reserve };
        (0..2).find_map(|queue| {
            Some((self.lanes.iter().position(|lane| !lane.queues[queue].is_empty() && may_run(lane))?, queue))
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.admission.dispatch(self.home, |state| {
            state.running -= 1;
            state.lanes.iter_mut().filter(|lane| lane.route == self.route).for_each(|lane| lane.running -= 1);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Secret;
    use futures_util::future::join_all;

    fn admission(queries_per_second: u32, max_connections: usize) -> Arc<Admission> {
        let admission = Admission::new(&PostgresSettings {
            queries_per_second,
            max_connections,
            ..PostgresSettings::at(Secret::default())
        });
        let refilled = admission.clone();
        tokio::spawn(async move { refilled.refill().await });
        admission
    }

    /// The order in which these are admitted, once the one connection is free.
    async fn order(requests: &[(&'static str, &Urgency)], meanwhile: impl FnOnce()) -> Vec<&'static str> {
        let admission = admission(0, 1);
        let held = admission.admit("held", &Urgency::new(true)).await;
        let order = Mutex::new(Vec::new());
        let all = join_all(requests.iter().map(async |(route, urgency)| {
            let _permit = admission.admit(route, urgency).await.unwrap();
            order.lock().push(*route);
        }));
        let release = async {
            sleep(Duration::from_millis(1)).await;
            meanwhile();
            sleep(Duration::from_millis(1)).await;
            drop(held);
        };
        tokio::join!(all, release);
        order.into_inner()
    }

    #[tokio::test(start_paused = true)]
    async fn routes_take_turns_and_refreshes_come_last() {
        let (caller, refresh) = (Urgency::new(true), Urgency::new(false));
        let requests =
            [("quiet", &caller), ("refresh", &refresh), ("busy", &caller), ("busy", &caller), ("busy", &caller)];
        assert_eq!(order(&requests, || ()).await, ["busy", "quiet", "busy", "busy", "refresh"]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_refresh_that_a_caller_joins_moves_up() {
        let (joined, refresh) = (Urgency::new(false), Urgency::new(false));
        assert_eq!(
            order(&[("joined", &joined), ("refresh", &refresh)], || joined.raise()).await,
            ["joined", "refresh"]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn an_instance_spends_its_share_and_refuses_the_rest_at_once() {
        let admission = admission(300, 16);
        admission.set_instances(3);
        sleep(Duration::from_secs(60)).await;
        let (began, urgency) = (Instant::now(), Urgency::new(true));
        let waits =
            join_all((0..1000).map(async |_| (admission.admit("a", &urgency).await.is_some(), began.elapsed()))).await;
        let admitted = waits.iter().filter(|(admitted, _)| *admitted).count();
        assert!((145..=150).contains(&admitted), "half a second saved up, and one second's worth: {admitted}");
        assert_eq!(waits.iter().filter(|(admitted, wait)| !admitted && wait.is_zero()).count(), 850);
    }

    #[tokio::test(start_paused = true)]
    async fn a_waiter_on_a_thread_with_no_connection_is_not_passed_over_for_long() {
        let (admission, runtime) = (admission(0, 1), tokio::runtime::Handle::current());
        let mut held = admission.enqueue("a", true).unwrap().try_recv().unwrap();
        let enqueue_elsewhere = || {
            let _clock = runtime.enter();
            admission.enqueue("a", true).unwrap()
        };
        let mut elsewhere = thread::scope(|scope| scope.spawn(enqueue_elsewhere).join().unwrap());
        let mut overtakers = 0;
        while overtakers < 100 {
            let mut here = admission.enqueue("a", true).unwrap();
            held.home = Some(thread::current().id());
            drop(held);
            let Ok(next) = here.try_recv() else { break };
            (held, overtakers) = (next, overtakers + 1);
            tokio::time::advance(Duration::from_millis(1)).await;
        }
        assert_eq!((overtakers, elsewhere.try_recv().is_ok()), (5, true));
    }

    #[tokio::test(start_paused = true)]
    async fn one_route_cannot_hold_every_connection() {
        let (admission, urgency) = (admission(0, 4), Urgency::new(true));
        admission.set_route_count(2);
        let slow = join_all((0..4).map(|_| admission.admit("slow", &urgency))).await;
        assert_eq!(slow.iter().flatten().count(), 3);
        assert!(admission.admit("other", &urgency).await.is_some());
    }
}
