//! A miniature simulation of LRU that runs beside the default policy. While it would have had more hits, the policy
//! gives more and more weight to recency, so it never stays far behind LRU.

use crate::eviction::{PageId, queue::Queue};
use foldhash::HashMap;

/// Of a store with more pages, only a sample of the keys is simulated, in the same share of the room.
const MOST_PAGES: usize = 4096;
/// What one hit that only LRU would have had adds to its lead; the reverse takes as much away.
const GAIN: f32 = 0.02;
/// The bounds of LRU's lead. It can fall below zero, so that a short lucky run of LRU's changes nothing.
const LEAD: (f32, f32) = (-0.5, 3.0);

/// An LRU cache of keys and sizes, and how far it leads the real store in hits.
#[derive(Default)]
pub struct MiniLru {
    order: Queue,
    sizes: HashMap<PageId, u64>,
    bytes: u64,
    lead: f32,
}

impl MiniLru {
    /// The extra weight that recency has earned.
    pub fn weight(&self) -> f32 {
        self.lead.max(0.0).exp_m1()
    }

    /// Simulates a request that was or was not a `hit` in the real store, which holds `pages` pages of `room` bytes.
    pub fn request(&mut self, key: u64, size: u64, hit: bool, pages: usize, room: u64) {
        let stride = (pages / MOST_PAGES + 1).next_power_of_two() as u64;
        if !(key >> 32).is_multiple_of(stride) {
            return;
        }
        let would_hit = self.forget(key);
        self.lead = (self.lead + GAIN * (f32::from(would_hit) - f32::from(hit))).clamp(LEAD.0, LEAD.1);
        self.order.place(PageId(key as u32), 0.0);
        self.sizes.insert(PageId(key as u32), size);
        self.bytes += size;
        while self.bytes > room / stride
            && let Some((oldest, _)) = self.order.first()
        {
            self.forget(oldest.0.into());
        }
    }

    /// Drops a key, and returns whether it was held.
    pub fn forget(&mut self, key: u64) -> bool {
        self.bytes -= self.sizes.remove(&PageId(key as u32)).unwrap_or(0);
        self.order.remove(PageId(key as u32))
    }
}
