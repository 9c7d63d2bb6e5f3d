//! `levee serve`: start, run until a signal, drain.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::Fatal;
use super::project::Project;
use crate::config::{Findings, Scope, ServerSettings};
use crate::http::{Listener, serve_admin, serve_public};
use crate::service::{Backends, Service};
use crate::workers::{Workers, single_thread_runtime};

const MAX_ADMIN_CONNECTIONS: usize = 256;

pub fn run(path: PathBuf, log_level: LevelFilter) -> Result<(), Fatal> {
    let project = Project::open(path, Scope::All)?;
    crate::telemetry::init_logs(log_level);
    let runtime = single_thread_runtime()?;
    let result = runtime.block_on(serve(project));
    runtime.shutdown_background();
    result
}

async fn serve(mut project: Project) -> Result<(), Fatal> {
    let (mut terminate, mut interrupt, mut hangup) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?);
    let (connector, valkey, key_ring) = (project.connector(None), project.valkey(), project.key_ring());
    let standbys = project.standbys(connector.as_ref());
    let connector = match connector {
        Some(connector) if project.findings.errors() == 0 => connector,
        // The database may know of more mistakes, and the user should hear of all at once.
        connector => {
            if let Some(compilation) = project.compile(connector.as_ref()).await {
                project.note_mistakes(&compilation);
            }
            return project.report();
        }
    };
    let Project { path, config, findings, metrics } = project;
    let ServerSettings { listen, threads, max_connections, idle_timeout, drain_delay, drain_timeout, .. } =
        config.server;
    let max_connections = fit_to_file_limit(max_connections, config.postgres.max_connections * (1 + standbys.len()));
    let workers =
        Workers::start(threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)))?;
    let counters = [metrics.connections_opened("client"), metrics.refused("connection_limit")];
    let tls = config.server.tls.clone();
    let public = Listener::bind(listen, tls, workers.clone(), max_connections, idle_timeout, Some(counters));
    let public: &Listener = Box::leak(Box::new(public.map_err(cannot_listen("server", listen))?));
    let (listen, tls) = (config.admin.listen, config.admin.tls.clone());
    let admin = Listener::bind(listen, tls, Workers::start(1)?, MAX_ADMIN_CONNECTIONS, idle_timeout, None)
        .map_err(cannot_listen("admin", listen))?;
    tracing::info!(public = %public.address, admin = %admin.address, version = env!("CARGO_PKG_VERSION"), "listening");

    let backends = Backends { connector, standbys, valkey };
    let service = Service::new(config, path.clone(), metrics, backends, key_ring, workers, max_connections);
    tokio::spawn(async move { serve_admin(&admin, public, service).await });
    let accepting = tokio::spawn(serve_public(public, service));
    let run = async {
        service.start(findings).await?;
        tracing::info!(routes = service.routes.load().all().len(), "ready");
        while hangup.recv().await.is_some() {
            // It logs its own outcome.
            let _ = service.reload().await;
        }
        Ok(())
    };
    let fatal = |findings: Findings| Fatal(findings.render(&path));
    let outcome = tokio::select! {
        result = run => Ok(result.map_err(fatal)?),
        findings = service.until_late_mistakes() => Err(fatal(findings)),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };

    service.begin_draining();
    tracing::info!("draining");
    tokio::time::sleep(if service.has_started() { drain_delay } else { Duration::ZERO }).await;
    accepting.abort();
    let _ = accepting.await;
    // Only now, so that their clients reconnect to another instance.
    service.cache.feeds.close();
    let cut_off = public.drain(drain_timeout).await;
    service.leave_fleet().await;
    tracing::info!(cut_off, "stopped");
    outcome
}

fn cannot_listen(table: &str, address: SocketAddr) -> impl FnOnce(std::io::Error) -> Fatal {
    move |error| {
        Fatal(format!(
            "error: cannot listen on {address}: {error}\n  help: stop what uses that port, or change \
             `{table}.listen`\n"
        ))
    }
}

/// Raises the limit on open files as far as is needed and allowed. Clients must never take
/// the descriptors that the backends and the admin port need.
fn fit_to_file_limit(clients: usize, to_postgres: usize) -> usize {
    let reserved = (to_postgres + MAX_ADMIN_CONNECTIONS + 128) as u64;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = (clients as u64 + reserved).min(maximum.unwrap_or(u64::MAX));
    let current = current.unwrap_or(u64::MAX);
    let limit = if current < wanted && setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok() {
        wanted
    } else {
        current
    };
    let allowed = clients.min(limit.saturating_sub(reserved).max(limit / 2) as usize);
    if allowed < clients {
        tracing::warn!(allowed, "the limit on open files allows fewer connections than server.max_connections");
    }
    allowed
}
