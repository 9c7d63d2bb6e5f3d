//! A circuit breaker for one backend.
//!
//! failsafe admits every call when half-open. Here callers stay out until the breaker is closed,
//! and the one trial call is made in the background, so no caller waits on a dead backend.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use failsafe::backoff::{self, Constant};
use failsafe::failure_policy::{self, ConsecutiveFailures};
use failsafe::{Instrument, StateMachine};

use crate::config::BreakerSettings;

/// A backend with a breaker.
pub trait Guarded: Send + Sync + Sized + 'static {
    fn breaker(&self) -> &Breaker;

    /// How logs name it.
    fn label(&self) -> String;

    /// Whether the backend answers. It must bound its own time.
    fn trial(&self) -> impl Future<Output = bool> + Send;

    /// Counts a call. Only the backend's own faults may be counted as failures.
    fn record(self: &Arc<Self>, succeeded: bool) {
        let breaker = self.breaker();
        if breaker.is_open() {
            return;
        }
        if succeeded {
            return breaker.machine.on_success();
        }
        breaker.machine.on_error();
        if breaker.is_open() && !breaker.healing.swap(true, Ordering::AcqRel) {
            tracing::warn!(backend = self.label(), "breaker opened");
            tokio::spawn(heal(Arc::downgrade(self), breaker.open_for));
        }
    }
}

struct OpenFlag(Arc<AtomicBool>);

impl Instrument for OpenFlag {
    fn on_call_rejected(&self) {}

    fn on_half_open(&self) {}

    fn on_open(&self) {
        self.0.store(true, Ordering::Release);
    }

    fn on_closed(&self) {
        self.0.store(false, Ordering::Release);
    }
}

pub struct Breaker {
    machine: StateMachine<ConsecutiveFailures<Constant>, OpenFlag>,
    open: Arc<AtomicBool>,
    healing: AtomicBool,
    open_for: Duration,
}

impl Breaker {
    pub fn new(settings: BreakerSettings) -> Self {
        let open = Arc::new(AtomicBool::new(false));
        // failsafe's growing backoffs panic below one second; the constant one does not.
        let policy = failure_policy::consecutive_failures(settings.failures, backoff::constant(settings.open_for));
        Self {
            machine: StateMachine::new(policy, OpenFlag(open.clone())),
            open,
            healing: AtomicBool::new(false),
            open_for: settings.open_for,
        }
    }

    /// True also while half-open.
    pub fn is_open(&self) -> bool {
        self.open.load(Ordering::Acquire)
    }
}

async fn heal(backend: Weak<impl Guarded>, open_for: Duration) {
    loop {
        tokio::time::sleep(open_for + Duration::from_millis(1)).await;
        let Some(backend) = backend.upgrade() else { return };
        let breaker = backend.breaker();
        if !breaker.machine.is_call_permitted() {
            continue;
        }
        if backend.trial().await {
            breaker.healing.store(false, Ordering::Release);
            breaker.machine.on_success();
            return tracing::info!(backend = backend.label(), "breaker closed");
        }
        breaker.machine.on_error();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::sync::{Mutex, mpsc};

    struct Backend {
        breaker: Breaker,
        trials: mpsc::UnboundedSender<()>,
        verdicts: Mutex<mpsc::UnboundedReceiver<bool>>,
    }

    impl Guarded for Backend {
        fn breaker(&self) -> &Breaker {
            &self.breaker
        }

        fn label(&self) -> String {
            "test".into()
        }

        async fn trial(&self) -> bool {
            self.trials.send(()).unwrap();
            self.verdicts.lock().await.recv().await.unwrap()
        }
    }

    #[tokio::test]
    async fn a_half_open_breaker_makes_one_trial_call() {
        let ((trials, mut begun), (verdict, verdicts)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let breaker = Breaker::new(BreakerSettings { failures: 2, open_for: Duration::from_millis(2) });
        let backend = Arc::new(Backend { breaker, trials, verdicts: Mutex::new(verdicts) });
        [false, true, false].into_iter().for_each(|outcome| backend.record(outcome));
        assert!(!backend.breaker.is_open(), "only failures in a row count");
        (0..10).for_each(|_| backend.record(false));

        for outcome in [false, true] {
            begun.recv().await.unwrap();
            backend.record(true);
            assert!(backend.breaker.is_open(), "a late success is no trial");
            assert!(begun.is_empty());
            verdict.send(outcome).unwrap();
        }
        tokio::task::yield_now().await;
        assert!(!backend.breaker.is_open());
    }
}
