//! A compiled route: its parameters, key, tags and policy. No I/O.

mod claim;
pub mod decimal;
mod dependencies;
mod describe;
mod errors;
mod fingerprint;
mod form;
mod headers;
mod key;
mod param;
pub mod plan;
mod policy;
mod state;
mod table;
mod tags;
mod template;
mod temporal;
mod url;
mod value;
mod watch;
mod witness_use;

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use tokio::time::Instant;

pub use claim::Claim;
pub use dependencies::{Rows, Tracked, Witnesses};
pub use errors::Errors;
pub use fingerprint::{Former, Lineage};
pub use form::{Form, PREFIX_LENGTHS};
pub use headers::ResponseHeaders;
pub use key::{Bound, Fingerprint, Key, KeyBuffer};
pub use param::{Absent, BadParam, Given, Location, Param, USUAL_MAX_ITEMS};
pub use policy::{Allow, OnChange, Policy};
pub use state::{Reason, State, StateCell};
pub use table::{RESERVED_PATHS, RouteTable};
pub use template::{PathTemplate, Template};
pub use value::Type;
pub use watch::{Bloom, Definitions, Essentials, Recording, RelationName, RowMatch, Watch, WatchedRelation};
pub use witness_use::WitnessUse;

use crate::telemetry::RouteMetrics;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Returns {
    One,
    Many,
    /// The one column of one row.
    Value,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Column {
    pub name: String,
    pub kind: Type,
    pub nullable: bool,
}

/// The SQL that runs for a route. Every parameter is bound as text and cast by Postgres.
#[derive(Debug, Clone, Default)]
pub struct Query {
    pub sql: Arc<str>,
    /// Takes the same parameters, and makes the route's settings until the transaction ends.
    pub settings_sql: Option<Arc<str>>,
    /// Whether each query must be planned anew, because a function that claims to be immutable is not.
    pub forgets_plans: bool,
    /// For a watched route.
    pub for_entry: Option<EntrySql>,
    /// For each parameter that only Postgres can judge: its index, and SQL that casts it alone.
    pub probes: Vec<(usize, Arc<str>)>,
    /// The parameters from which a LIMIT or an OFFSET is worked out.
    pub in_row_counts: Vec<usize>,
}

/// The route's SQL with more rows, which an entry needs and an answer alone does not.
#[derive(Debug, Clone)]
pub struct EntrySql {
    /// Adds a row of NULL if row security is not as the route was compiled for.
    pub checked: Arc<str>,
    /// Also adds a JSON array of the witnesses, if there are any. This text is part of the fingerprint.
    /// What runs is `WitnessUse::sql`, which gives the same values.
    pub witnessed: Option<Arc<str>>,
}

pub struct Route {
    pub name: String,
    pub path: PathTemplate,
    pub description: Option<String>,
    pub returns: Returns,
    /// If the body is the value's own bytes, and not JSON.
    pub content_type: Option<HeaderValue>,
    pub errors: Option<Errors>,
    /// Those of the SQL, sorted by name, and then those that are only settings.
    pub params: Vec<Param>,
    pub columns: Vec<Column>,
    pub query: Query,
    /// The relations that it reads.
    pub relation_ids: Vec<u32>,
    pub fingerprint: Fingerprint,
    pub lineage: Lineage,
    pub former: Option<Former>,
    pub tag_templates: Vec<Template>,
    pub policy: Policy,
    pub watch: Option<Watch>,
    pub bloom: Option<Bloom>,
    pub fallback: Option<Bytes>,
    pub headers: ResponseHeaders,
    pub metrics: RouteMetrics,
    pub state: StateCell,
    /// False while it only keeps its path, and has no parameters, columns or query.
    pub has_compiled: bool,
    /// The schema that it was compiled for had been committed by then.
    pub compiled_at: Instant,
    /// The sum of its relations' versions when it was last found to fit them.
    pub catalog_version: AtomicI64,
    /// In place of `policy` while its changes are not captured.
    pub brief_policy: Policy,
}

impl Route {
    /// What entries are judged by just now.
    pub fn present_policy(&self) -> &Policy {
        if self.watch.is_none() || self.state.get().is_captured() { &self.policy } else { &self.brief_policy }
    }

    /// Whether every 404 must look like a miss. The guard knows all tenants' keys, and with `watch`
    /// a miss where a hit was can mean that another tenant wrote that key.
    pub fn hides_source_of_404(&self) -> bool {
        let reads_a_claim = self.params.iter().any(|param| matches!(param.location, Location::Claim(_)));
        reads_a_claim && (self.bloom.is_some() || self.watch.is_some())
    }

    /// How many statements it can take to find the parameter that failed a query.
    pub fn most_probes(&self) -> usize {
        self.query.probes.len() + self.params.len() + usize::from(!self.params.is_empty())
    }

    pub fn has_witnesses(&self) -> bool {
        self.query.for_entry.as_ref().is_some_and(|sql| sql.witnessed.is_some())
    }

    /// The statement that loads an entry with its witnesses, unless they all rest.
    pub fn witnessed_sql(&self) -> Option<Arc<str>> {
        let watch = self.watch.as_ref().filter(|_| self.has_witnesses())?;
        watch.witness_use.sql(&watch.plan)
    }

    /// The key of a request, given the text in its path's holes.
    pub fn bind(
        &self,
        segments: &[&str],
        query: &str,
        headers: &HeaderMap,
        claims: Option<&Claim>,
    ) -> Result<KeyBuffer, BadParam> {
        let given = param::gather(&self.params, &self.policy.ignore_params, segments, query, headers)?;
        self.key_of(|index, param, key| match &param.location {
            Location::Claim(path) => param.bind_claim(claims.and_then(|claims| claims.at(path)), key),
            _ => param.bind(&given, index, key),
        })
    }

    /// Like [`Route::bind`] for a URL alone: headers and claims count as NULL.
    pub fn bind_url(&self, segments: &[&str], query: &str) -> Result<KeyBuffer, BadParam> {
        let headers = HeaderMap::new();
        let given = param::gather(&self.params, &self.policy.ignore_params, segments, query, &headers)?;
        self.bind_given(&given, Param::is_outside_url)
    }

    pub fn bind_given(&self, given: &Given<'_>, skip: impl Fn(&Param) -> bool) -> Result<KeyBuffer, BadParam> {
        self.key_of(|index, param, key| {
            if skip(param) {
                key.push_null();
                return Ok(());
            }
            param.bind(given, index, key)
        })
    }

    fn key_of(
        &self,
        bind: impl Fn(usize, &Param, &mut KeyBuffer) -> Result<(), BadParam>,
    ) -> Result<KeyBuffer, BadParam> {
        let mut key = KeyBuffer::new(self.key_prefix());
        self.params.iter().enumerate().try_for_each(|(index, param)| bind(index, param, &mut key))?;
        Ok(key)
    }
}
