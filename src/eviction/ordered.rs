//! LRU, LFU, SIZE and GDSF: the page with the lowest priority goes, and among equals the least recently used.

use super::queue::Queue;
use super::{PageId, PageInfo, Policy, Removal};
use foldhash::HashMap;
use std::time::Duration;

/// A classic policy's way of giving priorities. The pattern-based policies build on these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    Lru,
    Lfu,
    /// The largest page goes first.
    Size,
    /// `clock + frequency × render cost / size`; the clock rises to each evicted page's priority.
    Gdsf,
}

/// What a [`Base`] knows of a page.
#[derive(Clone, Copy)]
pub struct Usage {
    pub info: PageInfo,
    pub priority: f64,
    /// The tick of its last request.
    pub used: u64,
    frequency: f64,
}

impl Usage {
    pub fn new(info: PageInfo) -> Self {
        Self { info, priority: 0.0, used: 0, frequency: 0.0 }
    }

    /// Render cost for each byte.
    pub fn worth(&self) -> f64 {
        self.info.cost.as_secs_f64().max(1e-6) / self.info.size.max(1) as f64
    }

    /// Counts a request, and gives the page its new priority.
    pub fn touch(&mut self, base: Base, tick: u64, clock: f64) {
        self.frequency += 1.0;
        self.used = tick;
        self.priority = match base {
            Base::Lru => 0.0,
            Base::Lfu => self.frequency,
            Base::Size => 1.0 / self.info.size.max(1) as f64,
            Base::Gdsf => clock + self.frequency * self.worth(),
        };
    }
}

/// A [`Base`] as a policy of its own.
pub struct Ordered {
    base: Base,
    pages: HashMap<PageId, Usage>,
    queue: Queue,
    /// The requests so far.
    tick: u64,
    /// The priority of the page that was evicted last.
    clock: f64,
}

impl Ordered {
    pub fn new(base: Base) -> Self {
        Self { base, pages: HashMap::default(), queue: Queue::default(), tick: 0, clock: 0.0 }
    }
}

impl Policy for Ordered {
    fn insert(&mut self, page: PageId, info: PageInfo, now: Duration) {
        self.pages.insert(page, Usage::new(info));
        self.hit(page, now);
    }

    fn hit(&mut self, page: PageId, _: Duration) {
        if let Some(usage) = self.pages.get_mut(&page) {
            self.tick += 1;
            usage.touch(self.base, self.tick, self.clock);
            self.queue.place(page, usage.priority);
        }
    }

    fn remove(&mut self, page: PageId, _: Removal, _: Duration) {
        self.pages.remove(&page);
        self.queue.remove(page);
    }

    fn evict(&mut self, _: Duration) -> Option<PageId> {
        let page = self.queue.pop()?;
        self.clock = self.pages.remove(&page)?.priority;
        Some(page)
    }
}
