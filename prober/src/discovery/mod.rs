//! Finding the pages to probe.

mod crawl;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use inputs::{
    left_out::{LeftOut, Why},
    pages::{Gathered, Selection},
};
use mapping::{Pattern, routes};

use crate::visitor::{VisitError, Visitor};

/// The most different URLs that are kept, and the most inferred routes that are probed.
const MOST_URLS: usize = 100_000;
const MOST_ROUTES: usize = 200;

/// Each route's paths and queries.
pub type Urls = BTreeMap<Pattern, Vec<String>>;

/// How many visits each route has had. Where no log says, each URL counts as one.
pub type Visits = BTreeMap<Pattern, u64>;

/// Why the pages to probe cannot be listed.
#[derive(Debug, thiserror::Error)]
pub enum DiscoveryError {
    #[error("say where the pages are: give --urls, --access-log, --sitemap or --crawl")]
    NoSource,
    #[error("no URL fits --route {0}; correct it, or list one with --urls")]
    UnusedRoute(Pattern),
    #[error("no page was found; list some with --urls. {left_out}")]
    NoPage { left_out: String },
    #[error(transparent)]
    Crawl(#[from] VisitError),
    /// A list, a log or a sitemap cannot be read, or they give no page of one host.
    #[error(transparent)]
    Input(#[from] anyhow::Error),
}

type Result<T> = std::result::Result<T, DiscoveryError>;

/// The flags that say where the pages are.
#[derive(clap::Args)]
#[command(next_help_heading = "Pages")]
pub struct Sources {
    /// URLs or paths to probe, one on each line
    #[arg(long, value_name = "FILE")]
    urls: Vec<PathBuf>,
    /// An access log of the live site: common, combined, JSON lines, W3C, HAProxy or AWS load balancer, perhaps gzipped
    #[arg(long, value_name = "FILE")]
    access_log: Vec<PathBuf>,
    /// A sitemap or sitemap index: a file, or a path on staging such as /sitemap.xml
    #[arg(long, value_name = "FILE|PATH")]
    sitemap: Option<String>,
    /// Follow staging's links from /, its sitemap and its search forms, for at most this many pages
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "500")]
    crawl: Option<u16>,
    /// Of URLs or log lines that name several hosts, take this host's
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    /// A route to use instead of an inferred one, such as '/users/{name}/posts'
    #[arg(long = "route", value_name = "PATTERN")]
    pub routes: Vec<Pattern>,
}

impl Sources {
    /// Whether any source is given.
    pub fn any(&self) -> bool {
        !self.urls.is_empty() || !self.access_log.is_empty() || self.sitemap.is_some() || self.crawl.is_some()
    }
}

/// The pages that the [`Sources`] have given so far.
pub struct Pages(inputs::pages::Pages);

impl Pages {
    /// Reads the files, so that a mistake in one shows before the database is touched.
    pub fn read(sources: &Sources) -> Result<Self> {
        if !sources.any() {
            return Err(DiscoveryError::NoSource);
        }
        let selection = Selection { site: sources.site.clone(), static_files: false, most: MOST_URLS };
        let mut pages = inputs::pages::Pages::new(selection);
        sources.urls.iter().try_for_each(|path| pages.read_list(path))?;
        sources.access_log.iter().try_for_each(|path| pages.read_log(path))?;
        pages.check_one_host()?;
        Ok(Self(pages))
    }

    /// Adds the pages that take requests to find.
    async fn fetch(&mut self, sources: &Sources, site: &Visitor) -> Result<()> {
        if let Some(first) = &sources.sitemap {
            let fetch = async |target: &str| crawl::download(site, target).await;
            self.0.read_sitemap(first, MOST_URLS, fetch).await?;
        }
        if let Some(most) = sources.crawl {
            crawl::crawl(site, most, &mut self.0).await?;
        }
        Ok(())
    }

    /// Fetches any sitemap, crawls if asked to, and sorts the URLs into the declared and the most visited routes.
    pub async fn discover(mut self, sources: &Sources, site: &Visitor) -> Result<Discovered> {
        self.fetch(sources, site).await?;
        let declared = &sources.routes;
        let Gathered { targets, mut left_out } = self.0.finish()?;
        // A brace that stayed in a route's literal text would be taken for a parameter.
        let escaped = |(target, visits): (String, u64)| (target.replace('{', "%7B").replace('}', "%7D"), visits);
        let visits = BTreeMap::from_iter(targets.into_iter().map(escaped));
        let undeclared = visits.keys().filter(|target| most_specific(declared, target).is_none());
        let mut inferred = Vec::from_iter(routes::group(&undeclared.cloned().collect()));
        inferred.sort_by_cached_key(|(_, targets)| Reverse(targets.iter().map(|target| visits[target]).sum::<u64>()));
        let rare = BTreeSet::from_iter(inferred.iter().skip(MOST_ROUTES).flat_map(|(_, targets)| targets));
        let kept = Vec::from_iter(inferred.iter().take(MOST_ROUTES).map(|(route, _)| route.clone()));

        // Each URL goes to the route that the server will take it for, which may not be the one it was inferred in.
        let mut urls = Urls::new();
        for target in visits.keys() {
            match most_specific(declared, target).or_else(|| most_specific(&kept, target)) {
                Some(route) => urls.entry(route.clone()).or_default().push(target.clone()),
                None if rare.contains(target) => left_out.add(Why::RareRoute, target),
                None => left_out.add(Why::NoPattern, target),
            }
        }
        if let Some(idle) = declared.iter().find(|route| !urls.contains_key(route)) {
            return Err(DiscoveryError::UnusedRoute(idle.clone()));
        }
        if urls.is_empty() {
            return Err(DiscoveryError::NoPage { left_out: left_out.note().unwrap_or_default() });
        }
        let total = |targets: &Vec<String>| targets.iter().map(|target| visits[target].max(1)).sum();
        let visits = urls.iter().map(|(route, targets)| (route.clone(), total(targets))).collect();
        Ok(Discovered { urls, visits, left_out })
    }
}

/// The URLs to probe, and those that were found and left out.
pub struct Discovered {
    pub urls: Urls,
    pub visits: Visits,
    pub left_out: LeftOut,
}

impl Discovered {
    /// The note of all that is left out of a mapping with these routes. Where the survey splits a route, the URLs that
    /// it did not fetch fit none of the parts.
    pub fn note_for(mut self, routes: &[Pattern]) -> Option<String> {
        let unmapped = self.urls.values().flatten().filter(|target| most_specific(routes, target).is_none());
        unmapped.for_each(|target| self.left_out.add(Why::NotSurveyed, target));
        self.left_out.note()
    }
}

fn most_specific<'a>(routes: &'a [Pattern], target: &str) -> Option<&'a Pattern> {
    routes.iter().filter(|route| route.matches(target).is_some()).max_by_key(|route| route.specificity())
}
