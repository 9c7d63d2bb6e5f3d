//! What a connection string demands of TLS and of the login.

use super::certificates::{Certificates, Roots};
use super::given::{Given, choose, plain};
use super::syntax::Dialect;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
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

#[derive(Clone)]
pub struct Security {
    pub mode: SslMode,
    pub certificates: Certificates,
    pub binding: Binding,
    /// The ways to log in that the server may ask for.
    pub logins: Vec<&'static str>,
    pub needs_tls13: bool,
    /// Whether TLS starts without asking first.
    pub is_direct: bool,
    pub sends_name: bool,
}

impl Security {
    /// `Err` is a demand that Levee cannot meet, or cannot make out. To pass over one would be unsafe.
    pub fn read(given: &mut Given<'_>, dialect: Dialect) -> Result<Self, String> {
        if given.take_or(&["gssencmode"], "PGGSSENCMODE").is_some_and(|mode| !matches!(&*mode, "disable" | "prefer")) {
            return Err("Levee cannot honour its `gssencmode`, and would be less safe without it".into());
        }
        let mut choice = |name: &str, variable: &str, choices: &[(&str, bool)], usual: bool| {
            given.take_or(&[name], variable).map_or(Ok(usual), |value| choose(name, &value, choices))
        };
        let versions = [("TLSv1", false), ("TLSv1.1", false), ("TLSv1.2", false), ("TLSv1.3", true)];
        let needs_tls13 = choice("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", &versions, false)?;
        let is_direct = choice("sslnegotiation", "PGSSLNEGOTIATION", &[("postgres", false), ("direct", true)], false)?;
        let sends_name = given.take_or(&["sslsni"], "PGSSLSNI").is_none_or(|value| value.starts_with('1'));
        let bindings = [("disable", Binding::Disable), ("prefer", Binding::Prefer), ("require", Binding::Require)];
        let binding = given.take_or(&["channel_binding"], "PGCHANNELBINDING");
        let mut mode = read_mode(given, dialect)?.max(is_direct.then_some(SslMode::Require)).unwrap_or(SslMode::Prefer);
        Ok(Self {
            certificates: Certificates::read(given, &mut mode)?,
            mode,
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
        let of_tls = matches!(self.certificates, Certificates { roots: Roots::Unchecked, identity: None, .. })
            && self.sends_name;
        let of_login = self.binding != Binding::Require && self.logins == LOGINS;
        of_tls && of_login && self.mode != SslMode::Allow && !self.needs_tls13 && !self.is_direct
    }
}

/// Where several settings speak of it, the strictest holds.
fn read_mode(given: &mut Given<'_>, dialect: Dialect) -> Result<Option<SslMode>, String> {
    let named = given
        .take_all(|name| plain(name) == "sslmode")
        .pop()
        .map(|(_, value)| value)
        .or_else(|| given.variable("PGSSLMODE"));
    let named = named.map(|value| choose("sslmode", &value, &SSL_MODES)).transpose()?;

    let checks_nothing = given.take(&["sslfactory"]).is_some_and(|factory| factory.ends_with("NonValidatingFactory"));
    let jdbc_verifies = dialect == Dialect::Jdbc && !checks_nothing && named.is_none();
    let when_on = if jdbc_verifies { SslMode::VerifyFull } else { SslMode::Require };
    let switch = given.take_all(|name| ["ssl", "requiressl"].contains(&name)).pop().map(|(_, value)| value);
    let switched = match switch.or_else(|| given.variable("PGREQUIRESSL")).map(|value| plain(&value)).as_deref() {
        None | Some("false" | "0" | "off" | "no") => None,
        Some("true" | "1" | "on" | "yes" | "") => Some(when_on),
        Some(mode) => Some(choose("ssl", mode, &SSL_MODES)?),
    };

    let accepts = [("strict", Some(SslMode::VerifyFull)), ("accept_invalid_certs", None)];
    let accepted = given.take(&["sslaccept"]).filter(|_| named != Some(SslMode::Disable));
    Ok(named.max(switched).max(accepted.map_or(Ok(None), |value| choose("sslaccept", &value, &accepts))?))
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
