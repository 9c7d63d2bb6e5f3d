//! What a connection string means. `docs/connecting.md` lists the forms and the settings.

mod certificates;
mod given;
mod security;
mod syntax;

use std::net::IpAddr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

pub use certificates::Roots;
pub use security::{Binding, Security, SslMode};

use crate::diagnosis::Diagnosis;
use crate::postgres::quote;
use given::{Given, choose};

const MOST_HOSTS: usize = 16;
const LONGEST_TIMEOUT: Duration = Duration::from_secs(60);

/// The kind of server to look for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wanted {
    Any,
    Primary,
    Standby,
    RatherStandby,
}

const WANTED: [(&str, Wanted); 12] = [
    ("any", Wanted::Any),
    ("primary", Wanted::Primary),
    ("read-write", Wanted::Primary),
    ("standby", Wanted::Standby),
    ("read-only", Wanted::Standby),
    ("prefer-standby", Wanted::RatherStandby),
    // JDBC's.
    ("master", Wanted::Primary),
    ("preferPrimary", Wanted::Primary),
    ("secondary", Wanted::Standby),
    ("slave", Wanted::Standby),
    ("preferSecondary", Wanted::RatherStandby),
    ("preferSlave", Wanted::RatherStandby),
];

pub struct Host {
    /// With the role, its password and the database.
    pub options: PgConnectOptions,
    pub address: Option<IpAddr>,
}

pub struct Target {
    pub hosts: Vec<Host>,
    pub security: Security,
    pub wanted: Wanted,
    pub search_path: Option<String>,
    pub connect_timeout: Option<Duration>,
    /// What Levee does otherwise than the string says, worded to follow "the URL".
    pub notes: Vec<Diagnosis>,
}

impl Host {
    /// The folder of its socket, if it has one.
    pub fn folder(&self) -> Option<std::path::PathBuf> {
        let name = self.options.get_host();
        self.options
            .get_socket()
            .cloned()
            .or_else(|| name.starts_with('/').then(|| name.into()))
            .filter(|_| self.address.is_none())
    }

    /// sqlx gives it out only this way. It may have taken it from the environment or `.pgpass`.
    pub fn password(&self) -> Vec<u8> {
        // It does not escape these two, and panics if that spoils the URL.
        let url = self.options.clone().username("levee").host("levee").to_url_lossy();
        percent_decode_str(url.password().unwrap_or_default()).collect()
    }
}

impl std::fmt::Display for Host {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.folder() {
            Some(folder) => write!(out, "{}:{}", folder.display(), self.options.get_port()),
            None => write!(out, "{}:{}", self.options.get_host(), self.options.get_port()),
        }
    }
}

