//! What compression, the eviction policy, passing through and a full store cost.

use anyhow::ensure;

use crate::{
    cache::Cache,
    load::{Load, ROUNDS, Run, mebibytes, medians, url},
    origin::{LARGE, Origin, SMALL},
};

const SIZE_MIB: f64 = 256.0;
/// The bodies of each phase of a flood.
const FLOOD_BYTES: f64 = 500e6;
/// As docs/operations.md states it, for one core.
const MOST_MIB: f64 = 1.25 * SIZE_MIB + 120.0;

pub async fn run() -> anyhow::Result<()> {
    let origin = Origin::start().await?;
    let (cache, lru) = (Cache::start(&origin.url(), ""), Cache::start(&origin.url(), "eviction.policy = 'lru'"));
    let many = || Load { paths: Some("'/small/' .. math.random(1000)".into()), ..Load::of("/") };
    let gzip = Load { headers: &["Accept-Encoding: gzip"], ..Load::of("/large") };
    let loads = [
        ("gzip hits on the large page", &cache, gzip),
        ("1,000 small pages, default policy", &cache, many()),
        ("1,000 small pages, LRU", &lru, many()),
    ];
    let mut runs = [const { Vec::new() }; 3];
    for _ in 0..=ROUNDS {
        for ((_, cache, load), runs) in loads.iter().zip(&mut runs) {
            runs.push(load.on(&cache.daemon).await?);
        }
    }
    for ((name, ..), runs) in loads.iter().zip(runs) {
        // The first round filled the cache.
        println!("{name:36}{}", medians(&runs[1..]));
    }

    let (alone, mut runs) =
        (Load { connections: 1, seconds: 1, ..Load::of("/pass") }, [const { Vec::<Run>::new() }; 2]);
    for _ in 0..ROUNDS {
        runs[0].push(alone.run(&origin.url()).await?);
        runs[1].push(alone.run(&url(&cache.daemon)).await?);
    }
    let [direct, through] = runs.map(|runs| medians(&runs).p50_ms * 1e3);
    println!("one request at a time that is not stored: {direct:.0} µs direct, {through:.0} µs through the cache");
    Ok(())
}

/// Small pages, then large ones, then small ones again: memory that one kind freed must serve the other.
pub async fn flood() -> anyhow::Result<()> {
    let origin = Origin::start().await?;
    let cache = Cache::start(&origin.url(), &format!("size = '{SIZE_MIB}MiB'"));
    println!(
        "A flood of unique URLs, with size = {SIZE_MIB} MiB; at rest, {:.0} MiB",
        mebibytes(&cache.daemon, "VmRSS")
    );
    let evicted = async || anyhow::Ok(cache.status().await?["store"]["evicted"].as_u64().unwrap_or_default());
    for (phase, (path, size)) in [("/small", SMALL), ("/large", LARGE), ("/small", SMALL)].into_iter().enumerate() {
        let (before, mut requests) = (evicted().await?, 0.0);
        for round in 0.. {
            let load = Load { paths: Some(format!("'{path}/{phase}/{round}/' .. n")), ..Load::of("/") };
            requests += load.on(&cache.daemon).await?.requests;
            if requests * size as f64 > FLOOD_BYTES && evicted().await? > before {
                break;
            }
            ensure!(round < 100, "the store never filled");
        }
        let [now, peak] = ["VmRSS", "VmHWM"].map(|name| mebibytes(&cache.daemon, name));
        println!("  {requests:7.0} of {path}: {now:.0} MiB resident, peak {peak:.0} MiB");
        ensure!(peak <= MOST_MIB, "memory outgrew the stated {MOST_MIB} MiB");
    }
    Ok(())
}
