//! What a connection string demands of TLS and of the login.

use std::path::PathBuf;

use super::given::{Given, choose};
use super::syntax::Dialect;

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const SSL_MODES: [(&str, SslMode); 7] = [
    ("disable", SslMode::Disable),
    ("allow", SslMode::Allow),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("no-verify", SslMode::Require),
    ("verify-ca", SslMode::VerifyCa),
    ("verify-full", SslMode::VerifyFull),
];
const LOGINS: [&str; 7] = ["none", "password", "md5", "scram-sha-256", "gss", "sspi", "oauth"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Binding {
    Disable,
    Prefer,
    Require,
}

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
pub struct Security {
    pub mode: SslMode,
    pub roots: Roots,
    pub revoked: Option<Pem>,
    /// Our certificate and its key.
    pub identity: Option<(Pem, Pem)>,
    pub binding: Binding,
    /// The ways to log in that the server may ask for.
    pub logins: Vec<&'static str>,
    pub needs_tls13: bool,
    /// Whether TLS starts without asking first.
    pub is_direct: bool,
    pub sends_name: bool,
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

impl Security {
    /// `Err` is a demand that Levee cannot meet, or cannot make out. To pass over one would be unsafe.
    pub fn read(given: &mut Given<'_>, dialect: Dialect) -> Result<Self, String> {
        refuse_what_is_lacking(given)?;
        let folder = given.variable("HOME").map(|home| PathBuf::from(home).join(".postgresql"));
        let usual = |name: &str| Some(Pem::File(folder.as_ref()?.join(name))).filter(Pem::exists);
        let mut root = given.take_or(&["sslrootcert", "sslca"], "PGSSLROOTCERT");
        let mut own = given.take_or(&["sslcert"], "PGSSLCERT");
        let key = given.take_or(&["sslkey"], "PGSSLKEY").map(Pem::of).or_else(|| usual("postgresql.key"));
        // To Prisma, `sslcert` is the server's CA.
        if key.is_none() && root.is_none() {
            root = own.take();
        }
        let identity = match (own.map(Pem::of).or_else(|| usual("postgresql.crt")), key) {
            (Some(_), None) => return Err("`sslcert` needs an `sslkey`".into()),
            (own, key) => own.zip(key).filter(|(own, _)| exists_or_is_noted(own, "sslcert", given)),
        };
        let is_system = root.as_deref() == Some("system");
        let mode = read_mode(given, dialect)?.unwrap_or(if is_system { SslMode::VerifyFull } else { SslMode::Prefer });
        let roots = match root.map(Pem::of).or_else(|| usual("root.crt")) {
            _ if is_system && mode != SslMode::VerifyFull => {
                return Err("`sslrootcert=system` needs `sslmode=verify-full`".into());
            }
            _ if is_system => Roots::System,
            Some(root) if mode >= SslMode::VerifyCa || exists_or_is_noted(&root, "sslrootcert", given) => {
                Roots::Own(root)
            }
            None if mode >= SslMode::VerifyCa => {
                let help = "name your CA's file there, or write `sslmode=verify-full&sslrootcert=system`";
                given.note("has no `sslrootcert`, so Levee trusts all the system's CAs, where psql would refuse", help);
                Roots::System
            }
            _ => Roots::Unchecked,
        };
        let revoked = given.take_or(&["sslcrl"], "PGSSLCRL").map(Pem::of).or_else(|| usual("root.crl"));
        let mut choice = |name: &str, variable: &str, choices: &[(&str, bool)], usual: bool| {
            given.take_or(&[name], variable).map_or(Ok(usual), |value| choose(name, &value, choices))
        };
        let versions = [("TLSv1", false), ("TLSv1.1", false), ("TLSv1.2", false), ("TLSv1.3", true)];
        let needs_tls13 = choice("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", &versions, false)?;
        let is_direct = choice("sslnegotiation", "PGSSLNEGOTIATION", &[("postgres", false), ("direct", true)], false)?;
        let sends_name = given.take_or(&["sslsni"], "PGSSLSNI").is_none_or(|value| value.starts_with('1'));
        let bindings = [("disable", Binding::Disable), ("prefer", Binding::Prefer), ("require", Binding::Require)];
        let binding = given.take_or(&["channel_binding"], "PGCHANNELBINDING");
        Ok(Self {
            mode: if is_direct && mode < SslMode::Require { SslMode::Require } else { mode },
            roots,
            revoked: revoked.filter(|list| exists_or_is_noted(list, "sslcrl", given)),
            identity,
            binding: binding.map_or(Ok(Binding::Prefer), |value| choose("channel_binding", &value, &bindings))?,
            logins: given
                .take_or(&["require_auth"], "PGREQUIREAUTH")
                .map_or(Ok(LOGINS.into()), |list| read_logins(&list))?,
            needs_tls13,
            is_direct,
            sends_name,
        })
    }

    /// Whether sqlx's own way to connect meets it. That checks nothing of the server.
    pub fn demands_little(&self) -> bool {
        let of_tls = matches!(self.roots, Roots::Unchecked) && self.identity.is_none() && self.sends_name;
        let of_login = self.binding != Binding::Require && self.logins == LOGINS;
        of_tls && of_login && self.mode != SslMode::Allow && !self.needs_tls13 && !self.is_direct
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

fn refuse_what_is_lacking(given: &mut Given<'_>) -> Result<(), String> {
    for (name, variable, harmless) in [
        ("gssencmode", "PGGSSENCMODE", &["disable", "prefer"][..]),
        ("sslcertmode", "PGSSLCERTMODE", &["allow"]),
        ("sslcrldir", "PGSSLCRLDIR", &[]),
        ("requirepeer", "PGREQUIREPEER", &[]),
    ] {
        if given.take_or(&[name], variable).is_some_and(|value| !harmless.contains(&&*value)) {
            return Err(format!("Levee cannot honour its `{name}`, and would be less safe without it"));
        }
    }
    Ok(())
}

fn read_mode(given: &mut Given<'_>, dialect: Dialect) -> Result<Option<SslMode>, String> {
    let checks_nothing = given.take(&["sslfactory"]).is_some_and(|factory| factory.ends_with("NonValidatingFactory"));
    let when_on = if dialect == Dialect::Jdbc && !checks_nothing { SslMode::VerifyFull } else { SslMode::Require };
    let switches =
        [("true", when_on), ("1", when_on), ("", when_on), ("false", SslMode::Prefer), ("0", SslMode::Prefer)];
    let switch = given.take_all(|name| ["ssl", "requiressl"].contains(&name)).pop();
    let switch =
        switch.map(|(name, value)| choose(&name, &value, &[&switches[..], &SSL_MODES].concat())).transpose()?;
    let named = |value: String| choose("sslmode", &value, &SSL_MODES);
    let mode = given
        .take(&["sslmode"])
        .map(named)
        .or(switch.map(Ok))
        .or_else(|| given.variable("PGSSLMODE").map(named))
        .transpose()?;
    let accepts = [("strict", Some(SslMode::VerifyFull)), ("accept_invalid_certs", mode)];
    given
        .take(&["sslaccept"])
        .filter(|_| mode != Some(SslMode::Disable))
        .map_or(Ok(mode), |value| choose("sslaccept", &value, &accepts))
}

/// `md5,scram-sha-256`, or all but some: `!password,!none`.
fn read_logins(list: &str) -> Result<Vec<&'static str>, String> {
    let is_negated = list.starts_with('!');
    let name = |item: &str| {
        let name = if is_negated { item.strip_prefix('!').unwrap_or_default() } else { item };
        choose("require_auth", name, &LOGINS.map(|login| (login, login)))
    };
    let listed: Vec<&str> = list.split(',').map(name).collect::<Result<_, _>>()?;
    Ok(LOGINS.into_iter().filter(|login| listed.contains(login) != is_negated).collect())
}
