//! Three instances that share a reader, under random faults of the relay. No strict read may miss a commit, no
//! fresh answer one that its instance's position includes, and the fleet must come back to one reader.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;
use proptest::prelude::*;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::relay::{Carrier, Fate, Way};
use super::source::{Capture, Commits};
use super::world::*;
use crate::cache::*;
use crate::invalidation::sharing::{Counters, Role, SharedLog};
use crate::invalidation::{Log, Stamp, TagIndex};
use crate::route::{Key, Policy, Route};

#[derive(Debug, Clone, Copy)]
enum Step {
    Read {
        instance: usize,
        key: usize,
        is_strict: bool,
    },
    /// On a stream, a commit can be there before queries see it.
    Write {
        key: u8,
        is_visible: bool,
    },
    ShowOldestCommit,
    Befall(Fate),
    RepeatOldMessage(usize),
    Flush,
    NameAnyReader(bool),
    CutOff(usize, bool),
    AllowResuming(bool),
    Replace(usize),
    Restamp(usize),
    Wait(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let fate = prop::sample::select(
        &[Fate::Lost, Fate::Lost, Fate::Repeated, Fate::Garbled, Fate::Late(1), Fate::Late(5)][..],
    );
    prop_oneof![
        24 => (0..3usize, 0..KEYS, any::<bool>()).prop_map(|(instance, key, is_strict)| Step::Read { instance, key, is_strict }),
        10 => (0..KEYS as u8, prop::bool::weighted(0.85)).prop_map(|(key, is_visible)| Step::Write { key, is_visible }),
        3 => Just(Step::ShowOldestCommit),
        4 => fate.prop_map(Step::Befall),
        1 => any::<usize>().prop_map(Step::RepeatOldMessage),
        1 => Just(Step::Flush),
        1 => any::<bool>().prop_map(Step::NameAnyReader),
        2 => (0..3usize, prop::bool::weighted(0.4)).prop_map(|(instance, is_cut)| Step::CutOff(instance, is_cut)),
        1 => prop::bool::weighted(0.7).prop_map(Step::AllowResuming),
        1 => (0..3usize).prop_map(Step::Replace),
        1 => (0..3usize).prop_map(Step::Restamp),
        8 => prop::sample::select(&[10u64, 40, 40, 300, 1200][..]).prop_map(Step::Wait),
    ]
}

/// Strict hits on followers, and holes, over all cases.
static SEEN: [AtomicUsize; 2] = [AtomicUsize::new(0), AtomicUsize::new(0)];

struct Instance {
    cache: Arc<Cache>,
    log: Arc<SharedLog>,
    _polls: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct World {
    database: Arc<Database>,
    l2: Arc<SharedTier>,
    commits: Arc<Mutex<Commits>>,
    carrier: Arc<Carrier>,
    violations: Arc<Mutex<Vec<String>>>,
}

fn counter() -> IntCounter {
    IntCounter::new("unused", "unused").unwrap()
}

fn key_of(route: &Route, key: usize) -> Key {
    route.bind(&[&key.to_string()], "", &Default::default(), None).unwrap().to_key()
}

impl World {
    /// The first instance watches less than the others.
    fn start(&self, index: usize, keeps_history: bool, holes: &IntCounter) -> Instance {
        self.start_polling_every(Duration::from_millis(50), index, keeps_history, holes)
    }

    fn start_polling_every(&self, every: Duration, index: usize, keeps_history: bool, holes: &IntCounter) -> Instance {
        let keys = if index == 0 { vec![0] } else { vec![0, 1] };
        let source = Arc::new(Capture::new(self.commits.clone(), keeps_history, keys));
        let (relay, name) = (Arc::new(Way(self.carrier.clone(), index)), fastrand::u64(..).to_string());
        let counters = Counters { holes: holes.clone(), unreadable: counter() };
        let log = Arc::new(SharedLog::new(source, relay, &name, every, counters));
        let follower = Arc::new(Log::new(log.clone(), TagIndex::new(64)));
        let l1 = L1::new(crate::config::L1Settings::of(1 << 20), counter());
        let cache = Arc::new(Cache::new(l1, Some(self.l2.clone()), self.database.clone(), follower.clone()));
        let polls = tokio::spawn(async move { follower.follow(every, &(), Default::default()).await });
        Instance { cache, log, _polls: AbortOnDropHandle::new(polls) }
    }

    fn show_oldest_commit(&self) -> Option<()> {
        let mut commits = self.commits.lock();
        let (key, is_visible) = commits.list.iter_mut().find(|(_, is_visible)| !*is_visible)?;
        *is_visible = true;
        self.database.versions.lock()[usize::from(*key)] += 1;
        Some(())
    }

