//! The stored pages, bounded in bytes.
//!
//! A hit reads one shard of `pages`, and takes none of the locks:
//!
//! - `state` guards correctness. All that adds or removes a page holds it, so a fill's check against recent changes
//!   and its insertion are one step that no change can come between.
//! - `learning` guards the eviction policy. An insertion holds it around `state`; a write never waits for it.
//! - `drop_log` guards the statistics, which hear of a removal once `state` has been released.
//! - `trust` guards what is learned live, and is never held with another.

mod cause;
mod content;
mod doubt;
mod drop_log;
mod dropped;
mod dropping;
mod history;
mod index;
mod key;
mod learning;
mod newcomers;
mod page;
mod reports;
mod selector;
mod state;
mod trust;

use std::{
    hash::BuildHasher,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use http::HeaderMap;
use mapping::Change;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, mpsc};

pub(crate) use self::trust::Distrusted;
pub use self::{
    cause::{Cause, Write},
    content::{Content, MOST_MIRRORS, Mirror},
    doubt::Doubt,
    drop_log::Suspect,
    key::{Key, Secret, Variant},
    page::{Audience, Excuse, Life, Page, watch_size},
    selector::Selector,
    state::Totals,
    trust::LiveLearning,
};
use self::{
    content::Mirrors,
    drop_log::DropLog,
    dropping::Dropping,
    history::Event,
    learning::Learning,
    state::{Pages, Removed, State},
    trust::Trust,
};
use crate::eviction::{PageInfo, Policy, RouteId, page_key};
pub use crate::statement::Checks;

/// How many slots a sweep looks at before it lets others have the lock.
const SWEEP_BATCH: usize = 256;
/// How many pages of a wide drop are freed under the lock at a time, and for how long before a rest.
const FREED_IN_A_TURN: usize = 32;
const LONGEST_STRETCH: Duration = Duration::from_micros(500);
/// With more doubts than this, a page's checks are unlikely to come before a render would.
const LONGEST_AWAITED_QUEUE: u64 = 2000;

pub(crate) struct Settings {
    /// The most bytes that the pages count for.
    pub capacity: u64,
    /// The most variants of one key.
    pub most_variants: usize,
    /// How long a page that a write dropped is kept to stand in for an error.
    pub keep_dropped: Duration,
    pub live_learning: LiveLearning,
}

type RemovalListener = Box<dyn Fn(&Page, &Cause) + Send + Sync>;

/// The pages, each of which stays until a change matches it, it is purged, or its room is needed.
pub struct Store {
    pages: Arc<Pages>,
    state: Mutex<State>,
    learning: Learning,
    drop_log: Mutex<DropLog>,
    /// `None` unless the owner has turned live learning on.
    trust: Option<Mutex<Trust>>,
    listener: OnceLock<RemovalListener>,
    became_visible: Notify,
    has_settled: Notify,
    has_withdrawn: Notify,
    /// Who is told of each purge.
    purge_follower: Mutex<Option<mpsc::UnboundedSender<Selector>>>,
    mirrors: Mirrors,
    capacity: u64,
}

/// Why a finished fill was not stored.
#[derive(Debug, PartialEq, Eq)]
pub enum Refused {
    /// A change or a purge that matches the page came while it was being rendered.
    Overtaken,
    /// The page alone is larger than the store.
    TooLarge,
}

/// A fill's place in the history of changes, taken before the origin is asked. While the ticket lives, the store
/// remembers every change that the fill may have missed.
pub struct Ticket {
    store: Arc<Store>,
    since: u64,
    oldest: u64,
}

impl Ticket {
    /// Says that the fill read through a snapshot as old as this reading of [`Store::clock`].
    pub fn backdate(&mut self, clock: u64) {
        self.oldest = self.oldest.min(clock);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.store.state.lock().history.finish(self.since);
    }
}

impl Store {
    pub(crate) fn with_settings(settings: Settings, policy: Box<dyn Policy>) -> Arc<Self> {
        let pages = Arc::new(Pages::new());
        Arc::new(Self {
            state: Mutex::new(State::new(pages.clone(), &settings)),
            pages,
            learning: Learning::new(policy),
            drop_log: Mutex::default(),
            trust: settings.live_learning.live.then(|| Mutex::new(Trust::new(settings.live_learning))),
            listener: OnceLock::new(),
            became_visible: Notify::new(),
            has_settled: Notify::new(),
            has_withdrawn: Notify::new(),
            purge_follower: Mutex::default(),
            mirrors: Mirrors::new(settings.capacity),
            capacity: settings.capacity,
        })
    }

    /// Sets the one listener that is told of every page that leaves. A later call changes nothing.
    pub(crate) fn on_removal(&self, listener: impl Fn(&Page, &Cause) + Send + Sync + 'static) {
        self.listener.get_or_init(|| Box::new(listener));
    }

