//! A priority queue of pages, from which any page can be removed.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::PageId;

/// Pages in order of a non-negative priority, then of when they were placed.
#[derive(Default)]
pub struct Queue {
    order: BTreeMap<(u64, u64), PageId>,
    places: HashMap<PageId, (u64, u64)>,
    tick: u64,
}

impl Queue {
    /// Adds a page, or moves it, to behind all others of this priority.
    pub fn place(&mut self, page: PageId, priority: f64) {
        self.tick += 1;
        // The bits of non-negative floats sort as the floats do.
        let place = (priority.to_bits(), self.tick);
        if let Some(before) = self.places.insert(page, place) {
            self.order.remove(&before);
        }
        self.order.insert(place, page);
    }

    /// Returns whether the page was in the queue.
    pub fn remove(&mut self, page: PageId) -> bool {
        self.places.remove(&page).and_then(|place| self.order.remove(&place)).is_some()
    }

    /// The page with the lowest priority, and that priority.
    pub fn first(&self) -> Option<(PageId, f64)> {
        self.order.first_key_value().map(|((priority, _), page)| (*page, f64::from_bits(*priority)))
    }

    /// Removes the page with the lowest priority.
    pub fn pop(&mut self) -> Option<PageId> {
        let (_, page) = self.order.pop_first()?;
        self.places.remove(&page);
        Some(page)
    }
}
