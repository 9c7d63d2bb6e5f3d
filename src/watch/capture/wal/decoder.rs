//! Gathers the messages of `pgoutput` into transactions.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use pg_walstream::{
    ColumnInfo, LogicalReplicationMessage as Message, LogicalReplicationParser, TupleData, message_types,
};

use super::Broken;
use super::backlog::Transaction;
use super::changes::Changes;
use super::rows::{Layout, Old, Row, Watched};
use crate::invalidation::{Invalidation, Tag};

/// With version 2 the server sends a large transaction as it runs, and need not keep it on disk.
pub const PROTOCOL: u32 = 2;
/// That of `levee.announce`.
pub const MESSAGE_PREFIX: &str = "levee";
/// Postgres cannot run more transactions at once.
const MOST_OPEN: usize = 1 << 19;
const MOST_RELATIONS: usize = 1 << 17;

struct Relation {
    columns: Vec<ColumnInfo>,
    layouts: Vec<Layout>,
}

pub struct Decoder {
    parser: LogicalReplicationParser,
    watched: Arc<Watched>,
    relations: HashMap<u32, Relation>,
    /// The transaction to which messages belong now, and whether it comes in parts.
    current: Option<(u32, bool)>,
    open: HashMap<u32, Changes>,
}

impl Decoder {
    pub fn new(watched: Arc<Watched>) -> Self {
        let parser = LogicalReplicationParser::with_protocol_version(PROTOCOL);
        Self { parser, watched, relations: HashMap::default(), current: None, open: HashMap::default() }
    }

    /// What it has read of open transactions may lack the `missed` tags.
    pub fn watch(&mut self, watched: Arc<Watched>, missed: &[Tag]) {
        for (id, relation) in &mut self.relations {
            relation.layouts = watched.layouts(*id, &relation.columns);
        }
        self.watched = watched;
        for changes in self.open.values_mut() {
            changes.add_purge(Invalidation { tags: missed.to_vec(), soft: false });
        }
    }

    /// Returns the transaction that this message commits.
    pub fn read(&mut self, bytes: Bytes, is_cut_short: bool) -> Result<Option<Transaction>, Broken> {
        let kind = bytes.first().copied().unwrap_or_default();
        if matches!(kind, message_types::INSERT | message_types::UPDATE | message_types::DELETE) {
            let (layouts, changes) = self.parts(self.relation_of(&bytes)?)?;
            if is_cut_short {
                layouts.iter().for_each(|layout| changes.add_bulk(layout.table));
            }
            if layouts.iter().all(|layout| changes.is_bulk(layout.table)) {
                return Ok(None);
            }
        }
        match self.parser.parse_wal_message_bytes(bytes) {
            Ok(parsed) => self.take(parsed.message),
            // Anyone can emit a message. Ours are neither that long nor unreadable.
            Err(_) if kind == message_types::MESSAGE => Ok(None),
            // The error may quote a row.
            Err(_) => Err(Broken::Unreadable),
        }
    }

    fn take(&mut self, message: Message) -> Result<Option<Transaction>, Broken> {
        match message {
            Message::Begin { xid, .. } => self.enter(xid, false)?,
            Message::StreamStart { xid, .. } => self.enter(xid, true)?,
            Message::StreamStop => self.current = None,
            Message::Commit { end_lsn, .. } => {
                let (xid, _) = self.current.take().ok_or(Broken::Unreadable)?;
                return Ok(Some(self.commit(xid, end_lsn)));
            }
            Message::StreamCommit { xid, end_lsn, .. } => return Ok(Some(self.commit(xid, end_lsn))),
            // The rows of a part that was rolled back stay. They only cost misses.
            Message::StreamAbort { subtransaction_xid, .. } => _ = self.open.remove(&subtransaction_xid),
            Message::Relation { relation_id, columns, .. } => {
                let layouts = self.watched.layouts(relation_id, &columns);
                self.relations.insert(relation_id, Relation { columns, layouts });
                if self.relations.len() > MOST_RELATIONS {
                    return Err(Broken::Overfull);
                }
            }
            Message::Insert { relation_id, tuple } => self.add(relation_id, Row::Inserted(&tuple))?,
            Message::Update { relation_id, old_tuple, new_tuple, key_type } => {
                self.add(relation_id, Row::Updated(old(old_tuple.as_ref(), key_type), &new_tuple))?;
            }
            Message::Delete { relation_id, old_tuple, key_type } => {
                self.add(relation_id, Row::Deleted(old(Some(&old_tuple), Some(key_type))))?;
            }
            Message::Truncate { relation_ids, .. } => {
                for id in relation_ids {
                    let (layouts, changes) = self.parts(id)?;
                    layouts.iter().for_each(|layout| changes.add_bulk(layout.table));
                }
            }
            Message::Message { flags: 1, prefix, content, .. } if prefix == MESSAGE_PREFIX && !content.is_empty() => {
                let changes = self.current.and_then(|(xid, _)| self.open.get_mut(&xid)).ok_or(Broken::Unreadable)?;
                changes.add_purge(read_purge(&content).unwrap_or(Invalidation { tags: vec![Tag::ALL], soft: false }));
            }
            Message::Message { .. } | Message::Type { .. } | Message::Origin { .. } => {}
            // Those of two-phase commits, which were not asked for.
            _ => return Err(Broken::Unreadable),
        }
        Ok(None)
    }