impl Target {
    /// An error repeats no value.
    pub fn read(text: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Self, String> {
        let (dialect, pairs) = syntax::split(text)?;
        let mut given = Given::new(pairs, variable);
        let security = Security::read(&mut given, dialect)?;
        let hosts = read_hosts(&mut given, security.mode)?;
        // libpq looks at it only on a socket.
        if given.take_or(&["requirepeer"], "PGREQUIREPEER").is_some()
            && hosts.iter().any(|host| host.folder().is_some())
        {
            return Err("Levee cannot honour its `requirepeer`, and would be less safe without it".into());
        }
        let wanted = given.take_or(&["target_session_attrs", "targetServerType"], "PGTARGETSESSIONATTRS");
        let wanted = match wanted.map_or(Ok(Wanted::Any), |value| choose("target_session_attrs", &value, &WANTED)) {
            // With no choice, the primary's rows will do.
            Ok(Wanted::Standby | Wanted::RatherStandby) if hosts.len() == 1 => Wanted::Any,
            Ok(wanted) => wanted,
            Err(help) => {
                given.note("asks for an unknown kind of server, so Levee takes any", help);
                Wanted::Any
            }
        };
        // Extensions are usually in `public`.
        let schema = given
            .take(&["schema"])
            .filter(|name| name != "public")
            .map(|name| format!("{}, public", quote::identifier(&name)));
        let search_path =
            given.take(&["currentSchema", "search_path"]).map(|path| format!("{path}, public")).or(schema);
        Ok(Self {
            hosts,
            security,
            wanted,
            search_path,
            connect_timeout: read_timeout(&mut given),
            notes: given.finish(),
        })
    }
}

fn read_timeout(given: &mut Given<'_>) -> Option<Duration> {
    match given.take_or(&["connect_timeout", "loginTimeout"], "PGCONNECT_TIMEOUT")?.trim().parse::<i64>() {
        Ok(seconds @ 1..=60) => Some(Duration::from_secs(seconds.cast_unsigned())),
        Ok(_) => {
            given.note(
                "has a `connect_timeout` with no limit or of over 60 seconds, and Levee waits 60",
                "write a number from 1 to 60",
            );
            Some(LONGEST_TIMEOUT)
        }
        Err(_) => {
            given.note(
                "has a `connect_timeout` that is no number, which Levee does not use",
                "write it in whole seconds",
            );
            None
        }
    }
}

fn read_hosts(given: &mut Given<'_>, mode: SslMode) -> Result<Vec<Host>, String> {
    let mut list = |name: &str, variable: &str| -> Vec<String> {
        given.take_or(&[name], variable).unwrap_or_default().split(',').map(|item| item.trim().to_owned()).collect()
    };
    let (names, addresses, ports) = (list("host", "PGHOST"), list("hostaddr", "PGHOSTADDR"), list("port", "PGPORT"));
    let count = names.len().max(addresses.len());
    if count > MOST_HOSTS {
        return Err(format!("it has more than {MOST_HOSTS} hosts"));
    }
    if [&names, &addresses, &ports].iter().any(|list| list.len() != 1 && list.len() != count) {
        return Err("its lists of hosts, addresses and ports are not of one length".into());
    }
    // sqlx adds its defaults, the rest of the environment and `.pgpass`.
    let mut shared = given.take_all(|name| name == "options" || (name.starts_with("options[") && name.ends_with(']')));
    for names in [&["user", "username"][..], &["password"], &["dbname", "database"]] {
        shared.extend(given.take(names).map(|value| (names[0].to_owned(), value)));
    }
    // So that `.pgpass` is searched for the database that the server will choose.
    if shared.iter().all(|(name, _)| name != "dbname") && given.variable("PGDATABASE").is_none() {
        shared.extend(shared.iter().find(|(name, _)| name == "user").map(|(_, user)| ("dbname".into(), user.clone())));
    }
    let fallback_name = given.take(&["fallback_application_name"]).unwrap_or_else(|| "levee".into());
    shared
        .push(("application_name".into(), given.take_or(&["application_name"], "PGAPPNAME").unwrap_or(fallback_name)));

    let host = |index: usize| {
        let [name, address, port] =
            [&names, &addresses, &ports].map(|list| list.get(index).unwrap_or(&list[0]).as_str());
        let (name, own_port) = syntax::host_and_port(if name.is_empty() { address } else { name });
        let port = [own_port, port, "5432"].into_iter().find(|port| !port.is_empty()).unwrap_or_default();
        port.parse::<u16>().map_err(|_| "it has a port that is no number")?;
        let parsed_address = Some(address).filter(|text| !text.is_empty()).map(str::parse).transpose();
        let parsed_address: Option<IpAddr> = parsed_address.map_err(|_| "its `hostaddr` is no IP address")?;
        let own =
            [("host", name), ("hostaddr", address), ("port", port)].into_iter().filter(|(_, value)| !value.is_empty());
        let pairs = own.chain(shared.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let url = Url::parse_with_params("postgres://", pairs).map_err(|error| error.to_string())?;
        let options = PgConnectOptions::from_url(&url).map_err(|error| error.to_string())?;
        // PgBouncer refuses `extra_float_digits`, and the server's default is already exact.
        let mut host =
            Host { options: options.extra_float_digits(None).disable_statement_logging(), address: parsed_address };
        let mode_for_sqlx = match mode {
            _ if host.folder().is_some() => PgSslMode::Disable,
            SslMode::Disable => PgSslMode::Disable,
            SslMode::Allow | SslMode::Prefer => PgSslMode::Prefer,
            _ => PgSslMode::Require,
        };
        host.options = host.options.ssl_mode(mode_for_sqlx);
        Ok(host)
    };
    (0..count).map(host).collect()
}
