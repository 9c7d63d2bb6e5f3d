//! TLS to Postgres, with libpq's rules for which certificates to accept.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, NameConstraints, SubjectAltName};
use x509_cert::{AlgorithmIdentifier, Certificate};

use super::target::{Roots, Security, SslMode};

/// How the identifiers of SHA-256, -384 and -512 start, as DER.
const SHA2: &[u8] = &[0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2];

/// It reads the files anew, so that renewed ones count from the next connection.
pub fn client_config(security: &Security) -> Result<ClientConfig, String> {
    let provider = crate::crypto::provider();
    let roots: Option<Vec<CertificateDer<'static>>> = match &security.certificates.roots {
        Roots::Unchecked => None,
        Roots::System => Some(rustls_native_certs::load_native_certs().certs),
        Roots::Own(pem) => Some(all_in(&pem.read()?, "sslrootcert")?),
    };
    let trust = roots.map(|roots| Trust::new(roots, security, &provider)).transpose()?;
    let versions = if security.needs_tls13 { &[&rustls::version::TLS13] } else { rustls::DEFAULT_VERSIONS };
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(versions)
        .map_err(|error| error.to_string())?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(Verifier { trust, provider }));
    let mut config = match &security.certificates.identity {
        Some((chain, key)) => {
            let key =
                PrivateKeyDer::from_pem_slice(&key.read()?).map_err(|_| "`sslkey` holds no unencrypted key as PEM")?;
            let chain = all_in(&chain.read()?, "sslcert")?;
            builder
                .with_client_auth_cert(chain, key)
                .map_err(|error| format!("`sslcert` and `sslkey` cannot be used: {error}"))?
        }
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = security.sends_name;
    config.alpn_protocols.extend(security.is_direct.then(|| b"postgresql".to_vec()));
    Ok(config)
}

fn all_in<T: PemObject>(pem: &[u8], setting: &str) -> Result<Vec<T>, String> {
    let all: Option<Vec<T>> = T::pem_slice_iter(pem).collect::<Result<_, _>>().ok();
    all.filter(|all| !all.is_empty()).ok_or_else(|| format!("`{setting}` holds nothing of its kind as PEM"))
}

/// What SCRAM binds to: the certificate's hash, by the function that its signature uses (RFC 5929).
pub fn end_point(der: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let certificate = Certificate::from_der(der).ok()?;
    let AlgorithmIdentifier { oid, parameters } = certificate.signature_algorithm();
    let algorithm = oid.to_string();
    // RSA-PSS names its hash in its parameters, first of all.
    let of_pss = parameters
        .as_ref()
        .and_then(|named| named.value().windows(SHA2.len() + 1).find_map(|part| part.strip_prefix(SHA2)));
    match (algorithm.strip_prefix("1.2.840.113549.1.1."), algorithm.strip_prefix("1.2.840.10045.4.")) {
        (Some("10"), _) if of_pss == Some(&[2]) => Some(Sha384::digest(der).to_vec()),
        (Some("10"), _) if of_pss == Some(&[3]) => Some(Sha512::digest(der).to_vec()),
        (Some("4" | "5" | "10" | "11"), _) | (_, Some("1" | "3.2")) => Some(Sha256::digest(der).to_vec()),
        (Some("12"), _) | (_, Some("3.3")) => Some(Sha384::digest(der).to_vec()),
        (Some("13"), _) | (_, Some("3.4")) => Some(Sha512::digest(der).to_vec()),
        _ => None,
    }
}

#[derive(Debug)]
struct Trust {
    roots: Vec<CertificateDer<'static>>,
    /// `None` if none of the roots may sign.
    chains: Option<Arc<WebPkiServerVerifier>>,
    checks_name: bool,
    has_revocations: bool,
}

