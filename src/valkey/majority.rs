//! Asks several servers at once, without waiting long for the last few.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::error::Error;

/// A frozen server must not hold up discovery for its whole timeout.
pub const STRAGGLER_WAIT: Duration = Duration::from_millis(100);

pub struct Answers<T> {
    pub given: Vec<T>,
    pub last_failure: Error,
}

/// Once most have answered, each of the others gets `patience`.
pub async fn gather<T>(
    mut pending: FuturesUnordered<impl Future<Output = Result<T, Error>>>,
    patience: Duration,
) -> Answers<T> {
    let asked = pending.len();
    let mut answers = Answers { given: Vec::new(), last_failure: Error::Unreachable("too few servers answer".into()) };
    loop {
        let has_majority = answers.given.len() * 2 > asked;
        match timeout(if has_majority { patience } else { Duration::MAX }, pending.next()).await {
            Ok(Some(Ok(answer))) => answers.given.push(answer),
            Ok(Some(Err(error))) => answers.last_failure = error,
            Ok(None) | Err(_) => return answers,
        }
    }
}
