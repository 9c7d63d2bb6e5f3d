//! Logs in as libpq does: its order of attempts, channel binding, and only the ways that are allowed.

use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use super::Error;
use super::target::{Binding, Host, Security, SslMode};
use super::wire::{Encryption, Wire};

/// `parameters` go in the startup message, besides the role, the database and the formats that sqlx sets.
pub async fn log_in(host: &Host, security: &Security, parameters: &[(&str, &str)]) -> Result<Wire, Error> {
    let (first, second) = match security.mode {
        SslMode::Disable => (Encryption::Never, None),
        SslMode::Allow => (Encryption::Never, Some(Encryption::Always)),
        SslMode::Prefer => (Encryption::IfOffered, Some(Encryption::Never)),
        SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => (Encryption::Always, None),
    };
    let attempt = async |encryption: Encryption| {
        let mut wire = Wire::open(host, security, encryption).await?;
        let user = host.options.get_username();
        let usual = [
            ("user", user),
            ("database", host.options.get_database().unwrap_or(user)),
            ("client_encoding", "UTF8"),
            ("DateStyle", "ISO, MDY"),
            ("TimeZone", "UTC"),
        ];
        frontend::startup_message([&usual, parameters].concat(), &mut wire.to_send)?;
        authenticate(&mut wire, host, security).await?;
        Ok::<_, Error>(wire)
    };
    // pg_hba.conf may have a line for only one of the two.
    match (attempt(first).await, second) {
        (Err(error), Some(second)) if error.code() == "28000" => {
            attempt(second).await.map_err(|again| if again.code().is_empty() { error } else { again })
        }
        (result, _) => result,
    }
}

async fn authenticate(wire: &mut Wire, host: &Host, security: &Security) -> Result<(), Error> {
    let (user, password) = (host.options.get_username(), host.password());
    // It is `Some` until the server has proved that it knows the password too.
    let mut scram: Option<ScramSha256> = None;
    let (mut was_asked, mut is_accepted) = (false, false);
    loop {
        wire.flush().await?;
        match (wire.message().await?, &mut scram) {
            (Some(Message::AuthenticationCleartextPassword), None) => {
                allow(security, "password", false)?;
                frontend::password_message(&password, &mut wire.to_send)?;
            }
            (Some(Message::AuthenticationMd5Password(body)), None) => {
                allow(security, "md5", false)?;
                frontend::password_message(
                    md5_hash(user.as_bytes(), &password, body.salt()).as_bytes(),
                    &mut wire.to_send,
                )?;
            }
            (Some(Message::AuthenticationSasl(body)), None) => {
                let is_offered = body.mechanisms().any(|name| Ok(name == SCRAM_SHA_256_PLUS))?;
                let (mechanism, binding) = match wire.end_point.clone().filter(|_| security.binding != Binding::Disable)
                {
                    Some(end_point) if is_offered => {
                        (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(end_point))
                    }
                    Some(_) => (SCRAM_SHA_256, ChannelBinding::unrequested()),
                    None => (SCRAM_SHA_256, ChannelBinding::unsupported()),
                };
                allow(security, "scram-sha-256", mechanism == SCRAM_SHA_256_PLUS)?;
                let first = scram.insert(ScramSha256::new(&password, binding)).message();
                frontend::sasl_initial_response(mechanism, first, &mut wire.to_send)?;
            }
            (Some(Message::AuthenticationSaslContinue(body)), Some(exchange)) => {
                exchange.update(body.data())?;
                frontend::sasl_response(exchange.message(), &mut wire.to_send)?;
            }
            (Some(Message::AuthenticationSaslFinal(body)), Some(exchange)) => {
                exchange.finish(body.data())?;
                scram = None;
            }
            (Some(Message::AuthenticationOk), None) => {
                if !was_asked {
                    allow(security, "none", false)?;
                }
                is_accepted = true;
            }
            (Some(Message::BackendKeyData(_)), None) if is_accepted => {}
            (Some(Message::ReadyForQuery(_)), None) if is_accepted => return Ok(()),
            _ => return Err(Error::Unsafe("the server asks for a kind of authentication that Levee lacks".into())),
        }
        was_asked = true;
    }
}

/// Comes before anything that follows from the password is sent.
fn allow(security: &Security, way: &str, is_bound: bool) -> Result<(), Error> {
    if security.binding == Binding::Require && !is_bound {
        return Err(Error::Unsafe(
            "`channel_binding` is required, and the server does not offer SCRAM bound to TLS".into(),
        ));
    }
    if !security.logins.contains(&way) {
        return Err(Error::Unsafe(format!(
            "the server's way to log in is `{way}`, which `require_auth` does not allow"
        )));
    }
    Ok(())
}
