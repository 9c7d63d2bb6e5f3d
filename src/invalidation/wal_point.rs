//! A moment in the primary's WAL, and whether a standby has got there.

/// The primary at one moment.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct WalPoint {
    /// Where its WAL ended.
    pub inserted: u64,
    /// How much of that a standby could get. An idle server may keep the rest to itself for many seconds.
    pub flushed: u64,
    /// Every write that had committed has a lower transaction id.
    pub xid_bound: u64,
}

/// A standby at one moment.
#[derive(Debug, Clone, Copy)]
pub struct Replayed {
    pub lsn: u64,
    /// Every transaction with a lower id has ended there.
    pub xmin: u64,
    /// None from this id on has. On another timeline, that can be lower than the position suggests.
    pub xmax: u64,
}

impl Replayed {
    /// Whether it shows every write that had committed at that point.
    pub fn has_reached(self, point: WalPoint) -> bool {
        (self.lsn >= point.inserted && self.xmax >= point.xid_bound)
            || (self.lsn >= point.flushed && self.xmin >= point.xid_bound)
    }
}
