//! Compiles one route after another, on a connection of its own.

use std::time::Duration;

use sqlx::Row;
use tokio::time::{Instant, timeout};

use super::pitfalls;
use crate::config::{Findings, Report, RouteSpec, suggest};
use crate::postgres::compile::types::{self, ParamType};
use crate::postgres::compile::{params, plan};
use crate::postgres::{Connector, Error, Purpose, Session};
use crate::route::{Bloom, Fingerprint, Param, Query, ResponseHeaders, Returns, Route, Watch};
use crate::telemetry::Metrics;
use crate::watch::capture::Capture;
use crate::watch::capture::installed::{self, Installation};
use crate::watch::catalog::{relations, settings};
use crate::watch::{self, Prepared, list};

/// A lock wait ends before `deadlock_timeout` would, so that a user's migration is never the victim.
const LIMITS: &str = "set local lock_timeout = '750ms'; set local statement_timeout = '10s'; set local jit = off";
const DEADLINE: Duration = Duration::from_secs(15);

pub struct Compiler {
    session: Session,
    /// Says which database and role the entries come from.
    identity: String,
    pub role: String,
    pub installation: Installation,
    capture: &'static dyn Capture,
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
                     has_function_privilege('pg_control_system()', 'execute') as may_identify from pg_database where \
                     datname = current_database()",
                )
                .await?;
            let mut identity = format!("{} {} ", row.try_get::<&str, _>("place")?, connector.session_options());
            if row.try_get("may_identify")? {
                identity += session.row("select system_identifier::text from pg_control_system()").await?.try_get(0)?;
            }
            identity += &session.settings.overridden;
            let role: String = row.try_get("role")?;
            let installation = installed::inspect(&mut session, &role).await?;
            Ok(Self { session, identity, role, installation, capture })
        })
        .await?
    }

    /// `Ok(None)` if the route has mistakes, which are then among the findings.
    pub async fn compile(
        &mut self,
        spec: &RouteSpec,
        metrics: &Metrics,
        findings: &mut Findings,
    ) -> Result<Option<Route>, Error> {
        let errors_before = findings.errors();
        let mut report = Report { route: &spec.name, findings };
        let compiled = timeout(DEADLINE, self.try_compile(spec, metrics, &mut report)).await??;
        Ok(compiled.filter(|_| findings.errors() == errors_before))
    }

    async fn try_compile(
        &mut self,
        spec: &RouteSpec,
        metrics: &Metrics,
        report: &mut Report<'_>,
    ) -> Result<Option<Route>, Error> {
        let begin = format!("{}; {LIMITS}", self.session.begin_reading());
        self.session.run(&begin).await?;
        let described = types::describe(&mut self.session, &spec.statement).await;
        self.session.run("rollback").await?;
        let (mut types, columns) = match described {
            Ok(described) => described,
            Err(error) => return reject(spec, &types::for_inference(&spec.statement), error, report),
        };
        types.resize_with(spec.params.len(), ParamType::text);
        if spec.returns == Returns::Value && columns.len() != 1 {
            report.error(
                spec.sql_place,
                format!("returns a value, but its SQL has {} columns", columns.len()),
                "select one, or use `returns = \"one\"`",
            );
            return Ok(None);
        }
        let params = params::compile(spec, &types, report);
        let mut query = params::query(spec, &types);
        if let Some((_, column)) = (columns.iter().enumerate())
            .find(|(index, column)| columns[..*index].iter().any(|other| other.name == column.name))
        {
            report.warn(
                spec.sql_place,
                format!("returns two columns named `{}`, and most JSON readers keep only one", column.name),
                "rename one with `as`",
            );
        }

        // A prepared statement outlives a rollback, and behind a pooler our connection too.
        let name = format!("levee_{:016x}", fastrand::u64(..));
        self.session.run(format!("{begin}; savepoint start")).await?;
        let inspected = self.inspect(spec, &name, &mut query, &params, &types, report).await;
        let _ = self.session.run(format!("rollback to start; deallocate {name}")).await;
        self.session.run("rollback").await?;
        let (relation_ids, watch, bloom) = match inspected {
            Ok(inspected) => inspected,
            Err(error) => return reject(spec, &query.sql, error, report),
        };
        let mut route = Route {
            name: spec.name.clone(),
            path: spec.path.clone(),
            description: spec.description.clone(),
            returns: spec.returns,
            fingerprint: Fingerprint::default(),
            former: None,
            headers: ResponseHeaders::new(&spec.policy, &params),
            tag_templates: spec.tags.iter().map(|(template, _)| template.clone()).collect(),
            policy: spec.policy.clone(),
            fallback: spec.fallback.clone(),
            metrics: metrics.route(&spec.name),
            suspect: false.into(),
            params,
            columns,
            query,
            relation_ids,
            watch,
            bloom,
        };
        // A watched entry may live for ever, so the settings that it was read under must be the same too.
        let settings = if route.watch.is_some() { &self.session.settings.kept } else { "" };
        route.fingerprint = route.compute_fingerprint(&format!("{}{settings}", self.identity));
        if self.installation.has_version_1 {
            let checked_at = Instant::now();
            let shapes = installed::former_shapes(&mut self.session, &route).await?;
            route.former = shapes.map(|shapes| route.compute_former(&self.identity, &shapes, checked_at));
        }
        Ok(Some(route))
    }

    async fn inspect(
        &mut self,
        spec: &RouteSpec,
        name: &str,
        query: &mut Query,
        params: &[Param],
        types: &[ParamType],
        report: &mut Report<'_>,
    ) -> Result<(Vec<u32>, Option<Watch>, Option<Bloom>), Error> {
        let session = &mut self.session;
        session.run(plan::prepare(name, params.len(), &query.sql)).await?;
        // The savepoint lets go of the locks that our own look at the catalog takes.
        let mut ids = plan::locked_relations(session).await?;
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

        let setting_uses = settings::review(session, spec, &found, report).await?;
        let bloom =
            spec.bloom.as_ref().and_then(|bloom| list::bloom(bloom, &found, params, spec.watch.is_some(), report));
        let plan = plan::explain(session, name, params).await?;
        if plan.locks_rows {
            report.error(spec.sql_place, "locks rows, but route SQL runs read-only", "remove FOR UPDATE or FOR SHARE");
        }
        for (table, rows) in plan.large_scans {
            report.warn(
                spec.sql_place,
                format!("may scan all of {table} (about {rows} rows) on each miss"),
                "add an index that fits the query, or give the route a long `ttl`",
            );
        }
        let is_installed = self.installation.obstacle.is_none();
        let prepared = Prepared {
            spec,
            params,
            types,
            relations: &found,
            setting_uses: &setting_uses,
            bloom: bloom.as_ref(),
            cost: plan.cost,
            is_installed,
            capture: self.capture,
        };
        let watch = match &spec.watch {
            Some(watch_spec) => Some(watch::compile(session, &prepared, watch_spec, query, report).await?),
            None => None,
        };
        Ok((ids, watch, bloom))
    }
}