    /// The latest variant that suits the request, fresh or not. A page in doubt is not given out.
    pub fn get(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Page>> {
        let suits = |page: &&Arc<Page>| page.variant.suits(request) && !page.checks.in_doubt() && !page.is_withdrawn();
        self.pages.get(key)?.iter().rfind(suits).cloned()
    }

    /// Whether any variant of the key is stored and fresh.
    pub fn has(&self, key: &Key) -> bool {
        let is_good = |page: &Arc<Page>| page.is_fresh(Instant::now()) && !page.is_withdrawn();
        self.pages.get(key).is_some_and(|variants| variants.iter().any(is_good))
    }

    /// Whether this very page is still stored.
    pub fn holds(&self, page: &Arc<Page>) -> bool {
        !page.is_withdrawn()
            && self.pages.get(&page.key).is_some_and(|variants| variants.iter().any(|other| Arc::ptr_eq(other, page)))
    }

    /// A hash of a whole key, which holds for as long as this store lives.
    pub fn digest(&self, key: &Key) -> u64 {
        self.pages.hasher().hash_one(key)
    }

    /// The shared page that a write dropped lately, if such pages are kept.
    pub fn recently_dropped(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Page>> {
        self.state.lock().dropped.get(key, request)
    }

    /// The mirror of one of a page's bodies, which is made now if the page has become popular.
    pub(crate) fn mirror<'a>(&self, page: &Page, content: &'a Content) -> Option<&'a Arc<Mirror>> {
        self.mirrors.of(content, page.deserves_mirror())
    }

    /// Starts a fill.
    pub fn begin(self: &Arc<Self>) -> Ticket {
        let since = self.state.lock().history.begin();
        Ticket { store: self.clone(), since, oldest: since }
    }

    /// The place in the history that a fill would get if it began now, to be read without a lock.
    pub fn clock(&self) -> Arc<AtomicU64> {
        self.state.lock().history.clock.clone()
    }

    /// Stores a fill's page unless something overtook it, and evicts others until all fit.
    pub fn insert(&self, ticket: &Ticket, page: Arc<Page>) -> Result<(), Refused> {
        let (size, digest, hits) = (page.size(), self.digest(&page.key), page.hits.load(Relaxed));
        if size > self.capacity {
            return Err(Refused::TooLarge);
        }
        let mut learner = self.learning.caught_up();
        let mut removed = Removed::new();
        let slot = {
            let state = &mut *self.state.lock();
            if state.history.overtook(ticket.oldest, &page) {
                return Err(Refused::Overtaken);
            }
            let slot = *page.slot.get_or_init(|| learner.free_slot());
            state.add(slot, page.clone(), &mut removed);
            slot
        };
        learner.forget(&removed);
        // The policy hears of the new page last, so that it cannot choose that one.
        while self.totals().bytes > self.capacity {
            let before = removed.len();
            if !self.state.lock().free(1, &mut removed) {
                let Some(victim) = learner.evict() else { break };
                self.state.lock().remove([victim], &Cause::Eviction, &mut removed);
            }
            learner.forget(&removed[before..]);
        }
        let key = if page.is_shared() { page_key(&page.key.target) } else { digest };
        learner.insert(slot, page.born, PageInfo { key, route: page.route, size, cost: page.cost }, hits);
        drop(learner);
        self.drop_log.lock().arrived(&page, digest);
        self.announce(&removed);
        if page.mapped {
            self.rendered(&page.key, page.route, Some(&page));
        }
        Ok(())
    }

    /// Tells live learning of a mapped key's new page or, with `None`, that its response may no longer be stored.
    pub(crate) fn rendered(&self, key: &Key, route: RouteId, page: Option<&Page>) {
        if self.trust.as_ref().is_some_and(|trust| trust.lock().rendered(self.digest(key), route, page)) {
            self.purge(Selector::Route(route), &Cause::Audit);
        }
    }

    /// Drops the pages that a batch of changes matches. Until [`Self::visible`], no fill that it matches is stored.
    pub fn apply(&self, batch: u64, changes: Vec<Change>) {
        let (causes, changes) = (self.drop_log.lock().list(&changes), Arc::<[Change]>::from(changes));
        let mut excusals = Vec::new();
        if let Some(mut trust) = self.trust.as_ref().map(Mutex::lock) {
            changes.iter().zip(&causes).for_each(|(change, cause)| trust.follow(change, cause));
            excusals.extend(causes.iter().map(|cause| trust.excusal(cause)));
        }
        let mut dropping = Dropping::begin(self.state.lock(), Event::Batch(batch, changes.clone()));
        for (at, (change, cause)) in changes.iter().zip(&causes).enumerate() {
            dropping.change(batch, change, cause, excusals.get(at).and_then(Option::as_ref));
        }
        self.finish(dropping);
    }

