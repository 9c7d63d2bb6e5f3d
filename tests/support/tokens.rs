//! An issuer of tokens, and a server for its keys.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::certificates::openssl;
use super::{Config, Levee, Reply};

pub const SECRET: &str = "hunter2-hunter2-hunter2-hunter2-hunter2";

#[derive(Clone)]
pub struct Signer {
    pub header: Header,
    pub key: EncodingKey,
    pub public_pem: String,
}

impl Signer {
    pub fn of_secret(secret: &str) -> Self {
        Self {
            header: Header::default(),
            key: EncodingKey::from_secret(secret.as_bytes()).unwrap(),
            public_pem: String::new(),
        }
    }

    /// With a new key from OpenSSL.
    pub fn new(algorithm: Algorithm, id: &str) -> Self {
        let (kind, read): (&str, fn(&[u8]) -> _) = match algorithm {
            Algorithm::ES256 => ("EC -pkeyopt ec_paramgen_curve:P-256", EncodingKey::from_ec_pem),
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
    /// `None` answers 500.
    body: Arc<Mutex<Option<String>>>,
    requests: Arc<AtomicUsize>,
}

impl KeyServer {
    pub fn start(tls: Option<rustls::ServerConfig>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server =
            Self { port: listener.local_addr().unwrap().port(), body: Arc::default(), requests: Arc::default() };
        let (body, requests, tls) = (Arc::downgrade(&server.body), server.requests.clone(), tls.map(Arc::new));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let Some(body) = body.upgrade().map(|body| body.lock().unwrap().clone()) else { return };
                requests.fetch_add(1, Ordering::SeqCst);
                match &tls {
                    Some(tls) => answer(
                        rustls::StreamOwned::new(rustls::ServerConnection::new(tls.clone()).unwrap(), stream),
                        body,
                    ),
                    None => answer(stream, body),
                }
            }
        });
        server
    }

    pub fn publish(&self, body: Option<String>) {
        *self.body.lock().unwrap() = body;
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Ordering::SeqCst)
    }
}

fn answer(mut stream: impl std::io::Read + Write, body: Option<String>) {
    BufReader::new(&mut stream).lines().map_while(Result::ok).find(String::is_empty);
    let (status, body) = body.map_or((500, String::new()), |body| (200, body));
    let _ = write!(stream, "HTTP/1.1 {status} \r\ncontent-length: {}\r\n\r\n{body}", body.len())
        .and_then(|()| stream.flush());
}

impl Drop for KeyServer {
    fn drop(&mut self) {
        self.body = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
