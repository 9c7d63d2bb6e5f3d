//! The `tls` table of a port.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::reader::{Table, Value};

/// A port's certificate and key. Clones share them, so a reload reaches the listener.
#[derive(Clone)]
pub struct Tls(Arc<ArcSwap<ServerConfig>>);

/// Another certificate needs no restart.
impl PartialEq for Tls {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Tls {
    /// Relative paths start in `folder`.
    pub(super) fn read(table: &mut Table<'_>, folder: &Path) -> Option<Self> {
        let chain = table.require("cert", "\"tls.crt\"").and_then(|value| {
            let chain = Vec::from_iter(CertificateDer::pem_slice_iter(&value.file(folder)?).flatten());
            Some(chain).filter(|chain| !chain.is_empty()).or_else(|| lacks(&value, "certificate"))
        });
        let key = table.require("key", "\"tls.key\"").and_then(|value| {
            PrivateKeyDer::from_pem_slice(&value.file(folder)?)
                .ok()
                .or_else(|| lacks(&value, "unencrypted private key"))
        });
        let (chain, key) = chain.zip(key)?;
        let built = ServerConfig::builder_with_provider(crate::crypto::provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
        match built {
            Ok(mut config) => {
                config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
                Some(Self(Arc::new(ArcSwap::from_pointee(config))))
            }
            Err(error) => table.value().reject(
                format!("cannot be used: {error}"),
                "`cert` must start with the server's own certificate, of X.509 version 3, and `key` must be that one's key",
            ),
        }
    }

    pub fn current(&self) -> Arc<ServerConfig> {
        self.0.load_full()
    }

    pub fn renew_from(&self, other: &Self) {
        self.0.store(other.current());
    }
}

fn lacks<T>(value: &Value<'_>, what: &str) -> Option<T> {
    value.reject(format!("holds no {what}"), "give a PEM file, and see that `cert` and `key` are not swapped")
}
