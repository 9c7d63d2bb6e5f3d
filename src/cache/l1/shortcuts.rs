//! Each thread's shortcuts to L1's hottest entries.
//!
//! A look-up in moka follows six pointers and then updates its policy's lists, and on a busy
//! server most of those miss the CPU's caches. A shortcut follows one. It holds no entry alive,
//! and an entry that has left moka is never reached through it.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use crate::cache::Entry;
use crate::route::Key;

/// 512 KiB for each thread that serves hits.
const SLOTS: usize = 8192;
const LONGEST_KEY: usize = 128;
/// Bytes in one of the CPU's cache lines.
const LINE: usize = 64;
/// The CPU fetches the rest of a longer body by itself.
const BODY_LINES: usize = 12;

#[repr(align(64))]
struct Shortcut {
    hash: u64,
    key: Key,
    entry: Weak<Entry>,
}

thread_local! {
    static SHORTCUTS: RefCell<Vec<Option<Shortcut>>> = const { RefCell::new(Vec::new()) };
}

/// Two slots for each key, so that two hot keys do not keep displacing each other.
fn pair(hash: u64) -> std::ops::Range<usize> {
    let first = (hash as usize % SLOTS) & !1;
    first..first + 2
}

pub fn prefetch(hash: u64) {
    SHORTCUTS.with_borrow(|slots| slots.get(pair(hash)).into_iter().flatten().for_each(|slot| fetch_line(slot)));
}

pub fn get(hash: u64, key: &[u8]) -> Option<Arc<Entry>> {
    SHORTCUTS.with_borrow(|slots| {
        let shortcut =
            slots.get(pair(hash))?.iter().flatten().find(|found| found.hash == hash && found.key.bytes() == key)?;
        let start = shortcut.entry.as_ptr().cast::<u8>();
        (0..size_of::<Entry>() + LINE).step_by(LINE).for_each(|offset| fetch_line(start.wrapping_add(offset)));
        let entry = shortcut.entry.upgrade().filter(|entry| !entry.has_left_l1())?;
        // The body is not read until the headers are made.
        let lines = entry.content.iter().flat_map(|content| content.plain.chunks(LINE));
        lines.take(BODY_LINES).for_each(|line| fetch_line(line.as_ptr()));
        Some(entry)
    })
}

/// A hint to the CPU, harmless at any address.
fn fetch_line<T>(address: *const T) {
    branches::prefetch_read_data::<T, 0>(address);
}

pub fn set(hash: u64, key: &[u8], entry: &Arc<Entry>) {
    if key.len() <= LONGEST_KEY {
        SHORTCUTS.with_borrow_mut(|slots| {
            slots.resize_with(SLOTS, || None);
            let pair = &mut slots[pair(hash)];
            let own = pair.iter().position(|slot| slot.as_ref().is_none_or(|held| held.hash == hash));
            pair[own.unwrap_or_else(|| fastrand::usize(..2))] =
                Some(Shortcut { hash, key: key.into(), entry: Arc::downgrade(entry) });
        });
    }
}
