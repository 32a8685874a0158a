//! The cache's command line.

use std::{io::IsTerminal, process::ExitCode};

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};
use rowfresh::{
    Explain, Purge,
    config::{Flags, LogFormat},
    simulate::{self, mine},
    warm,
};

use tracing_subscriber::EnvFilter;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A page cache for unmodified web applications, kept fresh by the MySQL or MariaDB binlog
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Cache an application's pages, and drop each when its data changes. SIGHUP reloads, and SIGUSR2 upgrades
    Serve(Box<Flags>),
    /// Relay the application's database connections, and tell the caches that attach which rows each page read
    Tap(rowfresh::TapFlags),
    /// Check the origin, the database and the mapping that `serve` would use, and say how to cure each problem
    Doctor(Box<Flags>),
    /// Say whether a running cache holds a URL and why, what the page watches, and what last dropped it
    Explain(Explain),
    /// Drop pages from a running cache
    Purge(Purge),
    /// Print the changes in a binlog, from a server or a file, with the routes that each would hit
    Tail(rowfresh::tail::Flags),
    /// Fill a running cache from a sitemap or an access log
    Warm(warm::Arguments),
    /// Find the sequential patterns in an access log, for `serve` to start from
    Mine(mine::Arguments),
    /// Replay an access log through eviction policies, and compare their hits
    Simulate(simulate::Arguments),
    /// Print a script that completes this program's arguments in a shell
    Completions { shell: clap_complete::Shell },
    /// Write this program's man pages into a folder that exists
    Manual { folder: std::path::PathBuf },
}

#[tokio::main]
async fn main() -> ExitCode {
    let done = run(Cli::parse().command).await;
    done.inspect_err(|error| eprintln!("rowfresh: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn run(command: Command) -> anyhow::Result<()> {
    if !matches!(command, Command::Serve(_)) {
        start_log(LogFormat::Text);
    }
    match command {
        Command::Serve(flags) => {
            let config = flags.clone().into_config()?;
            start_log(config.log_format);
            rowfresh::serve::run(*flags, config).await
        }
        Command::Tap(flags) => flags.run().await,
        Command::Doctor(flags) => rowfresh::doctor::run(flags.into_config()?).await,
        Command::Explain(explain) => explain.run().await,
        Command::Purge(purge) => purge.run().await,
        Command::Tail(flags) => rowfresh::tail::run(flags).await,
        Command::Warm(arguments) => warm::run(&arguments).await,
        Command::Mine(arguments) => mine::run(&arguments),
        Command::Simulate(arguments) => simulate::run(&arguments),
        Command::Manual { folder } => clap_mangen::generate_to(Cli::command(), &folder)
            .with_context(|| format!("cannot write in {}", folder.display())),
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Cli::command(), "rowfresh", &mut std::io::stdout());
            Ok(())
        }
    }
}

fn start_log(format: LogFormat) {
    // Libraries stay quiet at any level unless the variable names them: their details would bury a request's steps.
    let wanted = std::env::var("ROWFRESH_LOG").unwrap_or_else(|_| "info".into());
    let filter = EnvFilter::new(format!("hyper_util=off,h2=off,reqwest=off,rustls=off,sqlx=off,{wanted}"));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
}
