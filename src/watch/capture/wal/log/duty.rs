//! Streams, keeps a spare or rests, as the fleet needs of this instance. One that shares nothing always streams.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, timeout};

use super::{Poller, WalLog, not_streaming};
use crate::invalidation::sharing::{Duty, Interest, Readiness, Source, View};
use crate::invalidation::{LogError, Page, Position, Tag};
use crate::watch::capture::wal::stream::Stream;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(2);

fn is_reading(duty: Duty) -> bool {
    matches!(duty, Duty::Read | Duty::ReadAlone)
}

impl WalLog {
    /// Keeps a slot while the duty calls for one.
    pub(super) async fn keep_streaming(self: Arc<Self>) {
        let (mut pause, mut duty, mut last_cause) = (FIRST_RETRY, self.duty.subscribe(), None);
        loop {
            // The sender is ours, so these cannot fail.
            let _ = duty.wait_for(|duty| *duty != Duty::Rest).await;
            let began = Instant::now();
            let cause = tokio::select! {
                broken = Stream::run(&self) => Some(broken.to_string()),
                () = self.until_relieved() => None,
            };
            let is_needed = is_reading(*duty.borrow_and_update());
            let had_stream = self.inbox.send_replace(Err(cause.clone().filter(|_| is_needed))).is_ok();
            self.waits_for_transactions.send_replace(false);
            self.note_survey(0, 0);
            let is_news = std::mem::replace(&mut last_cause, cause.clone()) != cause || had_stream;
            if cause.is_some() && is_news {
                let what = if is_needed { "the WAL is not being streamed" } else { "no spare slot is being kept" };
                tracing::warn!(cause, help = "if this lasts, `levee check` names the remedy", "{what}");
            }
            pause = if began.elapsed() > LONGEST_RETRY { FIRST_RETRY } else { (pause * 2).min(LONGEST_RETRY) };
            if cause.is_some() {
                let _ = timeout(pause, duty.changed()).await;
            }
            if !is_reading(*duty.borrow()) {
                self.start_point.lock().forget_attempts();
            }
        }
    }

    /// Returns once the present slot is not wanted. A spare that is told to read keeps its own.
    async fn until_relieved(&self) {
        let mut duty = self.duty.subscribe();
        let _ = duty.wait_for(|duty| *duty != Duty::KeepSpare).await;
        let _ = duty.wait_for(|duty| !is_reading(*duty)).await;
    }
}

#[async_trait]
impl Source for WalLog {
    fn keeps_history(&self) -> bool {
        false
    }

    async fn look(&self, is_awaited: bool) -> Result<Option<Page>, LogError> {
        let Poller { connection, shapes } = &mut *self.poller.lock().await;
        shapes.follow(&self.routes);
        let look = shapes.look(connection, &self.connector, is_awaited).await?;
        Ok(Some(Page { local: shapes.conclude(look), ..Page::default() }))
    }

    async fn view(&self) -> Option<View> {
        let Poller { connection, shapes } = &*self.poller.lock().await;
        shapes.view(&self.routes).filter(|_| connection.is_current(&self.connector))
    }

    fn assign(&self, duty: Duty, position: Option<Position>) {
        self.start_point.lock().note(position);
        self.duty.send_if_modified(|old| std::mem::replace(old, duty) != duty);
    }

    async fn ready(&self) {
        let _ = self.inbox.subscribe().wait_for(Result::is_ok).await;
    }

    fn readiness(&self) -> Readiness {
        match &*self.inbox.borrow() {
            _ if !is_reading(*self.duty.borrow()) => Readiness::Starting,
            Ok(_) => Readiness::Ready,
            Err(None) => Readiness::Starting,
            Err(Some(cause)) => Readiness::Failed(not_streaming(cause)),
        }
    }

    fn interest(&self) -> Interest {
        self.interests.lock().own()
    }

    fn serve(&self, others: &[Interest]) {
        let mut interests = self.interests.lock();
        if let Some(missed) = interests.set_others(others) {
            self.read_for(&interests, &missed);
        }
    }

    fn served(&self) -> Interest {
        self.interests.lock().served()
    }

    fn missed(&self, served: &Interest) -> Vec<Tag> {
        self.interests.lock().missed_by(served)
    }
}
