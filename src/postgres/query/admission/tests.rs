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
    let held = admission.admit("held", &[], &Urgency::new(true)).await;
    let order = Mutex::new(Vec::new());
    let all = join_all(requests.iter().map(async |(route, urgency)| {
        let _permit = admission.admit(route, &[], urgency).await.unwrap();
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
    let requests = [("quiet", &caller), ("refresh", &refresh), ("busy", &caller), ("busy", &caller), ("busy", &caller)];
    assert_eq!(order(&requests, || ()).await, ["busy", "quiet", "busy", "busy", "refresh"]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_a_caller_joins_moves_up() {
    let (joined, refresh) = (Urgency::new(false), Urgency::new(false));
    assert_eq!(order(&[("joined", &joined), ("refresh", &refresh)], || joined.raise()).await, ["joined", "refresh"]);
}

#[tokio::test(start_paused = true)]
async fn an_instance_spends_its_share_and_refuses_the_rest_at_once() {
    let admission = admission(300, 16);
    admission.set_instances(3);
    sleep(Duration::from_secs(60)).await;
    let (began, urgency) = (Instant::now(), Urgency::new(true));
    let waits =
        join_all((0..1000).map(async |_| (admission.admit("a", &[], &urgency).await.is_ok(), began.elapsed()))).await;
    let admitted = waits.iter().filter(|(admitted, _)| *admitted).count();
    assert!((145..=150).contains(&admitted), "half a second saved up, and one second's worth: {admitted}");
    assert_eq!(waits.iter().filter(|(admitted, wait)| !admitted && wait.is_zero()).count(), 850);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_on_a_thread_with_no_connection_is_not_passed_over_for_long() {
    let (admission, runtime) = (admission(0, 1), tokio::runtime::Handle::current());
    let mut held = admission.enqueue("a", &[], Class::Caller).unwrap().try_recv().unwrap();
    let enqueue_elsewhere = || {
        let _clock = runtime.enter();
        admission.enqueue("a", &[], Class::Caller).unwrap()
    };
    let mut elsewhere = thread::scope(|scope| scope.spawn(enqueue_elsewhere).join().unwrap());
    let mut overtakers = 0;
    while overtakers < 100 {
        let mut here = admission.enqueue("a", &[], Class::Caller).unwrap();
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
    let slow = join_all((0..4).map(|_| admission.admit("slow", &[], &urgency))).await;
    assert_eq!(slow.iter().flatten().count(), 3);
    assert!(admission.admit("other", &[], &urgency).await.is_ok());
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
            let background = join_all((0..20).map(|_| admission.admit("a", &[], &nobody))).await;
            let callers = join_all((0..20).map(|_| admission.admit("a", &[], &caller))).await;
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
    let _slow = join_all((0..3).map(|_| admission.admit("slow", &[], &caller))).await;
    assert!(admission.admit("other", &[], &Urgency::new(false)).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn background_queries_use_an_idle_budget_and_leave_half_of_the_burst() {
    let (admission, caller, nobody) = (admission(100, 16), Urgency::new(true), Urgency::new(false));
    let mut sent = 0;
    let background = async {
        loop {
            sent += usize::from(admission.admit("a", &[], &nobody).await.is_ok());
        }
    };
    let callers = async {
        sleep(Duration::from_secs(10)).await;
        let began = Instant::now();
        join_all((0..30).map(async |_| admission.admit("a", &[], &caller).await.map(|_| began.elapsed()))).await
    };
    let waits = tokio::select! { waits = callers => waits, never = background => never };
    assert!(waits[..25].iter().all(|wait| *wait == Ok(Duration::ZERO)), "{waits:?}");
    assert!(waits[29].as_ref().is_ok_and(|wait| wait.as_millis() <= 60), "{waits:?}");
    assert!((970..=976).contains(&sent), "{sent}");
}

#[tokio::test(start_paused = true)]
async fn background_queries_run_on_a_budget_too_small_to_halve() {
    let admission = admission(1, 16);
    assert!(admission.admit("a", &[], &Urgency::new(false)).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn the_routes_of_one_table_cannot_hold_every_connection() {
    let (admission, caller) = (admission(0, 8), Urgency::new(true));
    admission.set_route_count(20);
    let names = Vec::from_iter((0..19).map(|number| format!("locked {number}")));
    let locked = join_all(names.iter().map(|name| admission.admit(name, &[1, 2], &caller))).await;
    assert_eq!(locked.iter().flatten().count(), 7);
    assert!(admission.admit("other", &[3], &caller).await.is_ok());
}
