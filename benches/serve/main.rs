//! `./dev bench`: how fast hits are, and what else `rowfresh serve` costs. Under load, the server has the first core,
//! and wrk and the origin the second. Linux only.

mod cache;
mod compare;
mod cores;
mod costs;
mod items;
mod load;
mod origin;
mod restart;
mod sessions;
mod site;
mod soak;
mod stall;
mod tap;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

/// The program's own, for the benchmark that runs the cache in this process.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// With no subcommand, runs those that need no arguments, but for `soak`.
#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// Cargo passes this
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Hits on a small and a large page, as a browser asks, and over TLS, beside nginx and Varnish
    Compare,
    /// Hits and fills on two threads, beside those on one
    Cores,
    /// Gzip hits, the eviction policy's share of a hit, and the time added to a request that passes through
    Costs,
    /// Resident memory under a flood of unique URLs
    Flood,
    /// Mapped hits over 100,000 keys under writes
    Mapped,
    /// A restart with 100,000 pages, and writes while the cache is down
    Restart,
    /// The longest hit while one write drops 150,000 other pages
    Stall,
    /// Hits on pages that are shared in spite of a token or a nonce
    Sessions,
    /// The pet shop, with and without the cache
    Shop,
    /// An application that is running, with and without the cache
    Site {
        #[command(flatten)]
        site: site::Site,
        #[arg(long, value_name = "FILE")]
        mapping: PathBuf,
    },
    /// The time that the tap adds to a query
    Tap,
    /// The time that the tap adds to the misses of an application that is running
    TapRender {
        #[command(flatten)]
        site: site::Site,
        /// A shell command that points the application at the database port that is put after it
        #[arg(long, value_name = "COMMAND")]
        connect: String,
    },
    /// Reads, writes and reloads for a long time, watching for errors and growth
    Soak {
        #[arg(long, default_value_t = 20)]
        minutes: u64,
    },
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let all = || {
        vec![
            Command::Tap,
            Command::Cores,
            Command::Compare,
            Command::Costs,
            Command::Flood,
            Command::Mapped,
            Command::Restart,
            Command::Stall,
            Command::Sessions,
            Command::Shop,
        ]
    };
    let commands = Cli::parse().command.map_or_else(all, |one| vec![one]);
    for command in commands {
        if !matches!(command, Command::Cores | Command::Tap | Command::TapRender { .. }) {
            load::pin(std::process::id(), load::LOAD_CORE)?;
        }
        match command {
            Command::Compare => compare::run().await,
            Command::Cores => tokio::task::spawn_blocking(cores::run).await?,
            Command::Restart => restart::run().await,
            Command::Stall => stall::run().await,
            Command::Costs => costs::run().await,
            Command::Flood => costs::flood().await,
            Command::Mapped => soak::mapped().await,
            Command::Sessions => sessions::run().await,
            Command::Shop => site::shop().await,
            Command::Site { site, mapping } => site::run(&site, &mapping).await,
            Command::Tap => tap::queries().await,
            Command::TapRender { site, connect } => tap::renders(&site, &connect).await,
            Command::Soak { minutes } => soak::run(minutes).await,
        }?;
    }
    Ok(())
}
