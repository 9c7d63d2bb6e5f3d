//! Bounds the memory of batches. A GET sends its entry as it is, but a batch copies it, and holds
//! the copy until its client has read it.

use std::sync::atomic::{AtomicUsize, Ordering};

use http::StatusCode;

use crate::http::problem::Problem;

/// Of the bodies in one batch, and in all that are not sent yet.
const MAX_BYTES: usize = 16 << 20;
const MAX_UNSENT_BYTES: usize = 128 << 20;
/// The shared count is raised by this much at least, so that few parts touch it.
const STEP: usize = 32 << 10;

static UNSENT: AtomicUsize = AtomicUsize::new(0);

/// One batch's share, which it has until this is dropped.
#[derive(Default)]
pub struct Room {
    used: usize,
    reserved: usize,
}

impl Room {
    pub fn take(&mut self, bytes: usize) -> Result<(), Problem> {
        let needed = self.used + bytes;
        if needed > MAX_BYTES {
            let detail = format!("the bodies of a batch may have {MAX_BYTES} bytes in all; ask for this path alone");
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "batch_too_large", detail));
        }
        if needed > self.reserved {
            let more = STEP.max(needed - self.reserved);
            let raised = |unsent: usize| Some(unsent + more).filter(|total| *total <= MAX_UNSENT_BYTES);
            UNSENT.fetch_update(Ordering::Relaxed, Ordering::Relaxed, raised).map_err(|_| {
                let detail = "too many answers to batches are waiting to be read; ask for this path alone";
                Problem::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", detail)
            })?;
            self.reserved += more;
        }
        self.used = needed;
        Ok(())
    }

    pub fn holding(self, json: Vec<u8>) -> bytes::Bytes {
        bytes::Bytes::from_owner(Held { json, _room: self })
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        UNSENT.fetch_sub(self.reserved, Ordering::Relaxed);
    }
}

struct Held {
    json: Vec<u8>,
    _room: Room,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}
