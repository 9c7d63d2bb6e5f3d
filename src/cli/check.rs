//! `levee check` and `levee openapi`.

use std::path::PathBuf;
use std::sync::Arc;

use super::project::Project;
use super::{Fatal, print};
use crate::diagnosis::Diagnosis;
use crate::http::{admin_document, public_document};
use crate::postgres::Connector;
use crate::route::Route;
use crate::service::{cannot_stream, require_stream, unreachable_database};
use crate::valkey::Purpose;

pub async fn check(path: PathBuf, offline: bool) -> Result<(), Fatal> {
    let mut project = Project::open(path)?;
    let (connector, valkey, key_ring) = (project.connector(None), project.valkey(), project.key_ring());
    if !offline {
        if let Some(compilation) = project.compile(connector.as_ref()).await {
            let routes = compilation.require_capture(&project.config, &mut project.findings).routes;
            print(&routes.iter().map(describe).collect::<String>())?;
            if let Some(connector) = &connector {
                check_stream(&mut project, connector).await?;
            }
        }
        if let Some((ring, jwt)) = key_ring.as_ref().zip(project.config.jwt.as_ref())
            && let Err(error) = ring.fetch().await
        {
            let help = "check the URL; until Levee has the keys, a request with a token gets 503";
            project.findings.warn(jwt.place, format!("the keys for tokens cannot be fetched: {error}"), help);
        }
        if let Some(valkey) = valkey {
            for Diagnosis { cause, help } in valkey.checkup(Purpose::Check).await {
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
        let mut project = Project::open(path)?;
        let connector = project.connector(None);
        let compilation = project.compile(connector.as_ref()).await;
        project.report()?;
        public_document(&Vec::from_iter(compilation.into_iter().flat_map(|all| all.routes).map(Arc::new)))
    };
    print(&(document.to_pretty_json()? + "\n"))
}
