//! Spreads keys over plain servers, and settles which of them holds the log.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use redis::{Value, from_redis_value};
use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::error::Error;
use super::majority::{Answers, STRAGGLER_WAIT, gather};
use super::node::{Lane, Node};
use super::{Purpose, Valkey, log};
use crate::breaker::Guarded;

/// Rendezvous hashing: a key belongs to the server that scores highest for it. Scores do not
/// depend on the other servers, so only the keys of one that comes or goes ever move.
fn score(address: &str, key: &str) -> u64 {
    xxh3_64_with_seed(key.as_bytes(), xxh3_64(address.as_bytes()))
}

/// The servers whose breaker is closed, with the key's owner first.
pub fn living<'a>(servers: &'a [Arc<Node>], key: &str) -> SmallVec<[&'a Arc<Node>; 8]> {
    let mut living: SmallVec<[&Arc<Node>; 8]> = servers.iter().filter(|node| !node.breaker().is_open()).collect();
    living.sort_unstable_by_key(|node| Reverse(score(&node.address, key)));
    living
}

/// Where the log is. Every server keeps a copy of this, and the greatest holds. Any rule on the
/// list alone would split the fleet over two logs while a longer list is rolled out.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Home {
    /// How often the log has moved, or may have. Each time begins an epoch.
    moves: u64,
    address: String,
}

impl Home {
    fn parse(text: &str) -> Option<Self> {
        let (moves, address) = text.strip_prefix("1 ")?.split_once(' ')?;
        Some(Self { moves: moves.parse().ok()?, address: address.into() })
    }

    fn text(&self) -> String {
        format!("1 {} {}", self.moves, self.address)
    }
}

impl Valkey {
    /// The log stays with a server that is down. It moves only when that is taken off the list.
    pub(super) async fn find_home(&self, purpose: Purpose) -> Result<Arc<Node>, Error> {
        let (key, remembered) = (format!("{}:home", self.settings.prefix), self.home.lock().clone());
        let pending = FuturesUnordered::new();
        for node in &self.seeds {
            pending.push(read_note(node.clone(), &key));
        }
        let patience = if remembered.is_some() { STRAGGLER_WAIT } else { Duration::MAX };
        let Answers { given: notes, last_failure } = gather(pending, patience).await;

        let greatest = notes.iter().filter_map(|note| note.home.clone()).chain(remembered).max();
        let listed = greatest.as_ref().and_then(|home| self.seeds.iter().find(|node| node.address == home.address));
        let (node, mut home) = match listed.zip(greatest.clone()) {
            Some((node, home)) => (node.clone(), home),
            None if greatest.is_none() && notes.len() * 2 <= self.seeds.len() => return Err(last_failure),
            None => {
                let node = self.choose_home(&notes, &greatest).await.ok_or(last_failure)?;
                let moves = greatest.map_or(0, |old| old.moves.saturating_add(1));
                (node.clone(), Home { moves, address: node.address.clone() })
            }
        };

        if purpose == Purpose::Serve {
            // A server that knows of another home may have been in a ring whose purges this log lacks.
            // Its own note is replaced first, so that one which cannot be written moves nothing.
            let next = Home { moves: home.moves.saturating_add(1), address: home.address.clone() };
            let disputing = notes.iter().filter(|note| note.home.as_ref().is_some_and(|it| it.address != home.address));
            if listed.is_some() && write_notes(disputing, &key, &next).await > 0 {
                home = next;
            }
            write_notes(notes.iter().filter(|note| note.home.as_ref() != Some(&home)), &key, &home).await;
        }
        let mut remembered = self.home.lock();
        *remembered = remembered.take().max(Some(home));
        Ok(node)
    }

    /// 0 in every other topology.
    pub(super) fn log_moves(&self) -> u64 {
        self.home.lock().as_ref().map_or(0, |home| home.moves)
    }

    /// Instances that still run must be able to follow: those of the old list, which includes every
    /// server with the newest note, and those with a plain `url`, whose server holds a log.
    async fn choose_home(&self, notes: &[Note], newest: &Option<Home>) -> Option<Arc<Node>> {
        let mut exists = redis::cmd("EXISTS");
        exists.arg(log::name(self));
        let replies =
            join_all(notes.iter().map(|note| note.node.call(Lane::Control, &exists, false)).collect::<Vec<_>>()).await;
        let candidates =
            notes.iter().zip(replies).filter_map(|(note, reply)| Some((note, reply.ok()? == Value::Int(1))));
        let best = candidates.min_by_key(|(note, has_log)| (note.home != *newest, !has_log, &note.node.address));
        best.map(|(note, _)| note.node.clone())
    }
}

/// What one server says of the home.
struct Note {
    node: Arc<Node>,
    home: Option<Home>,
}

async fn read_note(node: Arc<Node>, key: &str) -> Result<Note, Error> {
    let value = node.call(Lane::Control, redis::cmd("GET").arg(key), false).await?;
    Ok(Note { node, home: from_redis_value::<String>(value).ok().as_deref().and_then(Home::parse) })
}

/// Returns how many servers took it. One that fails is counted, and told again in the next round.
async fn write_notes(notes: impl Iterator<Item = &Note>, key: &str, home: &Home) -> usize {
    let mut write = redis::cmd("SET");
    write.arg(key).arg(home.text());
    let replies = join_all(Vec::from_iter(notes.map(|note| note.node.call(Lane::Control, &write, false)))).await;
    replies.iter().flatten().count()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn the_stored_forms_are_pinned() {
        assert_eq!(score("10.0.0.1:6379", "levee:fleet"), 8_424_399_332_586_199_366);
        assert_eq!(Home { moves: 2, address: "10.0.0.1:6379".into() }.text(), "1 2 10.0.0.1:6379");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_home_is_read_back_and_other_versions_are_not(moves: u64, address in ".{0,20}") {
            let home = Home { moves, address };
            prop_assert_eq!(Home::parse(&format!("2{}", &home.text()[1..])), None);
            prop_assert_eq!(Home::parse(&home.text()), Some(home));
        }
    }
}
