//! `rowfresh warm`: fills a running cache by asking it for pages, as an anonymous visitor.

use crate::simulate::trace::Trace;
use anyhow::{Context, ensure};
use foldhash::HashMap;
use http::header;
use inputs::sitemap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;
use url::{Position, Url};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("pages").required(true))]
pub struct Arguments {
    /// The running cache, such as http://127.0.0.1:8080. Nothing else is contacted
    #[arg(long, value_name = "URL")]
    cache: Url,
    /// A sitemap or sitemap index: a file, or a path on the site such as /sitemap.xml
    #[arg(long, value_name = "FILE|PATH", group = "pages")]
    sitemap: Option<String>,
    /// An access log; its most requested pages come first
    #[arg(long, value_name = "FILE", group = "pages")]
    log: Option<PathBuf>,
    /// A header that visitors' requests arrive with, such as "Host: example.com"; may be repeated
    #[arg(long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// The most pages to ask for
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    limit: usize,
    /// The most requests a second; they are made one at a time
    #[arg(long, value_name = "N", default_value = "20")]
    per_second: NonZeroU32,
}

struct Cache<'a> {
    client: reqwest::Client,
    base: &'a Url,
}

impl Cache<'_> {
    fn get(&self, target: &str) -> reqwest::RequestBuilder {
        self.client.get(format!(
            "{}/{}",
            &self.base[..Position::BeforePath],
            target.strip_prefix('/').unwrap_or(target)
        ))
    }

    async fn sitemap(&self, target: &str) -> anyhow::Result<Vec<u8>> {
        let (mut response, mut bytes) = (self.get(target).send().await?.error_for_status()?, Vec::new());
        while let Some(chunk) = response.chunk().await?.filter(|_| bytes.len() <= sitemap::MOST_BYTES) {
            bytes.extend(chunk);
        }
        Ok(bytes)
    }
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<()> {
    ensure!(matches!(arguments.cache.scheme(), "http" | "https"), "give --cache a URL like http://127.0.0.1:8080");
    let headers = inputs::headers(&arguments.header).context("write --header as 'Name: value'")?;
    let client = inputs::client().user_agent("rowfresh-warm").default_headers(headers).timeout(Duration::from_secs(60));
    let cache = Cache { client: client.build()?, base: &arguments.cache };
    let mut targets = match (&arguments.sitemap, &arguments.log) {
        (Some(first), _) => {
            let pages = sitemap::read(first, arguments.limit, async |target| cache.sitemap(target).await).await?;
            pages.iter().map(|url| sitemap::target(url).to_owned()).collect()
        }
        (None, log) => most_requested(&Trace::read(log.as_deref().context("give --sitemap or --log")?)?),
    };
    targets.truncate(arguments.limit);

    let mut pace =
        tokio::time::interval((Duration::from_secs(1) / arguments.per_second.get()).max(Duration::from_nanos(1)));
    pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let (mut stored, mut held) = (0, 0);
    for target in &targets {
        pace.tick().await;
        // Browsers accept gzip, so that is the variant worth having.
        let request = cache.get(target).header(header::ACCEPT_ENCODING, "gzip");
        let mut response = request.send().await.context("the cache did not answer; check --cache")?;
        let status = response.headers().get_all("cache-status").iter().next_back();
        let status = status.context("the answer has no Cache-Status; give --cache the address of rowfresh")?;
        let says = |word| status.to_str().is_ok_and(|status| status.split(';').any(|part| part.trim() == word));
        (stored, held) = (stored + usize::from(says("stored")), held + usize::from(says("hit")));
        while response.chunk().await?.is_some() {}
    }
    println!(
        "{} pages: {stored} stored, {held} held already, {} not stored",
        targets.len(),
        targets.len() - stored - held
    );
    Ok(())
}

fn most_requested(trace: &Trace) -> Vec<String> {
    let mut counts = HashMap::<&str, i64>::default();
    for request in trace.requests.iter().filter(|request| request.cacheable) {
        *counts.entry(&trace.targets[&request.page.key]).or_default() += 1;
    }
    let mut ranked: Vec<_> = counts.into_iter().map(|(target, count)| (-count, target)).collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, target)| target.to_owned()).collect()
}
