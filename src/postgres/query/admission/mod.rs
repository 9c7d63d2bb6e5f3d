//! The budget: decides when a query may go, by rate and by free connections.
//!
//! Each route has its own queues and routes take turns. Background queries, for which nobody waits, come
//! after callers, and leave them half of the connections and half of the saved-up tokens.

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
    pub async fn admit(self: &Arc<Self>, route: &str, urgency: &Urgency) -> Result<Permit, Failure> {
        if !urgency.is_urgent() {
            tokio::select! {
                biased;
                permit = self.wait_for_turn(route, Class::Background) => return permit.ok_or(Failure::Postponed),
                () = urgency.raised() => {}
            }
        }
        self.wait_for_turn(route, Class::Caller).await.ok_or(Failure::Overloaded)
    }

    async fn wait_for_turn(self: &Arc<Self>, route: &str, class: Class) -> Option<Permit> {
        let mut turn = self.enqueue(route, class)?;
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

    fn enqueue(self: &Arc<Self>, route: &str, class: Class) -> Option<oneshot::Receiver<Permit>> {
        let (sender, turn) = oneshot::channel();
        let waiter = Waiter { turn: sender, thread: thread::current().id(), since: Instant::now() };
        let queued = self.dispatch(None, |state| {
            // Whoever could not be served in time is refused now and not after `max_wait`.
            let servable = self.share(state).map_or(f64::MAX, |share| share * self.max_wait.as_secs_f64());
            if !state.lanes.iter().any(|lane| *lane.route == *route) {
                state.lanes.push_front(Lane {
                    route: route.into(),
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
        let may_run = |lane: &Lane, class: Class| match class {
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
            join_all((0..1000).map(async |_| (admission.admit("a", &urgency).await.is_ok(), began.elapsed()))).await;
        let admitted = waits.iter().filter(|(admitted, _)| *admitted).count();
        assert!((145..=150).contains(&admitted), "half a second saved up, and one second's worth: {admitted}");
        assert_eq!(waits.iter().filter(|(admitted, wait)| !admitted && wait.is_zero()).count(), 850);
    }

    #[tokio::test(start_paused = true)]
    async fn a_waiter_on_a_thread_with_no_connection_is_not_passed_over_for_long() {
        let (admission, runtime) = (admission(0, 1), tokio::runtime::Handle::current());
        let mut held = admission.enqueue("a", Class::Caller).unwrap().try_recv().unwrap();
        let enqueue_elsewhere = || {
            let _clock = runtime.enter();
            admission.enqueue("a", Class::Caller).unwrap()
        };
        let mut elsewhere = thread::scope(|scope| scope.spawn(enqueue_elsewhere).join().unwrap());
        let mut overtakers = 0;
        while overtakers < 100 {
            let mut here = admission.enqueue("a", Class::Caller).unwrap();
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
        assert!(admission.admit("other", &urgency).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn background_queries_leave_connections_to_the_callers_of_their_own_route() {
        let (caller, nobody) = (Urgency::new(true), Urgency::new(false));
        for (connections, routes, expected) in
            [(16, 1, [8, 8]), (16, 9, [6, 6]), (3, 1, [1, 2]), (2, 2, [1, 1]), (1, 1, [1, 0])]
        {
            let admission = admission(0, connections);
            admission.set_route_count(routes);
            // Twice, since the first round must give back all that it held.
            for _ in 0..2 {
                let background = join_all((0..20).map(|_| admission.admit("a", &nobody))).await;
                let callers = join_all((0..20).map(|_| admission.admit("a", &caller))).await;
                assert_eq!([&background, &callers].map(|all| all.iter().flatten().count()), expected);
                assert!(matches!(background[19], Err(Failure::Postponed)));
                assert!(matches!(callers[19], Err(Failure::Overloaded)));
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_background_query_takes_no_reserved_connection() {
        let (admission, caller) = (admission(0, 4), Urgency::new(true));
        admission.set_route_count(2);
        let _slow = join_all((0..3).map(|_| admission.admit("slow", &caller))).await;
        assert!(admission.admit("other", &Urgency::new(false)).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn background_queries_use_an_idle_budget_and_leave_half_of_the_burst() {
        let (admission, caller, nobody) = (admission(100, 16), Urgency::new(true), Urgency::new(false));
        let mut sent = 0;
        let background = async {
            loop {
                sent += usize::from(admission.admit("a", &nobody).await.is_ok());
            }
        };
        let callers = async {
            sleep(Duration::from_secs(10)).await;
            let began = Instant::now();
            join_all((0..30).map(async |_| admission.admit("a", &caller).await.map(|_| began.elapsed()))).await
        };
        let waits = tokio::select! { waits = callers => waits, never = background => never };
        assert!(waits[..25].iter().all(|wait| *wait == Ok(Duration::ZERO)), "{waits:?}");
        assert!(waits[29].as_ref().is_ok_and(|wait| wait.as_millis() <= 60), "{waits:?}");
        assert!((970..=976).contains(&sent), "{sent}");
    }

    #[tokio::test(start_paused = true)]
    async fn background_queries_run_on_a_budget_too_small_to_halve() {
        let admission = admission(1, 16);
        assert!(admission.admit("a", &Urgency::new(false)).await.is_ok());
    }
}
