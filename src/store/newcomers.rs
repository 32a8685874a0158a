//! Rows that were inserted lately. A page that was stored before such a row came has not fetched it by its id, so its
//! watches on existing rows pass over the row's updates too. Applications often finish a new row with an update.

use std::hash::BuildHasher;

use foldhash::{HashMap, fast::RandomState};
use mapping::Change;

use crate::eviction::PageId;

/// The most rows that are remembered. Then all are forgotten, and count as existing ones.
const MOST_ROWS: usize = 10_000;

#[derive(Default)]
pub struct Newcomers {
    /// How many pages have been stored, and for each slot, how many had been when its page was.
    pages: u64,
    slots: Vec<u64>,
    /// By a hash of a row's table and values, how many pages had been stored when it came.
    rows: HashMap<u64, u64>,
    hasher: RandomState,
}

impl Newcomers {
    pub fn stored(&mut self, PageId(slot): PageId) {
        self.pages += 1;
        self.slots.resize(self.slots.len().max(slot as usize + 1), 0);
        self.slots[slot as usize] = self.pages;
    }

    /// How many pages have been stored.
    pub fn stored_so_far(&self) -> u64 {
        self.pages
    }

    /// Whether the page in a slot is one of the first `count` that were stored.
    pub fn is_among_first(&self, PageId(slot): PageId, count: u64) -> bool {
        self.slots[slot as usize] <= count
    }

    /// Follows a change. If its row is new, gives the number of pages that had been stored when the row came.
    pub fn follow(&mut self, change: &Change) -> Option<u64> {
        let Change::Row(change) = change else { return None };
        let [old, new] =
            [&change.old, &change.new].map(|row| row.as_ref().map(|row| self.hasher.hash_one((&change.table, row))));
        let came = old.and_then(|old| self.rows.remove(&old));
        if self.rows.len() >= MOST_ROWS {
            self.rows.clear();
        }
        self.rows.extend(new.zip(if old.is_none() { Some(self.pages) } else { came }));
        came
    }
}
