//! Which of a route's witnesses its loads ask for just now. One that fails, or costs far more than the answer, rests.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::plan::Plan;

const REST_AFTER_FAILURE: Duration = Duration::from_secs(60);
const LONG_REST: Duration = Duration::from_secs(600);
/// A load is slow if its witnesses take this many times as long as all the rest of it, and longer than the allowance.
const TIMES_THE_REST: f64 = 1.5;
const ALLOWANCE: Duration = Duration::from_micros(500);
/// Each other load takes one from a witness's score, so that a busy server's stalls do not add up.
const SCORE_OF_A_SLOW_LOAD: u32 = 64;
const HIGHEST_SCORE: u32 = 6 * SCORE_OF_A_SLOW_LOAD;

#[derive(Debug, Default)]
pub struct WitnessUse {
    /// The route's statement, to which the witnesses' is appended.
    answer_sql: String,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// Those that its covers need, and those of them that neither rest nor hang on one that does.
    wanted: BTreeSet<usize>,
    in_use: BTreeSet<usize>,
    sql: Option<Arc<str>>,
    /// For each of the plan's witnesses.
    records: Vec<Record>,
    /// When the first of those that rest returns.
    review_at: Option<Instant>,
}

#[derive(Debug, Default, Clone)]
struct Record {
    score: u32,
    rests_until: Option<Instant>,
}

impl WitnessUse {
    pub fn new(plan: &Plan, answer_sql: &str) -> Self {
        let records = vec![Record::default(); plan.witnesses.len()];
        let mut state = State { wanted: plan.witnesses_in_use(), records, ..State::default() };
        state.review(plan, answer_sql);
        Self { answer_sql: answer_sql.into(), state: state.into() }
    }

    /// The statement for the next load, unless that asks for no witness.
    pub fn sql(&self, plan: &Plan) -> Option<Arc<str>> {
        let mut state = self.state.lock();
        if state.review_at.is_some_and(|at| at <= Instant::now()) {
            state.review(plan, &self.answer_sql);
        }
        state.sql.clone()
    }

    /// A computed value can fail where the route's own SQL never works it out, so those are blamed first.
    pub fn note_failure(&self, plan: &Plan, is_timeout: bool) {
        let mut state = self.state.lock();
        let is_suspect = |witness: &usize| !is_timeout && plan.sources[plan.witnesses[*witness].source].is_computed;
        let suspects = Vec::from_iter(state.in_use.iter().copied().filter(is_suspect));
        let (blamed, rest) = match suspects[..] {
            [] => (Vec::from_iter(state.in_use.iter().copied()), REST_AFTER_FAILURE),
            _ => (suspects, LONG_REST),
        };
        blamed.into_iter().for_each(|witness| state.records[witness].rests_until = Some(Instant::now() + rest));
        state.review(plan, &self.answer_sql);
    }

    /// `times` are what each witness took of the `load`. It returns those that begin to rest.
    pub fn note_times(&self, plan: &Plan, times: &[Duration], load: Duration) -> Vec<usize> {
        let total: Duration = times.iter().sum();
        let is_slow = total > ALLOWANCE.max(load.saturating_sub(total).mul_f64(TIMES_THE_REST));
        let slowest = times.iter().max().copied().unwrap_or_default();
        let (mut state, mut dropped) = (self.state.lock(), Vec::new());
        for (witness, (record, time)) in state.records.iter_mut().zip(times).enumerate() {
            let is_to_blame = is_slow && (*time >= slowest / 2 || *time > load.saturating_sub(total).max(ALLOWANCE));
            if record.rests_until.is_some() {
                continue;
            }
            record.score =
                if is_to_blame { record.score + SCORE_OF_A_SLOW_LOAD } else { record.score.saturating_sub(1) };
            if record.score >= HIGHEST_SCORE {
                // When it returns, one slow load is enough.
                *record = Record { score: HIGHEST_SCORE - 1, rests_until: Some(Instant::now() + LONG_REST) };
                dropped.push(witness);
            }
        }
        if !dropped.is_empty() {
            state.review(plan, &self.answer_sql);
        }
        dropped
    }
}

impl State {
    fn review(&mut self, plan: &Plan, answer_sql: &str) {
        let now = Instant::now();
        self.records.iter_mut().for_each(|record| _ = record.rests_until.take_if(|until| *until <= now));
        self.review_at = self.records.iter().filter_map(|record| record.rests_until).min();
        let is_ready = |witness: &usize| {
            plan.with_needs([*witness]).iter().all(|needed| self.records[*needed].rests_until.is_none())
        };
        self.in_use = self.wanted.iter().copied().filter(is_ready).collect();
        self.sql = (!self.in_use.is_empty())
            .then(|| format!("{answer_sql} union all ({})", plan.timed_witness_sql(&self.in_use)).into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::route::plan::{Dependency, Part, Values, Witness, WitnessQuery};

    /// Witness 1 hangs on 0, and 2 is computed.
    fn plan() -> Plan {
        let source = |index: usize| WitnessQuery {
            columns: vec!["t.c".into()],
            needs: (index == 1).then_some(0).into_iter().collect(),
            is_computed: index == 2,
            ..WitnessQuery::default()
        };
        let cover = |witness| vec![Part::equal("id", Values::Witness(witness))];
        Plan {
            dependencies: vec![Dependency { covers: (0..3).map(cover).collect(), ..Dependency::whole(0, "") }],
            sources: (0..3).map(source).collect(),
            witnesses: (0..3).map(|source| Witness { source, place: 0, description: String::new() }).collect(),
        }
    }

    fn in_use(usage: &WitnessUse, plan: &Plan) -> Vec<usize> {
        let sql = usage.sql(plan).unwrap_or_default();
        (0..3).filter(|source| sql.contains(&format!("levee_source_{source} as"))).collect()
    }

    fn load(usage: &WitnessUse, plan: &Plan, first_witness_micros: u64) {
        let times = [first_witness_micros, 20, 20].map(Duration::from_micros);
        usage.note_times(plan, &times, times.iter().sum::<Duration>() + Duration::from_millis(1));
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_witness_rests_with_those_that_hang_on_it_and_stalls_do_not_count() {
        let plan = plan();
        let usage = WitnessUse::new(&plan, "");
        (0..1000).for_each(|number| load(&usage, &plan, if number % 100 == 0 { 50_000 } else { 1400 }));
        assert_eq!(in_use(&usage, &plan), [0, 1, 2]);
        (0..6).for_each(|_| load(&usage, &plan, 2000));
        assert_eq!(in_use(&usage, &plan), [2]);
        tokio::time::advance(LONG_REST).await;
        assert_eq!(in_use(&usage, &plan), [0, 1, 2]);
        load(&usage, &plan, 2000);
        assert_eq!(in_use(&usage, &plan), [2]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_is_first_blamed_on_computed_values() {
        let plan = plan();
        let usage = WitnessUse::new(&plan, "");
        usage.note_failure(&plan, false);
        assert_eq!(in_use(&usage, &plan), [0, 1]);
        usage.note_failure(&plan, false);
        assert_eq!(usage.sql(&plan), None);
        tokio::time::advance(REST_AFTER_FAILURE).await;
        assert_eq!(in_use(&usage, &plan), [0, 1]);
    }
}
