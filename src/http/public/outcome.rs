//! What a caller gets for one path, whether as a response or as a batch's part.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;

use crate::cache::{Answer, Entry, Failure, Freshness, Source, Verdict};
use crate::http::problem::Problem;
use crate::route::Route;
use crate::telemetry::AnsweredBy;

pub enum Outcome {
    Entry(Arc<Entry>, Source, Verdict),
    Denied,
    /// A 404 or a raised error that must look like a miss, whichever tier answered.
    Concealed(StatusCode),
    Fallback(Bytes),
    Failed(Problem),
}

impl Outcome {
    /// Also says what truly answered. A strict read gets the truth or an error, and never the fallback.
    #[inline(always)]
    pub fn of(result: Result<Answer, Failure>, route: &Route, is_strict: bool) -> (Self, AnsweredBy) {
        match (result, &route.fallback) {
            (Ok(Answer::Entry { entry, source, verdict }), _) => {
                let by = match source {
                    Source::L1 => AnsweredBy::L1,
                    Source::L2 => AnsweredBy::L2,
                    Source::Database { .. } | Source::Collapsed => AnsweredBy::Database,
                };
                if verdict.freshness != Freshness::Fresh && by != AnsweredBy::Database {
                    route.metrics.stale.inc();
                }
                match entry.content {
                    Err(status) if route.hides_source_of_404() => (Self::Concealed(status), by),
                    _ => (Self::Entry(entry, source, verdict), by),
                }
            }
            (Ok(Answer::Denied), _) if route.hides_source_of_404() => {
                (Self::Concealed(StatusCode::NOT_FOUND), AnsweredBy::Bloom)
            }
            (Ok(Answer::Denied), _) => (Self::Denied, AnsweredBy::Bloom),
            (Err(failure), Some(fallback)) if failure.is_outage() && !is_strict => {
                (Self::Fallback(fallback.clone()), AnsweredBy::Fallback)
            }
            (Err(failure), _) => (Self::Failed(failure.into()), AnsweredBy::Database),
        }
    }
}
