//! Spreads keys over plain servers, and settles which of them holds the log.

use std::cmp::Reverse;
use std::sync::Arc;

use futures_util::future::join_all;
use redis::from_redis_value;
use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Valkey;
use super::error::Error;
use super::node::{Lane, Node};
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
    /// How often the log has moved.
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
    pub(super) async fn find_home(&self) -> Result<Arc<Node>, Error> {
        let key = format!("{}:home", self.settings.prefix);
        let mut read = redis::cmd("GET");
        read.arg(&key);
        let replies = join_all(self.seeds.iter().map(|node| node.call(Lane::Control, &read, false))).await;
        let (mut answers, mut failure) = (Vec::new(), Error::unexpected("GET"));
        for (node, reply) in self.seeds.iter().zip(replies) {
            match reply {
                Ok(value) => {
                    answers.push((node, from_redis_value::<String>(value).ok().as_deref().and_then(Home::parse)))
                }
                Err(error) => failure = error,
            }
        }

        let remembered = self.home.lock().clone();
        let greatest = answers.iter().filter_map(|(_, home)| home.clone()).chain(remembered).max();
        let listed = greatest.as_ref().and_then(|home| self.seeds.iter().find(|node| node.address == home.address));
        let (node, home) = match listed.zip(greatest.clone()) {
            Some(found) => found,
            None if greatest.is_none() && answers.len() * 2 <= self.seeds.len() => return Err(failure),
            None => {
                // A server that knows of the old home is also on the list of the instances that use it.
                let (node, _) =
                    answers.iter().min_by_key(|(node, home)| (home.is_none(), &node.address)).ok_or(failure)?;
                (
                    *node,
                    Home {
                        moves: greatest.map_or(0, |old| old.moves.saturating_add(1)),
                        address: node.address.clone(),
                    },
                )
            }
        };

        let mut write = redis::cmd("SET");
        write.arg(&key).arg(home.text());
        let outdated = answers.iter().filter(|(_, theirs)| theirs.as_ref() != Some(&home));
        // One that fails is counted, and told again in the next round.
        join_all(outdated.map(|(node, _)| node.call(Lane::Control, &write, false)).collect::<Vec<_>>()).await;
        *self.home.lock() = Some(home);
        Ok(node.clone())
    }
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
