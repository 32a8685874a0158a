//! Shared pages that writes dropped, kept for an operator who would rather show them than an error.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use http::HeaderMap;

use super::{Key, Page, Selector};

#[derive(Default)]
pub struct RecentlyDropped {
    /// How long each is kept. Zero keeps none.
    keep: Duration,
    room: u64,
    bytes: u64,
    oldest_first: VecDeque<(Instant, Arc<Page>)>,
    latest: HashMap<Key, (Instant, Arc<Page>)>,
}

impl RecentlyDropped {
    /// The pages take up to an eighth of the store's size, on top of it.
    pub fn new(keep: Duration, capacity: u64) -> Self {
        Self { keep, room: capacity / 8, ..Self::default() }
    }

    pub fn push(&mut self, page: &Arc<Page>) {
        if self.keep.is_zero() || !page.is_shared() {
            return;
        }
        let entry = (Instant::now(), page.clone());
        self.bytes += page.size();
        self.latest.insert(page.key.clone(), entry.clone());
        self.oldest_first.push_back(entry);
        while let Some((_, old)) =
            self.oldest_first.pop_front_if(|(at, _)| self.bytes > self.room || at.elapsed() > self.keep)
        {
            self.bytes -= old.size();
            if self.latest.get(&old.key).is_some_and(|(_, latest)| Arc::ptr_eq(latest, &old)) {
                self.latest.remove(&old.key);
            }
        }
    }

    pub fn forget(&mut self, key: &Key) {
        self.latest.remove(key);
    }

    pub fn purge(&mut self, selector: &Selector) {
        self.latest.retain(|_, (_, page)| !selector.selects(page));
    }

    pub fn get(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Page>> {
        let (at, page) = self.latest.get(key)?;
        (at.elapsed() < self.keep && page.variant.suits(request)).then(|| page.clone())
    }
}
