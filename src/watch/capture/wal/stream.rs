//! One stream from one temporary slot: how it starts, what it tells the server, and why it ends.

use std::collections::VecDeque;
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
use super::slot::{ANSWER_WITHIN, LONGEST_START, Slot, Slots};
use super::{Broken, OPEN_TRANSACTIONS, PUBLICATION, WOULD_BE_SYNCHRONOUS};
use crate::invalidation::sharing::Duty;
use crate::postgres::{Error, JobConnection, Payload, Replication, Sql};

/// A new instance waits this long for open transactions, and then serves without a stream.
const USUAL_START: Duration = Duration::from_millis(1500);
/// Another instance can go on from this one's slot if it is no further behind than this.
const CONFIRM_AFTER: Duration = Duration::from_secs(5);
/// What no poll has made a record of is confirmed only after this.
const CONFIRM_AT_LAST_AFTER: Duration = Duration::from_secs(60);
const RENEW_SPARE_EVERY: Duration = Duration::from_secs(5);
const CHECK_SPARE_EVERY: Duration = Duration::from_millis(100);
const SURVEY_EVERY: Duration = Duration::from_millis(500);
const REPORT_EVERY: Duration = Duration::from_millis(250);
/// While no poll waits, the socket is read this often at most, which spares a wake-up for each commit.
const GATHER_FOR: Duration = Duration::from_millis(4);
/// A row's message starts with a kind, two positions and a time.
const DATA_HEADER_BYTES: usize = 25;

pub struct Stream<'a> {
    log: &'a WalLog,
    /// What the names of its connections and slots begin with.
    name: String,
    /// The server may be told that we have the WAL up to here. A commit before it cannot be
    /// waiting for us as its synchronous standby.
    may_confirm: AtomicU64,
}

impl<'a> Stream<'a> {
    pub async fn run(log: &'a WalLog) -> Broken {
        let stream = Self { log, name: format!("levee_{:016x}", fastrand::u64(..)), may_confirm: 0.into() };
        let Err(broken) = stream.run_with_surveys().await;
        broken
    }

    async fn run_with_surveys(&self) -> Result<Infallible, Broken> {
        let mut connection = JobConnection::new(ANSWER_WITHIN);
        self.survey(&mut connection).await?;
        let mut slots = Slots::new(self.log, &self.name);
        let surveys = async {
            loop {
                sleep(SURVEY_EVERY).await;
                self.survey(&mut connection).await?;
            }
        };
        tokio::select! {
            broken = self.start_and_read(&mut slots) => broken,
            broken = surveys => broken,
        }
    }

