//! Prefetch in the server: one task decides what to fetch, and another fetches it within the budget.
//! Every queue is bounded and drops what does not fit, so a visitor never waits for either.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::{
    eviction::{Aging, page_key},
    fill::{Filler, Order, shared_headers},
    prefetching::{Rules, SOURCES, Settings, check_confidence, patterns::Patterns},
    reason::Reason,
    request::Seen,
    setup::{CurrentSetup, Setup},
    store::{Cause, Key, Page, Store},
};

const QUEUE: usize = 1024;
/// Longer URLs are not remembered.
const LONGEST_TARGET: usize = 2048;
/// A page is popular once it has had this many hits since it was last rendered.
const POPULAR: u32 = 2;
/// A job that has waited this long is of no more use.
const PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(50);
/// The only forwarding headers that are known to say nothing of the visitor.
const IMPERSONAL: [&str; 3] = ["x-forwarded-host", "x-forwarded-port", "x-forwarded-proto"];

struct Job {
    key: Key,
    queued: Instant,
}

struct Counts {
    fetched: u64,
    used: u64,
    /// The prefetched pages that have had no hit yet.
    awaiting: Aging<()>,
}

/// How the rest of the server tells the prefetcher of things, and asks how it does.
#[derive(Clone)]
pub struct Handle {
    seen: mpsc::Sender<Seen>,
    dropped: mpsc::Sender<Key>,
    counts: Arc<Mutex<Counts>>,
}

/// The prefetcher, before it runs.
pub struct Worker {
    settings: Settings,
    seen: mpsc::Receiver<Seen>,
    dropped: mpsc::Receiver<Key>,
    counts: Arc<Mutex<Counts>>,
    rules: Rules,
    targets: Aging<Target>,
    /// The digests of the keys that visitors have asked for lately.
    requested: Aging<()>,
}

/// A page that a rule may name.
struct Target {
    text: String,
    /// It comes from the pattern file, and not from a request that this server has seen.
    mined: bool,
}

