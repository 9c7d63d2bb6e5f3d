//! An issuer of tokens, and a server for its keys.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

use super::certificates::{openssl, provider};
use super::{Config, Levee, Reply};

pub const SECRET: &str = "hunter2-hunter2-hunter2-hunter2-hunter2";

#[derive(Clone)]
pub struct Signer {
    pub header: Header,
    pub key: EncodingKey,
    pub public_pem: String,
    pub certificate_pem: String,
}

impl Signer {
    pub fn of_secret(secret: &str) -> Self {
        Self {
            header: Header::default(),
            key: EncodingKey::from_secret(secret.as_bytes()).unwrap(),
            public_pem: String::new(),
            certificate_pem: String::new(),
        }
    }

    /// With a new key from OpenSSL.
    pub fn new(algorithm: Algorithm, id: &str) -> Self {
        let (kind, read): (&str, fn(&[u8]) -> _) = match algorithm {
            Algorithm::ES256 => ("EC -pkeyopt ec_paramgen_curve:P-256", EncodingKey::from_ec_pem),
            Algorithm::ES384 => ("EC -pkeyopt ec_paramgen_curve:P-384", EncodingKey::from_ec_pem),
            Algorithm::EdDSA => ("ED25519", EncodingKey::from_ed_pem),
            _ => ("RSA", EncodingKey::from_rsa_pem),
        };
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().to_str().unwrap();
        openssl(path, &format!("genpkey -out key -algorithm {kind}"));
        Self {
            header: Header { kid: Some(id.into()), ..Header::new(algorithm) },
            key: read(&std::fs::read(folder.path().join("key")).unwrap()).unwrap(),
            public_pem: openssl(path, "pkey -in key -pubout"),
            certificate_pem: openssl(path, "req -x509 -key key -subj /CN=issuer"),
        }
    }

    pub fn sign(&self, claims: Value) -> String {
        jsonwebtoken::encode(&self.header, &claims, &self.key).unwrap()
    }

    pub fn named(&self, id: Option<&str>) -> Self {
        Self { header: Header { kid: id.map(String::from), ..self.header.clone() }, ..self.clone() }
    }
}

pub fn key_set(signers: &[&Signer]) -> String {
    let key = |signer: &&Signer| {
        let mut key = json!(Jwk::from_encoding_key(&signer.key, signer.header.alg).unwrap());
        key["kid"] = json!(signer.header.kid);
        key
    };
    json!({"keys": Vec::from_iter(signers.iter().map(key))}).to_string()
}

/// One that `Config::with_tokens` accepts.
pub fn token(mut claims: Value) -> String {
    claims.as_object_mut().unwrap().entry("aud").or_insert("shop".into());
    Signer::of_secret(SECRET).sign(claims)
}

impl Config {
    pub fn with_tokens(self) -> Self {
        self.set("jwt.secret", format!("'{SECRET}'")).set("jwt.audience", "'shop'")
    }
}

impl Levee {
    pub fn get_as(&self, token: &str, path: &str) -> Reply {
        self.get_with(path, &[("authorization", &format!("Bearer {token}"))])
    }

    pub fn get_strict_as(&self, token: &str, path: &str) -> Reply {
        self.get_with(path, &[("authorization", &format!("Bearer {token}")), ("cache-control", "no-cache")])
    }
}

pub struct KeyServer {
    pub port: u16,
    /// All that it sends, with the head.
    answer: Arc<Mutex<Vec<u8>>>,
    requests: Arc<AtomicUsize>,
}

impl KeyServer {
    pub fn start(tls: Option<rustls::ServerConfig>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server =
            Self { port: listener.local_addr().unwrap().port(), answer: Arc::default(), requests: Arc::default() };
        server.publish(None);
        let (sent, requests, tls) = (Arc::downgrade(&server.answer), server.requests.clone(), tls.map(Arc::new));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let Some(sent) = sent.upgrade().map(|sent| sent.lock().unwrap().clone()) else { return };
                requests.fetch_add(1, Ordering::SeqCst);
                match &tls {
                    Some(tls) => answer(
                        rustls::StreamOwned::new(rustls::ServerConnection::new(tls.clone()).unwrap(), stream),
                        &sent,
                    ),
                    None => answer(stream, &sent),
                }
            }
        });
        server
    }

    /// With `server.crt` and `server.key` from that folder.
    pub fn start_with_tls(folder: &str) -> Self {
        let chain = PemObject::from_pem_file(format!("{folder}/server.crt")).unwrap();
        let key = PemObject::from_pem_file(format!("{folder}/server.key")).unwrap();
        let builder = rustls::ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        Self::start(Some(builder.unwrap().with_no_client_auth().with_single_cert(vec![chain], key).unwrap()))
    }

    /// `None` answers 500.
    pub fn publish(&self, body: Option<String>) {
        self.answer_with(if body.is_some() { 200 } else { 500 }, "", body.unwrap_or_default().as_bytes());
    }

    /// Each line of `headers` ends with its line break.
    pub fn answer_with(&self, status: u16, headers: &str, body: &[u8]) {
        let head = format!("HTTP/1.1 {status} \r\n{headers}content-length: {}\r\n\r\n", body.len());
        *self.answer.lock().unwrap() = [head.as_bytes(), body].concat();
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Ordering::SeqCst)
    }
}

fn answer(mut stream: impl std::io::Read + Write, sent: &[u8]) {
    BufReader::new(&mut stream).lines().map_while(Result::ok).find(String::is_empty);
    let _ = stream.write_all(sent).and_then(|()| stream.flush());
}

impl Drop for KeyServer {
    fn drop(&mut self) {
        self.answer = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
