//! Reads the keys in a file or at a URL, and says why any of them cannot be used.

mod jwk;
mod key;
mod x509;

use serde_json::Value;

pub use key::Key;
use key::Reason;

/// Of usable keys, and also of skipped ones.
const MOST_KEYS: usize = 256;
/// In characters, where a message names a key.
const LONGEST_ID: usize = 100;
const PEM_START: &str = "-----BEGIN";
const OTHER_TYPE: Reason = "its type is not RSA, P-256, P-384 or Ed25519";

#[derive(Default)]
pub struct Found {
    pub usable: Vec<Key>,
    /// A sentence for each other key, with its id and the reason.
    pub skipped: Vec<String>,
}

impl Found {
    fn add(&mut self, id: Option<String>, key: Result<Key, Reason>) -> Result<(), String> {
        match key {
            Ok(key) => self.usable.push(Key { id, ..key }),
            Err(reason) => {
                let name = match id {
                    Some(id) => format!("{:?}", String::from_iter(id.chars().take(LONGEST_ID))),
                    None => format!("number {}", self.usable.len() + self.skipped.len() + 1),
                };
                self.skipped.push(format!("key {name} is skipped: {reason}"));
            }
        }
        if self.usable.len().max(self.skipped.len()) > MOST_KEYS {
            return Err(format!("it holds more than {MOST_KEYS} keys"));
        }
        Ok(())
    }
}

/// Fails unless at least one key is usable.
pub fn read(text: &[u8], may_be_secret: bool) -> Result<Found, String> {
    let text = String::from_utf8_lossy(text);
    let text = text.trim_start_matches('\u{FEFF}').trim();
    if text.contains("PRIVATE KEY-----") {
        return Err("it holds a private key, and Levee needs only the public one".into());
    }
    let mut found = Found::default();
    match (serde_json::from_str(text), text.matches(PEM_START).count()) {
        (Ok(json), _) => read_json(&json, may_be_secret, &mut found)?,
        (Err(_), 0) => return Err("it is neither JSON nor PEM".into()),
        (Err(_), 1) => found.add(None, x509::read_pem(text))?,
        (Err(_), _) => return Err("it holds several PEM blocks, and several keys need a JSON key set".into()),
    }
    if found.usable.is_empty() {
        found.skipped.insert(0, "it holds no key for signatures".into());
        return Err(found.skipped.join("; "));
    }
    Ok(found)
}

/// A key set, a bare list of keys, one key, or Google's map from key ids to certificates.
fn read_json(json: &Value, may_be_secret: bool, found: &mut Found) -> Result<(), String> {
    if json["jwks_uri"].is_string() {
        return Err("it is a discovery document; give its `jwks_uri` instead".into());
    }
    let is_pem = |value: &Value| value.as_str().is_some_and(|text| text.starts_with(PEM_START));
    if let Some(certificates) = json.as_object().filter(|map| map.values().all(is_pem)) {
        for (id, certificate) in certificates {
            found.add(Some(id.clone()), x509::read_pem(certificate.as_str().unwrap_or_default()))?;
        }
        return Ok(());
    }
    for key in json["keys"].as_array().or(json.as_array()).map_or(std::slice::from_ref(json), Vec::as_slice) {
        found.add(jwk::id(key), jwk::read(key, may_be_secret))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use jsonwebtoken::Algorithm;
    use proptest::prelude::*;
    use serde_json::json;

    /// A self-signed P-256 certificate, made for this test.
    const CERTIFICATE: &str = "\
        MIIBbjCCAROgAwIBAgIUYrI4yp3gfxuwuKvPeBtJRNe1LAswCgYIKoZIzj0EAwIw\
        DDEKMAgGA1UEAwwBYTAeFw0yNjEyMjExODM1MjdaFw0yNzAxMjAxODM1MjdaMAwx\
        CjAIBgNVBAMMAWEwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAAQGyGArRgTmo/1s\
        66tuSBVCUbtmXUWbgGRKfxD0CvY2xfr1pAA4isx6yxmTdAWInUGy9lWhD3JiA/7R\
        pE+WkRV3o1MwUTAdBgNVHQ4EFgQUR/qVH3mizDyC4+5PBcA7MrXzHcQwHwYDVR0j\
        BBgwFoAUR/qVH3mizDyC4+5PBcA7MrXzHcQwDwYDVR0TAQH/BAUwAwEB/zAKBggq\
        hkjOPQQDAgNJADBGAiEApYbX3fdd08q1QIeE+yyNsNSEGg8rPJPzpE1lis0HoQYC\
        IQDx9T/FvloX4wWQxlAYvxKReHdpPTGCApN3B3tl6UdcNw==";

    fn any_key() -> impl Strategy<Value = Value> {
        let algorithm = prop::option::of("HS256|RS256|ES256|EdDSA|none");
        let (value, exponent) = ("[A-Q]{0,4}|[A-Q]{42}A=?|[g-z][A-Q]{340}Q(==)?", "AQAB|AQAB|AA|Ag|[A-Q]{20}");
        ("RSA|EC|OKP|oct", "P-256|P-384|Ed25519|X25519", algorithm, value, exponent).prop_map(
            |(kind, curve, algorithm, value, exponent)| {
                json!({
                    "kty": kind, "crv": curve, "alg": algorithm, "x": value, "y": value, "n": value, "e": exponent,
                    "k": value,
                })
            },
        )
    }

    fn can_be_used(key: &Key) -> bool {
        matches!(jsonwebtoken::crypto::verify(&"A".repeat(86), b"text", &key.material, key.algorithm), Ok(false))
    }

    #[test]
    fn a_set_has_a_bounded_number_of_keys_and_of_messages() {
        let set = |usable: usize, skipped: usize| {
            let keys = [vec![json!({"x5c": [CERTIFICATE]}); usable], vec![json!({"kid": "x".repeat(999)}); skipped]];
            read(json!(keys.concat()).to_string().as_bytes(), false)
        };
        assert!(set(256, 256).unwrap().skipped.iter().all(|message| message.len() < 200));
        assert!(set(257, 0).is_err() && set(1, 257).is_err());
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn each_key_is_reported_or_else_can_be_used_and_is_no_secret(mut keys in prop::collection::vec(any_key(), 0..4)) {
            keys.push(json!({"x5c": [CERTIFICATE]}));
            let found = read(json!({"keys": keys}).to_string().as_bytes(), false).unwrap();
            prop_assert_eq!(found.usable.len() + found.skipped.len(), keys.len());
            prop_assert!(found.usable.iter().all(|key| key.algorithm != Algorithm::HS256 && can_be_used(key)));
        }

        #[test]
        fn a_damaged_certificate_gives_its_own_key_or_none(place: prop::sample::Index, instead in "[A-Za-z0-9+/=-]{0,2}") {
            let whole = format!("-----BEGIN CERTIFICATE-----\n{CERTIFICATE}\n-----END CERTIFICATE-----");
            let (mut damaged, at) = (whole.clone(), place.index(whole.len()));
            damaged.replace_range(at..=at, &instead);
            let point = |text: &str| Some(read(text.as_bytes(), false).ok()?.usable[0].material.try_get_as_bytes().ok()?.to_vec());
            let expected = point(&whole).unwrap();
            prop_assert!(point(&damaged).is_none_or(|point| point == expected));
        }
    }
}
