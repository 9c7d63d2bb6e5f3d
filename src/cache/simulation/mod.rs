//! Runs the real cache, follower and index on two instances under random schedules, and checks
//! that no read gets a version older than an invalidation that its instance had applied.

mod fleet;
mod relay;
mod source;
mod world;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use proptest::prelude::*;
use tokio::time::Instant;

use super::*;
use crate::invalidation::*;
use crate::route::Policy;
use world::*;

#[derive(Debug, Clone, Copy)]
enum Step {
    Read {
        instance: usize,
        key: usize,
    },
    /// `scope` picks the purge: by path, by tag, by route or of everything.
    WriteAndPurge {
        instance: usize,
        key: usize,
        scope: usize,
        soft: bool,
    },
    /// These two are writes that a trigger records.
    GiveAway {
        key: usize,
        owner: usize,
    },
    RenameOwner(usize),
    EndQuery {
        which: usize,
        succeeds: bool,
    },
    EndPoll {
        instance: usize,
        succeeds: bool,
    },
    LoseL2,
    ResurrectInL2(usize),
    LoseLog,
    Wait(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let (instance, key, mostly) = (0..2usize, 0..KEYS, prop::bool::weighted(0.85));
    prop_oneof![
        12 => (instance.clone(), key.clone()).prop_map(|(instance, key)| Step::Read { instance, key }),
        5 => (instance.clone(), key, 0..4usize, prop::bool::weighted(0.25))
            .prop_map(|(instance, key, scope, soft)| Step::WriteAndPurge { instance, key, scope, soft }),
        2 => (0..KEYS, 0..OWNERS).prop_map(|(key, owner)| Step::GiveAway { key, owner }),
        3 => (0..OWNERS).prop_map(Step::RenameOwner),
        8 => (0..4usize, mostly).prop_map(|(which, succeeds)| Step::EndQuery { which, succeeds }),
        12 => (instance, mostly).prop_map(|(instance, succeeds)| Step::EndPoll { instance, succeeds }),
        1 => Just(Step::LoseL2),
        3 => (0..16usize).prop_map(Step::ResurrectInL2),
        1 => Just(Step::LoseLog),
        2 => prop::sample::select(&[30u64, 120, 900][..]).prop_map(Step::Wait),
    ]
}

/// For each key, the newest version whose purge an instance has applied: any purge, and hard ones.
#[derive(Default)]
struct Floors(Mutex<[[u64; 2]; KEYS]>);

/// Marks the extra tag by which a purge tells the oracle its key and version.
const NOTE: u64 = 0xFFFF << 48;

impl Listener for Floors {
    fn heard(&self, invalidation: &Invalidation, _: bool) {
        for note in invalidation.tags.iter().filter(|tag| tag.0 & NOTE == NOTE) {
            let (key, version) = ((note.0 >> 32 & 0xFF) as usize, note.0 & 0xFFFF_FFFF);
            let floors = &mut self.0.lock()[key][..if invalidation.soft { 1 } else { 2 }];
            floors.iter_mut().for_each(|floor| *floor = version.max(*floor));
        }
    }
}

/// Answers from L1 and L2 that were checked against a purge, over all cases.
static HITS_CHECKED: [AtomicUsize; 2] = [AtomicUsize::new(0), AtomicUsize::new(0)];

async fn run(steps: Vec<Step>, l1_sizes: [u64; 2], index_buckets: usize) -> Vec<String> {
    let second = Duration::from_secs(1);
    // The early refresh and the fleet lock draw random numbers.
    fastrand::seed(1);
    let l2_copies = 1 + steps.len() as u8 % 2;
    let policy = Policy { l2_copies, ttl: second, stale_while_revalidate: second, ..Policy::default() };
    let is_joined = steps.iter().any(|step| matches!(step, Step::GiveAway { .. } | Step::RenameOwner(_)));
    let route = Arc::new(if is_joined { joined_route(policy) } else { crate::testing::route(policy) });
    let key_of = |key: usize| route.bind(&[&key.to_string()], "", &Default::default(), None).unwrap().to_key();
    let (database, l2) = (Arc::<Database>::default(), Arc::<SharedTier>::default());
    let log = Arc::new(Mutex::new(Arc::new(MemoryLog::new(0))));
    let instances = l1_sizes.map(|l1_size| {
        let (store, floors) =
            (Arc::new(SlowLog { log: log.clone(), polls: Held::default() }), Arc::<Floors>::default());
        let follower = Arc::new(Log::new(store.clone(), TagIndex::new(index_buckets)));
        let l1 = L1::new(
            crate::config::L1Settings::of(l1_size),
            prometheus::IntCounter::new("evictions", "unused").unwrap(),
        );
        let (cache, listener) =
            (Arc::new(Cache::new(l1, Some(l2.clone()), database.clone(), follower.clone())), floors.clone());
        tokio::spawn(async move { follower.follow(Duration::from_millis(1), &*listener, Default::default()).await });
        (cache, store, floors)
    });
    let violations = Arc::new(Mutex::new(Vec::new()));
    let write = |key: usize| {
        database.versions.lock()[key] += 1;
        Tag(NOTE | (key as u64) << 32 | database.versions.lock()[key])
    };
    let capture = async |tags: Vec<Tag>| instances[0].1.append(&Invalidation { tags, soft: false }).await.unwrap();

    let mut has_lost_log = false;
    let drain = std::iter::repeat_n(Step::EndQuery { which: 0, succeeds: true }, 8);
    for (number, step) in steps.into_iter().chain(drain).enumerate() {
        match step {
            Step::Read { instance, key } => {
                let (cache, _, floors) = instances[instance].clone();
                let ([any_floor, hard_floor], route, key, violations) =
                    (floors.0.lock()[key], route.clone(), key_of(key), violations.clone());
                tokio::spawn(async move {
                    let answer = match cache.hit(&route, key.bytes(), cache.l1.hint(key.bytes()), Instant::now()) {
                        Lookup::Hit(hit) => Ok(hit),
                        Lookup::Miss(expired) => cache.read(&route, key, Demand::Plain { expired }).await,
                    };
                    let Ok(Answer::Entry { entry, source, verdict }) = answer else { return };
                    let version: u64 = str::from_utf8(&entry.content.as_ref().unwrap().plain).unwrap().parse().unwrap();
                    if version < hard_floor || (version < any_floor && verdict.freshness == Freshness::Fresh) {
                        violations.lock().push(format!(
                            "step {number}: version {version} from {source:?} after the purge of version {any_floor}"
                        ));
                    }
                    if let Some(tier) =
                        [Source::L1, Source::L2].iter().position(|tier| *tier == source).filter(|_| any_floor > 0)
                    {
                        HITS_CHECKED[tier].fetch_add(1, Ordering::Relaxed);
                    }
                });
            }
            Step::WriteAndPurge { instance, key, scope, soft } => {
                let note = write(key);
                let tag = [
                    route.url_tags(&key_of(key).values())[0],
                    Tag::named(&format!("item:{key}")),
                    Tag::route("item"),
                    Tag::ALL,
                ][scope];
                let (cache, _, floors) = instances[instance].clone();
                tokio::spawn(async move {
                    let purge = Invalidation { tags: vec![tag, note], soft };
                    cache.log.invalidate(&purge).await.unwrap();
                    floors.heard(&purge, false);
                });
            }
            Step::GiveAway { key, owner } => {
                database.owners.lock()[key] = owner;
                capture([change_to("s.item", key), vec![write(key)]].concat()).await;
            }
            Step::RenameOwner(owner) => {
                let notes = (0..KEYS).filter(|key| database.owners.lock()[*key] == owner).map(write).collect();
                capture(change_to("s.owner", owner)).await;
                // If the record that gave an item to this owner was lost, its entry has only expired.
                instances[0].1.append(&Invalidation { tags: notes, soft: has_lost_log }).await.unwrap();
            }
            Step::EndQuery { which, succeeds } => database.queries.release(which, succeeds),
            Step::EndPoll { instance, succeeds } => instances[instance].1.polls.release(0, succeeds),
            Step::LoseL2 => l2.lose_everything(),
            Step::ResurrectInL2(which) => l2.resurrect(which),
            Step::LoseLog => (*log.lock(), has_lost_log) = (Arc::new(MemoryLog::new(number as u64 + 1)), true),
            Step::Wait(milliseconds) => tokio::time::sleep(Duration::from_millis(milliseconds)).await,
        }
        // The clock is paused, so this returns once every task has run as far as it can.
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    violations.lock().clone()
}

fn simulate(steps: Vec<Step>, l1_sizes: [u64; 2], index_buckets: usize) -> Vec<String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(run(steps, l1_sizes, index_buckets))
}

#[test]
fn no_entry_is_served_after_its_invalidation_was_applied() {
    // An index of one bucket keeps forgetting tags.
    let l1_size = || prop::sample::select(&[0u64, 1 << 20][..]);
    let schedules =
        (prop::collection::vec(step(), 20..120), [l1_size(), l1_size()], prop::sample::select(&[1usize, 64, 64][..]));
    proptest!(crate::testing::seeded(2500), |((mut steps, l1_sizes, index_buckets) in schedules, is_joined in any::<bool>())| {
        steps.retain(|step| is_joined || !matches!(step, Step::GiveAway { .. } | Step::RenameOwner(_)));
        prop_assert_eq!(simulate(steps, l1_sizes, index_buckets), Vec::<String>::new());
    });
    assert!(
        HITS_CHECKED.iter().all(|count| count.load(Ordering::Relaxed) > 300),
        "the schedules rarely reach a hit: {HITS_CHECKED:?}"
    );
}

/// A purge is acknowledged while the log cannot be read. Then an older record arrives, and
/// with it the right to trust L2 entries of that record's time.
#[test]
fn a_late_record_does_not_undo_a_purge_made_here() {
    let poll = |instance, succeeds| Step::EndPoll { instance, succeeds };
    let purge = |instance, key| Step::WriteAndPurge { instance, key, scope: 0, soft: false };
    let steps = vec![
        poll(0, true),
        poll(1, true),
        purge(1, 1),
        poll(1, true),
        poll(1, true),
        Step::Read { instance: 1, key: 0 },
        Step::EndQuery { which: 0, succeeds: true },
        poll(0, false),
        Step::Wait(120),
        purge(0, 0),
        poll(0, true),
        Step::Read { instance: 0, key: 0 },
    ];
    assert_eq!(simulate(steps, [0, 0], 256), Vec::<String>::new());
}
