//! API keys and the admin token.

use http::HeaderMap;
use http::header::AUTHORIZATION;

use crate::config::Config;

/// Only hashes are kept and compared, so neither a secret's bytes nor its length shows in the
/// time taken: `blake3::Hash` compares in constant time.
pub struct Credentials {
    api_keys: Vec<(String, blake3::Hash)>,
    admin_token: Option<blake3::Hash>,
}

impl Credentials {
    pub fn of(config: &Config) -> Self {
        Self {
            api_keys: config
                .api_keys
                .iter()
                .map(|(name, secret)| (name.clone(), blake3::hash(secret.0.as_bytes())))
                .collect(),
            admin_token: config.admin.token.as_ref().map(|token| blake3::hash(token.0.as_bytes())),
        }
    }

    /// The name of the API key that the request carries.
    pub fn api_key(&self, headers: &HeaderMap) -> Option<&str> {
        let offered = bearer(headers)?;
        self.api_keys
            .iter()
            .fold(None, |found, (name, hash)| if *hash == offered { Some(name.as_str()) } else { found })
    }

    pub fn has_admin_token(&self) -> bool {
        self.admin_token.is_some()
    }

    pub fn is_admin(&self, headers: &HeaderMap) -> bool {
        self.admin_token.is_some() && bearer(headers) == self.admin_token
    }
}

fn bearer(headers: &HeaderMap) -> Option<blake3::Hash> {
    let (scheme, secret) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked("bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| blake3::hash(secret.trim_ascii()))
}
