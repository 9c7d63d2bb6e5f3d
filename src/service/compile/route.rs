//! Compiles one route after another, on a connection of its own.

use std::collections::BTreeSet;
use std::time::Duration;

use sqlx::Row;
use tokio::time::{Instant, sleep, timeout};

use super::{pitfalls, refusals};
use crate::config::{Findings, Report, RouteSpec, suggest};
use crate::postgres::compile::types::{self, ParamType};
use crate::postgres::compile::versions::{self, Versions};
use crate::postgres::compile::{params, plan};
use crate::postgres::{Connector, Error, Purpose, Session};
use crate::route::{
    Column, Fingerprint, Lineage, Query, Reason, ResponseHeaders, Returns, Route, State, StateCell, Type,
};
use crate::telemetry::Metrics;
use crate::watch::capture::Capture;
use crate::watch::capture::installed::{self, Installation};
use crate::watch::catalog::{self, Resolution, Role, Subject, relations, settings};
use crate::watch::{self, Prepared, list};

/// A migration that waits for one of our locks while we wait for one of its own could be ended as a deadlock's
/// victim. So a wait is short, and all is let go before the next.
const LOCK_WAIT: Duration = Duration::from_millis(20);
const LOCK_PAUSE: Duration = Duration::from_millis(100);
/// For all routes together, so that many locked ones do not add up. After them, each gets only the last wait.
const MOST_LOCK_PAUSES: usize = 6;
const LAST_LOCK_WAIT: Duration = Duration::from_millis(2);
/// For a route whose schema changes while it is compiled.
const MOST_TRIES: usize = 3;
/// From here on, it pays to keep the session's temporary schema.
const MANY_ROUTES: usize = 10;
const DEADLINE: Duration = Duration::from_secs(15);

pub struct Compiled {
    /// In the state that the rest explains. It has only its path unless `has_compiled`.
    pub route: Route,
    /// Its mistakes and warnings.
    pub findings: Findings,
    /// What keeps it from the state `serving`, besides mistakes.
    pub reasons: Vec<Reason>,
}

pub struct Compiler {
    session: Session,
    /// Says which database and role the entries come from.
    identity: String,
    pub role: Role,
    search_path: String,
    prefers_variables: bool,
    pub installation: Installation,
    capture: &'static dyn Capture,
    lock_pauses: usize,
    watched_routes: usize,
}

impl Compiler {
    pub async fn connect(connector: &Connector, capture: &'static dyn Capture) -> Result<Self, Error> {
        let mut session = connector.connect(Purpose::Other).await?;
        timeout(DEADLINE, async {
            // The server's own address, so that the way to it does not matter but a clone differs.
            let row = session
                .row(
                    "select concat_ws(' ', inet_server_addr(), current_setting('port'), oid, datname, current_user, \
                     current_setting('search_path')) as place, current_user::text as role, \
                     (select oid::int8 from pg_roles where rolname = current_user) as role_id, \
                     has_function_privilege('pg_control_system()', 'execute') as may_identify, \
                     current_setting('plpgsql.variable_conflict', true) ilike 'use_variable' is true as prefers_variables from pg_database where \
                     datname = current_database()",
                )
                .await?;
            let mut identity = format!("{} {} ", row.try_get::<&str, _>("place")?, connector.session_options());
            if row.try_get("may_identify")? {
                identity += session.row("select system_identifier::text from pg_control_system()").await?.try_get(0)?;
            }
            identity += &session.settings.overridden;
            let role = Role { id: row.try_get::<i64, _>("role_id")? as u32, name: row.try_get("role")? };
            let installation = installed::inspect(&mut session, &role.name).await?;
            // Behind a pooler, Levee's settings hold only within its transactions.
            let begin = session.begin_reading();
            let search_path = session.row(format!("{begin}; show search_path; commit")).await?.try_get(0)?;
            let prefers_variables = row.try_get("prefers_variables")?;
            Ok(Self { session, identity, role, search_path, prefers_variables, installation, capture, lock_pauses: 0, watched_routes: 0 })
        })
        .await?
    }

    /// Fails only if Postgres cannot be asked.
    pub async fn compile(&mut self, spec: &RouteSpec, metrics: &Metrics) -> Result<Compiled, Error> {
        self.watched_routes += usize::from(spec.watch.is_some());
        if self.watched_routes == MANY_ROUTES && spec.watch.is_some() && self.session.is_direct {
            timeout(DEADLINE, catalog::keep_temporary_schema(&mut self.session)).await??;
        }
        let mut tries = 1..MOST_TRIES;
        let (route, report, result) = loop {
            let (mut route, mut report) = (uncompiled(spec, metrics), Report::new(&spec.sql_place));
            let result = timeout(DEADLINE, self.fill_in(&mut route, spec, &mut report)).await?;
            match &result {
                Err(error) if error.is_lock_timeout() && self.lock_pauses < MOST_LOCK_PAUSES => {
                    self.lock_pauses += 1;
                    sleep(LOCK_PAUSE).await;
                }
                Err(error) if error.is_conflict() && tries.next().is_some() => {}
                _ => break (route, report, result),
            }
        };
        let reasons = match result {
            Ok(reasons) => reasons,
            Err(error) if error.is_timeout() || error.is_conflict() => {
                vec![(State::Compiling, refusals::delay(&error))]
            }
            Err(error) => return Err(error),
        };
        let mistakes = report.findings.iter().filter(|finding| finding.is_error);
        let mistakes = mistakes.map(|finding| (State::Broken, finding.diagnosis.clone()));
        let state = StateCell::from_reasons(&Vec::from_iter(mistakes.chain(reasons.iter().cloned())));
        let route = if state.get().fits_schema() { route } else { uncompiled(spec, metrics) };
        Ok(Compiled { route: Route { state, ..route }, findings: report.findings, reasons })
    }

