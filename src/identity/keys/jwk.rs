//! Reads one JSON Web Key. Issuers often stray from RFC 7517, so any spelling with one clear meaning is taken.

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::general_purpose::{GeneralPurpose, NO_PAD};
use jsonwebtoken::Algorithm;
use serde_json::Value;

use super::key::{Key, Reason, without_leading_zeros};
use super::x509;

const BASE64: GeneralPurpose = GeneralPurpose::new(&URL_SAFE, NO_PAD.with_decode_allow_trailing_bits(true));

pub fn id(jwk: &Value) -> Option<String> {
    match &jwk["kid"] {
        Value::String(id) => Some(id.clone()),
        Value::Number(id) => Some(id.to_string()),
        _ => None,
    }
}

pub fn read(jwk: &Value, may_be_secret: bool) -> Result<Key, Reason> {
    if !is_for_signatures(jwk) {
        return Err("its `use` or `key_ops` says that it is not for signatures");
    }
    let has_numbers = ["n", "x", "k"].into_iter().any(|name| text(jwk, name).is_some());
    let key = match jwk["x5c"][0].as_str() {
        Some(certificate) if !has_numbers => x509::read_certificate(&decode(certificate)?)?,
        _ => read_numbers(jwk, may_be_secret)?,
    };
    match text(jwk, "alg") {
        Some(name) => key.with_algorithm(name),
        None => Ok(key),
    }
}

fn is_for_signatures(jwk: &Value) -> bool {
    let operations = match &jwk["key_ops"] {
        Value::Null => &[],
        Value::Array(listed) => listed.as_slice(),
        one => std::slice::from_ref(one),
    };
    // A set may describe the key pair, and then says "sign".
    let may_verify = operations.is_empty() || operations.iter().any(|it| it == "verify" || it == "sign");
    may_verify && text(jwk, "use").is_none_or(|purpose| purpose == "sig")
}

fn read_numbers(jwk: &Value, may_be_secret: bool) -> Result<Key, Reason> {
    match (text(jwk, "kty"), text(jwk, "crv")) {
        (Some("RSA"), _) => Key::of_rsa(&bytes(jwk, "n")?, &bytes(jwk, "e")?),
        (Some("EC"), Some("P-256")) => Key::of_ec(Algorithm::ES256, &point(jwk, 32)?),
        (Some("EC"), Some("P-384")) => Key::of_ec(Algorithm::ES384, &point(jwk, 48)?),
        (Some("OKP"), Some("Ed25519")) => Key::of_ed25519(&bytes(jwk, "x")?),
        (Some("oct"), _) if may_be_secret => Key::of_secret(&bytes(jwk, "k")?),
        (Some("oct"), _) => Err("it is a secret, which anyone could read at a URL"),
        _ => Err(super::OTHER_TYPE),
    }
}

/// In SEC 1's uncompressed form. A coordinate may have lost its leading zeros, or gained one as a sign.
fn point(jwk: &Value, width: usize) -> Result<Vec<u8>, Reason> {
    let mut point = vec![4];
    for coordinate in [bytes(jwk, "x")?, bytes(jwk, "y")?] {
        let digits = without_leading_zeros(&coordinate);
        let zeros = width.checked_sub(digits.len()).ok_or("a coordinate is too long for its curve")?;
        point.extend(std::iter::repeat_n(0, zeros));
        point.extend_from_slice(digits);
    }
    Ok(point)
}

/// A member that is null or empty counts as missing.
fn text<'a>(jwk: &'a Value, name: &str) -> Option<&'a str> {
    jwk[name].as_str().filter(|text| !text.is_empty())
}

fn bytes(jwk: &Value, name: &str) -> Result<Vec<u8>, Reason> {
    decode(text(jwk, name).ok_or("it lacks a member that its `kty` needs")?)
}

/// Either alphabet, with or without padding and line breaks.
fn decode(text: &str) -> Result<Vec<u8>, Reason> {
    let url_safe = String::from_iter(text.split_ascii_whitespace()).replace('+', "-").replace('/', "_");
    BASE64.decode(url_safe.trim_end_matches('=')).map_err(|_| "one of its members is not Base64")
}

#[cfg(test)]
mod tests {
    use super::*;
    use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD};
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn a_coordinate_is_the_same_however_it_is_spelt(
            digits in prop::collection::vec(any::<u8>(), 28..=32),
            zeros in 0..3usize,
            engine in prop::sample::select(vec![STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD]),
            end in "(\r?\n)?",
        ) {
            let spelt = engine.encode([vec![0; zeros], digits.clone()].concat()) + &end;
            let whole = [vec![0; 32 - digits.len()], digits].concat();
            let read = point(&serde_json::json!({"x": spelt, "y": spelt}), 32);
            prop_assert_eq!(read, Ok([&[4][..], &whole, &whole].concat()));
        }
    }
}
