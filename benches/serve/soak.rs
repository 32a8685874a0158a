//! Mapped pages under writes: for speed, and for a long time with reloads.

use std::time::Duration;

use mysql_async::{Conn, prelude::Queryable};
use rustix::process::Signal;
use tokio::time::interval;

use crate::{
    cache::{Cache, HOST},
    items::{Items, KEYS},
    load::{Load, ROUNDS, mebibytes, medians},
};

const WRITES_A_SECOND: u32 = 200;
const RELOAD_INTERVAL: Duration = Duration::from_secs(10);

/// Updates random rows for as long as `work` runs.
async fn under_writes<T>(site: &Items, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let writes = async {
        let (mut writer, mut pace) =
            (Conn::from_url(&site.database).await?, interval(Duration::from_secs(1) / WRITES_A_SECOND));
        loop {
            pace.tick().await;
            writer.query_drop(site.update(rand::random_range(1..=KEYS))).await?;
        }
    };
    tokio::select! {
        done = work => done,
        failed = writes => failed,
    }
}

pub async fn mapped() -> anyhow::Result<()> {
    let site = Items::start().await?;
    let cache = &Cache::start(&site.origin.url(), &site.settings("size = '1GiB'"));
    cache.fill("/item", KEYS).await?;
    let (load, mut runs) = (
        Load { paths: Some(format!("'/item/' .. math.random({KEYS})")), headers: &[HOST], ..Load::of("/") },
        Vec::new(),
    );
    let rounds = async {
        for _ in 0..ROUNDS {
            runs.push(load.on(&cache.daemon).await?);
        }
        Ok(())
    };
    let ((), ratio) = cache.with_hit_ratio(under_writes(&site, rounds)).await?;
    let (dropped, memory) = (cache.status().await?["store"]["dropped"].clone(), mebibytes(&cache.daemon, "VmRSS"));
    println!("{KEYS} mapped small pages, {WRITES_A_SECOND} writes a second:");
    println!("  {}  {:.2}% hits, {dropped} pages dropped, {memory:.0} MiB", medians(&runs), 100.0 * ratio);
    Ok(())
}

/// The store is too small for the pages, so eviction runs throughout.
pub async fn run(minutes: u64) -> anyhow::Result<()> {
    let site = Items::start().await?;
    let cache = &Cache::start(&site.origin.url(), &site.settings("size = '64MiB'\naccess_log = '/dev/null'"));
    let reloads = async {
        let mut pace = interval(RELOAD_INTERVAL);
        for count in 0.. {
            pace.tick().await;
            // The store is emptied once a minute, halfway between two readings of the memory.
            site.write_mapping((count + 3) / 6)?;
            cache.signal(Signal::HUP)?;
        }
        Ok(())
    };
    let reads = async {
        let paths = Some(format!("'/item/' .. math.floor({KEYS} ^ math.random())"));
        let load = Load { paths, seconds: 60, connections: 16, ..Load::of("/") };
        for minute in 1..=minutes {
            let (run, ratio) = cache.with_hit_ratio(load.on(&cache.daemon)).await?;
            let store = cache.status().await?["store"].clone();
            let [now, peak] = ["VmRSS", "VmHWM"].map(|name| mebibytes(&cache.daemon, name));
            println!(
                "minute {minute:2}: {:8.0} requests, none failed, {:.1}% hits, {now:.0} MiB, peak {peak:.0}, {store}",
                run.requests,
                100.0 * ratio
            );
        }
        Ok(())
    };
    tokio::select! {
        done = under_writes(&site, reads) => done,
        failed = reloads => failed,
    }
}
