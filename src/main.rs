//! Levee, an HTTP read-through cache for Postgres. `docs/architecture.md` is the map.

mod breaker;
mod cache;
mod cli;
mod config;
mod crypto;
mod diagnosis;
mod http;
mod identity;
mod invalidation;
mod outbound;
mod postgres;
mod route;
mod service;
mod sql;
mod telemetry;
#[cfg(test)]
mod testing;
mod valkey;
mod watch;
mod workers;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::run()
}