    fn read(&self, instance: &Instance, route: &Arc<Route>, key: usize, is_strict: bool) {
        let (cache, route, violations) = (instance.cache.clone(), route.clone(), self.violations.clone());
        let applied = cache.log.position().map_or(0, |position| (position.number / 8).saturating_sub(1) as usize);
        let floor = match is_strict {
            true => self.database.versions.lock()[key],
            false => {
                self.commits.lock().list[..applied].iter().filter(|(written, _)| usize::from(*written) == key).count()
                    as u64
            }
        };
        let (key, role) = (key_of(&route, key), instance.log.role());
        tokio::spawn(async move {
            let hint = cache.l1.hint(key.bytes());
            let answer = match cache.hit(&route, key.bytes(), hint, Instant::now()) {
                _ if is_strict => cache.read(&route, key, Demand::Strict(hint)).await,
                Lookup::Hit(hit) => Ok(hit),
                Lookup::Miss(expired) => cache.read(&route, key, Demand::Plain { expired }).await,
            };
            let Ok(Answer::Entry { entry, source, verdict }) = answer else { return };
            let version: u64 = str::from_utf8(&entry.content.as_ref().unwrap().plain).unwrap().parse().unwrap();
            if version < floor && (is_strict || verdict.freshness == Freshness::Fresh) {
                violations
                    .lock()
                    .push(format!("{version} from {source:?} on a {role:?} after {floor}, strict: {is_strict}"));
            }
            SEEN[0].fetch_add((is_strict && role == Role::Follower && source == Source::L1).into(), Ordering::Relaxed);
        });
    }
}

async fn run(steps: Vec<Step>, keeps_history: bool) -> Vec<String> {
    fastrand::seed(1);
    let (world, holes) = (World::default(), counter());
    let route =
        Arc::new(joined_route(Policy { ttl: Duration::from_secs(3600), early_refresh: 0.0, ..Policy::default() }));
    world.commits.lock().can_resume = true;
    let mut instances = Vec::from_iter((0..3).map(|index| world.start(index, keeps_history, &holes)));
    let database = world.database.clone();
    tokio::spawn(async move {
        loop {
            sleep(Duration::from_millis(9)).await;
            database.queries.release(fastrand::usize(..4), true);
        }
    });
    sleep(Duration::from_millis(400)).await;
    for step in steps {
        let contents = || world.carrier.contents.lock();
        match step {
            Step::Read { instance, key, is_strict } => {
                world.read(&instances[instance], &route, key.min(instance), is_strict)
            }
            Step::Write { key, is_visible } => {
                let is_visible = is_visible || keeps_history;
                world.commits.lock().list.push((key, is_visible));
                world.database.versions.lock()[usize::from(key)] += u64::from(is_visible);
            }
            Step::ShowOldestCommit => _ = world.show_oldest_commit(),
            Step::Befall(fate) => contents().fates.push_back(fate),
            Step::RepeatOldMessage(which) => contents().repeat_old_message(which),
            Step::Flush => contents().flush(),
            Step::NameAnyReader(is_so) => contents().names_any_reader = is_so,
            Step::CutOff(instance, is_cut) => contents().cut_off[instance] = is_cut,
            Step::AllowResuming(is_so) => world.commits.lock().can_resume = is_so,
            Step::Replace(index) => instances[index] = world.start(index, keeps_history, &holes),
            Step::Restamp(index) => {
                let cache = &instances[index].cache;
                for (key, entry) in cache.l1.in_use(KEYS) {
                    cache.restamp(&*world.l2, &route, key, entry.upgrade().unwrap(), Stamp(u64::MAX)).await;
                }
            }
            Step::Wait(milliseconds) => sleep(Duration::from_millis(milliseconds)).await,
        }
        sleep(Duration::from_millis(3)).await;
    }

    while world.show_oldest_commit().is_some() {}
    world.carrier.contents.lock().flush();
    let has_settled = || {
        let count = |role: Role| instances.iter().filter(|instance| instance.log.role() == role).count();
        let end = (world.commits.lock().list.len() as u64 + 1) * 8;
        let is_at_end = |instance: &Instance| instance.cache.log.position().is_some_and(|at| at.number == end);
        (count(Role::Reader), count(Role::Follower)) == (1, 2) && instances.iter().all(is_at_end)
    };
    let began = Instant::now();
    while !has_settled() {
        if began.elapsed() > Duration::from_secs(10) {
            return vec![format!(
                "it did not settle: {:?}",
                Vec::from_iter(instances.iter().map(|it| it.log.status().reason))
            )];
        }
        sleep(Duration::from_millis(50)).await;
    }
    for (index, key) in [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1)] {
        world.read(&instances[index], &route, key, false);
    }
    sleep(Duration::from_millis(200)).await;
    SEEN[1].fetch_add(holes.get() as usize, Ordering::Relaxed);
    world.violations.lock().clone()
}

#[tokio::test(start_paused = true)]
async fn a_follower_whose_messages_keep_coming_but_late_reads_for_itself() {
    let world = World::default();
    let _reader = world.start(0, true, &counter());
    sleep(Duration::from_secs(1)).await;
    let other = world.start_polling_every(Duration::from_millis(200), 1, true, &counter());
    sleep(Duration::from_secs(1)).await;
    assert_eq!(other.log.role(), Role::Follower);
    // One more for every three that are sent, so that there is never a silence.
    for backlog in 1..30 {
        world.carrier.contents.lock().backlog = backlog;
        sleep(Duration::from_millis(150)).await;
    }
    assert_eq!(other.log.role(), Role::Alone);
}

#[test]
fn lost_repeated_and_late_messages_and_two_readers_make_no_answer_stale() {
    proptest!(crate::testing::seeded(300), |(steps in prop::collection::vec(step(), 30..100), keeps_history in prop::bool::weighted(0.3))| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        prop_assert_eq!(runtime.block_on(run(steps, keeps_history)), Vec::<String>::new());
    });
    assert!(SEEN.iter().all(|count| count.load(Ordering::Relaxed) > 100), "the schedules reach too little: {SEEN:?}");
}
