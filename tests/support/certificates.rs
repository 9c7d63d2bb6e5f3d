//! Certificates and keys from OpenSSL.

#[path = "../../src/crypto.rs"]
mod crypto;

use std::process::Command;

use tempfile::TempDir;

pub use crypto::provider;

use super::process::run;
use super::{postgres, tool};

pub fn openssl(folder: &str, arguments: &str) -> String {
    run(Command::new(tool("openssl")).current_dir(folder).args(arguments.split_whitespace()))
}

/// Writes `name.crt` and `name.key`. Without more arguments it is signed by itself, and a CA.
pub fn issue(folder: &str, name: &str, more: &str) {
    let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    openssl(folder, &format!("req -x509 {key} -days 2 -subj /CN={name} -keyout {name}.key -out {name}.crt {more}"));
    postgres::give_away(folder.as_ref());
}

/// The arguments for a certificate of 127.0.0.1.
pub fn signed_by(ca: &str) -> String {
    format!("-CA {ca}.crt -CAkey {ca}.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false")
}

/// ca.crt and other.crt are CAs. server.crt is for 127.0.0.1 and is signed by the first.
pub fn certificates() -> (TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().display().to_string();
    for (name, more) in [("ca", ""), ("other", ""), ("server", &signed_by("ca"))] {
        issue(&path, name, more);
    }
    (folder, path)
}
