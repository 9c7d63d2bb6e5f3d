//! Tags as 64-bit numbers. The log stores them, so these hashes are part of its format.
//!
//! The top 16 bits are the tag's family: 0 for the few tags that cover many entries, 1 for
//! keys and names, and any other value for the rows of one column.

use std::sync::Arc;

use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const LOW_BITS: u64 = (1 << 48) - 1;
const NAMED_FAMILY: u64 = 1 << 48;

/// A trigger keeps this many characters of a value. Longer ones may share a tag.
pub const ROW_VALUE_CHARS: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tag(pub u64);

fn hash(kind: u8, text: &str) -> u64 {
    xxh3_64_with_seed(text.as_bytes(), kind.into())
}

fn in_row_family(hash: u64) -> u64 {
    hash.max(2 << 48 | hash & LOW_BITS)
}

/// One way in which a row can change. A table's or a row's tag, XOR this, names just that.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Aspect(pub u64);

impl Aspect {
    pub const INSERT: Aspect = Aspect(2 << 48);
    pub const DELETE: Aspect = Aspect(3 << 48);

    /// Beside a table's bulk change, it says that the other tags name all that changed.
    pub const DETAILED: Aspect = Aspect(4 << 48);

    /// An update that changed this column.
    pub fn column(name: &str) -> Self {
        Self(in_row_family(hash(b'a', name)))
    }
}

impl Tag {
    pub const ALL: Tag = Tag(0);
    /// Changes were discarded while no instance ran, so any table may have changed.
    pub const ANY_TABLE: Tag = Tag(1);

    pub fn route(name: &str) -> Self {
        Self(hash(b'r', name) & LOW_BITS)
    }

    /// Carried by no entry. It asks every instance to rebuild the route's filter.
    pub fn rebuild(route: &str) -> Self {
        Self(hash(b'b', route) & LOW_BITS)
    }

    pub fn entry(description: &str) -> Self {
        Self(NAMED_FAMILY | hash(b'e', description) & LOW_BITS)
    }

    /// One of a route's `tags`. Case is ignored, as a `citext` or UUID inside it would need.
    pub fn named(name: &str) -> Self {
        Self(NAMED_FAMILY | hash(b'n', &name.to_lowercase()) & LOW_BITS)
    }

    /// Something in this table changed.
    pub fn table(qualified_name: &str) -> Self {
        Self(hash(b't', qualified_name) & LOW_BITS & !1)
    }

    /// So much of this table changed that its rows are not named.
    pub fn bulk(qualified_name: &str) -> Self {
        Self::table(qualified_name).in_bulk()
    }

    pub fn in_bulk(self) -> Self {
        Self(self.0 | 1)
    }

    pub fn with(self, aspect: Aspect) -> Self {
        Self(self.0 ^ aspect.0)
    }

    /// The base from which the tags of a column's values are made. As a tag it stands for any of those values.
    pub fn column(qualified_table: &str, column: &str) -> Self {
        Self(in_row_family(hash(b'c', &format!("{qualified_table}\0{column}"))))
    }

    /// The rows in which this column has `value`. `levee.cut` computes the same in SQL.
    pub fn row(self, value: &str) -> Self {
        let kept = value.char_indices().nth(ROW_VALUE_CHARS).map_or(value, |(end, _)| &value[..end]);
        Self(self.0 ^ Sha256::digest(kept)[..6].iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    pub fn family(self) -> u64 {
        self.0 >> 48
    }
}

/// The changes to one table that matter to an entry.
#[derive(Debug, Clone)]
pub struct TableTags {
    pub table: Tag,
    /// Empty if any change matters.
    pub aspects: Arc<[Aspect]>,
    /// Sets of rows, each of which must have changed. With none, a change to any row matters.
    pub covers: Box<[Box<[Tag]>]>,
}

/// An entry's tags.
#[derive(Debug, Clone, Default)]
pub struct Tags {
    /// Those that a purge can name.
    pub named: Box<[Tag]>,
    pub tables: Box<[TableTags]>,
    /// Whether a change to a table only expires the entry.
    pub changes_only_expire: bool,
}

impl Tags {
    pub fn named(tags: Vec<Tag>) -> Self {
        Self { named: tags.into(), ..Self::default() }
    }

    /// The memory that they take, with the allocator's rounding.
    pub fn size(&self) -> usize {
        let rows =
            self.tables.iter().flat_map(|table| &table.covers).map(|rows| size_of_val(rows) + size_of_val(&**rows));
        (size_of_val(&*self.named) + size_of_val(&*self.tables) + rows.sum::<usize>()) * 9 / 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_hashes_never_change() {
        let column = Tag::column("public.album", "id");
        let tags = [
            Tag::route("album"),
            Tag::rebuild("album"),
            Tag::entry("album\0id=1"),
            Tag::named("Catalog"),
            Tag::bulk("public.album"),
            column.row("1"),
            column.row("1").with(Aspect::column("title")),
        ];
        assert_eq!(
            tags.map(|tag| format!("{:016x}", tag.0)).join(" "),
            "0000751a6886d6fe 000018e070820cc6 0001e814069d9596 000137abb5f4a040 0000b86b1fe1dad5 f94d74665db0fe83 \
             87fe9ad8b336fb76"
        );
    }
}