    /// Says that queries now see this batch and all before it.
    pub fn visible(&self, batch: u64) {
        let state = &mut *self.state.lock();
        state.history.visible(batch);
        state.doubts.visible = batch;
        if state.totals.doubts > 0 {
            self.became_visible.notify_one();
        }
    }

    /// Drops the selected pages, those still being fetched included, and says how many were stored.
    pub fn purge(&self, selector: Selector, cause: &Cause) -> u64 {
        // A new mapping numbers its routes anew.
        if let Cause::Reload = cause {
            self.learning.caught_up().forget_routes();
            self.trust.iter().for_each(|trust| trust.lock().start_afresh());
        }
        self.purge_follower.lock().take_if(|follower| follower.send(selector.clone()).is_err());
        let mut dropping = Dropping::begin(self.state.lock(), Event::Purge(selector.clone()));
        dropping.purge(&selector, cause);
        self.finish(dropping)
    }

    /// Every purge from now on, for a process that is taking over from this one.
    pub(crate) fn follow_purges(&self) -> mpsc::UnboundedReceiver<Selector> {
        let (follower, purges) = mpsc::unbounded_channel();
        *self.purge_follower.lock() = Some(follower);
        purges
    }

    /// Waits until a drop has left more pages than it freed itself.
    pub(crate) async fn until_withdrawn(&self) {
        self.has_withdrawn.notified().await;
    }

    /// Frees the pages that drops have left. It takes a few microseconds for each, and rests as long again, so that
    /// the threads that serve get the lock and the core.
    pub(crate) fn free_withdrawn(&self) {
        let mut since = Instant::now();
        while self.free_some(FREED_IN_A_TURN) {
            if since.elapsed() >= LONGEST_STRETCH {
                std::thread::sleep(LONGEST_STRETCH);
                since = Instant::now();
            }
        }
    }

    /// Drops the personal pages of these session cookies.
    pub(crate) fn end_sessions(&self, sessions: &[Secret]) {
        if !sessions.is_empty() {
            self.purge(Selector::Sessions(sessions.to_vec()), &Cause::Request);
        }
    }

    /// Drops this very page, if it is still stored.
    pub fn forget(&self, page: &Arc<Page>, cause: &Cause) {
        self.remove_with(|state, removed| state.remove_page(page, cause, removed));
    }

    /// Evicts every page that has had no hit, and says how many.
    pub fn evict_unused(&self) -> u64 {
        self.sweep(&Cause::Eviction, |page| page.hits.load(Relaxed) == 0)
    }

    /// Removes every page that has expired and is of no more use.
    pub(crate) fn reap(&self) -> u64 {
        let now = Instant::now();
        self.sweep(&Cause::Expiry, |page| page.is_spent(now))
    }

    /// Waits for doubts whose changes queries can see. Each must be given to [`Self::settle`].
    pub async fn doubts(&self) -> Vec<Doubt> {
        loop {
            let ready = self.state.lock().doubts.take_visible();
            if !ready.is_empty() {
                return ready;
            }
            self.became_visible.notified().await;
        }
    }

    /// Ends a doubt, and drops its page unless the checks say to `keep` it, or the write is trusted.
    pub fn settle(&self, doubt: &Doubt, keep: bool) {
        let excusal = || self.trust.as_ref()?.lock().excusal(&doubt.cause);
        let keep = keep || excusal().is_some_and(|excusal| excusal.excuses(&doubt.page));
        self.remove_with(|state, removed| state.settle(doubt, keep, removed));
        self.has_settled.notify_waiters();
    }

    /// Waits for the checks of a page in doubt, for no longer than its render took. False if there is none to wait for.
    pub(crate) async fn await_checks(&self, key: &Key, request: &HeaderMap) -> bool {
        let is_doubted = |page: &&Arc<Page>| page.variant.suits(request) && page.checks.in_doubt();
        let page = self.pages.get(key).and_then(|variants| variants.iter().rfind(is_doubted).cloned());
        let Some(page) = page.filter(|_| self.totals().doubts <= LONGEST_AWAITED_QUEUE) else { return false };
        let settled = async {
            loop {
                let next = self.has_settled.notified();
                if !page.checks.in_doubt() || !self.holds(&page) {
                    break;
                }
                next.await;
            }
        };
        _ = tokio::time::timeout(page.cost, settled).await;
        true
    }

    /// Frees the pages of a narrow drop at once, and leaves those of a wide one. Returns how many it dropped.
    fn finish(&self, dropping: Dropping) -> u64 {
        let count = dropping.count;
        drop(dropping);
        if count > 0 && self.free_some(SWEEP_BATCH) {
            self.has_withdrawn.notify_one();
        }
        count
    }

