//! Learns on a staging copy which fields each page depends on. [`run`] guards a run, and [`map`](mod@map) is its
//! course from top to bottom.

mod compat;
mod drift;
mod login;
mod map;
mod options;
pub mod pages;
mod pins;
mod probe;
mod reads;
mod report;
mod run;
mod staging;
mod subject;
mod survey;
mod visitor;

pub use compat::{client, files, headers, routes};
pub use options::{CheckOptions, Database, MapOptions, ReportOptions};

use std::path::Path;

use anyhow::{Context, ensure};

use crate::{
    run::{Job, PATIENCE},
    staging::{Staging, schema::Layout},
};

pub async fn map(MapOptions { database, output, dry_run, probing }: MapOptions) -> anyhow::Result<()> {
    let job = Job::new(&probing)?;
    if dry_run {
        return job.print_plan(&database).await;
    }
    write(&output, None)?;
    let mapping = job.run(&database).await?;
    write(&output, Some(&mapping.to_json()))?;
    report::print_summary(&mapping);
    println!("Wrote {} routes to {}.", mapping.routes.len(), output.display());
    Ok(())
}

pub async fn check(CheckOptions { database, mapping: path, probing }: CheckOptions) -> anyhow::Result<()> {
    let mapping = inputs::files::read_mapping(&path)?;
    let job = (probing.origin.is_some() || probing.sources.any()).then(|| Job::new(&probing)).transpose()?;
    let layout = Layout::read(&mut Staging::connect(&database.url).await?, probing.aliases()?).await?;
    let mut drift = drift::of_schema(&mapping.tables, &layout.fields());
    if let Some(job) = job.as_ref().filter(|_| drift.is_empty()) {
        drift = drift::of_pages(&mapping, &job.run(&database).await?);
    }
    drift.iter().for_each(|line| println!("{line}"));
    ensure!(drift.is_empty(), "{} is out of date; run `prober map` again", path.display());
    match job {
        Some(_) => println!("The schema and the pages fit {}.", path.display()),
        None => println!("The schema fits {}. To check the pages too, give the flags of `prober map`.", path.display()),
    }
    Ok(())
}

pub fn report(ReportOptions { mapping, output }: ReportOptions) -> anyhow::Result<()> {
    write(&output, Some(&report::html(&inputs::files::read_mapping(&mapping)?)))?;
    println!("Wrote {}.", output.display());
    Ok(())
}

pub async fn restore(database: Database) -> anyhow::Result<()> {
    let mut staging = Staging::connect(&database.url).await?.lock(PATIENCE).await?;
    let state =
        if staging.close_journal().await? { "is restored" } else { "has no journal: nothing is left to restore" };
    println!("`{}` {state}.", staging.schema);
    Ok(())
}

/// Replaces a file in one step or, with no text, only finds out whether it could.
fn write(path: &Path, text: Option<&str>) -> anyhow::Result<()> {
    let draft = path.with_added_extension("part");
    let unwritable = || format!("cannot write {}; give --output a file that can be written", path.display());
    ensure!(!path.is_dir(), unwritable());
    std::fs::write(&draft, text.unwrap_or_default())
        .and_then(|()| if text.is_some() { std::fs::rename(&draft, path) } else { std::fs::remove_file(&draft) })
        .with_context(unwritable)
}
