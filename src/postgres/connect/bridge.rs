//! Gives sqlx a connection that Levee has opened itself.
//!
//! sqlx takes no socket and no TLS settings but its own. So it connects to a socket inside this process,
//! is told that it has logged in, and from then on its bytes are passed on.

use std::io;

use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgSslMode};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, split};
use tokio::net::{UnixListener, UnixStream};

use super::Error;
use super::wire::Wire;

/// AuthenticationOk and ReadyForQuery.
const WELCOME: &[u8] = b"R\0\0\0\x08\0\0\0\0Z\0\0\0\x05I";

/// The connection's bytes are carried by a task on this thread.
pub async fn hand_over(wire: Wire, options: &PgConnectOptions) -> Result<PgConnection, Error> {
    // An abstract name, which needs no folder that can be written.
    let folder = format!("\0levee-{:032x}", fastrand::u128(..));
    let listener = UnixListener::bind(format!("{folder}/.s.PGSQL.{}", options.get_port()))?;
    let options = options.clone().socket(folder).ssl_mode(PgSslMode::Disable);
    let (connection, near_end) = tokio::try_join!(options.connect(), async { Ok(welcome(&listener).await?) })?;
    tokio::spawn(async move {
        let ((mut from_sqlx, mut to_sqlx), (mut from_server, mut to_server)) =
            (near_end.into_split(), split(wire.socket));
        // When either side ends, both are closed, and sqlx meets that as its own error.
        tokio::select! {
            _ = copy(&mut from_sqlx, &mut to_server) => {}
            _ = copy(&mut from_server, &mut to_sqlx) => {}
        }
    });
    Ok(connection)
}

async fn welcome(listener: &UnixListener) -> io::Result<UnixStream> {
    loop {
        let (mut stream, _) = listener.accept().await?;
        // Any process can connect to an abstract name, and this connection is logged in.
        if stream.peer_cred()?.pid().map(i32::cast_unsigned) == Some(std::process::id()) {
            let mut startup = vec![0; (stream.read_u32().await? as usize).saturating_sub(size_of::<u32>())];
            stream.read_exact(&mut startup).await?;
            stream.write_all(WELCOME).await?;
            return Ok(stream);
        }
    }
}
