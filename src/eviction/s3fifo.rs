//! S3-FIFO (Yang and others, 2023): a new page enters a small queue, and moves to the main queue if it has a hit
//! there. A page that comes back soon after its eviction from the small queue enters the main one directly.

use super::queue::Queue;
use super::{PageId, PageInfo, Policy, Removal};
use foldhash::HashMap;
use std::collections::VecDeque;
use std::time::Duration;

/// The policy. The small queue gets a tenth of the store's capacity.
#[derive(Default)]
pub struct S3Fifo {
    capacity: u64,
    /// Each page with its hits, counted up to 3.
    pages: HashMap<PageId, (PageInfo, u8)>,
    small: Queue,
    small_bytes: u64,
    main: Queue,
    /// Keys lately evicted from the small queue, each with the number of its latest eviction.
    ghosts: HashMap<u64, u64>,
    ghost_order: VecDeque<(u64, u64)>,
    evictions: u64,
}

impl S3Fifo {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, ..Self::default() }
    }

    fn remember(&mut self, key: u64) {
        self.evictions += 1;
        self.ghosts.insert(key, self.evictions);
        self.ghost_order.push_back((key, self.evictions));
        let excess = self.ghost_order.len().saturating_sub(self.pages.len());
        for (key, number) in self.ghost_order.drain(..excess) {
            if self.ghosts.get(&key) == Some(&number) {
                self.ghosts.remove(&key);
            }
        }
    }
}

impl Policy for S3Fifo {
    fn insert(&mut self, page: PageId, info: PageInfo, _: Duration) {
        self.pages.insert(page, (info, 0));
        if self.ghosts.remove(&info.key).is_some() {
            self.main.place(page, 0.0);
        } else {
            self.small.place(page, 0.0);
            self.small_bytes += info.size;
        }
    }

    fn hit(&mut self, page: PageId, _: Duration) {
        if let Some((_, hits)) = self.pages.get_mut(&page) {
            *hits = (*hits + 1).min(3);
        }
    }

    fn remove(&mut self, page: PageId, _: Removal, _: Duration) {
        let Some((info, _)) = self.pages.remove(&page) else { return };
        if !self.main.remove(page) && self.small.remove(page) {
            self.small_bytes -= info.size;
        }
    }

    fn evict(&mut self, _: Duration) -> Option<PageId> {
        loop {
            let from_small = self.small_bytes > self.capacity / 10 || self.main.first().is_none();
            let page = if from_small { self.small.pop() } else { self.main.pop() }?;
            let (info, hits) = self.pages.remove(&page)?;
            if from_small {
                self.small_bytes -= info.size;
            }
            if hits == 0 {
                if from_small {
                    self.remember(info.key);
                }
                return Some(page);
            }
            self.pages.insert(page, (info, if from_small { 0 } else { hits - 1 }));
            self.main.place(page, 0.0);
        }
    }
}