/// `None` unless the settings turn some prefetch on.
pub fn new(settings: &Settings, patterns: Option<&Patterns>) -> anyhow::Result<Option<(Handle, Worker)>> {
    let mut rules = Rules::new(check_confidence(settings.confidence)?);
    if !settings.rules && !settings.after_write {
        return Ok(None);
    }
    let mut targets = Aging::new(SOURCES);
    for rule in patterns.iter().flat_map(|patterns| &patterns.rules) {
        rules.seed(page_key(&rule.from), rule.count, rule.hint());
        targets.touch(page_key(&rule.to), || Target { text: rule.to.clone(), mined: true });
    }
    let ((tell_seen, seen), (tell_dropped, dropped)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
    let counts = Arc::new(Mutex::new(Counts { fetched: 0, used: 0, awaiting: Aging::new(SOURCES) }));
    let requested = Aging::new(SOURCES);
    let worker =
        Worker { settings: settings.clone(), seen, dropped, counts: counts.clone(), rules, targets, requested };
    Ok(Some((Handle { seen: tell_seen, dropped: tell_dropped, counts }, worker)))
}

impl Handle {
    /// The queue on which it hears of requests.
    pub fn requests(&self) -> mpsc::Sender<Seen> {
        self.seen.clone()
    }

    /// Hears of a page that has left the store.
    pub fn removed(&self, page: &Page, cause: &Cause) {
        if page.is_shared()
            && matches!(cause, Cause::Write(_))
            && let Ok(place) = self.dropped.try_reserve()
        {
            place.send(page.key.clone());
        }
    }

    /// A prefetch counts as wasted until its first hit.
    pub fn report(&self) -> Value {
        let Counts { fetched, used, .. } = *self.counts.lock();
        json!({ "fetched": fetched, "used": used, "wasted": fetched - used })
    }
}

impl Worker {
    pub async fn run(self, setup: Arc<CurrentSetup>, store: Arc<Store>, filler: Arc<Filler>) {
        let (jobs, queue) = mpsc::channel(QUEUE);
        let fetcher = Fetcher {
            settings: self.settings.clone(),
            counts: self.counts.clone(),
            setup,
            store: store.clone(),
            filler,
        };
        tokio::join!(self.decide(&store, jobs), fetcher.run(queue));
    }

    async fn decide(mut self, store: &Store, jobs: mpsc::Sender<Job>) {
        let (mut hits, started) = (Aging::new(SOURCES), Instant::now());
        let queue = |key| drop(jobs.try_send(Job { key, queued: Instant::now() }));
        loop {
            tokio::select! {
                // Hits first: they decide whether a dropped page was popular.
                biased;
                Some(Seen { visitor, key, hit }) = self.seen.recv() => {
                    if !may_be_prefetched(&key) {
                        continue;
                    }
                    let id = store.digest(&key);
                    let mut counts = self.counts.lock();
                    counts.used += u64::from(counts.awaiting.remove(id).is_some() && hit);
                    drop(counts);
                    let before = hits.touch(id, || 0_u32);
                    *before = if hit { before.saturating_add(1) } else { 0 };
                    self.follow(store, visitor, &key, started.elapsed()).into_iter().for_each(queue);
                }
                Some(key) = self.dropped.recv() => {
                    if let Some(POPULAR..) = hits.remove(store.digest(&key)) && self.settings.after_write {
                        queue(key);
                    }
                }
                else => return,
            }
        }
    }

    /// The missing pages that a request's rules hint at, and that the eviction policy would keep.
    fn follow(&mut self, store: &Store, visitor: u64, key: &Key, now: Duration) -> Vec<Key> {
        if !self.settings.rules {
            return Vec::new();
        }
        self.targets.touch(page_key(&key.target), || Target { text: key.target.clone(), mined: false });
        self.requested.touch(store.digest(key), || ());
        let hints = self.rules.observe(visitor, page_key(&key.target), now);
        let wanted = hints.iter().filter(|hint| store.hint(hint)).filter_map(|hint| {
            let Target { text, mined } = self.targets.get(hint.key)?;
            let hinted = Key { target: text.clone(), ..key.clone() };
            // Rules know pages by their targets alone, and what was learned on one host may not exist on another.
            (*mined || self.requested.get(store.digest(&hinted)).is_some()).then_some(hinted)
        });
        wanted.filter(|hinted| !store.has(hinted)).collect()
    }
}

fn may_be_prefetched(key: &Key) -> bool {
    key.target.len() <= LONGEST_TARGET && key.forwarding.iter().all(|(name, _)| IMPERSONAL.contains(&name.as_str()))
}

/// Fills the queued pages, one at a time.
struct Fetcher {
    settings: Settings,
    counts: Arc<Mutex<Counts>>,
    setup: Arc<CurrentSetup>,
    store: Arc<Store>,
    filler: Arc<Filler>,
}

impl Fetcher {
    async fn run(self, mut jobs: mpsc::Receiver<Job>) {
        let spacing = Duration::from_secs(1) / self.settings.per_second.get();
        while let Some(job) = jobs.recv().await {
            // The first fill after a write may be refused, since the write is not yet visible.
            let mut attempts = 3;
            while attempts > 0 && job.queued.elapsed() < PATIENCE {
                let setup = self.setup.load_full();
                if setup.origin.load() >= self.settings.busy.get() as usize {
                    tokio::time::sleep(PAUSE).await;
                    continue;
                }
                let Some(reason) = self.fill(&setup, &job).await else { break };
                {
                    let mut counts = self.counts.lock();
                    counts.fetched += 1;
                    if reason == Reason::Stored {
                        counts.awaiting.touch(self.store.digest(&job.key), || ());
                    }
                }
                let again = reason == Reason::Overtaken;
                attempts = if again { attempts - 1 } else { 0 };
                tokio::time::sleep(if again { spacing.max(PAUSE) } else { spacing }).await;
            }
        }
    }

    /// Fills a shared page as a stranger would. `None` if the origin was not asked: the page is stored already, is
    /// being filled, or may not be stored, or its URL looks like an action, which only a visitor may ask for.
    async fn fill(&self, setup: &Arc<Setup>, Job { key, queued }: &Job) -> Option<Reason> {
        if inputs::kinds::is_action(&key.target) {
            return None;
        }
        let route =
            setup.site.find(&key.target).filter(|route| self.filler.route_refusal(setup, route.id, false).is_none())?;
        let permit = self.filler.lock(key).ok().filter(|_| !self.store.has(key))?;
        let agent = HeaderMap::from_iter([(header::USER_AGENT, HeaderValue::from_static("rowfresh-prefetch"))]);
        let order = Order::shared(key.clone(), shared_headers(&setup.site, route.id, key, &agent), Some(route));
        Some(
            self.filler
                .fill(setup, order, Some(permit), *queued + PATIENCE)
                .await
                .map_or(Reason::OriginFailed, |filled| filled.reason()),
        )
    }
}
