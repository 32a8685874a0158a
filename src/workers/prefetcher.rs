//! Prefetch in the server: one task learns from requests and decides what to fetch, and another fetches it within the
//! budget. Every queue is bounded and drops what does not fit, so a visitor never waits for either.

use std::{
    hash::BuildHasher,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::{
    eviction::{Aging, Hint, page_key},
    fill::{Filled, Filler, Order, is_failure, shared_headers},
    prefetching::{
        Rules, SOURCES, Settings, check_confidence,
        demand::{Demand, Interest},
        patterns::{Patterns, Rule},
    },
    reason::Reason,
    request::Seen,
    setup::{CurrentSetup, Setup},
    state::{Habits, SavedKey},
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

/// A page that a rule may name.
struct Target {
    text: String,
    /// It comes from the pattern file, and not from a request that a server has seen.
    mined: bool,
}

/// All that the prefetcher has learned and counted.
struct Knowledge {
    started: Instant,
    rules: Rules,
    targets: Aging<Target>,
    demand: Demand<Key>,
    fetched: u64,
    used: u64,
    /// The prefetched pages that have had no hit yet.
    awaiting: Aging<()>,
}

/// How the rest of the server tells the prefetcher of things, and asks how it does.
#[derive(Clone)]
pub struct Handle {
    settings: Settings,
    seen: mpsc::Sender<Seen>,
    jobs: mpsc::Sender<Job>,
    knowledge: Arc<Mutex<Knowledge>>,
}

/// The prefetcher, before it runs.
pub struct Worker {
    handle: Handle,
    seen: mpsc::Receiver<Seen>,
    jobs: mpsc::Receiver<Job>,
}

/// `None` unless the settings turn some prefetch on. `habits` are an earlier run's.
pub fn new(
    settings: &Settings,
    patterns: Option<&Patterns>,
    habits: Habits,
) -> anyhow::Result<Option<(Handle, Worker)>> {
    let mut rules = Rules::new(check_confidence(settings.confidence)?);
    if !settings.rules && !settings.after_write && !settings.refill {
        return Ok(None);
    }
    let (mut targets, mut demand) = (Aging::new(SOURCES), Demand::new(SOURCES));
    let mined = patterns.iter().flat_map(|patterns| &patterns.rules);
    mined
        .clone()
        .for_each(|rule| _ = targets.touch(page_key(&rule.to), || Target { text: rule.to.clone(), mined: true }));
    // An earlier run's rules have the mined ones in them.
    for rule in mined.filter(|_| habits.rules.is_empty()).chain(&habits.rules) {
        rules.seed(page_key(&rule.from), rule.count, rule.hint());
        for text in [&rule.from, &rule.to] {
            targets.touch(page_key(text), || Target { text: text.clone(), mined: false });
        }
    }
    for (key, interest) in habits.demand.into_iter().filter_map(|(key, interest)| Some((key.into_key()?, interest))) {
        demand.recall(id(&key), key, interest);
    }
    let ((tell_seen, seen), (queue, jobs)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
    let (started, awaiting) = (Instant::now(), Aging::new(SOURCES));
    let knowledge = Arc::new(Mutex::new(Knowledge { started, rules, targets, demand, fetched: 0, used: 0, awaiting }));
    let handle = Handle { settings: settings.clone(), seen: tell_seen, jobs: queue, knowledge };
    Ok(Some((handle.clone(), Worker { handle, seen, jobs })))
}

fn id(key: &Key) -> u64 {
    foldhash::quality::FixedState::default().hash_one(key)
}

fn may_be_prefetched(key: &Key) -> bool {
    let is_impersonal = key.forwarding.iter().all(|(name, _)| IMPERSONAL.contains(&name.as_str()));
    key.cookies.is_none() && key.target.len() <= LONGEST_TARGET && is_impersonal
}

impl Handle {
    /// The queue on which it hears of requests.
    pub fn requests(&self) -> mpsc::Sender<Seen> {
        self.seen.clone()
    }

    /// Hears of a page that has left the store.
    pub fn removed(&self, page: &Page, cause: &Cause) {
        if !page.mapped || !may_be_prefetched(&page.key) || matches!(cause, Cause::Eviction | Cause::Replacement) {
            return;
        }
        if self.settings.refill {
            self.knowledge.lock().demand.dropped(id(&page.key), page.born.elapsed(), page.cost);
        }
        if self.settings.after_write && matches!(cause, Cause::Write(_)) && page.hits.load(Relaxed) >= POPULAR {
            self.queue(page.key.clone());
        }
    }

    /// A prefetch counts as wasted until its first hit.
    pub fn report(&self) -> Value {
        let Knowledge { fetched, used, .. } = *self.knowledge.lock();
        json!({ "fetched": fetched, "used": used, "wasted": fetched - used })
    }

    /// What it has learned, for a later run.
    pub fn habits(&self) -> Habits {
        let Knowledge { started, rules, targets, demand, .. } = &*self.knowledge.lock();
        let text = |key| Some(targets.get(key)?.text.clone());
        let rule = |(from, count, Hint { key, confidence, rate, period, cycle })| {
            Some(Rule { from: text(from)?, to: text(key)?, count, confidence, rate, period, cycle })
        };
        let demand =
            demand.saved(started.elapsed()).into_iter().filter_map(|(key, page)| Some((SavedKey::of(&key)?, page)));
        Habits { rules: rules.all(started.elapsed()).filter_map(rule).collect(), demand: demand.collect() }
    }

    /// The missing page to render next. Tell [`Self::refilled`] what came of that.
    pub(super) fn next_missing(&self, store: &Store) -> Option<(Key, Interest)> {
        let Knowledge { started, demand, .. } = &mut *self.knowledge.lock();
        demand.next(started.elapsed(), |key| store.has(key))
    }

    pub(super) fn refilled(&self, key: &Key, reason: Reason) {
        self.count(key, reason);
        if reason == Reason::Overtaken {
            self.knowledge.lock().demand.put_back(id(key));
        }
    }

    fn count(&self, key: &Key, reason: Reason) {
        let knowledge = &mut *self.knowledge.lock();
        knowledge.fetched += 1;
        if reason == Reason::Stored {
            knowledge.awaiting.touch(id(key), || ());
        }
    }

    fn queue(&self, key: Key) {
        let _ = self.jobs.try_send(Job { key, queued: Instant::now() });
    }

    /// Learns from a request, and queues the missing pages that its rules hint at, if the eviction policy would keep them.
    fn learn(&self, Seen { visitor, key, hit }: Seen, store: &Store) {
        let Knowledge { started, rules, targets, demand, used, awaiting, .. } = &mut *self.knowledge.lock();
        let (now, own) = (started.elapsed(), id(&key));
        *used += u64::from(awaiting.remove(own).is_some() && hit);
        demand.requested(own, &key, hit, now);
        if !self.settings.rules && !self.settings.refill {
            return;
        }
        targets.touch(page_key(&key.target), || Target { text: key.target.clone(), mined: false });
        for hint in rules.observe(visitor, page_key(&key.target), now) {
            let Some(Target { text, mined }) = targets.get(hint.key) else { continue };
            let hinted = Key { target: text.clone(), ..key.clone() };
            // Rules know pages by their targets alone, and what was learned on one host may not exist on another.
            let exists = demand.expect(id(&hinted), hint.confidence, now) || *mined;
            if self.settings.rules && store.hint(&hint) && exists && !store.has(&hinted) {
                self.queue(hinted);
            }
        }
    }
}

impl Worker {
    pub async fn run(mut self, setup: Arc<CurrentSetup>, store: Arc<Store>, filler: Arc<Filler>) {
        let learning = async {
            while let Some(seen) = self.seen.recv().await {
                if may_be_prefetched(&seen.key) {
                    self.handle.learn(seen, &store);
                }
            }
        };
        let fetching = async {
            while let Some(job) = self.jobs.recv().await {
                fetch(&self.handle, job, &setup, &store, &filler).await;
            }
        };
        tokio::join!(learning, fetching);
    }
}

/// Fills one queued page when the origin is not busy, and then rests.
async fn fetch(handle: &Handle, Job { key, queued }: Job, setup: &CurrentSetup, store: &Store, filler: &Arc<Filler>) {
    let spacing = Duration::from_secs(1) / handle.settings.per_second.get();
    // The first fill after a write may be refused, since the write is not yet visible.
    let mut attempts = 3;
    while attempts > 0 && queued.elapsed() < PATIENCE {
        let setup = setup.load_full();
        if setup.origin.load() >= handle.settings.busy.get() as usize {
            tokio::time::sleep(PAUSE).await;
            continue;
        }
        let Some(reason) = fill_unasked(filler, store, &setup, &key, queued).await else { break };
        handle.count(&key, reason);
        let again = reason == Reason::Overtaken;
        attempts = if again { attempts - 1 } else { 0 };
        tokio::time::sleep(if again { spacing.max(PAUSE) } else { spacing }).await;
    }
}

/// Fills a shared page as a stranger would. `None` if the origin was not asked: the page is stored already, is being
/// filled, or may not be stored, or its URL looks like an action, which only a visitor may ask for.
pub(super) async fn fill_unasked(
    filler: &Arc<Filler>,
    store: &Store,
    setup: &Arc<Setup>,
    key: &Key,
    wanted: Instant,
) -> Option<Reason> {
    if inputs::kinds::is_action(&key.target) {
        return None;
    }
    let route = setup.site.find(&key.target).filter(|route| filler.route_refusal(setup, route.id, false).is_none())?;
    let permit = filler.lock(key).ok().filter(|_| !store.has(key))?;
    let agent = HeaderMap::from_iter([(header::USER_AGENT, HeaderValue::from_static("rowfresh-prefetch"))]);
    let order = Order::shared(key.clone(), shared_headers(&setup.site, route.id, key, &agent), Some(route));
    Some(match filler.fill(setup, order, Some(permit), wanted + PATIENCE).await {
        Ok(Filled::Through(response, _)) if is_failure(response.status()) => Reason::OriginFailed,
        filled => filled.map_or(Reason::OriginFailed, |filled| filled.reason()),
    })
}
