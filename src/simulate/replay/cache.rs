//! A store without bodies. It drives a policy, and the prefetch rules, as the server does.

use std::time::Duration;

use foldhash::HashMap;

use super::{Capacity, Outcome, Request};
use crate::{
    eviction::{Aging, Name, PageId, PageInfo, Policy, Step},
    prefetching::Rules,
};

/// How many pages' sizes and costs are remembered for a prefetch of them.
const REMEMBERED: usize = 1 << 17;

#[derive(Clone, Copy)]
struct Slot {
    page: PageInfo,
    /// The page was prefetched, and has had no hit yet.
    awaits_use: bool,
}

/// One policy at one capacity, from a cold start.
pub struct Cache {
    policy: Box<dyn Policy>,
    capacity: Capacity,
    used: u64,
    held: HashMap<u64, PageId>,
    slots: Vec<Slot>,
    free: Vec<PageId>,
    /// `None` without prefetch.
    rules: Option<Rules>,
    seen: Aging<PageInfo>,
    /// The counts so far.
    pub outcome: Outcome,
}

impl Cache {
    /// The arguments are those of [`super::replay`].
    pub fn new(policy: Name, capacity: Capacity, prefetch: Option<f64>) -> Self {
        Self {
            policy: policy.build(capacity.units()),
            capacity,
            used: 0,
            held: HashMap::default(),
            slots: Vec::new(),
            free: Vec::new(),
            rules: prefetch.map(Rules::new),
            seen: Aging::new(REMEMBERED),
            outcome: Outcome::default(),
        }
    }

    /// Answers the log's next request.
    pub fn request(&mut self, Request { at, visitor, page, cacheable }: Request) {
        if cacheable {
            let held = self.held.get(&page.key).copied();
            self.outcome.count(&page, held.is_some());
            match held {
                Some(id) => {
                    let was_awaited = std::mem::take(&mut self.slots[id.0 as usize].awaits_use);
                    self.outcome.prefetches_used += u64::from(was_awaited);
                    self.policy.hit(id, at);
                }
                None => self.store(Slot { page, awaits_use: false }, at),
            }
        }
        self.policy.step(Step { visitor, route: page.route, key: page.key }, at);
        if cacheable {
            self.prefetch_after(visitor, page, at);
        }
    }

    fn prefetch_after(&mut self, visitor: u64, page: PageInfo, now: Duration) {
        let Some(rules) = &mut self.rules else { return };
        *self.seen.touch(page.key, || page) = page;
        for hint in rules.observe(visitor, page.key, now) {
            let Some(&target) = self.seen.get(hint.key) else { continue };
            let has_room = self.capacity.weigh(target).size <= self.capacity.units() - self.used;
            if (self.policy.hint(&hint, now) || has_room) && !self.held.contains_key(&hint.key) {
                self.store(Slot { page: target, awaits_use: true }, now);
                self.outcome.prefetches += 1;
                self.outcome.origin_fetches += 1;
                self.outcome.render_seconds_saved -= target.cost.as_secs_f64();
            }
        }
    }

    fn store(&mut self, mut slot: Slot, now: Duration) {
        slot.page = self.capacity.weigh(slot.page);
        if slot.page.size > self.capacity.units() {
            return;
        }
        while slot.page.size > self.capacity.units() - self.used {
            let victim = self.policy.evict(now).expect("a full cache holds a page");
            let PageInfo { key, size, .. } = self.slots[victim.0 as usize].page;
            self.held.remove(&key);
            self.used -= size;
            self.free.push(victim);
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.slots.push(slot);
            PageId(self.slots.len() as u32 - 1)
        });
        self.slots[id.0 as usize] = slot;
        self.held.insert(slot.page.key, id);
        self.used += slot.page.size;
        self.policy.insert(id, slot.page, now);
    }
}
