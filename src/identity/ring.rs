//! The keys in use. They follow their source, and the last good ones stay while it fails.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::download::download;
use super::keys::{self, Found, Key};
use crate::config::KeySource;
use crate::telemetry::Metrics;

const FETCH_URL_EVERY: Duration = Duration::from_secs(300);
/// How often a file is read and a failed URL tried again, and how often unknown key ids can cause a fetch.
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(4);
/// For a request whose key may come with the fetch that is running.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct KeySet {
    pub keys: Vec<Key>,
    /// A sentence for each key that cannot be used.
    pub skipped: Vec<String>,
    /// Rises when the keys change, which outdates the tokens that were verified.
    pub generation: u64,
    /// Of the text that they came from.
    digest: Option<blake3::Hash>,
}

/// What the log has been told, so that it hears of nothing twice.
#[derive(Default)]
struct Logged {
    error: Option<String>,
    /// Of the set whose skipped keys it has.
    generation: u64,
}

pub struct KeyRing {
    pub source: KeySource,
    set: ArcSwap<KeySet>,
    generation: AtomicU64,
    /// When an unknown key id last caused a fetch.
    demanded_at: Mutex<Option<Instant>>,
    /// Whether a fetch that an unknown key id caused is running.
    is_demanded: watch::Sender<bool>,
    /// One fetch at a time, so that an older answer cannot replace a newer.
    turn: tokio::sync::Mutex<Logged>,
    /// Those that worked, and those that failed.
    fetches: [IntCounter; 2],
}

impl KeyRing {
    /// Has the keys of a secret or a file at once, and those of a URL after [`KeyRing::fetch`].
    pub fn open(source: &KeySource, metrics: &Metrics) -> Result<Arc<Self>, String> {
        let ring = Self {
            source: source.clone(),
            set: ArcSwap::default(),
            generation: 0.into(),
            demanded_at: Mutex::new(None),
            is_demanded: watch::Sender::new(false),
            turn: Logged::default().into(),
            fetches: ["ok", "error"].map(|outcome| metrics.key_fetches(outcome)),
        };
        match source {
            KeySource::Secret(secret) => {
                let keys = Key::of_secret(secret.0.as_bytes()).into_iter().collect();
                ring.set.store(Arc::new(KeySet { keys, ..KeySet::default() }));
            }
            KeySource::File(path) => ring.take(&std::fs::read(path).map_err(|error| error.to_string())?)?,
            KeySource::Url(_) => {}
        }
        Ok(Arc::new(ring))
    }

    pub fn keys(&self) -> Arc<KeySet> {
        self.set.load_full()
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    fn take(&self, text: &[u8]) -> Result<(), String> {
        let digest = Some(blake3::hash(text));
        if self.set.load().digest != digest {
            let Found { usable, skipped } = keys::read(text, matches!(self.source, KeySource::File(_)))?;
            let generation = self.generation() + 1;
            self.set.store(Arc::new(KeySet { keys: usable, skipped, generation, digest }));
            self.generation.store(generation, Ordering::Release);
        }
        Ok(())
    }

    /// Counts a failure. Logs a new failure, and the skipped keys of a new set.
    pub async fn fetch(&self) -> Result<(), String> {
        let mut logged = self.turn.lock().await;
        let text = match &self.source {
            KeySource::Secret(_) => return Ok(()),
            KeySource::File(path) => std::fs::read(path).map_err(|error| error.to_string()),
            KeySource::Url(url) => match timeout(FETCH_TIMEOUT, download(url)).await {
                Ok(downloaded) => downloaded,
                Err(_) => Err("the server did not answer in time".into()),
            },
        };
        let (result, [worked, failed]) = (text.and_then(|text| self.take(&text)), &self.fetches);
        if result.is_ok() { worked } else { failed }.inc();
        if let Some(error) = result.as_ref().err().filter(|error| logged.error.as_ref() != Some(error)) {
            let meanwhile =
                if self.set.load().keys.is_empty() { "tokens get 503" } else { "the known keys stay in use" };
            tracing::warn!(error, meanwhile, "the keys for tokens cannot be fetched");
        }
        let set = self.keys();
        if set.generation != logged.generation {
            for key in &set.skipped {
                tracing::warn!("of the keys for tokens, {key}");
            }
        }
        *logged = Logged { error: result.clone().err(), generation: set.generation };
        result
    }

    /// Fetches once, and from then on in the background for as long as the ring is in use.
    pub async fn start(self: &Arc<Self>) {
        let has_failed = self.fetch().await.is_err();
        tokio::spawn(Self::follow(Arc::downgrade(self), has_failed));
    }

    async fn follow(ring: Weak<Self>, mut has_failed: bool) {
        let mut fetched_at = Instant::now();
        loop {
            sleep(SHORTEST_PAUSE).await;
            let Some(ring) = ring.upgrade() else { return };
            if has_failed || fetched_at.elapsed() >= FETCH_URL_EVERY || matches!(ring.source, KeySource::File(_)) {
                (has_failed, fetched_at) = (ring.fetch().await.is_err(), Instant::now());
            }
        }
    }

    /// For a token whose key is not known. Returns a wait for the keys, unless they were asked for a moment ago.
    pub fn demand(self: &Arc<Self>) -> Option<impl Future<Output = ()> + use<>> {
        let mut demanded_at = self.demanded_at.lock();
        if !*self.is_demanded.borrow() {
            if demanded_at.is_some_and(|at| at.elapsed() < SHORTEST_PAUSE) {
                return None;
            }
            *demanded_at = Some(Instant::now());
            self.is_demanded.send_replace(true);
            let ring = self.clone();
            tokio::spawn(async move {
                // It has logged its own failure.
                let _ = ring.fetch().await;
                ring.is_demanded.send_replace(false);
            });
        }
        let (mut is_demanded, deadline) = (self.is_demanded.subscribe(), (*demanded_at)? + LONGEST_WAIT);
        (Instant::now() < deadline).then_some(async move {
            let _ = tokio::time::timeout_at(deadline, is_demanded.wait_for(|is_running| !is_running)).await;
        })
    }
}
