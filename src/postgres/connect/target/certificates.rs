//! The certificates that a connection string names, or that libpq would find by itself.

use std::path::PathBuf;

use super::SslMode;
use super::given::{Given, choose};

/// A file, which is read for each connection, or the text that a variable holds.
#[derive(Clone)]
pub enum Pem {
    File(PathBuf),
    Text(String),
}

#[derive(Clone)]
pub enum Roots {
    /// Any certificate will do.
    Unchecked,
    System,
    Own(Pem),
}

#[derive(Clone)]
pub struct Certificates {
    pub roots: Roots,
    pub revoked: Option<Pem>,
    /// Our certificate and its key.
    pub identity: Option<(Pem, Pem)>,
}

impl Pem {
    fn of(value: String) -> Self {
        if value.trim_start().starts_with("-----BEGIN") { Self::Text(value) } else { Self::File(value.into()) }
    }

    fn exists(&self) -> bool {
        !matches!(self, Self::File(path) if !path.exists())
    }

    pub fn read(&self) -> Result<Vec<u8>, String> {
        match self {
            Self::File(path) => {
                std::fs::read(path).map_err(|error| format!("{} cannot be read: {error}", path.display()))
            }
            Self::Text(text) => Ok(text.clone().into()),
        }
    }
}

impl Certificates {
    /// `sslrootcert=system` raises the mode to `verify-full`.
    pub fn read(given: &mut Given<'_>, mode: &mut SslMode) -> Result<Self, String> {
        let folder = given.variable("HOME").map(|home| PathBuf::from(home).join(".postgresql"));
        let usual = |name: &str| Some(Pem::File(folder.as_ref()?.join(name))).filter(Pem::exists);
        let mut root = given.take_or(&["sslrootcert", "sslca"], "PGSSLROOTCERT");
        let mut own = given.take_or(&["sslcert"], "PGSSLCERT");
        let key = given.take_or(&["sslkey"], "PGSSLKEY").map(Pem::of).or_else(|| usual("postgresql.key"));
        let revoked = given.take_or(&["sslcrl"], "PGSSLCRL").map(Pem::of).or_else(|| usual("root.crl"));
        let has_folder_of_lists = given.take_or(&["sslcrldir"], "PGSSLCRLDIR").is_some();
        let may_send = given.take_or(&["sslcertmode"], "PGSSLCERTMODE");
        let may_send =
            may_send.map_or(Ok(true), |value| choose("sslcertmode", &value, &[("allow", true), ("disable", false)]))?;
        if *mode == SslMode::Disable {
            return Ok(Self { roots: Roots::Unchecked, revoked: None, identity: None });
        }
        // To Prisma, `sslcert` is the server's CA.
        if key.is_none() && root.is_none() {
            root = own.take();
        }
        if key.is_none() && own.is_some() {
            return Err("`sslcert` needs an `sslkey`".into());
        }
        let roots = if root.as_deref() == Some("system") {
            *mode = SslMode::VerifyFull;
            Roots::System
        } else {
            read_roots(root.map(Pem::of).or_else(|| usual("root.crt")), *mode, given)
        };
        if has_folder_of_lists && !matches!(roots, Roots::Unchecked) {
            return Err(
                "Levee cannot honour its `sslcrldir`; put the lists in one file, and name that as `sslcrl`".into()
            );
        }
        let identity = own.map(Pem::of).or_else(|| usual("postgresql.crt")).zip(key);
        Ok(Self {
            roots,
            revoked: revoked.filter(|list| exists_or_is_noted(list, "sslcrl", given)),
            identity: identity.filter(|(own, _)| may_send && exists_or_is_noted(own, "sslcert", given)),
        })
    }
}

fn read_roots(root: Option<Pem>, mode: SslMode, given: &mut Given<'_>) -> Roots {
    match root {
        // libpq would check, and on a failure go on with no TLS at all.
        Some(_) if mode < SslMode::Require => {
            given.note("has an `sslrootcert`, but its `sslmode` lets any server pass", "write `sslmode=verify-full`");
            Roots::Unchecked
        }
        Some(root) if mode >= SslMode::VerifyCa || exists_or_is_noted(&root, "sslrootcert", given) => Roots::Own(root),
        None if mode >= SslMode::VerifyCa => {
            let help = "name your CA's file there, or write `sslrootcert=system`";
            given.note("has no `sslrootcert`, so Levee trusts all the system's CAs, where psql would refuse", help);
            Roots::System
        }
        _ => Roots::Unchecked,
    }
}

/// libpq goes on without such a file.
fn exists_or_is_noted(pem: &Pem, name: &str, given: &mut Given<'_>) -> bool {
    if !pem.exists() {
        given.note(
            format!("has an `{name}` that does not exist, and Levee goes on without it"),
            "correct its path, or remove it",
        );
    }
    pem.exists()
}
