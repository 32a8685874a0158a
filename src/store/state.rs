//! All that the store's correctness rests on: which pages are stored, how they are found, and what happened lately.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use dashmap::DashMap;
use foldhash::{HashMap, HashSet};
use mapping::Change;

use super::{
    Cause, Doubt, Key, Page, Secret, Selector, Settings,
    doubt::Doubts,
    dropped::RecentlyDropped,
    history::History,
    index::{Index, unfile},
    newcomers::Newcomers,
};
use crate::eviction::{PageId, page_key};

/// The most doubts that wait. Beyond that, matched pages are dropped.
const MOST_DOUBTS: u64 = 100_000;

/// Each key's variants, the oldest first. Hits read it freely, and only [`State`] changes it.
pub type Pages = DashMap<Key, Vec<Arc<Page>>>;

/// The pages that one step took out, each with its cause.
pub type Removed = Vec<(Arc<Page>, Cause)>;

/// The store's counters.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Totals {
    /// The pages that are stored.
    pub pages: u64,
    /// What those, and any dropped ones that are yet to be freed, count for against the store's size.
    pub bytes: u64,
    /// Pages that a write, a purge, a session's end or the auditor dropped.
    pub dropped: u64,
    /// Pages that left to make room.
    pub evicted: u64,
    /// Matches of a change and a page that await their checks.
    pub doubts: u64,
}

pub struct State {
    pages: Arc<Pages>,
    most_variants: usize,
    slots: Vec<Option<Arc<Page>>>,
    pub by_watch: Index,
    by_session: HashMap<Secret, HashSet<PageId>>,
    /// By the [`page_key`] of the path and query.
    by_target: BTreeSet<(u64, PageId)>,
    /// The pages that are out of service and still hold their slots, the latest last.
    withdrawn: Vec<Arc<Page>>,
    pub newcomers: Newcomers,
    pub history: History,
    pub doubts: Doubts,
    pub dropped: RecentlyDropped,
    pub totals: Totals,
}

impl State {
    pub(super) fn new(pages: Arc<Pages>, settings: &Settings) -> Self {
        Self {
            pages,
            most_variants: settings.most_variants,
            slots: Vec::new(),
            by_watch: Index::default(),
            by_session: HashMap::default(),
            by_target: BTreeSet::new(),
            withdrawn: Vec::new(),
            newcomers: Newcomers::default(),
            history: History::default(),
            doubts: Doubts::default(),
            dropped: RecentlyDropped::new(settings.keep_dropped, settings.capacity),
            totals: Totals::default(),
        }
    }

    /// Puts a page in a free slot. It replaces the same variant of its key, or the oldest one if the key is full.
    pub fn add(&mut self, slot: PageId, page: Arc<Page>, removed: &mut Removed) {
        let replaced = self.pages.get(&page.key).and_then(|variants| {
            let same = variants.iter().find(|other| other.variant == page.variant);
            same.or(variants.first().filter(|_| variants.len() >= self.most_variants))?.slot.get().copied()
        });
        self.remove(replaced, &Cause::Replacement, removed);
        page.watches.iter().for_each(|watch| self.by_watch.insert(slot, watch));
        for session in &page.sessions {
            self.by_session.entry(*session).or_default().insert(slot);
        }
        self.by_target.insert((page_key(&page.key.target), slot));
        self.newcomers.stored(slot);
        self.dropped.forget(&page.key);
        self.totals.pages += 1;
        self.totals.bytes += page.size();
        self.slots.resize(self.slots.len().max(slot.0 as usize + 1), None);
        self.slots[slot.0 as usize] = Some(page.clone());
        self.pages.entry(page.key.clone()).or_insert_with(|| Vec::with_capacity(1)).push(page);
    }

    /// False if the page has to go instead.
    pub fn put_in_doubt(&mut self, page: &Arc<Page>, batch: u64, change: &Change, cause: &Cause) -> bool {
        let doubted = self.totals.doubts < MOST_DOUBTS && self.doubts.open(page, batch, change, cause);
        self.totals.doubts += u64::from(doubted);
        doubted
    }

