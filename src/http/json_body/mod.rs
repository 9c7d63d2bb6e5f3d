//! Reads a request's JSON body, within a size, a time and the memory that all bodies share.

mod charge;

use std::time::Duration;

use axum::body::{Body, HttpBody};
use http::header::EXPECT;
use http::request::Parts;
use http::{StatusCode, Version};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tokio::task::yield_now;
use tokio::time::timeout;

pub use charge::{Charge, Sender};
use charge::{NoRoom, SMALL_BYTES};

use super::problem::Problem;
use crate::telemetry::Metrics;

const MAX_BYTES: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(5);
/// The rest of a refused body is discarded for this long, or until it pauses.
const DISCARD_FOR: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

enum Refusal {
    TooLarge,
    NoRoom,
}

impl From<NoRoom> for Refusal {
    fn from(_: NoRoom) -> Self {
        Self::NoRoom
    }
}

/// Keep the charge until the request is answered, since what was parsed is held that long.
pub async fn read<T: DeserializeOwned>(
    head: &Parts,
    mut body: Body,
    sender: Sender,
    metrics: &Metrics,
) -> Result<(T, Charge), Problem> {
    let declared = body.size_hint().exact().map(|length| usize::try_from(length).unwrap_or(usize::MAX));
    if declared.is_some_and(|length| length > MAX_BYTES) {
        // Such a client sends nothing unless the body is asked for.
        if !head.headers.contains_key(EXPECT) {
            discard(head, body).await;
        }
        return Err(too_large());
    }
    let (bytes, charge) = match timeout(TIMEOUT, collect(&mut body, declared, sender)).await {
        Ok(Ok(collected)) => collected,
        Ok(Err(refusal)) => {
            discard(head, body).await;
            return Err(match refusal {
                Refusal::TooLarge => too_large(),
                Refusal::NoRoom => {
                    metrics.refused("body_memory").inc();
                    let detail = "too many request bodies are being held; send this one again";
                    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", detail)
                }
            });
        }
        Err(_) => {
            let detail = "the body did not arrive within 5 seconds";
            return Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "body_timeout", detail));
        }
    };
    let json = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes);
    let parsed = serde_json::from_slice(json)
        .map_err(|error| Problem::bad_request(format!("the body is not what this call takes: {error}")))?;
    Ok((parsed, charge))
}

/// A small body that needs no wait is not charged, and so never refused: it costs no more than a GET.
async fn collect(body: &mut Body, declared: Option<usize>, sender: Sender) -> Result<(Vec<u8>, Charge), Refusal> {
    let (mut bytes, mut charge) = (Vec::new(), Charge::new(sender));
    while !body.is_end_stream() {
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame,
            // hyper needs a turn to hand over what it has already read.
            () = yield_now() => {
                charge.raise(bytes.capacity(), declared.unwrap_or(bytes.len()))?;
                body.frame().await
            }
        };
        let Some(frame) = frame else { break };
        let Ok(data) = frame.map_err(|_| Refusal::TooLarge)?.into_data() else { continue };
        let length = bytes.len() + data.len();
        if length > MAX_BYTES {
            return Err(Refusal::TooLarge);
        }
        if length > bytes.capacity() {
            let capacity = capacity_for(length, declared);
            if length > SMALL_BYTES || charge.is_raised() {
                charge.raise(capacity, declared.unwrap_or(length))?;
            }
            bytes.reserve_exact(capacity - bytes.len());
        }
        // Copied, because a frame of one byte can keep all of hyper's buffer alive.
        bytes.extend_from_slice(&data);
    }
    Ok((bytes, charge))
}

/// A large body gets all of its declared length in one step, since the buffers that it
/// would outgrow stay resident for a while.
fn capacity_for(length: usize, declared: Option<usize>) -> usize {
    let doubled = length.next_power_of_two();
    match declared {
        Some(declared) if length > SMALL_BYTES => declared.max(length),
        Some(declared) => doubled.min(declared).max(length),
        None => doubled,
    }
}

/// HTTP/1.1 can end a body only by closing. A client that is still sending then gets a reset, and many
/// never read their answer. HTTP/2 ends just the stream.
async fn discard(head: &Parts, mut body: Body) {
    if head.version < Version::HTTP_2 {
        let rest = async { while let Ok(Some(Ok(_))) = timeout(LONGEST_PAUSE, body.frame()).await {} };
        // The refusal is due whether or not the body has ended.
        let _ = timeout(DISCARD_FOR, rest).await;
    }
}

fn too_large() -> Problem {
    let detail = format!("the body is larger than {MAX_BYTES} bytes, or was cut off");
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", detail)
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::stream;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn a_body_is_the_same_in_any_frames_and_never_outgrows_its_limit(
            lengths in prop::collection::vec(prop_oneof![0..9usize, 0..700_000usize], 0..6),
            is_declared: bool,
        ) {
            let frames = Vec::from_iter(lengths.iter().zip(0u8..).map(|(length, byte)| vec![byte; *length]));
            let whole = frames.concat();
            let mut body = Body::from_stream(stream::iter(frames.into_iter().map(Ok::<_, std::io::Error>)));
            let declared = Some(whole.len()).filter(|length| is_declared && *length <= MAX_BYTES);
            let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
            match runtime.block_on(collect(&mut body, declared, Sender::Anonymous)) {
                Ok((bytes, charge)) => {
                    prop_assert!(bytes == whole && bytes.capacity() <= declared.unwrap_or(MAX_BYTES));
                    prop_assert_eq!(charge.is_raised(), whole.len() > SMALL_BYTES);
                }
                Err(_) => prop_assert!(whole.len() > MAX_BYTES),
            }
        }
    }
}
