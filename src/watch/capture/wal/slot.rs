//! Temporary slots: a new one, which begins with a gap, or a copy of another instance's, which does not.

use std::time::Duration;

use sqlx::Row;
use tokio::time::{Instant, sleep, timeout};

use super::log::WalLog;
use super::{Broken, IDENTITY, epoch_of};
use crate::invalidation::Position;
use crate::invalidation::sharing::Duty;
use crate::postgres::{Connector, Error, JobConnection, Replication};

/// The server ends the session, and with it the slot, when this instance is silent for so long.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// For the transactions that were open when the slot was asked for.
pub const LONGEST_START: Duration = Duration::from_secs(30 * 60);
pub const ANSWER_WITHIN: Duration = Duration::from_secs(10);
/// A dead spare's role is free after a second.
const SPARE_WITHIN: Duration = Duration::from_secs(2);
/// To resume, before a new slot is made.
const MOST_ATTEMPTS: u8 = 2;
/// The slots of any instance in this database.
const OURS: &str = "pg_replication_slots where temporary and plugin = 'pgoutput' and database = current_database() and \
                    slot_name ~ '^levee_[0-9a-f]{16}(_[0-9]+)?$'";

/// SQL for whether a quarter of the slots and of the WAL senders would stay free beside that many more. A sender of
/// ours that has no slot yet is about to take one.
fn leaves_room(more: u32) -> String {
    format!(
        "(select count(*) from pg_replication_slots) + (select count(*) from pg_stat_replication where application_name ~ \
         '^levee_[0-9a-f]{{16}}$' and pid not in (select active_pid from pg_replication_slots where active)) + {more} <= \
         current_setting('max_replication_slots')::int * 3 / 4 and (select count(*) from pg_stat_replication) + {more} <= \
         current_setting('max_wal_senders')::int * 3 / 4"
    )
}

/// Where a stream could start without a gap.
#[derive(Default)]
pub struct StartPoint {
    position: Option<Position>,
    /// Attempts to resume since a stream last caught up, or was not needed.
    attempts: u8,
}

impl StartPoint {
    /// The server skips each commit that begins before the start, so that must lie between two records. Those
    /// are aligned, and the positions just below a commit's end are not.
    pub fn note(&mut self, position: Option<Position>) {
        self.position = position.filter(|position| position.number % 8 == 0).or(self.position);
    }

    pub fn forget_attempts(&mut self) {
        self.attempts = 0;
    }

    /// What has broken a resumed stream may lie in the WAL, and break each that follows.
    pub fn note_attempt(&mut self, is_resumed: bool) {
        self.attempts = if is_resumed { self.attempts.saturating_add(1) } else { 0 };
    }

    fn on(&self, identity: &str) -> Option<u64> {
        self.position.filter(|position| position.epoch == epoch_of(identity)).map(|position| position.number)
    }
}

/// It ends with its connection.
pub struct Slot {
    pub connection: Replication,
    pub name: String,
    pub identity: String,
    /// The silence that the server allows.
    pub silence: Duration,
    /// It has every commit after this, and all before are visible.
    pub start: u64,
    pub is_resumed: bool,
}

pub struct Slots<'a> {
    log: &'a WalLog,
    name: &'a str,
    copies: u64,
    connection: JobConnection,
}

impl<'a> Slots<'a> {
    pub fn new(log: &'a WalLog, name: &'a str) -> Self {
        Self { log, name, copies: 0, connection: JobConnection::new(ANSWER_WITHIN) }
    }

    pub fn must_leave_room(&self) -> bool {
        *self.log.duty.borrow() != Duty::Read
    }

    /// A slot from which this instance misses nothing, if there is one or one to copy.
    pub async fn resume(&mut self, spare: Option<Slot>) -> Result<Option<Slot>, Broken> {
        if self.log.start_point.lock().attempts >= MOST_ATTEMPTS {
            return Ok(None);
        }
        let slot = match spare {
            Some(spare) => Some(spare),
            None => self.copy(self.must_leave_room()).await.inspect_err(|broken| {
                // A lack of slots or of a connection would fail a new slot too. A refusal may last.
                if matches!(broken, Broken::Postgres(error) if !error.code().is_empty() && !error.code().starts_with("53")) {
                    self.log.start_point.lock().note_attempt(true);
                }
            })?,
        };
        // There is no need to send what this instance has got since.
        let start = |slot: &Slot| self.log.start_point.lock().on(&slot.identity).filter(|start| *start >= slot.start);
        Ok(slot.and_then(|slot| Some(Slot { start: start(&slot)?, ..slot })))
    }

