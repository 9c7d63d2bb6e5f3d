//! The commands. Wiring only.

mod check;
mod init;
mod migrate;
mod project;
mod serve;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

/// An HTTP read-through cache for Postgres.
#[derive(Parser)]
#[command(name = "levee", version)]
struct Cli {
    /// The config file
    #[arg(short, long, global = true, default_value = "levee.toml")]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service. SIGTERM drains and exits; SIGHUP reloads the routes
    Serve {
        /// error, warn, info, or debug for a line per request
        #[arg(long, env = "LEVEE_LOG", default_value = "info")]
        log_level: LevelFilter,
    },
    /// Validate the config file, and every route against the database
    Check {
        /// Skip all that needs a connection
        #[arg(long)]
        offline: bool,
    },
    /// Create or upgrade the schema `levee`, and the triggers that the routes need
    Migrate(migrate::Options),
    /// Print a config with a route for each table of a database
    Init(init::Options),
    /// Print the OpenAPI document of the routes
    Openapi {
        /// Print that of the admin API, which needs no config
        #[arg(long)]
        admin: bool,
    },
}

/// What to tell the user before exiting with 1.
struct Fatal(String);

impl<E: std::error::Error> From<E> for Fatal {
    fn from(error: E) -> Self {
        Self(format!("error: {error}\n"))
    }
}

pub fn run() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    let result = match command {
        Command::Serve { log_level } => serve::run(config, log_level),
        Command::Check { offline } => block_on(check::check(config, offline)),
        Command::Migrate(options) => block_on(migrate::run(config, options)),
        Command::Init(options) => block_on(init::run(options)),
        Command::Openapi { admin } => block_on(check::openapi(config, admin)),
    };
    result.map_or_else(
        |Fatal(message)| {
            note(&message);
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn block_on(command: impl Future<Output = Result<(), Fatal>>) -> Result<(), Fatal> {
    crate::workers::single_thread_runtime()?.block_on(command)
}

/// A reader that has seen enough, such as `head`, is no error.
fn print(text: &str) -> Result<(), Fatal> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn note(text: &str) {
    let _ = std::io::stderr().write_all(text.as_bytes());
}
