//! A real application, with and without the cache.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use tokio::process::Command;

use crate::{
    cache::Cache,
    load::{Load, ROUNDS, medians},
};

const ITEMS: u32 = 10_000;

/// An application that is running.
#[derive(clap::Args)]
pub struct Site {
    /// The application, such as http://127.0.0.1:8000
    #[arg(long, value_name = "URL")]
    pub origin: String,
    /// The database that it reads
    #[arg(long, value_name = "URL")]
    pub database: String,
    /// Its pages, one path on each line
    #[arg(long, value_name = "FILE")]
    urls: PathBuf,
}

impl Site {
    pub fn paths(&self) -> anyhow::Result<Vec<String>> {
        Ok(inputs::list::read(&self.urls)?.into_iter().map(|(_, path)| path).collect())
    }
}

pub async fn shop() -> anyhow::Result<()> {
    let (db, files) = (testkit::MariaDb::start(), tempfile::tempdir()?);
    let database = db.create_database("shop");
    shop::install(&database, ITEMS).await?;
    let shop = shop::Shop::start(&database).await?;
    let (origin, urls, mapping) = (shop.url(), files.path().join("urls"), files.path().join("mapping"));
    let public = shop::URLS.lines().filter(|url| !["/account", "/cart"].contains(url));
    std::fs::write(&urls, Vec::from_iter(public).join("\n"))?;
    let mut map = Command::new(env!("CARGO_BIN_EXE_prober"));
    map.args(["map", "--yes", "--origin", &origin, "--database", &database])
        .arg("--urls")
        .arg(&urls)
        .arg("--output")
        .arg(&mapping);
    ensure!(map.output().await?.status.success(), "prober map failed");
    run(&Site { origin, database, urls }, &mapping).await
}

pub async fn run(site @ Site { origin, database, .. }: &Site, mapping: &Path) -> anyhow::Result<()> {
    let paths = site.paths()?;
    let cache = Cache::start(origin, &format!("database = {database:?}\nmapping = {:?}", mapping.canonicalize()?));
    for path in paths.iter().chain(&paths) {
        cache.visit(path).await?;
    }
    let list = Vec::from_iter(paths.iter().map(|path| format!("{path:?}"))).join(",");
    let each = format!("(function() all = all or {{{list}}} return all[n % #all + 1] end)()");
    let (load, mut runs) = (Load { paths: Some(each), connections: 16, ..Load::of("/") }, [const { Vec::new() }; 2]);
    let rounds = async {
        for _ in 0..ROUNDS {
            runs[0].push(load.run(origin).await?);
            runs[1].push(load.on(&cache.daemon).await?);
        }
        Ok(())
    };
    let ((), ratio) = cache.with_hit_ratio(rounds).await?;
    println!("{} pages in turn, 16 connections:\n  direct {}", paths.len(), medians(&runs[0]));
    println!("  cached {}  {:.2}% hits", medians(&runs[1]), 100.0 * ratio);
    Ok(())
}
