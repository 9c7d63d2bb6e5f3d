//! Whether an entry may be served. Pure functions of the entry, its policy and the time.

use std::time::Duration;

use tokio::time::Instant;

use crate::invalidation::Standing;
use crate::route::Policy;

/// XFetch draws `-ln(u)`, which exceeds this once in 500 million. Further from expiry than
/// that, a hit skips the draw.
const LONGEST_DRAW: f64 = 20.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Timing {
    /// When the query was sent.
    pub read_at: Instant,
    pub life: Duration,
    pub load_time: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, serde::Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Freshness {
    Fresh,
    StaleWhileRevalidate,
    StaleIfError,
    Unusable,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Verdict {
    pub freshness: Freshness,
    /// Until expiry, or zero.
    pub remaining: Duration,
    /// Whole seconds until expiry; negative once expired.
    pub ttl: i64,
    pub age: u64,
}

/// A new entry's life. `draw` is uniform in `[0, 1)`.
pub fn life(policy: &Policy, found: bool, draw: f64) -> Duration {
    policy.longest_life(found).mul_f64(1.0 - policy.jitter * draw)
}

pub fn judge(timing: &Timing, found: bool, standing: Standing, policy: &Policy, now: Instant) -> Verdict {
    let age = now.saturating_duration_since(timing.read_at);
    // A reload, or another instance, may have a shorter ttl than the one this was stored under.
    let life = timing.life.min(policy.longest_life(found));
    let overdue = match standing {
        Standing::Current if age < life => {
            let remaining = life - age;
            return Verdict {
                freshness: Freshness::Fresh,
                remaining,
                ttl: remaining.as_secs() as i64,
                age: age.as_secs(),
            };
        }
        Standing::Expired(since) => age.saturating_sub(life).max(now.saturating_duration_since(since)),
        _ => age.saturating_sub(life),
    };
    let freshness = match standing {
        Standing::Dropped => Freshness::Unusable,
        _ if !found => Freshness::Unusable,
        _ if overdue < policy.stale_while_revalidate => Freshness::StaleWhileRevalidate,
        _ if overdue < policy.stale_if_error => Freshness::StaleIfError,
        _ => Freshness::Unusable,
    };
    Verdict { freshness, remaining: Duration::ZERO, ttl: -1 - overdue.as_secs() as i64, age: age.as_secs() }
}

/// XFetch: the nearer the expiry and the slower the load, the likelier a hit refreshes early.
pub fn refreshes_early(timing: &Timing, policy: &Policy, remaining: Duration, draw: impl FnOnce() -> f64) -> bool {
    let lead = timing.load_time.as_secs_f64() * policy.early_refresh;
    let remaining = remaining.as_secs_f64();
    remaining < lead * LONGEST_DRAW && remaining < lead * -(1.0 - draw()).ln()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn early_refresh_follows_the_xfetch_odds() {
        let timing = Timing { read_at: Instant::now(), life: ms(10_000), load_time: ms(200) };
        let share = |beta, remaining| {
            let policy = Policy { early_refresh: beta, ..Policy::default() };
            (0..1000)
                .filter(|step| refreshes_early(&timing, &policy, ms(remaining), || f64::from(*step) / 1000.0))
                .count()
        };
        // e^-1 one load time before expiry, and e^-2 two before.
        assert_eq!(
            [share(1.0, 200), share(1.0, 400), share(2.0, 400), share(1.0, 5000), share(0.0, 1)],
            [367, 135, 367, 0, 0]
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(4096))]

        #[test]
        fn an_entry_is_used_only_inside_its_windows(
            (ttl, revalidate, on_error, age) in (1u64..50, 0u64..50, 0u64..50, 0u64..150),
            (jitter, draw) in (0.0..=1.0, 0.0..1.0),
            found: bool,
            invalidated in prop::option::of((any::<bool>(), 0u64..150)),
        ) {
            let policy = Policy {
                ttl: ms(ttl),
                jitter,
                stale_while_revalidate: ms(revalidate),
                stale_if_error: ms(on_error),
                ..Policy::default()
            };
            let timing = Timing { read_at: Instant::now(), life: life(&policy, found, draw), load_time: ms(1) };
            prop_assert!(
                timing.life <= ms(ttl) && timing.life + Duration::from_nanos(1) >= ms(ttl).mul_f64(1.0 - jitter)
            );

            let (standing, expiry) = match invalidated {
                None => (Standing::Current, timing.life),
                Some((true, _)) => (Standing::Dropped, Duration::ZERO),
                Some((false, at)) => {
                    (Standing::Expired(timing.read_at + ms(at.min(age))), timing.life.min(ms(at.min(age))))
                }
            };
            let verdict = judge(&timing, found, standing, &policy, timing.read_at + ms(age));
            let may_be_stale = found && standing != Standing::Dropped;
            prop_assert_eq!(verdict.freshness == Freshness::Fresh, ms(age) < expiry);
            prop_assert_eq!(verdict.ttl >= 0, ms(age) < expiry);
            if ms(age) >= expiry {
                prop_assert_eq!(
                    verdict.freshness == Freshness::StaleWhileRevalidate,
                    may_be_stale && ms(age) < expiry + ms(revalidate)
                );
                prop_assert_eq!(
                    verdict.freshness != Freshness::Unusable,
                    may_be_stale && ms(age) < expiry + ms(revalidate.max(on_error))
                );
            }
        }
    }
}