    /// Mistakes go to the report.
    async fn fill_in(
        &mut self,
        route: &mut Route,
        spec: &RouteSpec,
        report: &mut Report<'_>,
    ) -> Result<Vec<Reason>, Error> {
        let lock_wait = if self.lock_pauses < MOST_LOCK_PAUSES { LOCK_WAIT } else { LAST_LOCK_WAIT };
        let limits = format!(
            "set local lock_timeout = {}; set local statement_timeout = '10s'; set local jit = off",
            lock_wait.as_millis()
        );
        let begin = self.session.begin_reading();
        self.session.run(format!("{begin}; {limits}")).await?;
        let described = types::describe(&mut self.session, &spec.statement).await;
        self.session.run("rollback").await?;
        let (mut types, columns) = match described {
            Ok(described) => described,
            Err(error) => return refusals::reject(spec, &types::for_inference(&spec.statement), error, report),
        };
        types.resize_with(spec.params.len(), ParamType::text);
        if spec.returns == Returns::Value && columns.len() != 1 {
            let cause = format!("returns a value, but its SQL has {} columns", columns.len());
            report.error_in_sql(0, cause, "select one, or use `returns = \"one\"`");
            return Ok(Vec::new());
        }
        let has_bytes = |column: &Column| column.kind == Type::Bytes || column.kind.is_text();
        if spec.content_type.is_some() && !columns.iter().all(has_bytes) {
            let cause = "has a `content_type`, but its column is neither `bytea` nor text";
            report.error_in_sql(0, cause, "cast it with `::text`, or remove `content_type`");
            return Ok(Vec::new());
        }
        let mut names = BTreeSet::new();
        if let Some(column) = columns.iter().find(|column| !names.insert(&column.name)) {
            let cause = format!("returns two columns named `{}`, and most JSON readers keep only one", column.name);
            report.warn_of_sql(cause, "rename one with `as`");
        }
        (route.params, route.query) = (params::compile(spec, &types, report), params::query(spec, &types, &columns));
        (route.headers, route.columns) = (ResponseHeaders::new(&spec.policy, &route.params), columns);

        // A prepared statement outlives a rollback, and behind a pooler our connection too.
        let name = format!("levee_{:016x}", fastrand::u64(..));
        let preparing = plan::prepare(&name, route.params.len(), &route.query.sql);
        // Resolving a watched route makes a temporary function, and what polls will compare needs one snapshot.
        let begin = if spec.watch.is_some() { self.session.begin("repeatable read read write") } else { begin };
        self.session.run(format!("{begin}; {limits}; savepoint start")).await?;
        let (inspected, deallocate) = match self.session.run(&preparing).await {
            Ok(_) => (self.inspect(route, spec, &name, &types, report).await, format!("deallocate {name}")),
            Err(error) => (Err(error), String::new()),
        };
        self.session.run(format!("rollback to start; {deallocate}; rollback")).await?;
        let reasons = match inspected {
            Ok(reasons) => reasons,
            Err(error) => return refusals::reject(spec, &preparing, error, report),
        };
        // A watched entry may live for ever, so the settings that it was read under must be the same too.
        let settings = if route.watch.is_some() { &self.session.settings.kept } else { "" };
        route.identify(&format!("{}{settings}", self.identity));
        if self.installation.has_version_1 && reasons.iter().all(|(state, _)| state.vouches()) {
            let checked_at = Instant::now();
            let shapes = installed::former_shapes(&mut self.session, route).await?;
            route.former = shapes.map(|shapes| route.compute_former(&self.identity, &shapes, checked_at));
        }
        (route.has_compiled, route.compiled_at) = (true, Instant::now());
        Ok(reasons)
    }

