//! Reads keys. Each has one algorithm, which a token cannot change.

use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, KeyOperations, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind};
use serde_json::Value;

use crate::config::SHORTEST_SECRET;

const MOST_KEYS: usize = 256;
/// 2,048 bits.
const SHORTEST_MODULUS: usize = 256;
const DER_AROUND_IT: usize = 12;

pub struct Key {
    pub id: Option<String>,
    pub algorithm: Algorithm,
    pub material: DecodingKey,
}

impl Key {
    pub fn of_secret(secret: &[u8]) -> Option<Self> {
        Self::checked(None, Algorithm::HS256, DecodingKey::from_secret(secret).ok()?)
    }

    fn of_pem(pem: &[u8]) -> Option<Self> {
        let read = |algorithm: Algorithm, material: jsonwebtoken::errors::Result<DecodingKey>| {
            Self::checked(None, algorithm, material.ok()?)
        };
        read(Algorithm::RS256, DecodingKey::from_rsa_pem(pem))
            .or_else(|| read(Algorithm::ES256, DecodingKey::from_ec_pem(pem)))
            .or_else(|| read(Algorithm::EdDSA, DecodingKey::from_ed_pem(pem)))
    }

    fn of_jwk(json: &Value, may_be_secret: bool) -> Option<Self> {
        let jwk: Jwk = serde_json::from_value(json.clone()).ok()?;
        let is_for_signatures =
            jwk.common.public_key_use.as_ref().is_none_or(|purpose| *purpose == PublicKeyUse::Signature)
                && jwk.common.key_operations.as_ref().is_none_or(|allowed| allowed.contains(&KeyOperations::Verify));
        let usual = match &jwk.algorithm {
            _ if !is_for_signatures => return None,
            AlgorithmParameters::RSA(_) => Algorithm::RS256,
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P256 => Algorithm::ES256,
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P384 => Algorithm::ES384,
            AlgorithmParameters::OctetKeyPair(key) if key.curve == EllipticCurve::Ed25519 => Algorithm::EdDSA,
            AlgorithmParameters::OctetKey(_) if may_be_secret => Algorithm::HS256,
            _ => return None,
        };
        let algorithm: Algorithm = json["alg"].as_str().map_or(Some(usual), |name| name.parse().ok())?;
        Self::checked(jwk.common.key_id.clone(), algorithm, DecodingKey::from_jwk(&jwk).ok()?)
    }

    fn checked(id: Option<String>, algorithm: Algorithm, material: DecodingKey) -> Option<Self> {
        let (DecodingKeyKind::SecretOrDer(bytes) | DecodingKeyKind::RsaModulusExponent { n: bytes, .. }) =
            material.kind();
        let has_its_length = match algorithm {
            // The crate would panic on a shorter one.
            Algorithm::EdDSA => bytes.len() == 32,
            Algorithm::ES256 => bytes.len() == 65,
            Algorithm::ES384 => bytes.len() == 97,
            Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512 => bytes.len() >= SHORTEST_SECRET,
            _ if matches!(material.kind(), DecodingKeyKind::SecretOrDer(_)) => {
                bytes.len() >= SHORTEST_MODULUS + DER_AROUND_IT
            }
            _ => bytes.len() >= SHORTEST_MODULUS,
        };
        (has_its_length && material.family().algorithms().contains(&algorithm)).then_some(Self {
            id,
            algorithm,
            material,
        })
    }
}

/// From a key set, one key as JSON, or one public key as PEM. A set's other keys, such as those for
/// encryption, are passed over. A secret at a URL would be no secret.
pub fn read(text: &[u8], may_be_secret: bool) -> Result<Vec<Key>, String> {
    let text = String::from_utf8_lossy(text);
    let text = text.trim_start_matches('\u{FEFF}').trim();
    if text.contains("PRIVATE KEY-----") {
        return Err("it holds a private key, and Levee needs only the public one".into());
    }
    let keys: Vec<Key> = if text.starts_with("-----BEGIN") {
        if text.matches("-----BEGIN").count() > 1 {
            return Err("it holds several PEM blocks, and several keys need a JSON key set".into());
        }
        Key::of_pem(text.as_bytes()).into_iter().collect()
    } else {
        let json: Value = serde_json::from_str(text).map_err(|_| "it is neither JSON nor PEM")?;
        if json["jwks_uri"].is_string() {
            return Err("it is a discovery document; give its `jwks_uri` instead".into());
        }
        let listed = json["keys"].as_array().map_or(std::slice::from_ref(&json), Vec::as_slice);
        listed.iter().filter_map(|key| Key::of_jwk(key, may_be_secret)).collect()
    };
    match keys.len() {
        0 => Err("it holds no key for signatures: RSA of 2,048 bits or more, P-256, Ed25519, or in a file a secret of 32 bytes".into()),
        1..=MOST_KEYS => Ok(keys),
        _ => Err(format!("it holds more than {MOST_KEYS} keys")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_key_that_is_accepted_can_be_used_and_is_no_secret(
            kind in "RSA|EC|OKP|oct",
            curve in "P-256|P-384|Ed25519|X25519",
            algorithm in prop::option::of("HS256|RS256|ES256|EdDSA|none"),
            value in "[A-Q]{4}|[A-Q]{42}A|[A-Q]{344}",
        ) {
            let key = serde_json::json!({"kty": kind, "crv": curve, "alg": algorithm, "x": value, "y": value, "n": value, "e": "AQAB", "k": value});
            for key in read(key.to_string().as_bytes(), false).unwrap_or_default() {
                prop_assert!(key.algorithm != Algorithm::HS256);
                prop_assert!(!jsonwebtoken::crypto::verify(&value, b"text", &key.material, key.algorithm).unwrap_or(false));
            }
        }
    }
}
