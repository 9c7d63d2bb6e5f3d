//! Background callers, bounded in count and time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{Client, Levee, eventually};

const MAX_REQUESTS: usize = 5_000_000;
const MAX_TIME: Duration = Duration::from_secs(120);

pub struct Seen {
    pub status: u16,
    pub summary: String,
    pub took: Duration,
}

pub struct Traffic {
    sent: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
    callers: Vec<JoinHandle<Vec<Seen>>>,
}

pub struct Outcome(pub Vec<Seen>);

impl Traffic {
    /// `callers` for each instance. `path` is given the request's number.
    pub fn start(instances: &[&Levee], callers: usize, path: fn(usize) -> String) -> Self {
        Self::paced(instances, callers, Duration::from_millis(2), path)
    }

    /// Each caller rests between its requests, which leaves the servers some CPU.
    pub fn paced(instances: &[&Levee], callers: usize, rest: Duration, path: fn(usize) -> String) -> Self {
        let (sent, stop, began) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default(), Instant::now());
        let call = |levee: &&Levee| {
            let (mut client, sent, stop) = (Client::connect(levee.port), sent.clone(), stop.clone());
            std::thread::spawn(move || {
                let mut seen = Vec::new();
                while !stop.load(Ordering::Relaxed)
                    && began.elapsed() < MAX_TIME
                    && sent.load(Ordering::Relaxed) < MAX_REQUESTS
                {
                    let asked = Instant::now();
                    client.send("GET", &path(sent.fetch_add(1, Ordering::Relaxed)), &[], "");
                    let Some(reply) = client.try_reply() else {
                        seen.push(Seen { status: 0, summary: "the connection closed".into(), took: asked.elapsed() });
                        break;
                    };
                    seen.push(Seen { status: reply.status, took: asked.elapsed(), summary: reply.summary() });
                    std::thread::sleep(rest);
                }
                seen
            })
        };
        let callers = instances.iter().cycle().take(instances.len() * callers).map(call).collect();
        Self { sent, stop, callers }
    }

    pub fn sent(&self) -> usize {
        self.sent.load(Ordering::Relaxed)
    }

    pub fn wait_for_more(&self, requests: usize) {
        let target = self.sent.load(Ordering::Relaxed) + requests;
        eventually("more requests were sent", || self.sent.load(Ordering::Relaxed) >= target);
    }

    pub fn stop(mut self) -> Outcome {
        self.wait_for_more(1);
        self.stop.store(true, Ordering::Relaxed);
        Outcome(self.callers.drain(..).flat_map(|caller| caller.join().unwrap()).collect())
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

impl Outcome {
    /// The distinct answers whose status is not among these.
    pub fn unexpected(&self, statuses: &[u16]) -> Vec<String> {
        let distinct: std::collections::BTreeSet<String> =
            self.0.iter().filter(|seen| !statuses.contains(&seen.status)).map(|seen| seen.summary.clone()).collect();
        distinct.into_iter().collect()
    }
}
