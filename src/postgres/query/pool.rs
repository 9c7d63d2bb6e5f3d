//! The idle connections to one server.
//!
//! sqlx's own pool pings before and after each query, and retries a refused connection until its
//! timeout. The budget already decides who gets a connection, so a stack of idle ones is enough.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use crate::postgres::{Connector, Error, Purpose, Session};
use crate::workers::Workers;

const TRIAL_TIMEOUT: Duration = Duration::from_millis(500);
/// Shorter than the time after which load balancers commonly drop a connection in silence.
const LONGEST_IDLE: Duration = Duration::from_secs(180);

pub struct Pool {
    pub connector: Arc<Connector>,
    /// The most recently used is last.
    idle: Mutex<Vec<(Session, Instant)>>,
    workers: Arc<Workers>,
}

impl Pool {
    pub fn new(connector: Arc<Connector>, workers: Arc<Workers>) -> Self {
        Self { connector, idle: Mutex::default(), workers }
    }

    /// Connections are spread evenly over the threads, whichever asks first.
    pub async fn open(&self) -> Result<Session, Error> {
        let connector = self.connector.clone();
        self.workers
            .next()
            .spawn(async move { connector.connect(Purpose::Recurring).await })
            .await
            .unwrap_or(Err(Error::NoAnswer))
    }

    /// One of this thread's own, if there is one.
    pub fn take_idle(&self) -> Option<Session> {
        let (here, mut idle) = (std::thread::current().id(), self.idle.lock());
        idle.retain(|(session, _)| self.connector.is_current(session));
        let index = idle.iter().rposition(|(session, _)| session.home == here).or(idle.len().checked_sub(1))?;
        Some(idle.remove(index).0)
    }

    pub fn put_back(&self, session: Session) {
        self.idle.lock().push((session, Instant::now()));
    }

    pub fn clear(&self) {
        self.idle.lock().clear();
    }

    pub fn close_long_idle(&self) {
        self.idle.lock().retain(|(_, since)| since.elapsed() < LONGEST_IDLE);
    }

    /// Whether the server answers.
    pub async fn trial(&self) -> bool {
        // When the server is out of connections, those that we hold still work.
        let idle = self.idle.lock().pop();
        if let Some((mut session, _)) = idle {
            if matches!(timeout(TRIAL_TIMEOUT, session.run("select")).await, Ok(Ok(_))) {
                self.put_back(session);
                return true;
            }
            self.clear();
        }
        self.open().await.map(|session| self.put_back(session)).is_ok()
    }

    /// Closing a connection does not stop its query, so its backend is ended from another one.
    /// `held` is kept until then. Behind a pooler the backend is unknown, and times out instead.
    pub fn abandon(&self, session: Session, held: impl Send + 'static, times_out_at: Instant) {
        let (connector, pid) = (self.connector.clone(), session.backend_pid);
        tokio::spawn(async move {
            let is_direct = session.is_direct;
            drop(session);
            if !is_direct {
                sleep_until(times_out_at).await;
            } else if let Ok(mut other) = connector.connect(Purpose::Other).await {
                let sql = format!(
                    "select pg_terminate_backend(pid) from pg_stat_activity where pid = {pid} and pid <> \
                     pg_backend_pid() and usename = session_user and query like '%levee_row%'"
                );
                let _ = timeout(TRIAL_TIMEOUT, other.run(sql)).await;
            }
            drop(held);
        });
    }
}
