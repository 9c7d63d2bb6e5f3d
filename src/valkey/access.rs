//! How to reach and log in to the servers: those that the file lists, and those that they name.

use std::net::IpAddr;

use redis::io::tcp::TcpSettings;
use redis::{Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo, TlsCertificates};

use super::error::Error;
use crate::config::{Secret, Topology, ValkeySettings};

pub struct Access {
    pub listed: Vec<ConnectionInfo>,
    /// For a server that is not listed, but for its address.
    template: ConnectionInfo,
    /// The template has the sentinels' password only because no other was given.
    may_need_no_password: bool,
}

impl Access {
    pub fn new(settings: &ValkeySettings) -> Result<Self, Error> {
        let urls = settings.topology.urls();
        let given = urls.iter().map(|url| connection_info(url, settings)).collect::<Result<Vec<_>, _>>()?;
        let template = with_credentials(given.first().ok_or(Error::Unreachable("no URL".into()))?.clone(), settings);
        let is_sentinel = matches!(settings.topology, Topology::Sentinel { .. });
        // A sentinel has its own credentials, and no numbered databases.
        let for_listed = |info: ConnectionInfo| {
            if is_sentinel {
                info.clone().set_redis_settings(info.redis_settings().clone().set_db(0))
            } else {
                with_credentials(info, settings)
            }
        };
        let has_own_password = settings.password.as_ref().is_some_and(|password| !password.0.is_empty());
        Ok(Self {
            listed: given.into_iter().map(for_listed).collect(),
            may_need_no_password: is_sentinel && !has_own_password && template.redis_settings().password().is_some(),
            template,
        })
    }

    pub fn address(&self, host: &str, port: u16) -> ConnectionAddr {
        match self.template.addr().clone() {
            ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                ConnectionAddr::TcpTls { host: host.into(), port, insecure, tls_params }
            }
            _ => ConnectionAddr::Tcp(host.into(), port),
        }
    }

    /// What to try in turn for a server that another one named. Servers announce addresses while
    /// certificates hold names, so any name that the file lists may stand in for an address.
    pub fn ways_to(&self, host: &str, port: u16) -> Vec<ConnectionInfo> {
        let is_address = |host: &str| host.parse::<IpAddr>().is_ok();
        let mut names = vec![host];
        for info in &self.listed {
            if let ConnectionAddr::TcpTls { host: name, .. } = info.addr()
                && is_address(host)
                && !is_address(name)
                && !names.contains(&name.as_str())
            {
                names.push(name);
            }
        }
        let own = self.template.redis_settings();
        let anonymous = RedisConnectionInfo::default().set_db(own.db()).set_protocol(own.protocol());
        let logins = [Some(own.clone()), self.may_need_no_password.then(|| anonymous.set_skip_set_lib_name())];
        let mut ways = Vec::new();
        for name in names {
            let at = self.template.clone().set_addr(self.address(name, port));
            ways.extend(logins.iter().flatten().map(|login| at.clone().set_redis_settings(login.clone())));
        }
        ways
    }
}

fn connection_info(url: &Secret, settings: &ValkeySettings) -> Result<ConnectionInfo, Error> {
    let info = url.0.as_str().into_connection_info()?.set_tcp_settings(TcpSettings::default().set_nodelay(true));
    // twemproxy hangs up on `CLIENT SETINFO`.
    let info = info.clone().set_redis_settings(info.redis_settings().clone().set_skip_set_lib_name());
    let Some(pem) = settings.ca_certificates.clone() else { return Ok(info) };
    if !matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
        return Err(Error::Unreachable(
            "`ca_file` is set, but the URL does not start with valkeys:// or rediss://".into(),
        ));
    }
    Ok(Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert: Some(pem) })?
        .get_connection_info()
        .clone())
}

fn with_credentials(info: ConnectionInfo, settings: &ValkeySettings) -> ConnectionInfo {
    let mut credentials = info.redis_settings().clone();
    if let Some(username) = &settings.username {
        credentials = credentials.set_username(username);
    }
    if let Some(password) = settings.password.as_ref().filter(|password| !password.0.is_empty()) {
        credentials = credentials.set_password(&password.0);
    }
    info.set_redis_settings(credentials)
}
