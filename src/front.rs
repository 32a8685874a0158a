//! A cache or CDN in front of us: pages are tagged for it, and it is told to purge each page that leaves our store.

use std::{
    collections::{BTreeSet, VecDeque},
    num::NonZeroUsize,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use backon::{BackoffBuilder, ExponentialBuilder};
use futures_util::future::join_all;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use url::Url;

use crate::{eviction::page_key, message::headers::cache_control, store::Page};

const SURROGATE_KEY: HeaderName = HeaderName::from_static("surrogate-key");
const SURROGATE_CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");
/// The tag that every page has.
const ALL: &str = "rowfresh";
/// With more than this waiting, everything is purged instead.
const MOST_WAITING: usize = 20_000;
/// The least time between two rounds of purges, and the most between two looks at the binlog stream.
const ROUND: Duration = Duration::from_millis(20);
const LOOK: Duration = Duration::from_millis(100);
/// The pauses after failed rounds.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(ROUND.saturating_mul(2))
    .with_max_delay(Duration::from_secs(5))
    .without_max_times();
const TIMEOUT: Duration = Duration::from_secs(5);

/// The `[front]` table of the config.
#[derive(Clone, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    purge: Vec<Url>,
    method: String,
    header: String,
    /// Holds one `Name: value` line, such as a CDN's API key.
    pub secret_header_file: Option<PathBuf>,
    batch: NonZeroUsize,
    #[serde(with = "humantime_serde")]
    repeat_after: Duration,
    /// The longest that the front keeps a page before it asks again, and so the longest that it outlives us.
    #[serde(with = "humantime_serde")]
    lifetime: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            purge: Vec::new(),
            method: "PURGE".into(),
            header: SURROGATE_KEY.to_string(),
            secret_header_file: None,
            batch: NonZeroUsize::new(200).expect("it is not zero"),
            repeat_after: Duration::from_secs(2),
            lifetime: Duration::from_secs(60),
        }
    }
}

pub struct Front {
    settings: Settings,
    method: Method,
    header: HeaderName,
    client: reqwest::Client,
    caches: Vec<Cache>,
    report: Mutex<Report>,
}

#[derive(Clone, Copy, Default, serde::Serialize)]
pub struct Report {
    pub sent: u64,
    pub failed: u64,
}

struct Cache {
    url: Url,
    waiting: Mutex<Tags>,
    wake: Notify,
}

#[derive(Clone, Default)]
struct Tags {
    all: bool,
    pages: BTreeSet<u64>,
}

impl Tags {
    const ALL: Self = Self { all: true, pages: BTreeSet::new() };

    fn add(&mut self, other: Self) {
        self.pages.extend(other.pages);
        if self.all || other.all || self.pages.len() > MOST_WAITING {
            *self = Self::ALL;
        }
    }

    fn names(&self) -> Vec<String> {
        self.pages.iter().copied().map(tag).chain(self.all.then(|| ALL.into())).collect()
    }
}

/// Says so in each header that a front may go by. Varnish reads `Surrogate-Control`. Fastly takes only a lifetime from
/// that, and passes what `Cache-Control` calls private. Cloudflare goes by `CDN-Cache-Control` before either.
fn forbid_storing(headers: &mut HeaderMap) {
    let for_shared_caches =
        |directive: &String| ["public", "private", "s-maxage"].iter().any(|name| directive.starts_with(name));
    let directives =
        cache_control(headers).spelt().filter(|directive| !for_shared_caches(directive)).collect::<Vec<_>>();
    let private = ["private".to_owned()].into_iter().chain(directives).collect::<Vec<_>>().join(", ");
    headers.insert(header::CACHE_CONTROL, private.try_into().unwrap_or(HeaderValue::from_static("private, no-store")));
    headers.remove(SURROGATE_KEY);
    for name in [SURROGATE_CONTROL, CDN_CACHE_CONTROL] {
        headers.insert(name, HeaderValue::from_static("no-store"));
    }
}

fn tag(page: u64) -> String {
    format!("{ALL}-{page:016x}")
}