impl Trust {
    fn new(
        roots: Vec<CertificateDer<'static>>,
        security: &Security,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.iter().filter(|root| may_sign(root)).cloned());
        let has_signers = !store.is_empty();
        let revoked = security.certificates.revoked.as_ref().map(|pem| all_in(&pem.read()?, "sslcrl")).transpose()?;
        let builder = WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone());
        let chains = has_signers
            .then(|| builder.with_crls(revoked.into_iter().flatten()).enforce_revocation_expiration().build())
            .transpose();
        Ok(Self {
            roots,
            chains: chains.map_err(|error| format!("`sslrootcert` or `sslcrl` cannot be used: {error}"))?,
            checks_name: security.mode == SslMode::VerifyFull,
            has_revocations: security.certificates.revoked.is_some(),
        })
    }

    fn check(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        let verified = self.chains.as_ref().map(|chains| chains.verify_server_cert(own, chain, name, &[], now));
        match verified.unwrap_or(Err(CertificateError::UnknownIssuer.into())) {
            Ok(_) => return Ok(()),
            // The name is looked at last.
            Err(Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {}
            Err(_) if self.is_its_own_root(own, now) => {}
            Err(error) => return Err(error),
        }
        if !self.checks_name || self.has_common_name(own, chain, name) {
            return Ok(());
        }
        rustls::client::verify_server_name(&ParsedCertificate::try_from(own)?, name)
    }

    /// webpki takes no CA's certificate for a server's.
    fn is_its_own_root(&self, der: &CertificateDer<'_>, now: UnixTime) -> bool {
        let Ok(certificate) = Certificate::from_der(der) else { return false };
        let fields = certificate.tbs_certificate();
        self.roots.contains(der)
            && fields.subject() == fields.issuer()
            && is_in_force(&certificate, now)
            && !self.has_revocations
    }

    /// Only where it has no other names. webpki does not hold that one to a CA's constraints, so there must be none.
    fn has_common_name(&self, der: &CertificateDer<'_>, chain: &[CertificateDer<'_>], name: &ServerName<'_>) -> bool {
        let Ok(certificate) = Certificate::from_der(der) else { return false };
        let Ok(Some(common)) = certificate.tbs_certificate().subject().common_name() else { return false };
        let (common, wanted) = (common.value().to_ascii_lowercase(), name.to_str().to_ascii_lowercase());
        let by_wildcard = matches!(name, ServerName::DnsName(_))
            && wanted.split_once('.').is_some_and(|(_, rest)| common == format!("*.{rest}"));
        let mut issuers = chain.iter().chain(&self.roots);
        (common == wanted || by_wildcard)
            && !may_have::<SubjectAltName>(der)
            && !issuers.any(may_have::<NameConstraints>)
    }
}

fn is_in_force(certificate: &Certificate, now: UnixTime) -> bool {
    let validity = certificate.tbs_certificate().validity();
    (validity.not_before.to_unix_duration().as_secs()..=validity.not_after.to_unix_duration().as_secs())
        .contains(&now.as_secs())
}

/// Unlike OpenSSL, webpki looks at neither a root's dates nor whether it is a CA's.
fn may_sign(root: &CertificateDer<'_>) -> bool {
    let Ok(certificate) = Certificate::from_der(root) else { return true };
    let is_no_ca =
        matches!(certificate.tbs_certificate().get_extension(), Ok(Some((_, BasicConstraints { ca: false, .. }))));
    is_in_force(&certificate, UnixTime::now()) && !is_no_ca
}

fn may_have<Extension: AssociatedOid>(der: &CertificateDer<'_>) -> bool {
    Certificate::from_der(der).map_or(true, |certificate| {
        certificate
            .tbs_certificate()
            .extensions()
            .into_iter()
            .flatten()
            .any(|extension| extension.extn_id == Extension::OID)
    })
}

#[derive(Debug)]
struct Verifier {
    /// `None` accepts any certificate whose key the server holds.
    trust: Option<Trust>,
    provider: Arc<CryptoProvider>,
}

/// webpki reads no certificate of X.509 version 1, but it can use the key of one.
fn key_of(der: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfoDer<'static>> {
    Some(Certificate::from_der(der).ok()?.tbs_certificate().subject_public_key_info().to_der().ok()?.into())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.trust.iter().try_for_each(|trust| trust.check(own, chain, name, now))?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls12_signature(message, der, signed, algorithms).or_else(|error| {
            let Some(key) = key_of(der) else { return Err(error) };
            let Ok(key) = webpki::RawPublicKeyEntity::try_from(&key) else { return Err(error) };
            let mut candidates =
                algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme).flat_map(|(_, all)| *all);
            let is_valid =
                candidates.any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok());
            is_valid.then(HandshakeSignatureValid::assertion).ok_or(error)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls13_signature(message, der, signed, algorithms).or_else(|error| {
            crypto::verify_tls13_signature_with_raw_key(message, &key_of(der).ok_or(error)?, signed, algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
