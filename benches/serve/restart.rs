//! How long a warm restart takes, and which pages it keeps.

use std::time::{Duration, Instant};

use anyhow::ensure;
use rustix::process::Signal;

use crate::{
    cache::Cache,
    items::{Items, KEYS},
};

/// One row in this many is written to while the cache is down, each in a transaction of its own.
const STEP: usize = 100;

pub async fn run() -> anyhow::Result<()> {
    let (site, folder) = (Items::start().await?, tempfile::tempdir()?);
    let settings = site.settings(&format!("size = '1GiB'\nstate_dir = {:?}", folder.path()));
    let cache = Cache::start(&site.origin.url(), &settings);
    cache.fill("/item", KEYS).await?;

    let signalled = Instant::now();
    cache.signal(Signal::TERM)?;
    while !folder.path().join("state").exists() {
        ensure!(signalled.elapsed() < Duration::from_secs(120), "it does not stop");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let (stop, size) = (signalled.elapsed(), folder.path().join("state").metadata()?.len() >> 20);
    let written = Vec::from_iter((1..=KEYS).step_by(STEP));
    site.sql(&String::from_iter(written.iter().map(|id| site.update(*id))));

    let started = Instant::now();
    let cache = Cache::start(&site.origin.url(), &settings);
    ensure!(cache.hits("/item/2").await?, "the first request was no hit");
    let (start, missed) = (started.elapsed(), cache.misses("/item", KEYS).await?);
    ensure!(missed == written, "{} pages were rendered again, for {} writes", missed.len(), written.len());
    println!("{KEYS} small pages: {stop:.2?} to stop and save {size} MiB, and {start:.2?} from the start to a hit");
    println!("  the {} pages that were written to meanwhile were rendered, and all others were hits", written.len());
    Ok(())
}