    /// Its failure ends the stream, since a server that shuts down waits for streams to confirm.
    async fn survey(&self, connection: &mut JobConnection) -> Result<(), Broken> {
        let sql = format!(
            "select {WOULD_BE_SYNCHRONOUS} as would_be_synchronous, (pg_current_wal_flush_lsn() - '0/0')::int8 as flushed, \
             exists (select from pg_publication where pubname = '{PUBLICATION}') as has_publication, \
             (select pg_current_wal_lsn() - min(restart_lsn) from pg_replication_slots where starts_with(slot_name::text, '{}'))::int8 \
             as retained",
            self.name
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
        self.may_confirm.fetch_max(flushed, Ordering::Relaxed);
        self.log.note_survey(flushed, retained);
        if retained > self.log.max_retained { Err(Broken::RetainsTooMuch) } else { Ok(()) }
    }

    async fn start_and_read(&self, slots: &mut Slots<'_>) -> Result<Infallible, Broken> {
        let spare = self.keep_spare(slots).await?;
        let Slot { mut connection, name, identity, silence, start, is_resumed } = match slots.resume(spare).await? {
            Some(slot) => slot,
            None => self.make_slot(slots).await?,
        };
        let command = format!(
            "START_REPLICATION SLOT {name} LOGICAL {:X}/{:X} (proto_version '{PROTOCOL}', streaming 'on', messages 'true', \
             publication_names '{PUBLICATION}')",
            start >> 32,
            start as u32
        );
        self.log.start_point.lock().note_attempt(is_resumed);
        timeout(ANSWER_WITHIN, connection.start_stream(&command)).await??;
        // A lower report could move the slot back, and a copy of it would then claim commits that it lacks.
        self.may_confirm.fetch_max(start, Ordering::Relaxed);
        let inbox = self.log.open_inbox(identity, start);
        tracing::info!(slot = name, is_resumed, "streaming the WAL");
        tokio::select! {
            broken = self.read(&mut connection, &inbox, silence) => broken,
            () = inbox.dismissed.notified() => Err(Broken::Outdated),
        }
    }

    /// For as long as that is the duty. Each copy has its own connection, since an error ends a session's slots.
    async fn keep_spare(&self, slots: &mut Slots<'_>) -> Result<Option<Slot>, Broken> {
        let (mut spare, mut duty): (Option<Slot>, _) = (None, self.log.duty.subscribe());
        let (mut renewed_at, mut pause) = (Instant::now(), CHECK_SPARE_EVERY);
        while *duty.borrow_and_update() == Duty::KeepSpare {
            if spare.is_none() || renewed_at.elapsed() > RENEW_SPARE_EVERY {
                match slots.copy(spare.is_none()).await {
                    Ok(copy) => spare = copy.or(spare),
                    Err(error) if spare.is_some() => tracing::warn!(%error, "the spare slot could not be renewed"),
                    Err(error) => return Err(error),
                }
                renewed_at = Instant::now();
            }
            pause = match &mut spare {
                // The server ends a silent session.
                Some(slot) => timeout(ANSWER_WITHIN, slot.connection.value("")).await?.map(|_| slot.silence / 4)?,
                None => pause * 2,
            };
            pause = pause.min(RENEW_SPARE_EVERY / 5);
            let _ = timeout(pause, duty.changed()).await;
        }
        Ok(spare)
    }

    async fn make_slot(&self, slots: &mut Slots<'_>) -> Result<Slot, Broken> {
        let warn_of_waiting = async {
            sleep(USUAL_START).await;
            self.log.note_wait_for_transactions();
            tracing::warn!(
                slot = self.name,
                help = OPEN_TRANSACTIONS,
                "the stream cannot start until the transactions that are open have ended"
            );
            sleep(LONGEST_START).await;
        };
        let session = slots.connect(slots.must_leave_room()).await?;
        tokio::select! {
            slot = session.make() => slot,
            () = warn_of_waiting => Err(Error::NoAnswer.into()),
        }
    }

    /// How far the server may be told that the WAL is not needed. `earlier` has what was streamed at each report.
    fn confirmable(&self, inbox: &Inbox, earlier: &mut VecDeque<(Instant, u64)>) -> u64 {
        let (_, backlog) = &*inbox.contents.lock();
        if !self.log.is_shared {
            return backlog.streamed();
        }
        earlier.push_back((Instant::now(), backlog.streamed()));
        let is_done_with = |(at, streamed): &(Instant, u64)| {
            at.elapsed() > if *streamed <= backlog.released() { CONFIRM_AFTER } else { CONFIRM_AT_LAST_AFTER }
        };
        while earlier.get(1).is_some_and(is_done_with) {
            earlier.pop_front();
        }
        earlier.front().filter(|first| is_done_with(first)).map_or(0, |(_, streamed)| *streamed)
    }

    async fn read(&self, connection: &mut Replication, inbox: &Inbox, silence: Duration) -> Result<Infallible, Broken> {
        let (mut heard_at, mut reported_at) = (Instant::now(), Instant::now());
        let mut earlier = VecDeque::new();
        loop {
            let mut must_report = reported_at.elapsed() >= REPORT_EVERY;
            while let Some(payload) = connection.payload()? {
                must_report |= take(payload, inbox)?;
            }
            inbox.arrived.notify_waiters();
            if must_report {
                let confirmed = self.confirmable(inbox, &mut earlier).min(self.may_confirm.load(Ordering::Relaxed));
                let report = report(confirmed, heard_at.elapsed() > silence / 4);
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
