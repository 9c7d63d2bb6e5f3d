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
    hint: Hint,
    key: Key,
    entry: Weak<Entry>,
}

thread_local! {
    static SHORTCUTS: RefCell<Vec<Option<Shortcut>>> = const { RefCell::new(Vec::new()) };
}

/// Where to look for a shortcut: the hash of a key, or of a URL, which is known sooner.
/// Only the key decides whether a shortcut is taken, so a wrong hint costs time and nothing else.
#[derive(Clone, Copy, PartialEq)]
pub struct Hint(pub(super) u64);

impl Hint {
    /// Starts to bring the shortcut into the CPU's cache.
    pub fn prefetch_shortcut(self) {
        SHORTCUTS.with_borrow(|slots| slots.get(self.pair()).into_iter().flatten().for_each(|slot| prefetch(slot)));
    }

    /// The same for its entry, once the shortcut has had time to come.
    pub fn prefetch_entry(self) {
        self.visit(|shortcut| {
            // From the reference counts, which lie just before it.
            let start = shortcut.entry.as_ptr().cast::<u8>().wrapping_sub(2 * size_of::<usize>());
            (0..size_of::<Entry>() + LINE).step_by(LINE).for_each(|offset| prefetch(start.wrapping_add(offset)));
        });
    }

    pub(super) fn get(self, key: &[u8]) -> Option<Arc<Entry>> {
        let entry = self.visit(|shortcut| (shortcut.key.bytes() == key).then(|| shortcut.entry.upgrade())?)??;
        // The body is not read until the headers are made.
        if let Ok(content) = &entry.content {
            content.plain.chunks(LINE).take(BODY_LINES).for_each(|line| prefetch(line.as_ptr()));
        }
        (!entry.has_left_l1()).then_some(entry)
    }

    pub(super) fn set(self, key: &[u8], entry: &Arc<Entry>) {
        if key.len() <= LONGEST_KEY {
            SHORTCUTS.with_borrow_mut(|slots| {
                slots.resize_with(SLOTS, || None);
                let pair = &mut slots[self.pair()];
                let own = pair.iter().position(|slot| slot.as_ref().is_none_or(|held| held.hint == self));
                pair[own.unwrap_or_else(|| fastrand::usize(..2))] =
                    Some(Shortcut { hint: self, key: key.into(), entry: Arc::downgrade(entry) });
            });
        }
    }

    fn visit<T>(self, visitor: impl FnOnce(&Shortcut) -> T) -> Option<T> {
        SHORTCUTS
            .with_borrow(|slots| slots.get(self.pair())?.iter().flatten().find(|held| held.hint == self).map(visitor))
    }

    /// Two slots for each hint, so that two hot keys do not keep displacing each other.
    fn pair(self) -> std::ops::Range<usize> {
        let first = (self.0 as usize % SLOTS) & !1;
        first..first + 2
    }
}

/// Harmless at any address.
fn prefetch<T>(address: *const T) {
    branches::prefetch_read_data::<T, 0>(address);
}
