//! TLS on Levee's own ports.

use std::io::{Read, Write};
use std::sync::Arc;

use http_body_util::{BodyExt, Empty};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::Signal;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::support::certificates::{certificates, issue, provider, signed_by};
use crate::support::*;

fn secured(config: Config, path: &str) -> Config {
    let files = format!("{{ cert = '{path}/server.crt', key = '{path}/server.key' }}");
    config.set("server.tls", &files).set("admin.tls", files)
}

/// The HTTP version that was agreed on, and the body. It trusts only `ca`.
fn get(port: u16, ca: &str, offered: &[&str], path: &str) -> std::io::Result<(hyper::Version, String)> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca).unwrap()).unwrap();
    let mut config = rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = offered.iter().map(|name| name.as_bytes().into()).collect();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
        let stream =
            tokio_rustls::TlsConnector::from(Arc::new(config)).connect("127.0.0.1".try_into().unwrap(), stream).await?;
        let request =
            hyper::Request::get(format!("https://127.0.0.1{path}")).body(Empty::<bytes::Bytes>::new()).unwrap();
        let response = if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            let (mut sender, connection) =
                hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
            tokio::spawn(connection);
            sender.send_request(request).await.unwrap()
        } else {
            let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.unwrap();
            tokio::spawn(connection);
            sender.send_request(request).await.unwrap()
        };
        let version = response.version();
        Ok((version, String::from_utf8(response.collect().await.unwrap().to_bytes().into()).unwrap()))
    })
}

#[test]
fn both_ports_speak_tls_and_agree_on_the_version_of_http() {
    let ((_folder, path), postgres) = (certificates(), Postgres::start());
    let levee = secured(Config::new(&postgres), &path)
        .route("/text/{n}", "select repeat('x', :n)", "returns = 'value'")
        .serve();
    let ca = format!("{path}/ca.crt");
    for (offered, version) in [
        (&["h2", "http/1.1"][..], hyper::Version::HTTP_2),
        (&["http/1.1"], hyper::Version::HTTP_11),
        (&[], hyper::Version::HTTP_11),
    ] {
        for length in [1, 5_000_000] {
            let (spoken, body) = get(levee.port, &ca, offered, &format!("/text/{length}")).unwrap();
            assert_eq!((spoken, body.len()), (version, length + 2));
        }
        assert!(get(levee.admin_port, &ca, offered, "/metrics").unwrap().1.contains("levee_requests_total"));
    }
    assert!(levee.send("/text/1").try_reply().is_none());
}

#[test]
fn a_reload_renews_the_certificates_unless_they_are_broken() {
    let ((_folder, path), postgres) = (certificates(), Postgres::start());
    let config = secured(Config::new(&postgres), &path).item("");
    let mut levee = config.serve();
    let ports = [levee.port, levee.admin_port];
    let trusted_by = |ca: &str| ports.map(|port| get(port, &format!("{path}/{ca}.crt"), &[], "/").is_ok());

    std::fs::copy(format!("{path}/other.key"), format!("{path}/server.key")).unwrap();
    assert!(config.run(&["check", "--offline"]).stderr.contains("`key` must be that one's key"));
    levee.process.signal(Signal::HUP);
    levee.process.wait_for_log("not reloaded");
    assert_eq!(trusted_by("ca"), [true; 2]);

    issue(&path, "server", &signed_by("other"));
    levee.process.signal(Signal::HUP);
    levee.process.wait_for_log(r#""message":"reloaded""#);
    assert_eq!([trusted_by("ca"), trusted_by("other")], [[false; 2], [true; 2]]);
    assert!(!levee.process.log().contains("need a restart"));
}

#[test]
fn a_handshake_that_stalls_is_closed() {
    let ((_folder, path), postgres) = (certificates(), Postgres::start());
    let levee = secured(Config::new(&postgres), &path).set("server.idle_timeout", "'200ms'").item("").serve();
    let mut client = levee.client();
    client.stream.get_mut().write_all(&[0x16, 3, 1]).unwrap();
    assert_eq!(client.stream.read(&mut [0]).unwrap(), 0);
}