    /// `name` is that of the route's prepared statement.
    async fn inspect(
        &mut self,
        route: &mut Route,
        spec: &RouteSpec,
        name: &str,
        types: &[ParamType],
        report: &mut Report<'_>,
    ) -> Result<Vec<Reason>, Error> {
        let session = &mut self.session;
        let params = &route.params;
        // The savepoint lets go of the locks that our own look at the catalog takes.
        let read = plan::locked_relations(session).await?;
        let mut ids = read.clone();
        session.run("savepoint catalog").await?;
        let mut found = relations::load(session, &ids).await?;
        pitfalls::warn(session, spec, &found, report).await?;
        session.run("rollback to catalog").await?;
        let sources =
            spec.watch.iter().flat_map(|watch| &watch.sources).chain(spec.bloom.iter().map(|bloom| &bloom.key));
        let unread: Vec<_> = sources.filter(|source| list::find(&found, source).is_none()).collect();
        for source in &unread {
            let table = list::quoted_table(source);
            let locking =
                format!("savepoint source; prepare {name}_source as select from {table}; deallocate {name}_source");
            match session.run(locking).await {
                Err(error) if !error.is_transient() => {
                    session.run("rollback to source").await?;
                    let help =
                        suggest(&source.table.join("."), found.iter().map(|relation| relation.name.name.as_str()));
                    report.error(source.place, format!("cannot watch {table}: {error}"), help);
                }
                other => drop(other?),
            }
        }
        if !unread.is_empty() {
            ids = plan::locked_relations(session).await?;
            found = relations::load(session, &ids).await?;
        }

        let mut resolution = Resolution::default();
        let involves_settings = settings::are_involved(spec, &found);
        if spec.watch.is_some() || involves_settings {
            let is_unchecked = |known: &&ParamType| matches!(known.kind.element(), Type::Other | Type::Composite(_));
            let subject = Subject {
                sql: &params::numbered(&spec.statement),
                parameter_types: types
                    .iter()
                    .take(spec.statement.names().len())
                    .map(|known| known.cast.as_str())
                    .collect(),
                unchecked_types: types.iter().filter(is_unchecked).map(|known| known.id).collect(),
                relations: &ids,
                settings: spec.params.iter().filter_map(|param| param.setting.as_deref()).collect(),
                trusted: &spec.trust,
                has_errors: spec.errors.is_some(),
                role: &self.role,
                search_path: &self.search_path,
                prefers_variables: self.prefers_variables,
                may_probe: spec.watch.is_some(),
            };
            resolution = catalog::resolve(session, &subject).await?;
        }
        // Planning can call the user's functions.
        session.run("set local transaction_read_only = on").await?;
        if involves_settings {
            settings::review(session, spec, &found, &resolution, report).await?;
        }
        route.bloom =
            spec.bloom.as_ref().and_then(|bloom| list::bloom(bloom, &found, params, spec.watch.is_some(), report));
        let plan = plan::explain(session, name, params).await?;
        if plan.locks_rows {
            report.error_in_sql(0, "locks rows, but route SQL runs read-only", "remove FOR UPDATE or FOR SHARE");
        }
        for (table, rows) in plan.large_scans {
            report.warn_of_sql(
                format!("may scan all of {table} (about {rows} rows) on each miss"),
                "add an index that fits the query, or give the route a long `ttl`",
            );
        }
        let versions: Versions = session.json(versions::sql(&ids)).await?;
        (route.catalog_version, route.relation_ids) = (versions::sum(&versions, &ids).into(), ids);
        let Some(watch_spec) = &spec.watch else { return Ok(Vec::new()) };
        let mut reasons = Vec::new();
        match &resolution.refusal {
            Some(error) if error.is_timeout() => reasons.push((State::Coarse, refusals::unresolved_in_time(error))),
            Some(_) => refusals::warn_without_temp(session, &self.role, watch_spec, report).await?,
            None => {}
        }
        let prepared = Prepared {
            spec,
            params,
            types,
            relations: &found,
            read: &read,
            resolution: &resolution,
            bloom: route.bloom.as_ref(),
            cost: plan.cost,
            obstacle: self.installation.obstacle.as_ref(),
            has_outdated_schema: self.installation.is_outdated,
            capture: self.capture,
        };
        let (watch, shortfalls) = watch::compile(session, &prepared, watch_spec, &mut route.query, report).await?;
        reasons.extend(shortfalls);
        route.watch = Some(watch);
        if spec.policy.strict_on_request
            && !spec.policy.strict
            && reasons.iter().any(|(state, _)| *state == State::Partial)
        {
            let cause = "is `partial`, so its strict reads are queries, which any caller can ask for with `Cache-Control: no-cache`";
            report.warn(watch_spec.place, cause, "if callers should not, set `strict_on_request = false`");
        }
        Ok(reasons)
    }
}

/// What the file alone says of a route.
fn uncompiled(spec: &RouteSpec, metrics: &Metrics) -> Route {
    Route {
        name: spec.name.clone(),
        path: spec.path.clone(),
        description: spec.description.clone(),
        returns: spec.returns,
        content_type: spec.content_type.clone(),
        errors: spec.errors.clone(),
        params: Vec::new(),
        columns: Vec::new(),
        query: Query::default(),
        relation_ids: Vec::new(),
        fingerprint: Fingerprint::default(),
        lineage: Lineage::default(),
        former: None,
        tag_templates: spec.tags.iter().map(|(template, _)| template.clone()).collect(),
        policy: spec.policy.clone(),
        brief_policy: spec.policy.brief(),
        watch: None,
        bloom: None,
        fallback: spec.fallback.clone(),
        headers: ResponseHeaders::new(&spec.policy, &[]),
        metrics: metrics.route(&spec.name),
        state: StateCell::default(),
        has_compiled: false,
        compiled_at: Instant::now(),
        catalog_version: 0.into(),
    }
}