fn reject(spec: &RouteSpec, sent: &str, error: Error, report: &mut Report<'_>) -> Result<Option<Route>, Error> {
    if error.is_transient() {
        return Err(error);
    }
    let names = spec.statement.names();
    let cause = (names.iter().enumerate().rev())
        .fold(error.to_string(), |text, (index, name)| text.replace(&format!("${}", index + 1), &format!(":{name}")));
    let only_reads = matches!(spec.statement.words().next(), Some("select" | "values" | "table"))
        || !spec
            .statement
            .words()
            .any(|word| ["insert", "update", "delete", "merge", "call", "create", "drop", "truncate"].contains(&word));
    let help = match error.code() {
        _ if !only_reads => "route SQL runs read-only; write one SELECT",
        "" if cause.contains("typtype") => {
            "sqlx cannot describe multirange types; select `to_json(column) as column`, and pass a parameter as \
             `:name::text::int4multirange`"
        }
        "42P18" | "42P08" | "42725" => "say the parameter's type with a cast, such as `:name::text`",
        "42704" if cause.contains('.') && cause.contains("configuration parameter") => {
            "declare a parameter with that `setting`"
        }
        "42883" if cause.contains('@') => "write `:name` for a parameter; `@` is an operator",
        "42601" => "parameters are written `:name`, and stand only for values; try the statement in psql",
        "42501" => "grant this role SELECT on what the route reads",
        "42P01" => "check the name, its schema, and that the URL names the right database",
        _ => error.hint().unwrap_or("try the statement in psql as the same role"),
    };
    report.error(
        spec.sql_place.lines_down(error.line_in(sent)),
        format!("has SQL that Postgres refuses: {cause}"),
        help,
    );
    Ok(None)
}