    fn enter(&mut self, xid: u32, is_in_parts: bool) -> Result<(), Broken> {
        self.current = Some((xid, is_in_parts));
        self.open.entry(xid).or_default();
        if self.open.len() > MOST_OPEN { Err(Broken::Overfull) } else { Ok(()) }
    }

    fn commit(&mut self, xid: u32, end: u64) -> Transaction {
        Transaction { xid: Some(xid), end, changes: self.open.remove(&xid).unwrap_or_default() }
    }

    /// Read from the start of a row's message, so that the rest can be skipped.
    fn relation_of(&self, row: &[u8]) -> Result<u32, Broken> {
        let start = if self.current.is_some_and(|(_, is_in_parts)| is_in_parts) { 5 } else { 1 };
        let id = row.get(start..).and_then(<[u8]>::first_chunk).ok_or(Broken::Unreadable)?;
        Ok(u32::from_be_bytes(*id))
    }

    fn parts(&mut self, relation: u32) -> Result<(&[Layout], &mut Changes), Broken> {
        let layouts = self.relations.get(&relation).map(|relation| &relation.layouts[..]);
        layouts.zip(self.current.and_then(|(xid, _)| self.open.get_mut(&xid))).ok_or(Broken::Unreadable)
    }

    fn add(&mut self, relation: u32, row: Row<'_>) -> Result<(), Broken> {
        let (layouts, changes) = self.parts(relation)?;
        layouts.iter().for_each(|layout| layout.add(row, changes));
        Ok(())
    }
}

fn old(tuple: Option<&TupleData>, kind: Option<char>) -> Old<'_> {
    match (tuple, kind) {
        (Some(tuple), Some('O')) => Old::Whole(tuple),
        _ => Old::Identity(tuple),
    }
}

/// Such as `1 soft 17,-4`. The first number is the format's version.
fn read_purge(content: &[u8]) -> Option<Invalidation> {
    let (kind, tags) = str::from_utf8(content).ok()?.strip_prefix("1 ")?.split_once(' ')?;
    let soft = match kind {
        "soft" => true,
        "hard" => false,
        _ => return None,
    };
    let tag = |number: &str| number.parse::<i64>().ok().map(|number| Tag(number.cast_unsigned()));
    Some(Invalidation { tags: tags.split_terminator(',').map(tag).collect::<Option<_>>()?, soft })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_purge_is_read_as_it_was_written(numbers: Vec<i64>, soft: bool) {
            let list = Vec::from_iter(numbers.iter().map(i64::to_string)).join(",");
            let purge = read_purge(format!("1 {} {list}", if soft { "soft" } else { "hard" }).as_bytes()).unwrap();
            prop_assert_eq!(Vec::from_iter(purge.tags.iter().map(|tag| tag.0.cast_signed())), numbers);
            prop_assert_eq!(purge.soft, soft);
            let of_another_version = format!("2 hard {list}");
            prop_assert!(read_purge(of_another_version.as_bytes()).is_none());
        }

        #[test]
        fn no_bytes_make_it_panic_or_commit_what_was_not_committed(
            messages in prop::collection::vec(("[BCRIUDTMSEcA]", prop::collection::vec(0..3u8, 0..40), any::<bool>()), 0..12),
        ) {
            let mut decoder = Decoder::new(Arc::default());
            for (kind, rest, is_cut_short) in messages {
                let read = decoder.read([kind.as_bytes(), &rest].concat().into(), is_cut_short);
                prop_assert!(!matches!(read, Ok(Some(_))) || kind.eq_ignore_ascii_case("c"));
            }
        }
    }
}
