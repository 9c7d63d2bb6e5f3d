//! `levee check` and `levee openapi`.

use std::path::PathBuf;
use std::sync::Arc;

use super::project::Project;
use super::{Fatal, print};
use crate::http::{admin_document, public_document};
use crate::route::Route;

pub async fn check(path: PathBuf, offline: bool) -> Result<(), Fatal> {
    let mut project = Project::open(path)?;
    let (connector, valkey) = (project.connector(None), project.valkey());
    if !offline {
        if let Some(compilation) = project.compile(connector.as_ref()).await {
            let routes = compilation.require_capture(&project.config, &mut project.findings).routes;
            print(&routes.iter().map(|compiled| describe(&compiled.route)).collect::<String>())?;
        }
        if let Some(valkey) = valkey
            && let Err(error) = valkey.ping().await
        {
            project.findings.warn(
                project.config.valkey_place,
                format!("Valkey cannot be reached: {error}"),
                "check its address and credentials; Levee serves without it meanwhile",
            );
        }
    }
    project.report()?;
    let count = project.config.routes.len();
    let (plural, scope) =
        (if count == 1 { "" } else { "s" }, if offline { ", not checked against the database" } else { "" });
    print(&format!("ok: {count} route{plural}{scope}\n"))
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
        public_document(
            &compilation
                .into_iter()
                .flat_map(|all| all.routes)
                .map(|compiled| Arc::new(compiled.route))
                .collect::<Vec<_>>(),
        )
    };
    print(&(document.to_pretty_json()? + "\n"))
}
