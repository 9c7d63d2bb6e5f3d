//! Whether a server can stream to this role, and what to do if not.

use std::time::Duration;

use tokio::time::timeout;

use super::{PUBLICATION, WOULD_BE_SYNCHRONOUS, identity_choices};
use crate::diagnosis::Diagnosis;
use crate::postgres::{Connector, Error, Purpose, quote};

const DEADLINE: Duration = Duration::from_secs(15);

#[derive(serde::Deserialize)]
struct Server {
    role: String,
    wal_level: String,
    slots: i64,
    free_slots: i64,
    would_be_synchronous: bool,
    has_publication: bool,
    may_emit: bool,
    /// Published tables whose replica identity no longer suits their publications.
    failing: Vec<String>,
    wal_sender_timeout: String,
    max_slot_wal_keep_size: String,
}

pub struct WalReadiness {
    /// What waiting will not cure.
    pub obstacles: Vec<Diagnosis>,
    /// What fails a check and stops no instance, such as having no room for a stream until another ends.
    pub troubles: Vec<Diagnosis>,
    /// The settings that bound what a slot can cost the server.
    pub summary: String,
}

impl WalReadiness {
    pub async fn of(connector: &Connector) -> Result<Self, Error> {
        let mut session = connector.connect(Purpose::Other).await?;
        let sql = format!(
            "set local jit = off; select json_build_object(
                'role', current_user,
                'wal_level', current_setting('wal_level'),
                'slots', current_setting('max_replication_slots')::int,
                'free_slots', current_setting('max_replication_slots')::int - (select count(*) from pg_replication_slots),
                'would_be_synchronous', {WOULD_BE_SYNCHRONOUS},
                'has_publication', exists (select from pg_publication where pubname = '{PUBLICATION}'),
                'may_emit', exists (
                    select from pg_proc where proname = 'pg_logical_emit_message' and proargtypes[2] = 'text'::regtype
                        and has_function_privilege(oid, 'execute')
                ),
                'failing', array(
                    select relid::regclass::text from pg_publication, pg_get_publication_tables(pubname::text) listed
                    where pubname = '{PUBLICATION}' and not exists (select from ({}) choice where is_present and allows_updates)
                ),
                'wal_sender_timeout', current_setting('wal_sender_timeout'),
                'max_slot_wal_keep_size', current_setting('max_slot_wal_keep_size')
            )::text",
            identity_choices("listed.relid", true)
        );
        let server: Server = timeout(DEADLINE, session.json(sql)).await??;
        let mut readiness = Self::from_settings(&server);
        let attempt = async { connector.replicate("levee_check").await?.value("IDENTIFY_SYSTEM").await };
        if let Err(error) = timeout(DEADLINE, attempt).await? {
            readiness.explain(error, &server, session.is_direct)?;
        }
        Ok(readiness)
    }

    fn from_settings(server: &Server) -> Self {
        let (mut obstacles, mut troubles) = (Vec::new(), Vec::new());
        if server.wal_level != "logical" {
            obstacles.push(Diagnosis::new(
                format!("wal_level is {}", server.wal_level),
                "as a superuser, run `alter system set wal_level = logical`, and restart Postgres, since a reload is not \
                 enough; or turn on your host's logical replication",
            ));
        }
        if server.would_be_synchronous {
            obstacles.push(Diagnosis::new(
                "synchronous_standby_names has a *, so commits would take Levee's stream for a standby",
                "list the standbys by their application_name",
            ));
        }
        if !server.has_publication {
            obstacles.push(Diagnosis::new(
                format!("the publication {PUBLICATION} is missing"),
                "run `levee migrate`, with `--database-url` for the tables' owner if this role is not",
            ));
        }
        if !server.may_emit {
            obstacles.push(Diagnosis::new(
                "this role may not call pg_logical_emit_message",
                format!("grant execute on that function to {}", quote::identifier(&server.role)),
            ));
        }
        if !server.failing.is_empty() {
            troubles.push(Diagnosis::new(
                format!(
                    "Postgres is refusing updates of {}, for want of a fitting replica identity",
                    server.failing.join(", ")
                ),
                "run `levee migrate` now",
            ));
        }
        if server.free_slots <= 0 {
            troubles.push(Diagnosis::new(
                format!("none of the server's {} replication slots is free", server.slots),
                "the fleet's reader takes one, or each instance without `log.share`; raise max_replication_slots and restart Postgres, or drop a slot that is not used",
            ));
        }
        let kept = if server.max_slot_wal_keep_size == "-1" { "unlimited" } else { &server.max_slot_wal_keep_size };
        let summary = format!(
            "{} of {} replication slots are free; wal_sender_timeout is {}; max_slot_wal_keep_size is {kept}",
            server.free_slots, server.slots, server.wal_sender_timeout
        );
        Self { obstacles, troubles, summary }
    }

    /// Fails if the error says nothing about streaming.
    fn explain(&mut self, error: Error, server: &Server, is_direct: bool) -> Result<(), Error> {
        let (notes, help) = match error.code() {
            "53300" => {
                (&mut self.troubles, "each slot takes a WAL sender; raise max_wal_senders and restart Postgres".into())
            }
            "42501" => (
                &mut self.obstacles,
                format!(
                    "as a superuser, run `alter role {} replication`; or grant your host's replication role",
                    quote::identifier(&server.role)
                ),
            ),
            "08P01" | "42601" if !is_direct => (
                &mut self.obstacles,
                "a pooler is in the way; point postgres.url at the server itself, or use the triggers".into(),
            ),
            _ if error.is_transient() => return Err(error),
            _ => (&mut self.obstacles, "check pg_hba.conf and the server's log".into()),
        };
        notes.push(Diagnosis::new(format!("a replication connection fails: {error}"), help));
        Ok(())
    }
}
