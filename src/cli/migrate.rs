//! `levee migrate`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::project::{Project, connector_without_file};
use super::{Fatal, note, print};
use crate::config::{BrokenRoutes, Finding, Findings, Scope};
use crate::diagnosis::Diagnosis;
use crate::postgres::Purpose;
use crate::route::State;
use crate::service::{Compilation, Compiled};
use crate::watch::capture_for;
use crate::watch::migrate::{Migration, MigrationOptions};

const AS_THE_OWNER: &str = "connect as the tables' owner, with `levee migrate --database-url ...`; the first time, that role \
                            also needs `grant create on database ... to ...`";

#[derive(clap::Args)]
pub struct Options {
    /// Print the SQL and change nothing
    #[arg(long)]
    print: bool,
    /// Remove all that Levee made: its schema, and the triggers or the publication of every config file
    #[arg(long)]
    revert: bool,
    /// Also remove the triggers, published tables and grants that this file does not need, such as an earlier release's
    #[arg(long, conflicts_with = "revert")]
    prune: bool,
    /// Make the changes through this URL, as the tables' owner, in place of the file's
    #[arg(long, env = "LEVEE_MIGRATE_URL", hide_env_values = true)]
    database_url: Option<String>,
    /// Let this role use the log, besides the file's and those that can read the routes' tables now
    #[arg(long, value_name = "ROLE")]
    grant: Vec<String>,
    /// Let only the file's role and those of `--grant` use the log, and revoke it from all others
    #[arg(long)]
    named_roles_only: bool,
    /// How long to keep trying for each table's lock
    #[arg(long, default_value = "60s", value_parser = humantime::parse_duration)]
    wait: Duration,
}

pub async fn run(path: PathBuf, options: Options) -> Result<(), Fatal> {
    let mut left_out = None;
    let (owner, project) = match options.database_url.clone() {
        // Reverting must work even when the file no longer does.
        Some(url) if options.revert => (connector_without_file(url)?, None),
        url => {
            let mut project = Project::open(path, if options.revert { Scope::Database } else { Scope::Routes })?;
            let owner = project.connector(url);
            let compilation = if options.revert { None } else { compile(&mut project, &options).await };
            project.report()?;
            left_out = compilation.as_ref().and_then(|compilation| locked_routes(&project, compilation));
            let owner = owner.ok_or_else(|| Fatal("error: the database's URL is empty\n".into()))?;
            (owner, compilation.map(|compilation| (compilation, project.config.log.store)))
        }
    };
    let mut session = (owner.connect(Purpose::Other).await)
        .map_err(|error| Fatal(format!("error: cannot use Postgres at {}: {error}\n", owner.address())))?;
    let migration = match project {
        Some((compilation, store)) => {
            let options = MigrationOptions {
                serving_role: compilation.compiler.role.name.clone(),
                named_roles: options.grant,
                admits_readers: !options.named_roles_only,
                prunes: options.prune,
                capture: capture_for(store),
            };
            Migration::up(&mut session, &Vec::from_iter(compilation.into_routes()), &options).await?
        }
        None => Migration::down(&mut session).await.map_err(|error| match error.code() {
            "42501" => Fatal(format!("error: {error}\n  help: {AS_THE_OWNER}\n")),
            "LV001" => Fatal(format!("error: {error}\n  help: {}\n", error.hint().unwrap_or_default())),
            _ => error.into(),
        })?,
    };
    for Diagnosis { cause, help } in &migration.notes {
        note(&format!("note: {cause}\n  help: {help}\n"));
    }
    if options.print {
        print(&migration.script())?;
        return left_out.map_or(Ok(()), Err);
    }
    for step in &migration.steps {
        let mut waiting = Some(format!("waiting for a lock: {}\n", step.title));
        if let Err(error) =
            step.run(&mut session, options.wait, || waiting.take().iter().for_each(|text| note(text))).await
        {
            let help = match error.code() {
                // Levee's own refusals.
                "LV001" => error.hint().unwrap_or_default(),
                "42501" => AS_THE_OWNER,
                "55P03" | "40P01" => {
                    "a long transaction or a vacuum holds the table; run this again, or raise `--wait`"
                }
                _ => "the steps before this one are done, and running this again is safe",
            };
            let detail = error.detail().map_or(String::new(), |detail| format!(": {detail}"));
            return Err(Fatal(format!("error: {}: {error}{detail}\n  help: {help}\n", step.title)));
        }
        print(&format!("ok: {}\n", step.title))?;
    }
    left_out.map_or(Ok(()), Err)
}

/// As the role that serves the routes: an owner is not bound by row policies, and would not see the tables that those read.
async fn compile(project: &mut Project, options: &Options) -> Option<Compilation> {
    let (reader, began, mut has_said) = (project.connector(None), Instant::now(), false);
    let compilation = loop {
        let compilation = project.compile(reader.as_ref()).await?;
        match compilation.routes.iter().find(|compiled| is_locked(compiled)) {
            Some(Compiled { route, .. }) if began.elapsed() < options.wait => {
                if !std::mem::replace(&mut has_said, true) {
                    note(&format!("waiting for a lock: compiling route `{}`\n", route.name));
                }
            }
            _ => break compilation,
        }
    };
    // Pruning would take the triggers of a route that has not compiled for unneeded.
    let isolates = project.config.server.broken_routes == BrokenRoutes::Isolate && !options.prune;
    for (compiled, spec) in compilation.routes.iter().zip(&project.config.routes) {
        let own = compiled.report(spec, |state| options.prune && state == State::Compiling);
        project.findings.0.extend(own.into_iter().map(|it| Finding { is_error: it.is_error && !isolates, ..it }));
    }
    Some(compilation)
}

fn is_locked(compiled: &Compiled) -> bool {
    compiled.route.state.get() == State::Compiling
}

/// The error with which the command ends once the other routes' tables are done.
fn locked_routes(project: &Project, compilation: &Compilation) -> Option<Fatal> {
    let locked = compilation.routes.iter().zip(&project.config.routes).filter(|(compiled, _)| is_locked(compiled));
    let findings = locked.flat_map(|(compiled, spec)| compiled.report(spec, |state| state == State::Compiling));
    let findings = Findings(findings.filter(|finding| finding.is_error).collect());
    (findings.errors() > 0).then(|| Fatal(findings.render(&project.path)))
}