impl Front {
    pub fn new(settings: &Settings) -> anyhow::Result<Arc<Self>> {
        ensure!(!settings.purge.is_empty(), "[front] names no cache; give it purge = [\"http://HOST:PORT/\"]");
        let mut headers = HeaderMap::new();
        if let Some(path) = &settings.secret_header_file {
            let line = inputs::files::read_secret(path, "front's secret header")?;
            headers = inputs::headers(&[line])
                .with_context(|| format!("{} must hold one line, `Name: value`", path.display()))?;
        }
        // The front may hold pages from an earlier run, which nothing watches any more.
        let cache = |url: &Url| Cache { url: url.clone(), waiting: Mutex::new(Tags::ALL), wake: Notify::new() };
        Ok(Arc::new(Self {
            method: settings.method.parse().context("[front] method must be an HTTP method, such as PURGE")?,
            header: settings.header.parse().context("[front] header must be a header's name, such as Surrogate-Key")?,
            client: inputs::client().default_headers(headers).timeout(TIMEOUT).build()?,
            caches: settings.purge.iter().map(cache).collect(),
            report: Mutex::default(),
            settings: settings.clone(),
        }))
    }

    /// Lets the front keep a mapped response if it is of a shared page that we hold. What we do not hold, we would
    /// never purge.
    pub fn label(&self, headers: &mut HeaderMap, held: Option<&Page>) {
        let Some(page) = held.filter(|page| page.is_shared()) else {
            return forbid_storing(headers);
        };
        let until = page.life.age + page.life.fresh.min(page.born.elapsed().saturating_add(self.settings.lifetime));
        let value = |text: String| HeaderValue::try_from(text).expect("it is letters and digits");
        headers.insert(SURROGATE_KEY, value(format!("{ALL} {}", tag(page_key(&page.key.target)))));
        headers.insert(SURROGATE_CONTROL, value(format!("max-age={}", until.as_secs())));
        // A CDN that reads this header does not purge by Surrogate-Key, and must not keep the page.
        headers.insert(CDN_CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }

    pub fn withdraw(&self, page: &Page) {
        for cache in self.caches.iter().filter(|_| page.mapped && page.is_shared()) {
            cache.waiting.lock().add(Tags { all: false, pages: [page_key(&page.key.target)].into() });
            cache.wake.notify_one();
        }
    }

    pub fn report(&self) -> Report {
        *self.report.lock()
    }

    /// Sends the purges, and purges everything whenever `is_current` turns false.
    pub async fn run(&self, is_current: impl Fn() -> bool) {
        join_all(self.caches.iter().map(|cache| self.tend(cache, &is_current))).await;
    }

    /// Once we have stopped, nothing keeps the front's pages fresh.
    pub async fn leave(&self) {
        let all = Tags::ALL;
        join_all(self.caches.iter().map(|cache| self.send(cache, &all))).await;
    }

    async fn tend(&self, cache: &Cache, is_current: &impl Fn() -> bool) {
        let (mut repeats, mut was_current, mut pauses) = (VecDeque::new(), true, BACKOFF.build());
        loop {
            let mut new = std::mem::take(&mut *cache.waiting.lock());
            if std::mem::replace(&mut was_current, is_current()) && !was_current {
                new = Tags::ALL;
            }
            let mut due = new.clone();
            while let Some((_, again)) = repeats.pop_front_if(|(at, _)| *at <= Instant::now()) {
                due.add(again);
            }
            let pause = if self.send(cache, &due).await {
                // A response that was on its way when the purge arrived is stored after it.
                repeats.push_back((Instant::now() + self.settings.repeat_after, new));
                pauses = BACKOFF.build();
                ROUND
            } else {
                cache.waiting.lock().add(due);
                pauses.next().expect("the pauses have no end")
            };
            sleep(pause).await;
            let _ = timeout(LOOK, cache.wake.notified()).await;
        }
    }

    async fn send(&self, cache: &Cache, tags: &Tags) -> bool {
        for batch in tags.names().chunks(self.settings.batch.get()) {
            let request =
                self.client.request(self.method.clone(), cache.url.clone()).header(&self.header, batch.join(" "));
            let fault = match request.send().await {
                Ok(response) if response.status().is_success() => None,
                Ok(response) => Some(response.status().to_string()),
                Err(error) => Some(error.without_url().to_string()),
            };
            let report = &mut *self.report.lock();
            *(if fault.is_some() { &mut report.failed } else { &mut report.sent }) += 1;
            if let Some(fault) = fault {
                tracing::warn!(front = cache.url.host_str(), "a purge failed, and will be sent again: {fault}");
                return false;
            }
        }
        true
    }
}
