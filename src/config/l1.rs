//! The `[l1]` table.

use super::reader::{Table, Value};

#[derive(Clone, Copy, PartialEq)]
pub enum Eviction {
    Lru,
    TinyLfu,
}

#[derive(Clone, Copy, PartialEq)]
pub struct L1Settings {
    /// In bytes.
    pub size: u64,
    pub eviction: Eviction,
}

impl L1Settings {
    pub fn of(size: u64) -> Self {
        Self { size, eviction: Eviction::Lru }
    }

    pub fn read(&mut self, table: &mut Table<'_>) {
        table.set("size", &mut self.size, Value::size);
        table.set("eviction", &mut self.eviction, |value| {
            value.choice(&[("lru", Eviction::Lru), ("tinylfu", Eviction::TinyLfu)])
        });
    }
}
