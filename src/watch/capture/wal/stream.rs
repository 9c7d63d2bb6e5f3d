//! One stream from one temporary slot: how it starts, what it tells the server, and why it ends.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use bytes::{Buf, BufMut};
use pg_walstream::parse_keepalive_message;
use sqlx::Row;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::decoder::PROTOCOL;
use super::inbox::Inbox;
use super::log::WalLog;
use super::{Broken, IDENTITY, OPEN_TRANSACTIONS, PUBLICATION, WOULD_BE_SYNCHRONOUS};
use crate::postgres::{Error, JobConnection, Payload, Replication, Sql};

/// The server ends the session, and with it the slot, when this instance is silent for so long.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// For the transactions that were open when the slot was asked for.
/// A new instance waits this long for open transactions, and then serves without a stream.
const USUAL_START: Duration = Duration::from_millis(1500);
const LONGEST_START: Duration = Duration::from_secs(30 * 60);
const ANSWER_WITHIN: Duration = Duration::from_secs(10);
const SURVEY_EVERY: Duration = Duration::from_millis(500);
const REPORT_EVERY: Duration = Duration::from_millis(250);
/// While no poll waits, the socket is read this often at most, which spares a wake-up for each commit.
const GATHER_FOR: Duration = Duration::from_millis(4);
/// A row's message starts with a kind, two positions and a time.
const DATA_HEADER_BYTES: usize = 25;

pub struct Stream<'a> {
    log: &'a WalLog,
    slot: String,
    /// The server may be told that we have the WAL up to here. A commit before it cannot be
    /// waiting for us as its synchronous standby.
    may_confirm: AtomicU64,
}

impl<'a> Stream<'a> {
    pub async fn run(log: &'a WalLog) -> Broken {
        let stream = Self { log, slot: format!("levee_{:016x}", fastrand::u64(..)), may_confirm: 0.into() };
        let Err(broken) = stream.run_with_surveys().await;
        broken
    }

    async fn run_with_surveys(&self) -> Result<Infallible, Broken> {
        let mut connection = JobConnection::new(ANSWER_WITHIN);
        self.survey(&mut connection).await?;
        let surveys = async {
            loop {
                sleep(SURVEY_EVERY).await;
                self.survey(&mut connection).await?;
            }
        };
        tokio::select! {
            broken = self.start_and_read() => broken,
            broken = surveys => broken,
        }
    }

    /// Its failure ends the stream, since a server that shuts down waits for streams to confirm.
    async fn survey(&self, connection: &mut JobConnection) -> Result<(), Broken> {
        let sql = format!(
            "select {WOULD_BE_SYNCHRONOUS} as would_be_synchronous, (pg_current_wal_flush_lsn() - '0/0')::int8 as flushed, \
             exists (select from pg_publication where pubname = '{PUBLICATION}') as has_publication, \
             (select pg_current_wal_lsn() - restart_lsn from pg_replication_slots where slot_name = '{}')::int8 as retained",
            self.slot
        );
        let rows = connection.send(&self.log.connector, Sql::Frequent(&sql.into())).await?;
        let row = rows.first().ok_or(sqlx::Error::RowNotFound)?;
        if row.try_get("would_be_synchronous")? {
            return Err(Broken::WouldBeSynchronous);
        }
        if !row.try_get::<bool, _>("has_publication")? {
            return Err(Broken::NoPublication);
        }
        let flushed = row.try_get::<i64, _>("flushed")?.cast_unsigned();
        let retained = row.try_get::<Option<i64>, _>("retained")?.unwrap_or(0).max(0).cast_unsigned();
        self.may_confirm.store(flushed, Ordering::Relaxed);
        self.log.note_survey(flushed, retained);
        if retained > self.log.max_retained { Err(Broken::RetainsTooMuch) } else { Ok(()) }
    }