    /// Takes a page out of service. [`Self::free`] does the rest.
    pub fn withdraw(&mut self, page: Arc<Page>, cause: &Cause) {
        page.withdrawn.get_or_init(|| cause.clone());
        self.count_departure(&page, cause);
        self.withdrawn.push(page);
    }

    /// Removes up to `most` withdrawn pages, and says whether there were any.
    pub fn free(&mut self, most: usize, removed: &mut Removed) -> bool {
        let some = self.withdrawn.split_off(self.withdrawn.len().saturating_sub(most));
        for page in &some {
            self.remove_page(page, page.withdrawn.get().expect("it was withdrawn"), removed);
        }
        !some.is_empty()
    }

    pub fn has_withdrawn(&self) -> bool {
        !self.withdrawn.is_empty()
    }

    pub fn settle(&mut self, doubt: &Doubt, keep: bool, removed: &mut Removed) {
        self.totals.doubts -= 1;
        if keep {
            doubt.page.checks.end_doubt();
        } else {
            self.remove_page(&doubt.page, &doubt.cause, removed);
        }
    }

    /// The slots that may hold a selector's pages.
    pub fn candidates(&self, selector: &Selector) -> Vec<PageId> {
        match selector {
            Selector::Url { target, .. } | Selector::Unmapped { target, .. } => {
                let key = page_key(target);
                self.by_target.range((key, PageId(0))..=(key, PageId(u32::MAX))).map(|(_, slot)| *slot).collect()
            }
            Selector::Sessions(sessions) => {
                sessions.iter().filter_map(|session| self.by_session.get(session)).flatten().copied().collect()
            }
            _ => self.all_slots(),
        }
    }

    pub fn all_slots(&self) -> Vec<PageId> {
        (0..self.slots.len() as u32).map(PageId).collect()
    }

    /// The page in a slot, unless it has been withdrawn.
    pub fn page(&self, slot: PageId) -> Option<&Arc<Page>> {
        self.slots[slot.0 as usize].as_ref().filter(|page| !page.is_withdrawn())
    }

    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    /// Those of the slots in `range` whose pages pass the test.
    pub fn slots_where(&self, range: Range<usize>, test: impl Fn(&Page) -> bool) -> Vec<PageId> {
        let pages = self.slots[range.start..].iter().take(range.len()).flatten();
        pages.filter(|page| test(page)).filter_map(|page| page.slot.get().copied()).collect()
    }

    /// Removes this very page, and not a later one in its slot.
    pub fn remove_page(&mut self, page: &Arc<Page>, cause: &Cause, removed: &mut Removed) {
        let holds = |slot: &PageId| self.slots[slot.0 as usize].as_ref().is_some_and(|held| Arc::ptr_eq(held, page));
        let slot = page.slot.get().copied().filter(holds);
        self.remove(slot, cause, removed);
    }

    pub fn remove(&mut self, slots: impl IntoIterator<Item = PageId>, cause: &Cause, removed: &mut Removed) {
        for slot in slots {
            let Some(page) = self.unlink(slot) else { continue };
            if !page.is_withdrawn() {
                self.count_departure(&page, cause);
            }
            let cause = page.withdrawn.get().unwrap_or(cause).clone();
            removed.push((page, cause));
        }
    }

    fn count_departure(&mut self, page: &Arc<Page>, cause: &Cause) {
        self.totals.pages -= 1;
        match cause {
            Cause::Eviction => self.totals.evicted += 1,
            Cause::Replacement | Cause::Expiry => {}
            _ => self.totals.dropped += 1,
        }
        if let Cause::Write(_) = cause {
            self.dropped.push(page);
        }
    }

    fn unlink(&mut self, slot: PageId) -> Option<Arc<Page>> {
        let page = self.slots[slot.0 as usize].take()?;
        self.pages.remove_if_mut(&page.key, |_, variants| {
            variants.retain(|other| !Arc::ptr_eq(other, &page));
            variants.is_empty()
        });
        page.watches.iter().for_each(|watch| self.by_watch.remove(slot, watch));
        page.sessions.iter().for_each(|session| unfile(&mut self.by_session, session, &slot));
        self.by_target.remove(&(page_key(&page.key.target), slot));
        self.totals.bytes -= page.size();
        Some(page)
    }
}
