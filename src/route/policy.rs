//! How a route is cached.

use std::time::Duration;

const OLDEST_UNWATCHED: Duration = Duration::from_secs(5);

/// Who may call a route.
#[derive(Debug, Clone, PartialEq)]
pub enum Allow {
    Public,
    AnyKeyOrToken,
    Keys(Vec<String>),
    /// For a route that reads a claim.
    Token,
}

/// What a change in the database does to the entries that it touches.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum OnChange {
    Drop,
    /// They only expire.
    Refresh,
    /// They are dropped, and those in recent use are loaded again.
    Reload,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Policy {
    pub ttl: Duration,
    pub jitter: f64,
    pub early_refresh: f64,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
    pub not_found_ttl: Option<Duration>,
    pub l1_ttl: Option<Duration>,
    pub l2_copies: u8,
    pub timeout: Duration,
    pub max_body: usize,
    pub client_max_age: Option<Duration>,
    pub allow: Allow,
    pub on_change: OnChange,
    pub live: bool,
    pub strict: bool,
    pub strict_on_request: bool,
    pub verify: f64,
    /// Names of query parameters. One that ends in `*` is a prefix.
    pub ignore_params: Vec<String>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            ttl: Duration::from_secs(60),
            jitter: 0.2,
            early_refresh: 1.0,
            stale_while_revalidate: Duration::from_secs(60),
            stale_if_error: Duration::from_secs(3600),
            not_found_ttl: None,
            l1_ttl: None,
            l2_copies: 1,
            timeout: Duration::from_secs(5),
            max_body: 8 << 20,
            client_max_age: None,
            allow: Allow::Public,
            on_change: OnChange::Drop,
            live: false,
            strict: false,
            strict_on_request: true,
            verify: 0.0,
            ignore_params: Vec::new(),
        }
    }
}

impl Policy {
    pub fn caches(&self) -> bool {
        !self.ttl.is_zero()
    }

    /// The same, but with no answer over five seconds old unless Postgres cannot be asked.
    pub fn brief(&self) -> Self {
        let ttl = self.ttl.min(OLDEST_UNWATCHED);
        let stale_while_revalidate = self.stale_while_revalidate.min(OLDEST_UNWATCHED - ttl);
        let not_found_ttl = self.not_found_ttl.map(|own| own.min(OLDEST_UNWATCHED));
        Self { ttl, stale_while_revalidate, not_found_ttl, ..self.clone() }
    }

    /// The longest that an entry is fresh. Unless told otherwise, a 404 does not outlast a row.
    pub fn longest_life(&self, found: bool) -> Duration {
        if found { self.ttl } else { self.not_found_ttl.unwrap_or(self.ttl.min(Duration::from_secs(10))) }
    }

    /// How long after its expiry an entry can still be of use.
    pub fn grace(&self, found: bool) -> Duration {
        if found { self.stale_while_revalidate.max(self.stale_if_error) } else { Duration::ZERO }
    }
}