    /// Says whether more are left.
    fn free_some(&self, most: usize) -> bool {
        let mut is_more = false;
        self.remove_with(|state, removed| is_more = state.free(most, removed) && state.has_withdrawn());
        is_more
    }

    /// Removes every page that `goes` chooses, a batch at a time, and says how many.
    fn sweep(&self, cause: &Cause, goes: impl Fn(&Page) -> bool) -> u64 {
        let slots = self.state.lock().slot_count();
        let batch = |first| {
            self.remove_with(|state, removed| {
                let chosen = state.slots_where(first..first + SWEEP_BATCH, &goes);
                state.remove(chosen, cause, removed);
            })
        };
        (0..slots).step_by(SWEEP_BATCH).map(batch).sum()
    }

    /// Runs a removal under the lock, tells the policy, the statistics and the listener after it, and counts the pages.
    fn remove_with(&self, removal: impl FnOnce(&mut State, &mut Removed)) -> u64 {
        let (mut state, mut removed) = (self.state.lock(), Removed::new());
        removal(&mut state, &mut removed);
        MutexGuard::unlock_fair(state);
        self.learning.forget_soon(&removed);
        self.announce(&removed);
        removed.len() as u64
    }

    fn announce(&self, removed: &Removed) {
        for (page, cause) in removed {
            let key = self.digest(&page.key);
            self.drop_log.lock().left(page, key, cause);
            self.trust.iter().for_each(|trust| trust.lock().left(page, key, cause));
            if let Some(listener) = self.listener.get() {
                listener(page, cause);
            }
        }
    }
}

#[test]
fn only_pages_with_no_hit_are_evicted_as_unused_and_the_store_fills_again() {
    use crate::eviction;
    let capacity = 1 << 20;
    let settings =
        Settings { capacity, most_variants: 16, keep_dropped: Duration::ZERO, live_learning: LiveLearning::default() };
    let store = Store::with_settings(settings, eviction::Settings::default().policy.build(capacity));
    let insert = |number: usize| {
        let page = Arc::new(Page::new(Key { target: format!("/{number}"), ..Key::default() }, RouteId(0)));
        store.insert(&store.begin(), page.clone()).unwrap();
        page
    };
    let pages = Vec::from_iter((0..600).map(insert));
    pages.iter().step_by(100).for_each(|page| page.count_hit());
    assert_eq!(store.evict_unused(), 594);
    assert_eq!(Vec::from_iter((0..600).filter(|at| store.holds(&pages[*at]))), [0, 100, 200, 300, 400, 500]);
    let last = Vec::from_iter((600..3000).map(insert)).pop().unwrap();
    assert!(store.holds(&last) && store.totals().bytes <= capacity);
}

#[test]
fn a_wide_drop_ends_every_page_at_once_and_frees_them_later() {
    use mapping::{Watch, Widening};

    use crate::eviction;
    let settings = Settings {
        capacity: 1 << 30,
        most_variants: 16,
        keep_dropped: Duration::ZERO,
        live_learning: LiveLearning::default(),
    };
    let store = Store::with_settings(settings, eviction::Settings::default().policy.build(1 << 30));
    let told = Arc::new(AtomicU64::new(0));
    let counter = told.clone();
    store.on_removal(move |_, cause| _ = counter.fetch_add(matches!(cause, Cause::Write(_)).into(), Relaxed));
    let insert = |table: &str, id: usize| {
        let watches = vec![Watch { rows: format!("id = {id}").parse().unwrap(), ..Watch::table(table.into()) }];
        let page = Page::new(Key { target: format!("/{table}/{id}"), ..Key::default() }, RouteId(0));
        let page = Arc::new(Page { watches, ..page });
        store.insert(&store.begin(), page.clone()).unwrap();
        page
    };
    // The index finds the pages of the first table, and a look at every page those of the second.
    for (batch, table, count) in [(1, "few", 1000), (2, "many", 5000)] {
        let (pages, other) = (Vec::from_iter((0..count).map(|id| insert(table, id))), insert("other", 0));
        store.apply(batch, vec![Change::Table { table: table.into(), columns: None, why: Widening::DDL }]);
        store.visible(batch);
        assert!(pages.iter().all(|page| !store.holds(page) && store.get(&page.key, &HeaderMap::new()).is_none()));
        assert!(store.totals().pages == 1 && store.totals().bytes > 500 * other.size());
        let again = insert(table, 0);
        store.free_withdrawn();
        assert!(store.holds(&other) && store.holds(&again));
        assert_eq!((store.totals().bytes, told.swap(0, Relaxed)), (other.size() + again.size(), count as u64));
        store.forget(&again, &Cause::Purge);
    }
}
