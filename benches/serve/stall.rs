//! The longest that a hit waits while one write drops very many other pages, and misses keep arriving.

use std::time::{Duration, Instant};

use anyhow::ensure;
use mysql_async::{Conn, prelude::Queryable};
use tokio::time::sleep;

use crate::{
    cache::Cache,
    items::{Items, KEYS, LISTED},
    load::ROUNDS,
};

const PAGES: u32 = 150_000;
/// It begins with the write, and outlasts the freeing of the pages.
const WINDOW: Duration = Duration::from_secs(2);
/// The clients that ask for new pages, each with a pause between two.
const MISSERS: usize = 4;
const PAUSE: Duration = Duration::from_millis(1);

pub async fn run() -> anyhow::Result<()> {
    let site = Items::start().await?;
    let cache = Cache::under(&["taskset", "-c", "0,1"], &site.origin.url(), &site.settings("size = '2GiB'"));
    let mut writer = Conn::from_url(&site.database).await?;
    let dropped = async || anyhow::Ok(cache.status().await?["store"]["dropped"].as_u64().unwrap_or_default());
    cache.fill("/item", 1).await?;
    let mut longest = [const { Vec::new() }; 2];
    for _ in 0..ROUNDS {
        cache.fill("/list", PAGES).await?;
        for ((row, pages), longest) in [(KEYS, 0), (LISTED, PAGES)].into_iter().zip(&mut longest) {
            let before = dropped().await?;
            let write = async { anyhow::Ok(writer.query_drop(site.update(row)).await?) };
            longest.push(tokio::try_join!(longest_hit(&cache), write)?.0);
            ensure!(dropped().await? - before == u64::from(pages), "the write did not drop {pages} pages in time");
        }
    }
    longest.iter_mut().for_each(|runs| runs.sort_unstable());
    let [quiet, wide] = &longest;
    println!("The longest hit in {WINDOW:?}, in each of {ROUNDS} runs:\n  a write drops nothing      {quiet:.1?}");
    let ratio = wide[ROUNDS / 2].div_duration_f64(quiet[ROUNDS / 2]);
    println!("  a write drops {PAGES} pages {wide:.1?}\n  the medians' ratio is {ratio:.2}");
    Ok(())
}

async fn longest_hit(cache: &Cache) -> anyhow::Result<Duration> {
    let end = Instant::now() + WINDOW;
    let misser = async |_| {
        while Instant::now() < end {
            cache.hits(&format!("/item/{}", rand::random_range(LISTED + 1..1 << 30))).await?;
            sleep(PAUSE).await;
        }
        anyhow::Ok(())
    };
    let hitter = async {
        let mut longest = Duration::ZERO;
        while Instant::now() < end {
            let asked = Instant::now();
            ensure!(cache.hits("/item/1").await?, "the page that no write touched was no hit");
            longest = longest.max(asked.elapsed());
        }
        Ok(longest)
    };
    Ok(tokio::try_join!(hitter, futures_util::future::try_join_all((0..MISSERS).map(misser)))?.0)
}
