//! `rowfresh warm`: fills a running cache by asking it for pages, as an anonymous visitor.

use std::{num::NonZeroU32, path::PathBuf, time::Duration};

use anyhow::{Context, bail, ensure};
use http::header;
use inputs::{
    address, kinds,
    left_out::Why,
    pages::{Gathered, Pages, Selection},
    sitemap,
};
use mapping::{Anonymous, Mapping};
use tokio::time::MissedTickBehavior;
use url::{Position, Url};

const TIMEOUT: Duration = Duration::from_secs(60);
/// The most redirects that are followed to a sitemap. None is followed to a page.
const MOST_REDIRECTS: usize = 5;
/// However low `--limit` is, this many URLs are counted to find the most requested.
const LEAST_COUNTED: usize = 100_000;

/// The flags of `rowfresh warm`.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("pages").required(true).multiple(true))]
pub struct Arguments {
    /// The running cache, such as http://127.0.0.1:8080. Nothing else is contacted
    #[arg(long, value_name = "URL")]
    cache: Url,
    /// A sitemap or sitemap index: a file, or a path on the site such as /sitemap.xml
    #[arg(long, value_name = "FILE|PATH", group = "pages")]
    sitemap: Option<String>,
    /// An access log; its most requested pages come first, and URLs that look like actions are left out
    #[arg(long, value_name = "FILE", group = "pages")]
    log: Vec<PathBuf>,
    /// URLs or paths, one on each line
    #[arg(long, value_name = "FILE", group = "pages")]
    urls: Vec<PathBuf>,
    /// Of URLs or log lines that name several hosts, take this host's
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    /// Ask only for pages that this mapping lets strangers share
    #[arg(long, value_name = "FILE")]
    mapping: Option<PathBuf>,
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

/// Finds the pages, asks the cache for each, and prints how many it stored.
pub async fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let cache = Cache::new(arguments)?;
    let targets = choose(arguments, &cache).await?;
    let spacing = Duration::from_secs(1) / arguments.per_second.get();
    let mut pace = tokio::time::interval(spacing.max(Duration::from_nanos(1)));
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut stored, mut held, mut not_stored) = (0, 0, 0);
    for target in &targets {
        pace.tick().await;
        match cache.page(target).await? {
            Answer::Stored => stored += 1,
            Answer::Held => held += 1,
            Answer::NotStored => not_stored += 1,
        }
    }
    println!("{} pages: {stored} stored, {held} held already, {not_stored} not stored", targets.len());
    Ok(())
}

/// The targets to ask for, in order. What is left out is reported on standard error.
async fn choose(arguments: &Arguments, cache: &Cache<'_>) -> anyhow::Result<Vec<String>> {
    let mapping = arguments.mapping.as_deref().map(inputs::files::read_mapping).transpose()?;
    let most = arguments.limit.max(LEAST_COUNTED);
    let mut pages = Pages::new(Selection { site: arguments.site.clone(), static_files: true, most });
    arguments.urls.iter().try_for_each(|path| pages.read_list(path))?;
    arguments.log.iter().try_for_each(|path| pages.read_log(path))?;
    if let Some(first) = &arguments.sitemap {
        pages.read_sitemap(first, arguments.limit, async |target| cache.sitemap(target).await).await?;
    }
    let Gathered { targets, mut left_out } = pages.finish()?;
    let mut chosen = Vec::new();
    for (target, _) in targets {
        if mapping.as_ref().is_some_and(|mapping| !is_shared(mapping, &target)) {
            left_out.add(Why::NotShared, &target);
        } else if chosen.len() == arguments.limit {
            left_out.add(Why::TooMany, &target);
        } else {
            chosen.push(target);
        }
    }
    left_out.note().inspect(|note| eprintln!("{note}"));
    Ok(chosen)
}

fn is_shared(mapping: &Mapping, target: &str) -> bool {
    mapping.find(target).is_some_and(|(route, _)| mapping.routes[route].anonymous != Anonymous::Never)
}

/// What the cache did with a request for a page.
enum Answer {
    Stored,
    Held,
    NotStored,
}

/// A client of the running cache.
struct Cache<'a> {
    client: reqwest::Client,
    base: &'a Url,
}

impl<'a> Cache<'a> {
    fn new(arguments: &'a Arguments) -> anyhow::Result<Self> {
        ensure!(matches!(arguments.cache.scheme(), "http" | "https"), "give --cache a URL like http://127.0.0.1:8080");
        let headers = inputs::headers(&arguments.header).context("write --header as 'Name: value'")?;
        let client = inputs::client().user_agent("rowfresh-warm").default_headers(headers).timeout(TIMEOUT).build()?;
        Ok(Self { client, base: &arguments.cache })
    }

    /// `target` starts with a slash, so it cannot change the host.
    fn get(&self, target: &str) -> reqwest::RequestBuilder {
        self.client.get(format!("{}{target}", &self.base[..Position::BeforePath]))
    }

    async fn page(&self, target: &str) -> anyhow::Result<Answer> {
        // Browsers accept gzip, so that is the variant worth having.
        let mut response = send(self.get(target).header(header::ACCEPT_ENCODING, "gzip")).await?;
        let status = response.headers().get_all("cache-status").iter().next_back();
        let status = status.context("the answer has no Cache-Status; give --cache the address of rowfresh")?;
        let says = |word| status.to_str().is_ok_and(|status| status.split(';').any(|part| part.trim() == word));
        let answer = match (says("stored"), says("hit")) {
            (true, _) => Answer::Stored,
            (_, true) => Answer::Held,
            _ => Answer::NotStored,
        };
        while response.chunk().await?.is_some() {}
        Ok(answer)
    }

    /// A sitemap's bytes, up to a little over the limit. A redirect is followed to its path on the cache, whatever host
    /// it names.
    async fn sitemap(&self, first: &str) -> anyhow::Result<Vec<u8>> {
        let mut target = first.to_owned();
        for _ in 0..=MOST_REDIRECTS {
            let mut response = send(self.get(&target)).await?;
            if response.status().is_success() {
                let mut bytes = Vec::new();
                while let Some(chunk) = response.chunk().await?.filter(|_| bytes.len() <= sitemap::MOST_BYTES) {
                    bytes.extend(chunk);
                }
                return Ok(bytes);
            }
            let location = response.headers().get(header::LOCATION).filter(|_| response.status().is_redirection());
            let next = location.and_then(|location| response.url().join(location.to_str().ok()?).ok());
            let next = next.map(|url| address::target(&url).to_owned());
            target = next.filter(|next| next.starts_with('/') && !kinds::is_action(next)).with_context(|| {
                format!(
                    "it is no file, and the site answers with status {}; check the path",
                    response.status().as_u16()
                )
            })?;
        }
        bail!("it leads to more than {MOST_REDIRECTS} redirects; check the path, and the Host given with --header")
    }
}

async fn send(request: reqwest::RequestBuilder) -> anyhow::Result<reqwest::Response> {
    request.send().await.map_err(reqwest::Error::without_url).context("the cache did not answer; check --cache")
}
