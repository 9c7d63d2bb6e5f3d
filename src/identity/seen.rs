//! The tokens that one thread has verified of late.

use std::sync::Arc;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Token;

/// When the newer half is this large, the older is forgotten.
const HALF_BYTES: usize = 8 << 20;

pub struct Seen {
    /// Random, so that nobody can aim at a token's hash and then time the comparison of its text.
    seed: u64,
    newer: HashMap<u64, Arc<Token>>,
    older: HashMap<u64, Arc<Token>>,
    newer_bytes: usize,
}

impl Default for Seen {
    fn default() -> Self {
        let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ());
        Self { seed, newer: HashMap::default(), older: HashMap::default(), newer_bytes: 0 }
    }
}

impl Seen {
    pub fn get(&mut self, text: &[u8]) -> Option<Arc<Token>> {
        let hash = xxh3_64_with_seed(text, self.seed);
        let token = match self.newer.get(&hash) {
            Some(token) => token.clone(),
            None => self.older.remove(&hash).map(|token| self.insert(token))?,
        };
        (*token.text == *text).then_some(token)
    }

    pub fn insert(&mut self, token: Arc<Token>) -> Arc<Token> {
        if self.newer_bytes > HALF_BYTES {
            (self.older, self.newer_bytes) = (std::mem::take(&mut self.newer), 0);
        }
        self.newer_bytes += size_of::<Token>() + token.text.len() + token.claims.size();
        self.newer.insert(xxh3_64_with_seed(&token.text, self.seed), token.clone());
        token
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::route::Claim;

    #[test]
    fn it_is_bounded_and_keeps_a_token_that_is_in_use() {
        let (mut seen, json) = (Seen::default(), serde_json::value::to_raw_value(&1).unwrap());
        let text = |number: usize| format!("{number:4096}").into_bytes();
        for number in 0..10_000 {
            seen.insert(Arc::new(Token {
                text: text(number).into(),
                generation: 0,
                lasts: 0.0..1.0,
                claims: Claim::read(&json).unwrap(),
            }));
            assert!(
                seen.get(&text(0)).is_some() && (seen.newer.len() + seen.older.len()) * 4096 < 2 * HALF_BYTES + 8192
            );
        }
        assert!(seen.get(&text(1)).is_none());
    }
}
