//! API keys, the verifier of tokens, and the admin token.

use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use crate::config::{Config, Findings};
use crate::identity::{KeyRing, Refusal, Token, Verifier};
use crate::telemetry::Metrics;

pub enum Caller<'a> {
    /// By its name.
    ApiKey(&'a str),
    Token(Arc<Token>),
    Refused(Refusal),
    Unknown,
}

/// Only hashes are kept and compared, so neither a secret's bytes nor its length shows in the
/// time taken: `blake3::Hash` compares in constant time.
pub struct Credentials {
    api_keys: Vec<(String, blake3::Hash)>,
    has_key_like_a_token: bool,
    pub verifier: Option<Verifier>,
    admin_token: Option<blake3::Hash>,
}

/// The ring for the file's `[jwt]`, if it has one and that can be read.
pub fn open_key_ring(config: &Config, metrics: &Metrics, findings: &mut Findings) -> Option<Arc<KeyRing>> {
    let jwt = config.jwt.as_ref()?;
    let report = |cause: String| {
        findings.error(
            jwt.place,
            format!("`jwt.jwks_file` cannot be used: {cause}"),
            "give a JSON key set, or one public key or certificate as PEM",
        )
    };
    KeyRing::open(&jwt.source, metrics).map_err(report).ok()
}

impl Credentials {
    pub fn of(config: &Config, ring: Option<Arc<KeyRing>>) -> Self {
        Self {
            api_keys: config
                .api_keys
                .iter()
                .map(|(name, secret)| (name.clone(), blake3::hash(secret.0.as_bytes())))
                .collect(),
            has_key_like_a_token: config.api_keys.iter().any(|(_, secret)| is_like_a_token(secret.0.as_bytes())),
            verifier: config.jwt.as_ref().zip(ring).map(|(settings, ring)| Verifier::new(settings, ring)),
            admin_token: config.admin.token.as_ref().map(|token| blake3::hash(token.0.as_bytes())),
        }
    }

    pub fn caller(&self, headers: &HeaderMap) -> Caller<'_> {
        let Some(offered) = bearer(headers) else { return Caller::Unknown };
        let Some(verifier) = &self.verifier else { return self.api_key(offered).unwrap_or(Caller::Unknown) };
        // Hashing a token as a key would cost more than all the rest of its check.
        let may_be_key = self.has_key_like_a_token || !is_like_a_token(offered);
        if may_be_key && let Some(key) = self.api_key(offered) {
            return key;
        }
        verifier.verify(offered).map_or_else(Caller::Refused, Caller::Token)
    }

    fn api_key(&self, offered: &[u8]) -> Option<Caller<'_>> {
        let offered = blake3::hash(offered);
        self.api_keys
            .iter()
            .fold(None, |found, (name, hash)| if *hash == offered { Some(Caller::ApiKey(name)) } else { found })
    }

    pub fn has_admin_token(&self) -> bool {
        self.admin_token.is_some()
    }

    pub fn is_admin(&self, headers: &HeaderMap) -> bool {
        self.admin_token.is_some() && bearer(headers).map(blake3::hash) == self.admin_token
    }
}

/// It starts as `{"` does in Base64.
fn is_like_a_token(text: &[u8]) -> bool {
    text.starts_with(b"ey")
}

fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, secret) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked("bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| secret.trim_ascii())
}
