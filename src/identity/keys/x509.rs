//! Reads a public key from PEM or from a certificate. A certificate's dates and issuer play no part.

use jsonwebtoken::Algorithm;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::Decode;
use x509_cert::der::asn1::UintRef;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::spki::SubjectPublicKeyInfoOwned;

use super::key::{Key, Reason};

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P_256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P_384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");

const DAMAGED: Reason = "it is not a well-formed public key or certificate";

pub fn read_pem(text: &str) -> Result<Key, Reason> {
    let block = pem::parse(text).map_err(|_| DAMAGED)?;
    match block.tag() {
        "CERTIFICATE" => read_certificate(block.contents()),
        "PUBLIC KEY" => read_key_info(&SubjectPublicKeyInfoOwned::from_der(block.contents()).map_err(|_| DAMAGED)?),
        "RSA PUBLIC KEY" => read_pkcs1(block.contents()),
        _ => Err(DAMAGED),
    }
}

pub fn read_certificate(der: &[u8]) -> Result<Key, Reason> {
    // `Raw` takes serial numbers that RFC 5280 forbids.
    let certificate = CertificateInner::<Raw>::from_der(der).map_err(|_| DAMAGED)?;
    read_key_info(certificate.tbs_certificate().subject_public_key_info())
}

fn read_key_info(info: &SubjectPublicKeyInfoOwned) -> Result<Key, Reason> {
    let curve = info.algorithm.parameters.as_ref().and_then(|parameters| parameters.decode_as().ok());
    let bytes = info.subject_public_key.raw_bytes();
    match (info.algorithm.oid, curve) {
        (RSA, _) => read_pkcs1(bytes),
        (EC, Some(P_256)) => Key::of_ec(Algorithm::ES256, bytes),
        (EC, Some(P_384)) => Key::of_ec(Algorithm::ES384, bytes),
        (ED25519, _) => Key::of_ed25519(bytes),
        _ => Err(super::OTHER_TYPE),
    }
}

fn read_pkcs1(der: &[u8]) -> Result<Key, Reason> {
    match Vec::<UintRef<'_>>::from_der(der).as_deref() {
        Ok([modulus, exponent]) => Key::of_rsa(modulus.as_bytes(), exponent.as_bytes()),
        _ => Err(DAMAGED),
    }
}
