//! The one bound on the memory of request bodies, on both ports.
//!
//! All bodies add to one count, but some may raise it further than others. Callers without a key
//! therefore cannot fill it, and large bodies leave room for small ones.

use std::sync::atomic::{AtomicUsize, Ordering};

const MAX_BYTES: usize = 64 << 20;
/// Large bodies stop this far below their sender's ceiling.
const LEFT_FOR_SMALL: usize = 4 << 20;
/// As much as a request's headers may have.
pub const SMALL_BYTES: usize = 16 << 10;
/// For the URL, the headers and the task, which wait with the body.
const HEAD_BYTES: usize = 32 << 10;

static HELD: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
pub enum Sender {
    Anonymous,
    /// With a valid API key or token.
    Known,
    Admin,
}

/// What one body has added to the count, until this is dropped.
pub struct Charge {
    sender: Sender,
    bytes: usize,
}

pub struct NoRoom;

impl Charge {
    pub fn new(sender: Sender) -> Self {
        Self { sender, bytes: 0 }
    }

    pub fn is_raised(&self) -> bool {
        self.bytes > 0
    }

    /// Covers a buffer of that capacity, for a body that will have `length` bytes or more.
    pub fn raise(&mut self, capacity: usize, length: usize) -> Result<(), NoRoom> {
        let more = (HEAD_BYTES + capacity).saturating_sub(self.bytes);
        if more == 0 {
            return Ok(());
        }
        let ceiling = match self.sender {
            Sender::Anonymous => MAX_BYTES / 2,
            Sender::Known => MAX_BYTES / 8 * 7,
            Sender::Admin => MAX_BYTES,
        };
        let ceiling = if length > SMALL_BYTES { ceiling - LEFT_FOR_SMALL } else { ceiling };
        let raised = |held: usize| Some(held + more).filter(|total| *total <= ceiling);
        HELD.fetch_update(Ordering::Relaxed, Ordering::Relaxed, raised).map_err(|_| NoRoom)?;
        self.bytes += more;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if self.is_raised() {
            HELD.fetch_sub(self.bytes, Ordering::Relaxed);
        }
    }
}