    async fn start_and_read(&self) -> Result<Infallible, Broken> {
        let mut connection = self.log.connector.replicate(&self.slot).await?;
        let silence = timeout(ANSWER_WITHIN, limit_session(&mut connection)).await??;
        let identity = timeout(ANSWER_WITHIN, connection.value(&format!("select {IDENTITY}"))).await??;
        let warn_of_waiting = async {
            sleep(USUAL_START).await;
            self.log.waits_for_transactions.notify_one();
            tracing::warn!(
                slot = self.slot,
                help = OPEN_TRANSACTIONS,
                "the stream cannot start until the transactions that are open have ended"
            );
            sleep(LONGEST_START).await;
        };
        let start = tokio::select! {
            start = self.make_slot(&mut connection) => start?,
            () = warn_of_waiting => return Err(Error::NoAnswer.into()),
        };
        let command = format!(
            "START_REPLICATION SLOT {} LOGICAL 0/0 (proto_version '{PROTOCOL}', streaming 'on', messages 'true', \
             publication_names '{PUBLICATION}')",
            self.slot
        );
        timeout(ANSWER_WITHIN, connection.start_stream(&command)).await??;
        let inbox = self.log.open_inbox(identity, start);
        tracing::info!(slot = self.slot, "streaming the WAL");
        tokio::select! {
            broken = self.read(&mut connection, &inbox, silence) => broken,
            () = inbox.dismissed.notified() => Err(Broken::Outdated),
        }
    }

    /// Returns where the slot starts, once every commit before that is visible. The slot waits for the
    /// transactions that were open at first, but a later one may commit before it and wait for a standby.
    async fn make_slot(&self, connection: &mut Replication) -> Result<u64, Broken> {
        // While the slot waits it holds a snapshot, which would hold up `create index concurrently`.
        outlast_open_transactions(connection).await?;
        // Unlike the replication command, the function stops waiting when its client has gone.
        let create =
            format!("select lsn - '0/0' from pg_create_logical_replication_slot('{}', 'pgoutput', true)", self.slot);
        let start = number(&connection.value(&create).await?)?;
        outlast_open_transactions(connection).await?;
        Ok(start)
    }

    async fn read(&self, connection: &mut Replication, inbox: &Inbox, silence: Duration) -> Result<Infallible, Broken> {
        let (mut heard_at, mut reported_at) = (Instant::now(), Instant::now());
        loop {
            let mut must_report = reported_at.elapsed() >= REPORT_EVERY;
            while let Some(payload) = connection.payload()? {
                must_report |= take(payload, inbox)?;
            }
            inbox.arrived.notify_waiters();
            if must_report {
                let streamed = inbox.streamed();
                let report =
                    report(streamed.min(self.may_confirm.load(Ordering::Relaxed)), heard_at.elapsed() > silence / 4);
                timeout(silence, connection.send(&report)).await??;
                reported_at = Instant::now();
            }
            if connection.has_caught_up() {
                inbox.unless_awaited(sleep_until(heard_at + GATHER_FOR)).await;
            } else {
                tokio::task::yield_now().await;
            }
            tokio::select! {
                biased;
                filled = connection.fill() => heard_at = filled.map(|()| Instant::now())?,
                () = sleep_until(reported_at + REPORT_EVERY) => {}
            }
            if heard_at.elapsed() > silence {
                return Err(Error::NoAnswer.into());
            }
        }
    }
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

/// Returns whether the server asks for a report.
fn take(Payload { mut bytes, is_cut_short }: Payload, inbox: &Inbox) -> Result<bool, Broken> {
    let (decoder, backlog) = &mut *inbox.contents.lock();
    match bytes.first() {
        Some(b'k') => {
            let keepalive = parse_keepalive_message(&bytes).map_err(|_| Broken::Unreadable)?;
            backlog.advance(keepalive.wal_end);
            Ok(keepalive.reply_requested)
        }
        Some(b'w') if bytes.len() > DATA_HEADER_BYTES => {
            bytes.advance(DATA_HEADER_BYTES);
            if let Some(transaction) = decoder.read(bytes, is_cut_short)? {
                backlog.push(transaction)?;
            }
            Ok(false)
        }
        _ => Err(Broken::Unreadable),
    }
}

/// A standby status update: written, flushed and applied up to `confirmed`.
fn report(confirmed: u64, wants_answer: bool) -> Vec<u8> {
    let mut report = vec![b'r'];
    (0..3).for_each(|_| report.put_u64(confirmed));
    let since_2000 = (UNIX_EPOCH + Duration::from_secs(946_684_800)).elapsed().unwrap_or_default();
    report.put_u64(since_2000.as_micros() as u64);
    report.put_u8(wants_answer.into());
    report
}

fn number(text: &str) -> Result<u64, Broken> {
    text.parse().map_err(|_| Broken::Unreadable)
}
