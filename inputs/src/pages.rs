//! The pages of one site, gathered from lists, access logs and sitemaps. The prober and `warm` both request what is
//! gathered here, so this is the one place that decides which URLs are safe to request.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    path::Path,
};

use anyhow::ensure;
use mapping::routes;

use crate::{
    access_log, address, kinds,
    left_out::{LeftOut, Why},
    list, secrets, sitemap,
};

/// The URLs that are kept may average this many bytes. Longer ones leave room for fewer.
const BYTES_FOR_EACH_URL: usize = 640;
/// How many hosts are remembered, to be named in an error.
const NAMED_HOSTS: usize = 5;

/// Which URLs to keep.
#[derive(Clone, Debug)]
pub struct Selection {
    /// Of URLs that name a host, only this host's are kept. With none, several hosts are an error.
    pub site: Option<String>,
    /// Whether static files are kept.
    pub static_files: bool,
    /// The most URLs to keep. Those that were requested most often stay.
    pub most: usize,
}

/// How often a URL was named, and how many different URLs had been found before it.
#[derive(Clone, Copy)]
struct Count {
    times: u64,
    order: u64,
}

/// The URLs that have been gathered so far, in bounded memory.
#[derive(Clone)]
pub struct Pages {
    selection: Selection,
    hosts: BTreeSet<String>,
    targets: HashMap<String, Count>,
    /// The length of all `targets`, and how many have ever been added.
    bytes: usize,
    found: u64,
    left_out: LeftOut,
    /// What to say of each log that had requests but no page.
    logs_without_pages: Vec<String>,
}

impl Pages {
    /// Starts with no URL.
    pub fn new(selection: Selection) -> Self {
        let site = selection.site.map(|site| address::host_name(&site).unwrap_or(site));
        Self {
            selection: Selection { site, ..selection },
            hosts: BTreeSet::new(),
            targets: HashMap::new(),
            bytes: 0,
            found: 0,
            left_out: LeftOut::default(),
            logs_without_pages: Vec::new(),
        }
    }

    /// The chosen host's name, in lower case and without a port.
    pub fn site(&self) -> Option<&str> {
        self.selection.site.as_deref()
    }

    /// Adds the URLs of a list. The user chose them, so they are kept even if they look like actions.
    pub fn read_list(&mut self, path: &Path) -> anyhow::Result<()> {
        list::read(path)?.iter().for_each(|(host, target)| self.add(host.as_deref(), target, Source::Chosen));
        Ok(())
    }

    /// Adds the URLs that an access log's GETs got a 200 or a 304 for.
    pub fn read_log(&mut self, path: &Path) -> anyhow::Result<()> {
        let mut has_pages = false;
        let requests = access_log::for_each(path, |entry| {
            if entry.is_get() && matches!(entry.status, 200 | 304) {
                has_pages = true;
                match address::parse(&entry.target) {
                    Some((_, target)) => self.add_found(entry.host.as_deref(), &target),
                    None => self.left_out.add(Why::Malformed, &entry.target),
                }
            }
        })?;
        if !has_pages {
            self.logs_without_pages.push(format!("In {}, {}.", path.display(), access_log::no_page_among(requests)));
        }
        Ok(())
    }

    /// Adds the URLs of a sitemap. The arguments are those of [`sitemap::read`].
    pub async fn read_sitemap(
        &mut self,
        first: &str,
        limit: usize,
        fetch: impl AsyncFn(&str) -> anyhow::Result<Vec<u8>>,
    ) -> anyhow::Result<()> {
        for (host, target) in sitemap::read(first, limit, fetch).await?.iter().map(address::of) {
            self.add_found(host.as_deref(), &target);
        }
        Ok(())
    }

    /// Adds a URL that the user did not choose, unless requesting it might do harm.
    pub fn add_found(&mut self, host: Option<&str>, target: &str) {
        self.add(host, target, Source::Found);
    }

    fn add(&mut self, host: Option<&str>, target: &str, source: Source) {
        let (host, target) = (host.and_then(address::host_name), kinds::without_tracking(target));
        if self.site().zip(host.as_deref()).is_some_and(|(site, host)| site != host) {
            return self.left_out.add(Why::OtherHost, &target);
        }
        if let Some(count) = self.targets.get_mut(&target) {
            count.times += 1;
        } else if let Some(why) = self.objection(&target, source) {
            return self.left_out.add(why, &target);
        } else {
            self.bytes += target.len();
            self.targets.insert(target, Count { times: 1, order: self.found });
            self.found += 1;
            if self.targets.len() / 2 > self.selection.most || self.bytes / 2 > self.most_bytes() {
                self.keep_the_most_requested();
            }
        }
        if self.hosts.len() < NAMED_HOSTS {
            self.hosts.extend(host);
        }
    }

    fn objection(&self, target: &str, source: Source) -> Option<Why> {
        if routes::is_too_long(target) {
            Some(Why::TooLong)
        } else if !self.selection.static_files && kinds::is_static(target) {
            Some(Why::Static)
        } else if source == Source::Chosen {
            None
        } else if secrets::is_redacted(target) {
            Some(Why::Redacted)
        } else {
            kinds::is_action(target).then_some(Why::Action)
        }
    }

    fn most_bytes(&self) -> usize {
        self.selection.most.saturating_mul(BYTES_FOR_EACH_URL).max(1 << 20)
    }

    fn keep_the_most_requested(&mut self) {
        let ranked = rank(std::mem::take(&mut self.targets));
        self.bytes = 0;
        for (target, count) in ranked {
            if self.targets.len() < self.selection.most && self.bytes < self.most_bytes() {
                self.bytes += target.len();
                self.targets.insert(target, count);
            } else {
                self.left_out.add(Why::TooMany, &target);
            }
        }
    }

    /// Fails if the URLs so far belong to several hosts: one host's paths may mean anything on another.
    pub fn check_one_host(&self) -> anyhow::Result<()> {
        let some = Vec::from_iter(self.hosts.iter().map(String::as_str)).join(", ");
        ensure!(self.hosts.len() < 2, "the URLs belong to several hosts, such as {some}; choose one with --site");
        Ok(())
    }

    /// Ends the gathering. Finding no page at all is an error, which says what was read instead.
    pub fn finish(mut self) -> anyhow::Result<Gathered> {
        self.check_one_host()?;
        self.keep_the_most_requested();
        if self.targets.is_empty() {
            let causes = Vec::from_iter(self.logs_without_pages.into_iter().chain(self.left_out.note()));
            anyhow::bail!("no page was found; list some with --urls. {}", causes.join(" "));
        }
        self.logs_without_pages.iter().for_each(|note| eprintln!("{note}"));
        let targets = rank(self.targets).into_iter().map(|(target, count)| (target, count.times)).collect();
        Ok(Gathered { targets, left_out: self.left_out })
    }
}

/// The pages that were found.
pub struct Gathered {
    /// Each path and query with how often it was named: the most requested first, and otherwise in the order found.
    pub targets: Vec<(String, u64)>,
    /// What was found and not kept.
    pub left_out: LeftOut,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// The user listed the URL.
    Chosen,
    /// A log, a sitemap or a link named it.
    Found,
}

fn rank(targets: HashMap<String, Count>) -> Vec<(String, Count)> {
    let mut ranked = Vec::from_iter(targets);
    ranked.sort_unstable_by_key(|(_, count)| (Reverse(count.times), count.order));
    ranked
}
