//! Finding the pages to probe.

mod crawl;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use anyhow::{Context, ensure};
use inputs::{access_log, kinds, list, sitemap};
use mapping::{Pattern, routes};
use url::Url;

use crate::visitor::{VisitError, Visitor};

/// The most different URLs that are kept, and the most routes that are probed.
const MOST_URLS: usize = 100_000;
const MOST_ROUTES: usize = 200;

/// Each route's paths and queries.
pub type Urls = BTreeMap<Pattern, Vec<String>>;

/// Why the pages to probe cannot be listed.
#[derive(Debug, thiserror::Error)]
pub enum DiscoveryError {
    #[error("say where the pages are: give --urls, --access-log, --sitemap or --crawl")]
    NoSource,
    #[error("{} has no request in a common, combined, JSON or W3C format", .0.display())]
    EmptyLog(PathBuf),
    #[error("the URLs belong to several hosts, such as {0}; choose one with --site")]
    SeveralHosts(String),
    #[error("no URL fits --route {0}; correct it, or list one with --urls")]
    UnusedRoute(Pattern),
    #[error("no page was found; list some with --urls. {left_out}")]
    NoPage { left_out: String },
    #[error(transparent)]
    Crawl(#[from] VisitError),
    /// A list, a log or a sitemap cannot be read.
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
    /// An access log of the live site: common, combined, JSON lines or W3C, perhaps gzipped
    #[arg(long, value_name = "FILE")]
    access_log: Vec<PathBuf>,
    /// A sitemap or sitemap index: a file, or a path on staging such as /sitemap.xml
    #[arg(long, value_name = "FILE|PATH")]
    sitemap: Option<String>,
    /// Follow staging's links from /, for at most this many requests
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

/// The URLs that have been found so far.
#[derive(Default)]
pub struct Pages {
    site: Option<String>,
    hosts: BTreeSet<String>,
    /// Each path and query, and how often it was named.
    targets: BTreeMap<String, u64>,
    /// How many URLs were left out, by the reason.
    left_out: BTreeMap<&'static str, u64>,
}

/// A host without its port, in lower case.
fn bare(host: &str) -> String {
    Url::parse(&format!("http://{host}")).ok().and_then(|url| url.host_str().map(str::to_owned)).unwrap_or_default()
}

impl Pages {
    /// Reads the files, so that a mistake in one shows before the database is touched.
    pub fn read(sources: &Sources) -> Result<Self> {
        let Sources { urls, access_log, site, .. } = sources;
        if !sources.any() {
            return Err(DiscoveryError::NoSource);
        }
        let mut pages = Self { site: site.as_deref().map(bare), ..Self::default() };
        for path in urls {
            list::read(path)?.iter().for_each(|(host, target)| pages.add(host.as_deref(), target));
        }
        for path in access_log {
            let mut requests = 0;
            let read = access_log::read(path, |request| {
                requests += 1;
                let is_page = request.method.eq_ignore_ascii_case("GET") && matches!(request.status, 200 | 304);
                if let Some((host, target)) = list::address(&request.target).filter(|_| is_page) {
                    pages.add_found(host.or(request.host).as_deref(), &target);
                }
            });
            read.with_context(|| format!("cannot use the log {}", path.display()))?;
            if requests == 0 {
                return Err(DiscoveryError::EmptyLog(path.clone()));
            }
        }
        pages.check_one_site()?;
        Ok(pages)
    }

    /// Adds the pages that take requests to find.
    async fn fetch(&mut self, sources: &Sources, site: &Visitor) -> Result<()> {
        if let Some(first) = &sources.sitemap {
            let fetch = async |target: &str| {
                let page = site.stranger().navigate(target, None).await?;
                ensure!(
                    page.status == 200,
                    "it is no file, and staging answers with status {}; check the path",
                    page.status
                );
                Ok(page.body)
            };
            for url in sitemap::read(first, MOST_URLS, fetch).await? {
                self.add_found(url.host_str(), sitemap::target(&url));
            }
        }
        if let Some(most) = sources.crawl {
            crawl::crawl(site, self.site.as_deref(), most).await?.iter().for_each(|target| self.add(None, target));
        }
        self.check_one_site()
    }

    /// Fetches any sitemap, crawls if asked to, and returns the most visited routes and a note of what was left out.
    pub async fn routes(mut self, sources: &Sources, site: &Visitor) -> Result<(Urls, Option<String>)> {
        self.fetch(sources, site).await?;
        let declared = &sources.routes;
        let (mut routes, mut rest) = (BTreeMap::<_, Vec<_>>::new(), BTreeSet::new());
        for target in self.targets.keys().cloned() {
            match declared.iter().filter(|route| route.matches(&target).is_some()).max_by_key(|r| r.specificity()) {
                Some(route) => routes.entry(route.clone()).or_default().push(target),
                None => rest.extend([target]),
            }
        }
        if let Some(idle) = declared.iter().find(|route| !routes.contains_key(route)) {
            return Err(DiscoveryError::UnusedRoute(idle.clone()));
        }
        let mut inferred = Vec::from_iter(routes::group(&rest));
        let spelt: usize = inferred.iter().map(|(_, targets)| targets.len()).sum();
        self.leave_out("that no route can spell, as with a repeated query key", rest.len() - spelt);
        let visits = |targets: &[String]| targets.iter().map(|target| self.targets[target]).sum::<u64>();
        inferred.sort_by_cached_key(|(_, targets)| std::cmp::Reverse(visits(targets)));
        let rare = inferred.split_off(inferred.len().min(MOST_ROUTES));
        self.leave_out("of routes beyond the 200 most visited", rare.iter().map(|(_, targets)| targets.len()).sum());
        routes.extend(inferred);
        let counts = Vec::from_iter(self.left_out.iter().map(|(why, count)| format!("{count} {why}")));
        let note = (!counts.is_empty()).then(|| format!("URLs left out: {}.", counts.join("; ")));
        if routes.is_empty() {
            return Err(DiscoveryError::NoPage { left_out: note.unwrap_or_default() });
        }
        Ok((routes, note))
    }

    /// Adds a URL that nobody chose, unless it may do something when it is fetched.
    fn add_found(&mut self, host: Option<&str>, target: &str) {
        match kinds::is_action(target) {
            true => self.leave_out("that look like actions", 1),
            false => self.add(host, &kinds::without_tracking(target)),
        }
    }

    fn add(&mut self, host: Option<&str>, target: &str) {
        let host = host.map(bare).filter(|host| !host.is_empty() && host != "-");
        if self.site.is_some() && host.is_some() && host != self.site {
            self.leave_out("of other hosts", 1);
        } else if kinds::is_static(target) {
            self.leave_out("of static files", 1);
        } else if self.targets.len() >= MOST_URLS && !self.targets.contains_key(target) {
            self.leave_out("beyond the first 100,000", 1);
        } else {
            self.hosts.extend(host);
            *self.targets.entry(target.replace('{', "%7B").replace('}', "%7D")).or_default() += 1;
        }
    }

    fn leave_out(&mut self, why: &'static str, count: usize) {
        if count > 0 {
            *self.left_out.entry(why).or_default() += count as u64;
        }
    }

    fn check_one_site(&self) -> Result<()> {
        let some = Vec::from_iter(self.hosts.iter().take(5).map(String::as_str)).join(", ");
        if self.hosts.len() < 2 { Ok(()) } else { Err(DiscoveryError::SeveralHosts(some)) }
    }
}
