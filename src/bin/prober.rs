//! The prober's command line.

use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser};

/// Learns on a staging copy which database fields each page depends on
#[derive(Parser)]
#[command(name = "prober", version)]
enum Command {
    /// Mutate the staging database, see which pages move, restore it, and write the mapping
    Map(Box<prober::MapOptions>),
    /// Copy a database into a throwaway server, print its URL, and remove it all when stopped
    Copy(prober::CopyOptions),
    /// Fail if the schema has drifted from a mapping or, given the flags of `map`, if the pages have
    Check(Box<prober::CheckOptions>),
    /// Write a mapping as one HTML page
    Report(prober::ReportOptions),
    /// Put back what a run that was killed left changed
    Restore(prober::Database),
    /// Print a script that completes this program's arguments in a shell
    Completions { shell: clap_complete::Shell },
    /// Write this program's man pages into a folder that exists
    Manual { folder: std::path::PathBuf },
}

#[tokio::main]
async fn main() -> ExitCode {
    let done = match Command::parse() {
        Command::Map(options) => prober::map(*options).await,
        Command::Copy(options) => prober::copy(options).await,
        Command::Check(options) => prober::check(*options).await,
        Command::Report(options) => prober::report(options),
        Command::Restore(database) => prober::restore(database).await,
        Command::Manual { folder } => clap_mangen::generate_to(Command::command(), &folder)
            .with_context(|| format!("cannot write in {}", folder.display())),
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Command::command(), "prober", &mut std::io::stdout());
            Ok(())
        }
    };
    done.inspect_err(|error| eprintln!("prober: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
