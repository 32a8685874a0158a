//! The prober's commands.

use std::{collections::BTreeSet, path::Path};

use anyhow::{Context, ensure};
use inputs::files::read_mapping;
use mapping::SchemaDrift;

use crate::{
    drift,
    error::RunError,
    options::{CheckOptions, Database, JournalChoice, MapOptions, ReportOptions},
    plan,
    recovery::recover,
    report::{html, print_routes, print_summary},
    run::{LOCK_WAIT, Mapped, Run},
    staging::{connection::Connection, layout::Layout},
};

/// `prober map`: mutates the staging database, sees which pages move, restores it, and writes the mapping.
pub async fn map(MapOptions { database, output, dry_run, probing }: MapOptions) -> anyhow::Result<()> {
    let run = Run::prepare(&probing)?;
    if dry_run {
        return Ok(plan::print(run, &database).await?);
    }
    write(&output, None)?;
    let earlier = read_mapping(&output).ok();
    let facts = earlier.as_ref().and_then(|earlier| earlier.unfinished.clone());
    if facts.is_some() {
        eprintln!("Going on from the unfinished run in {}.", output.display());
    }
    let Mapped { mapping, ended_by } =
        run.execute(&database, facts.unwrap_or_default()).await.inspect_err(print_refusals)?;
    print_summary(&mapping);
    if let Some(earlier) = earlier.filter(|earlier| earlier.unfinished.is_none() && mapping.unfinished.is_some()) {
        let kept = output.with_added_extension("previous");
        write(&kept, Some(&earlier.to_json()))?;
        println!("The finished mapping that was there is now {}.", kept.display());
    }
    write(&output, Some(&mapping.to_json()))?;
    println!("Wrote {} routes to {}.", mapping.routes.len(), output.display());
    ended_by.map_or(Ok(()), |signal| Err(signal.into()))
}

/// `prober check`: fails if the schema has drifted from a mapping or, given an origin, if the pages have.
pub async fn check(CheckOptions { database, mapping: path, probing }: CheckOptions) -> anyhow::Result<()> {
    let (mapping, checks_pages) = (read_mapping(&path)?, probing.origin.is_some() || probing.sources.any());
    let run = checks_pages.then(|| Run::prepare(&probing)).transpose()?;
    let layout = Layout::read(&mut Connection::open(&database.url).await?, probing.aliases()?).await?;
    let mut tables = layout.catalog.tables.clone();
    tables.retain(|name, _| layout.tables.contains_key(name));
    let mut drift = Vec::from_iter(SchemaDrift::between(&mapping.tables, &tables).iter().map(ToString::to_string));
    if let Some(run) = run.filter(|_| drift.is_empty()) {
        drift = match run.execute(&database, BTreeSet::new()).await.inspect_err(print_refusals)? {
            Mapped { ended_by: Some(signal), .. } => return Err(signal.into()),
            Mapped { mapping: now, .. } => drift::of_pages(&mapping, &now),
        };
    }
    drift.iter().for_each(|line| println!("{line}"));
    ensure!(drift.is_empty(), "{} is out of date; run `prober map` again", path.display());
    match checks_pages {
        true => println!("The schema and the pages fit {}.", path.display()),
        false => {
            println!("The schema fits {}. To check the pages too, give the flags of `prober map`.", path.display())
        }
    }
    Ok(())
}

/// `prober report`: writes a mapping as one HTML page.
pub fn report(ReportOptions { mapping, output }: ReportOptions) -> anyhow::Result<()> {
    write(&output, Some(&html(&read_mapping(&mapping)?)))?;
    println!("Wrote {}.", output.display());
    Ok(())
}

/// `prober restore`: puts back what a run that was killed left changed.
pub async fn restore(database: Database) -> anyhow::Result<()> {
    let mut db = Connection::open_locked(&database.url, LOCK_WAIT).await?;
    let state = match recover(&mut db, database.journal).await? {
        Some(JournalChoice::Apply) => "is restored",
        Some(JournalChoice::Discard) => "keeps its rows, and its journal is discarded",
        None => "has no journal: nothing is left to restore",
    };
    println!("`{}` {state}.", db.schema);
    Ok(())
}

fn print_refusals(error: &RunError) {
    if let RunError::NothingStorable(routes) = error {
        print_routes(routes);
    }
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
