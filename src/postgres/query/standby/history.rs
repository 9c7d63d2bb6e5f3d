//! Where the primary's WAL ended over the last minutes, and which servers have replayed that WAL. No I/O.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::readings::{Primary, Report};
use crate::invalidation::{Replayed, Stamp, WalPoint};

/// A standby that is further behind takes no loads.
const KEPT_FOR: Duration = Duration::from_secs(600);
/// Within this, a sample takes the place of the one before it.
const SAMPLE_SPACING: Duration = Duration::from_millis(250);
/// A standby can take up another timeline with no sign that Levee's role may see.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
const MOST_SERVERS: usize = 1024;

#[derive(Clone, Copy)]
pub struct Sample {
    /// These three are from just before the primary was asked.
    pub at: Instant,
    pub stamp: Stamp,
    pub plan_era: u64,
    pub point: WalPoint,
    pub clock: f64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Lag {
    pub time: Duration,
    pub bytes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verdict {
    Follows,
    /// `has_served` says that it took loads while it was last trusted.
    Foreign {
        cause: &'static str,
        has_served: bool,
    },
}

struct Known {
    /// Only samples from then on count for it. An idle copy that the primary has overtaken never reaches one.
    first_sample_at: Instant,
    judged_at: Instant,
    /// Why it is foreign, until it is forgotten.
    cause: Option<&'static str>,
    has_served: bool,
}

#[derive(Default)]
pub struct History {
    primary: Option<Primary>,
    samples: VecDeque<Sample>,
    /// By when they started.
    servers: BTreeMap<String, Known>,
}

impl History {
    pub fn primary(&self) -> Option<Primary> {
        self.primary.clone()
    }

    pub fn add(&mut self, primary: Primary, sample: Sample) {
        // After a crash, the WAL that was not flushed is written again.
        let has_gone_back = |last: Sample| sample.point.inserted < last.point.inserted || sample.clock < last.clock;
        if self.primary.as_ref() != Some(&primary) || self.newest().is_some_and(has_gone_back) {
            *self = Self { primary: Some(primary), ..Self::default() };
        }
        while self.samples.pop_front_if(|oldest| oldest.at.elapsed() > KEPT_FOR).is_some() {}
        if self.samples.iter().nth_back(1).is_some_and(|last_but_one| sample.at - last_but_one.at < SAMPLE_SPACING) {
            self.samples.pop_back();
        }
        self.samples.push_back(sample);
    }

    pub fn newest(&self) -> Option<Sample> {
        self.samples.back().copied()
    }

    pub fn newest_reached(&self, report: &Report) -> Option<Sample> {
        let since = self.servers.get(&report.started)?.first_sample_at;
        let mut samples = self.samples.iter().rev().take_while(|sample| sample.at >= since);
        samples.find(|sample| report.replayed.has_reached(sample.point)).copied()
    }

    /// Since the oldest sample that it lacks, and to the newest.
    pub fn lag(&self, standby: Replayed) -> Lag {
        let lacked = self.samples.iter().rev().take_while(|sample| !standby.has_reached(sample.point)).last();
        let bytes = self.newest().map_or(0, |newest| newest.point.flushed.saturating_sub(standby.lsn));
        Lag { time: lacked.map_or(Duration::ZERO, |sample| sample.at.elapsed()), bytes }
    }

    pub fn trusts(&self, report: &Report) -> bool {
        let is_trusted = |known: &Known| known.cause.is_none() && known.judged_at.elapsed() < TRUSTED_FOR;
        report.is_standby
            && self.differs(report, None).is_none()
            && self.servers.get(&report.started).is_some_and(is_trusted)
    }

    pub fn note_served(&mut self, report: &Report) {
        self.servers.get_mut(&report.started).into_iter().for_each(|known| known.has_served = true);
    }

    /// The newest sample must have been taken after the report.
    pub fn judge(&mut self, report: &Report, cluster: Option<&str>) -> Verdict {
        let is_full = self.servers.len() >= MOST_SERVERS;
        self.servers.retain(|_, known| known.judged_at.elapsed() < if is_full { TRUSTED_FOR } else { KEPT_FOR });
        let (now, differs, has_diverged) = (Instant::now(), self.differs(report, cluster), self.has_diverged(report));
        let first_sample_at = self.newest().map_or(now, |newest| newest.at);
        let unknown = Known { first_sample_at, judged_at: now, cause: None, has_served: false };
        let known = self.servers.entry(report.started.clone()).or_insert(unknown);
        if known.cause.is_none() {
            (known.judged_at, known.cause) = (now, has_diverged);
        }
        match differs.or(known.cause) {
            Some(cause) => Verdict::Foreign { cause, has_served: std::mem::take(&mut known.has_served) },
            None => Verdict::Follows,
        }
    }

    fn differs(&self, report: &Report, cluster: Option<&str>) -> Option<&'static str> {
        let primary = self.primary.as_ref()?;
        if primary.cluster.as_deref().zip(cluster).is_some_and(|(ours, theirs)| ours != theirs) {
            Some("is of another cluster")
        } else if report.login != primary.login {
            Some("is reached with another role or database than the primary")
        } else {
            report.timeline.filter(|timeline| *timeline != primary.timeline).map(|_| "is on another timeline")
        }
    }

    /// A copy of the cluster has its id, and often its timeline. But that runs ahead of the primary, or else makes
    /// its commits after the primary had passed their place in the WAL.
    fn has_diverged(&self, report: &Report) -> Option<&'static str> {
        match self.samples.iter().find(|sample| sample.point.flushed >= report.replayed.lsn) {
            Some(passed) if report.last_commit.is_none_or(|at| at <= passed.clock) => None,
            _ => Some("has replayed WAL that is not the primary's"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn primary(started: &str) -> Primary {
        Primary { started: started.into(), login: "shop".into(), timeline: 1, cluster: Some("7".into()) }
    }

    /// The primary writes 100 bytes a second.
    async fn run(history: &mut History, seconds: std::ops::Range<u64>) {
        for second in seconds {
            tokio::time::advance(Duration::from_secs(1)).await;
            let point = WalPoint { inserted: second * 100, flushed: second * 100, xid_bound: 0 };
            let sample = Sample { at: Instant::now(), stamp: Stamp(second), plan_era: 0, point, clock: second as f64 };
            history.add(primary("first"), sample);
        }
    }

    fn report(lsn: u64, last_commit: f64) -> Report {
        Report {
            answered_at: Instant::now(),
            is_standby: true,
            started: "standby".into(),
            login: "shop".into(),
            may_identify: true,
            replayed: Replayed { lsn, xmin: 0, xmax: 0 },
            last_commit: Some(last_commit),
            timeline: None,
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_copy_is_foreign_whether_it_runs_ahead_or_behind_and_stays_so_when_overtaken() {
        for (copy, follows) in [(report(250, 2.4), true), (report(250, 3.5), false), (report(450, 3.5), false)] {
            let mut history = History::default();
            run(&mut history, 1..5).await;
            assert_eq!(history.judge(&copy, Some("7")) == Verdict::Follows, follows);
            assert_eq!(history.trusts(&copy), follows);
            run(&mut history, 5..9).await;
            assert!(!history.trusts(&copy));
            assert_eq!(history.judge(&copy, None) == Verdict::Follows, follows);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_overtaken_copy_has_reached_nothing_once_it_is_forgotten_or_has_restarted() {
        let (mut history, copy) = (History::default(), report(30_000, 3.5));
        run(&mut history, 1..5).await;
        assert_ne!(history.judge(&copy, None), Verdict::Follows);
        run(&mut history, 5..700).await;
        for copy in [Report { started: "again".into(), ..report(30_000, 3.5) }, copy] {
            history.judge(&copy, None);
            assert!(history.newest_reached(&copy).is_none());
        }
    }

    #[tokio::test(start_paused = true)]
    async fn wal_that_a_crash_has_lost_does_not_make_a_standby_foreign() {
        let mut history = History::default();
        run(&mut history, 1..2).await;
        let unflushed = WalPoint { inserted: 190, flushed: 100, xid_bound: 0 };
        history.add(primary("first"), Sample { point: unflushed, ..history.newest().unwrap() });
        run(&mut history, 2..4).await;
        assert_eq!(history.judge(&report(150, 1.9), None), Verdict::Follows);
    }

    #[tokio::test(start_paused = true)]
    async fn a_standby_has_the_stamp_of_the_last_sample_that_it_has_reached_and_none_of_another_primary() {
        let (mut history, standby) = (History::default(), report(250, 2.4));
        run(&mut history, 1..2).await;
        history.judge(&report(50, 0.5), None);
        run(&mut history, 2..6).await;
        assert_eq!(history.newest_reached(&standby).unwrap().stamp, Stamp(2));
        assert_eq!(history.lag(standby.replayed), Lag { time: Duration::from_secs(2), bytes: 250 });
        history.add(primary("second"), history.newest().unwrap());
        assert!(history.newest_reached(&standby).is_none());
    }
}
