//! Verifies JSON Web Tokens. A signature is checked once on each thread, and a token's times on every request.

mod download;
mod keys;
mod ring;
mod seen;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Validation, decode, decode_header};
use serde_json::value::RawValue;
use thread_local::ThreadLocal;

pub use ring::KeyRing;

use crate::config::JwtSettings;
use crate::route::Claim;
use keys::Key;
use seen::Seen;

const LONGEST_TOKEN: usize = 8 << 10;
/// An issuer's clock may be this far ahead, in seconds.
const LEEWAY_BEFORE: f64 = 5.0;
/// A token with no key id is tried against this many keys.
const MOST_TRIED: usize = 4;

/// No text here repeats anything of the token.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("the token is longer than {LONGEST_TOKEN} bytes")]
    TooLong,
    #[error("this is no well-formed token")]
    Malformed,
    #[error("the token's key is not known")]
    UnknownKey,
    #[error("the token's signature is wrong, or of another algorithm than its key")]
    Forged,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not valid yet")]
    Early,
    #[error("the token's `iss` is not the configured issuer, letter for letter")]
    Issuer,
    #[error("the token is not for the configured audience")]
    Audience,
    #[error("the issuer's keys have not been fetched yet")]
    NoKeys,
}

/// One whose signature, issuer and audience are right.
pub struct Token {
    text: Box<[u8]>,
    /// That of the keys which verified it.
    generation: u64,
    /// In Unix seconds.
    lasts: std::ops::Range<f64>,
    pub claims: Claim,
}

impl Token {
    pub fn time_left(&self) -> Duration {
        Duration::try_from_secs_f64((self.lasts.end - unix_seconds()).max(0.0)).unwrap_or(Duration::MAX)
    }
}

fn unix_seconds() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

pub struct Verifier {
    pub ring: Arc<KeyRing>,
    issuer: Option<String>,
    audience: Option<String>,
    seen: ThreadLocal<RefCell<Seen>>,
}

impl Verifier {
    pub fn new(settings: &JwtSettings, ring: Arc<KeyRing>) -> Self {
        Self { ring, issuer: settings.issuer.clone(), audience: settings.audience.clone(), seen: ThreadLocal::new() }
    }

    /// It never waits.
    pub fn verify(&self, text: &[u8]) -> Result<Arc<Token>, Refusal> {
        if text.len() > LONGEST_TOKEN {
            return Err(Refusal::TooLong);
        }
        let mut seen = self.seen.get_or_default().borrow_mut();
        let token = match seen.get(text).filter(|token| token.generation == self.ring.generation()) {
            Some(token) => token,
            None => seen.insert(Arc::new(self.verify_new(text)?)),
        };
        match unix_seconds() {
            now if now >= token.lasts.end => Err(Refusal::Expired),
            now if now + LEEWAY_BEFORE < token.lasts.start => Err(Refusal::Early),
            _ => Ok(token),
        }
    }

    fn verify_new(&self, text: &[u8]) -> Result<Token, Refusal> {
        let header = decode_header(text).map_err(|_| Refusal::Malformed)?;
        let set = self.ring.keys();
        if set.keys.is_empty() {
            return Err(Refusal::NoKeys);
        }
        let is_meant = |key: &&Key| header.kid.is_none() || key.id.is_none() || key.id == header.kid;
        if !set.keys.iter().any(|key| is_meant(&key)) {
            return Err(Refusal::UnknownKey);
        }
        let candidates = set.keys.iter().filter(is_meant).filter(|key| key.algorithm == header.alg).take(MOST_TRIED);
        let mut attempts = candidates.map(|key| self.claims_by(key, text));
        let claims = attempts.find(|attempt| !matches!(attempt, Err(Refusal::Forged))).ok_or(Refusal::Forged)??;
        let time = |name: &str, unless_given: f64| match claims.field(name) {
            Some(claim) => {
                claim.text().parse().ok().filter(|seconds: &f64| seconds.is_finite()).ok_or(Refusal::Malformed)
            }
            None => Ok(unless_given),
        };
        let lasts = time("nbf", 0.0)?..time("exp", f64::INFINITY)?;
        Ok(Token { text: text.into(), generation: set.generation, lasts, claims })
    }

    fn claims_by(&self, key: &Key, text: &[u8]) -> Result<Claim, Refusal> {
        let mut validation = Validation::new(key.algorithm);
        (validation.validate_exp, validation.validate_aud) = (false, self.audience.is_some());
        validation.iss = self.issuer.clone().map(|issuer| [issuer].into());
        validation.aud = self.audience.clone().map(|audience| [audience].into());
        // The crate lets a token pass that lacks a claim, unless it is listed here.
        let required = [self.issuer.as_ref().map(|_| "iss"), self.audience.as_ref().map(|_| "aud")];
        validation.required_spec_claims = required.into_iter().flatten().map(String::from).collect();
        let decoded =
            decode::<Box<RawValue>>(text, &key.material, &validation).map_err(|error| match error.kind() {
                ErrorKind::InvalidSignature => Refusal::Forged,
                ErrorKind::InvalidIssuer => Refusal::Issuer,
                ErrorKind::InvalidAudience => Refusal::Audience,
                ErrorKind::MissingRequiredClaim(name) if name == "iss" => Refusal::Issuer,
                ErrorKind::MissingRequiredClaim(_) => Refusal::Audience,
                _ => Refusal::Malformed,
            })?;
        Claim::read(&decoded.claims).filter(|claims| claims.text().starts_with('{')).ok_or(Refusal::Malformed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{KeySource, Place, Secret};
    use jsonwebtoken::{EncodingKey, Header, encode};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(1024))]

        #[test]
        fn no_change_to_a_token_that_was_seen_is_accepted(place: prop::sample::Index, removed in 0..3usize, added in "[A-Za-z0-9_.= -]{0,2}") {
            let source = KeySource::Secret(Secret("s".repeat(32)));
            let ring = KeyRing::open(&source, &crate::telemetry::Metrics::new().unwrap()).unwrap();
            let verifier = Verifier::new(&JwtSettings { source, place: Place::START, issuer: None, audience: None }, ring);
            let token = encode(&Header::default(), &serde_json::json!({"sub": "a"}), &EncodingKey::from_secret(&[b's'; 32]).unwrap()).unwrap();
            prop_assert!(verifier.verify(token.as_bytes()).is_ok());
            let (mut changed, start) = (token.clone(), place.index(token.len()));
            changed.replace_range(start..(start + removed).min(token.len()), &added);
            prop_assert_eq!(verifier.verify(changed.as_bytes()).is_ok(), changed == token);
        }
    }
}
