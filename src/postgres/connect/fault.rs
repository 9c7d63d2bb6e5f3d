//! Sorts Postgres's errors by whose fault they are.

use sqlx::postgres::{PgDatabaseError, PgErrorPosition};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe(.0))]
    Sqlx(#[from] sqlx::Error),
    #[error("Postgres did not answer in time")]
    NoAnswer,
    #[error("this server is a standby, and a log in Postgres needs the primary, as do `replicas`")]
    Standby,
    #[error("this server is not of the kind that `target_session_attrs` asks for")]
    OtherKind,
    #[error("the schema changed while it was read")]
    SchemaChanged,
    /// The server, or a file, does not meet what the URL demands of TLS or of the login.
    #[error("{0}")]
    Unsafe(String),
    /// The server's error on a connection that is not sqlx's, which ends that.
    #[error("{message}")]
    OnWire { code: String, message: String },
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Sqlx(error.into())
    }
}

fn describe(error: &sqlx::Error) -> String {
    error.as_database_error().map_or_else(|| error.to_string(), |error| error.message().to_owned())
}

impl From<tokio::time::error::Elapsed> for Error {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::NoAnswer
    }
}

impl Error {
    fn reported(&self) -> Option<&PgDatabaseError> {
        match self {
            Self::Sqlx(error) => error.as_database_error()?.try_downcast_ref(),
            _ => None,
        }
    }

    /// The SQLSTATE, or nothing if the error did not come from the server.
    pub fn code(&self) -> &str {
        match self {
            Self::OnWire { code, .. } => code,
            _ => self.reported().map_or("", PgDatabaseError::code),
        }
    }

    pub fn detail(&self) -> Option<&str> {
        self.reported()?.detail()
    }

    pub fn hint(&self) -> Option<&str> {
        self.reported()?.hint()
    }

    /// How many lines into `sql` the server points.
    pub fn line_in(&self, sql: &str) -> usize {
        match self.reported().and_then(PgDatabaseError::position) {
            Some(PgErrorPosition::Original(position)) => {
                sql.chars().take(position.saturating_sub(1)).filter(|letter| *letter == '\n').count()
            }
            _ => 0,
        }
    }

    /// The server or the way to it has failed, and the connection is of no more use.
    /// A statement's own error, even about a foreign server's connection, is not that.
    pub fn is_outage(&self) -> bool {
        use sqlx::postgres::PgSeverity::{Fatal, Panic};
        match (self, self.reported()) {
            (_, Some(reported)) => matches!(reported.severity(), Fatal | Panic) || reported.code() == "08P01",
            (Self::Sqlx(error), None) => {
                matches!(error, sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::Protocol(_))
            }
            (Self::SchemaChanged, None) => false,
            (_, None) => true,
        }
    }

    /// Postgres's own complaint about a right or a name. No poll brings the grant that ends it.
    pub fn is_about_access(&self) -> bool {
        self.code().starts_with("42") && self.reported().and_then(PgDatabaseError::routine) != Some("exec_stmt_raise")
    }

    /// A statement or lock timeout.
    pub fn is_timeout(&self) -> bool {
        self.code() == "57014" || self.is_lock_timeout()
    }

    pub fn is_lock_timeout(&self) -> bool {
        self.code() == "55P03"
    }

    /// It was cancelled in favour of another transaction: by a standby's replay, or to end a deadlock.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::SchemaChanged) || matches!(self.code(), "40001" | "40P01")
    }

    /// sqlx cannot read an old certificate or a message that is not UTF-8, and never tries again without TLS.
    pub fn may_be_sqlxs_own(&self) -> bool {
        match self {
            Self::Sqlx(sqlx::Error::Io(error)) => error.kind() == std::io::ErrorKind::InvalidData,
            Self::Sqlx(sqlx::Error::Tls(_) | sqlx::Error::Protocol(_)) => true,
            _ => self.code() == "28000",
        }
    }

    /// Whether the same thing may work later with no change to the config.
    pub fn is_transient(&self) -> bool {
        let refused = match self {
            Self::Unsafe(_) | Self::Sqlx(sqlx::Error::Tls(_)) => true,
            // rustls reports a certificate that it does not trust this way.
            Self::Sqlx(sqlx::Error::Io(error)) => error.kind() == std::io::ErrorKind::InvalidData,
            _ => ["28", "3D", "42"].iter().any(|class| self.code().starts_with(class)),
        };
        !refused && (self.is_outage() || self.is_timeout() || self.is_conflict())
    }
}
