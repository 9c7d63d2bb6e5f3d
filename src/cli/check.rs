//! `levee check` and `levee openapi`.

use std::path::PathBuf;
use std::sync::Arc;

use super::project::Project;
use super::{Fatal, print};
use crate::config::Scope;
use crate::diagnosis::Diagnosis;
use crate::http::{admin_document, public_document};
use crate::invalidation::{Log, MemoryLog, TagIndex};
use crate::postgres::{Connector, StandbyStatus, Standbys};
use crate::route::{Route, State};
use crate::service::{cannot_stream, require_stream, unreachable_database};
use crate::valkey::{Purpose, ValkeyRelay};
use crate::workers::Workers;

pub async fn check(path: PathBuf, offline: bool) -> Result<(), Fatal> {
    let mut project = Project::open(path, Scope::All)?;
    let (connector, valkey, key_ring) = (project.connector(None), project.valkey(), project.key_ring());
    let (standbys, connector) = (project.standbys(connector.as_ref()), connector.map(Arc::new));
    if !offline {
        if let Some(compilation) = project.compile(connector.as_deref()).await {
            // Otherwise a route that could not be read may be the one that needs a capture.
            let has_all_routes = project.findings.errors() == 0;
            compilation.report(&project.config, &mut project.findings, |_, _| false);
            if has_all_routes {
                compilation.report_unused(&project.config, &mut project.findings);
            }
            print(&compilation.into_routes().map(|route| describe(&route)).collect::<String>())?;
            if let Some(connector) = &connector {
                check_stream(&mut project, connector).await?;
                check_standbys(&mut project, connector, standbys).await?;
            }
        }
        if let Some((ring, jwt)) = key_ring.as_ref().zip(project.config.jwt.as_ref())
            && let Err(error) = ring.fetch().await
        {
            let help = "check the URL; until Levee has the keys, a request with a token gets 503";
            project.findings.warn(jwt.place, format!("the keys for tokens cannot be fetched: {error}"), help);
        }
        if let Some(valkey) = valkey.map(Arc::new) {
            let mut troubles = valkey.checkup(Purpose::Check).await;
            if troubles.is_empty() && project.config.log.share {
                troubles.extend(ValkeyRelay::new(valkey.clone()).checkup().await);
            }
            for Diagnosis { cause, help } in troubles {
                project.findings.warn(project.config.valkey_place, cause, help);
            }
            if let Some(server) = valkey.log_home() {
                print(&format!("log: in Valkey, on {server}\n"))?;
            }
        }
    }
    if let Some((ring, jwt)) = key_ring.zip(project.config.jwt.as_ref()) {
        for key in &ring.keys().skipped {
            let help = "a token signed with it gets 401; if the issuer signs none with it, nothing is wrong";
            project.findings.warn(jwt.place, format!("of the keys for tokens, {key}"), help);
        }
    }
    project.report()?;
    let count = project.config.routes.len();
    let (plural, scope) =
        (if count == 1 { "" } else { "s" }, if offline { ", not checked against the database" } else { "" });
    print(&format!("ok: {count} route{plural}{scope}\n"))
}

/// An instance serves without them, so their trouble is only warned of.
async fn check_standbys(
    project: &mut Project,
    primary: &Arc<Connector>,
    standbys: Vec<Connector>,
) -> Result<(), Fatal> {
    let (log, workers) = (Arc::new(Log::new(Arc::new(MemoryLog::new(0)), TagIndex::new(1))), Workers::start(1)?);
    let standbys = Standbys::new(primary.clone(), standbys, &project.config.postgres, log, &workers, &project.metrics);
    standbys.survey_each().await;
    for StandbyStatus { address, reason, remedy, lag_bytes, .. } in standbys.status() {
        match reason.zip(remedy) {
            Some((reason, remedy)) => {
                let cause = format!("the standby at {address} would take no loads: {reason}");
                project.findings.warn(project.config.replicas_place, cause, remedy);
            }
            None => print(&format!("standby: {address} takes loads, and is {lag_bytes} bytes behind\n"))?,
        }
    }
    Ok(())
}

async fn check_stream(project: &mut Project, connector: &Connector) -> Result<(), Fatal> {
    match require_stream(&project.config, connector, &mut project.findings).await {
        Ok(None) => {}
        Ok(Some(readiness)) => {
            // An instance would wait for its turn, but a check must say that it would.
            cannot_stream(&project.config, &readiness.troubles, &mut project.findings);
            print(&format!("log: the WAL; {}\n", readiness.summary))?;
        }
        Err(error) => unreachable_database(&project.config, connector, &error, &mut project.findings),
    }
    Ok(())
}

fn describe(route: &Route) -> String {
    let mut text = format!("{}: GET {}\n", route.name, route.path);
    text += &match route.state.reason() {
        (State::Serving, _) => "  serving\n".into(),
        (state, Diagnosis { cause, help }) => format!("  {}, because it {cause}\n    help: {help}\n", state.name()),
    };
    for (watched, details) in route.explain_watch() {
        text += &format!("  watches {watched}\n");
        text.extend(details.iter().map(|detail| format!("    {detail}\n")));
    }
    if let Some(bloom) = &route.bloom {
        text += &format!("  guarded by {}.{}\n", bloom.table, bloom.key.column);
    }
    text
}

pub async fn openapi(path: PathBuf, admin: bool) -> Result<(), Fatal> {
    let document = if admin {
        admin_document()
    } else {
        let mut project = Project::open(path, Scope::Routes)?;
        let connector = project.connector(None);
        let compilation = project.compile(connector.as_ref()).await;
        compilation.iter().for_each(|compilation| project.note_mistakes(compilation));
        project.report()?;
        public_document(&Vec::from_iter(compilation.into_iter().flat_map(|all| all.into_routes()).map(Arc::new)))
    };
    print(&(document.to_pretty_json()? + "\n"))
}