    /// A copy of the newest slot of another instance that still has all that this one lacks.
    pub async fn copy(&mut self, must_leave_room: bool) -> Result<Option<Slot>, Broken> {
        let Some(Position { number: start, .. }) = self.log.start_point.lock().position else { return Ok(None) };
        let sql = format!(
            "select {IDENTITY}, (select slot_name::text from {OURS} and not starts_with(slot_name::text, '{}') and \
             confirmed_flush_lsn - '0/0' <= {start} and pg_current_wal_lsn() - restart_lsn <= {} order by restart_lsn desc, \
             confirmed_flush_lsn desc limit 1)",
            self.name, self.log.max_retained
        );
        let row = self.connection.run(&self.log.connector, &sql).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
        let is_our_server = self.log.start_point.lock().on(row.try_get(0)?).is_some();
        let Some(original) = row.try_get::<Option<String>, _>(1)?.filter(|_| is_our_server) else { return Ok(None) };
        self.copies += 1;
        let (mut slot, name) = (self.connect(must_leave_room).await?, format!("{}_{}", self.name, self.copies));
        // The original may have moved on meanwhile, so it is the copy that says where it starts.
        let sql = format!("select lsn - '0/0' from pg_copy_logical_replication_slot('{original}', '{name}', true)");
        let confirmed = number(&timeout(ANSWER_WITHIN, slot.connection.value(&sql)).await??)?;
        let is_complete = self.log.start_point.lock().on(&slot.identity).is_some_and(|start| confirmed <= start);
        Ok(is_complete.then_some(Slot { name, start: confirmed, is_resumed: true, ..slot }))
    }

    /// A connection that has no slot yet. Levee's first slot needs no room beside it.
    pub async fn connect(&mut self, must_leave_room: bool) -> Result<Slot, Broken> {
        let has_room = |more: u32| {
            let ours = "from pg_stat_activity where application_name ~ '^levee_[0-9a-f]{16}$' and datname = current_database()";
            format!("select ((select count(*) {ours}) + {more} = 1 or {})::text", leaves_room(more))
        };
        if must_leave_room {
            let rows = self.connection.run(&self.log.connector, &has_room(1)).await?;
            if rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get::<&str, _>(0)? != "true" {
                return Err(Broken::NoRoom);
            }
        }
        let mut connection = self.log.connector.replicate(self.name).await?;
        let silence = timeout(ANSWER_WITHIN, limit_session(&mut connection)).await??;
        let identity = timeout(ANSWER_WITHIN, connection.value(&format!("select {IDENTITY}"))).await??;
        // Others may have found the same room.
        if must_leave_room && timeout(ANSWER_WITHIN, connection.value(&has_room(0))).await?? != "true" {
            return Err(Broken::NoRoom);
        }
        Ok(Slot { connection, name: self.name.into(), identity, silence, start: 0, is_resumed: false })
    }
}

impl Slot {
    /// Returns once every commit before its start is visible. The slot waits for the transactions that were
    /// open at first, but a later one may commit before it and wait for a standby.
    pub async fn make(mut self) -> Result<Self, Broken> {
        // While the slot waits it holds a snapshot, which would hold up `create index concurrently`.
        outlast_open_transactions(&mut self.connection).await?;
        // Unlike the replication command, the function stops waiting when its client has gone.
        let create =
            format!("select lsn - '0/0' from pg_create_logical_replication_slot('{}', 'pgoutput', true)", self.name);
        self.start = number(&self.connection.value(&create).await?)?;
        outlast_open_transactions(&mut self.connection).await?;
        Ok(self)
    }
}

/// So that a deploy which waits for each new instance never stops the reader while nothing could replace its slot.
pub async fn until_spare_exists(connector: &Connector) -> Result<(), Error> {
    let (mut connection, began) = (JobConnection::new(SPARE_WITHIN), Instant::now());
    let sql = format!(
        "select where (select count(*) from {OURS}) < 2 and (select count(*) from pg_replication_slots) < \
         current_setting('max_replication_slots')::int * 3 / 4"
    );
    while began.elapsed() < SPARE_WITHIN && !connection.run(connector, &sql).await?.is_empty() {
        sleep(SPARE_WITHIN / 50).await;
    }
    Ok(())
}

async fn outlast_open_transactions(connection: &mut Replication) -> Result<(), Broken> {
    let newest = number(&connection.value("select pg_current_xact_id()").await?)?;
    let mut pause = Duration::from_millis(2);
    while number(&connection.value("select pg_snapshot_xmin(pg_current_snapshot())").await?)? <= newest {
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(100));
    }
    Ok(())
}

/// Sees to it that the session ends when this instance is gone or frozen, whatever it is doing then.
/// Returns the silence that the server allows.
async fn limit_session(connection: &mut Replication) -> Result<Duration, Broken> {
    let (longest, start) = (LONGEST_SILENCE.as_millis(), LONGEST_START.as_millis());
    let sql = format!(
        "set statement_timeout = {start}; set lock_timeout = 0; set synchronous_commit = local; set search_path = pg_catalog;
        select set_config('client_connection_check_interval', '1s', false) where version() ~* 'linux|darwin|bsd';
        select silence, set_config('wal_sender_timeout', silence, false), set_config('idle_session_timeout', silence, false)
        from (select least(nullif(setting::int, 0), {longest})::text from pg_settings where name = 'wal_sender_timeout') s(silence)"
    );
    Ok(Duration::from_millis(number(&connection.value(&sql).await?)?))
}

fn number(text: &str) -> Result<u64, Broken> {
    text.parse().map_err(|_| Broken::Unreadable)
}
