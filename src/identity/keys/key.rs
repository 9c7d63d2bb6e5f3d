//! One key that can verify signatures. It has one algorithm, which a token cannot change.

use jsonwebtoken::{Algorithm, DecodingKey};
use rsa::BoxedUint;

use crate::config::SHORTEST_SECRET;

/// Why a key is of no use. It repeats nothing of the key, which may be a secret.
pub type Reason = &'static str;

/// 2,048 to 8,192 bits.
const MODULUS_BYTES: std::ops::RangeInclusive<usize> = 256..=1024;

pub struct Key {
    pub id: Option<String>,
    pub algorithm: Algorithm,
    pub material: DecodingKey,
}

impl Key {
    pub fn of_secret(secret: &[u8]) -> Result<Self, Reason> {
        match DecodingKey::from_secret(secret) {
            Ok(material) if secret.len() >= SHORTEST_SECRET => Ok(Self::new(Algorithm::HS256, material)),
            _ => Err("it is a secret of fewer than 32 bytes"),
        }
    }

    pub(super) fn of_rsa(modulus: &[u8], exponent: &[u8]) -> Result<Self, Reason> {
        let (modulus, exponent) = (without_leading_zeros(modulus), without_leading_zeros(exponent));
        if !MODULUS_BYTES.contains(&modulus.len()) {
            return Err("it is an RSA key that does not have 2,048 to 8,192 bits");
        }
        // Or else the first token would find this out, and be refused as forged.
        rsa::PublicKey::new(BoxedUint::from_be_slice_vartime(modulus), BoxedUint::from_be_slice_vartime(exponent))
            .map_err(|_| "its modulus or its exponent is not valid for RSA of 2,048 bits or more")?;
        Ok(Self::new(Algorithm::RS256, DecodingKey::from_rsa_raw_components(modulus, exponent)))
    }

    /// `point` is encoded as in SEC 1.
    pub(super) fn of_ec(algorithm: Algorithm, point: &[u8]) -> Result<Self, Reason> {
        Self::new(algorithm, DecodingKey::from_ec_der(point)).if_on_its_curve()
    }

    pub(super) fn of_ed25519(point: &[u8]) -> Result<Self, Reason> {
        // The crate would panic on a shorter one.
        if point.len() != 32 {
            return Err("it is an Ed25519 key that does not have 32 bytes");
        }
        Self::new(Algorithm::EdDSA, DecodingKey::from_ed_der(point)).if_on_its_curve()
    }

    /// In place of the usual one for its type.
    pub(super) fn with_algorithm(self, name: &str) -> Result<Self, Reason> {
        let algorithm: Algorithm = name.parse().map_err(|_| "its `alg` is not a signature that Levee can verify")?;
        let fits = match self.algorithm {
            Algorithm::ES256 | Algorithm::ES384 => algorithm == self.algorithm,
            _ => self.material.family().algorithms().contains(&algorithm),
        };
        if fits { Ok(Self { algorithm, ..self }) } else { Err("its `alg` is for another type of key") }
    }

    fn new(algorithm: Algorithm, material: DecodingKey) -> Self {
        Self { id: None, algorithm, material }
    }

    /// A wrong signature gives `Ok(false)`, and only a bad key gives an error.
    fn if_on_its_curve(self) -> Result<Self, Reason> {
        match jsonwebtoken::crypto::verify("", b"", &self.material, self.algorithm) {
            Ok(_) => Ok(self),
            Err(_) => Err("it is not a point on its curve"),
        }
    }
}

pub(super) fn without_leading_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}
