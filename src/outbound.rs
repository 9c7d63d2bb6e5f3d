//! The HTTP client for key sets and traces.

use std::error::Error;

use reqwest::Client;
use reqwest::redirect::Policy;
use rustls::{ClientConfig, RootCertStore};
use url::{Host, Url};

/// A client for that URL only. It trusts the system's CAs as they are now, follows no redirect, and
/// takes its proxy from the environment.
pub async fn client_for(url: &Url) -> Result<Client, String> {
    let found = tokio::task::spawn_blocking(rustls_native_certs::load_native_certs).await;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found.map_err(|error| error.to_string())?.certs);
    let tls = ClientConfig::builder_with_provider(crate::crypto::provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let mut builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .redirect(Policy::none())
        // A POST on a connection that its server is just closing would be lost.
        .pool_max_idle_per_host(0)
        .user_agent(concat!("levee/", env!("CARGO_PKG_VERSION")));
    // A proxy would reach its own loopback, not ours.
    if is_loopback(url) {
        builder = builder.no_proxy();
    }
    builder.build().map_err(describe)
}

/// With its causes, which reqwest's own text lacks, and without the URL, which may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    Vec::from_iter(causes.map(ToString::to_string)).join(": ")
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        None => false,
    }
}
