//! The eviction policy, and the requests and removals on their way to it. Neither a hit nor a write waits for it.

use std::{sync::Arc, time::Instant};

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use thread_local::ThreadLocal;

use super::{Cause, Page};
use crate::eviction::{Hint, PageId, PageInfo, Policy, Removal, RouteId, Step, Transitions, graph::Graph};

/// A thread offers its requests to the policy once it has this many, and forgets them at eight times as many.
const BATCH: usize = 64;
const MOST_REPLAYED: u32 = 8;

/// A request, and the slot and birth of the page that it hit. The birth tells that page from a later one in the slot.
type Seen = (Step, Option<(PageId, Instant)>);

pub struct Learning {
    learner: Mutex<Learner>,
    /// Each thread's requests that the policy has not heard of.
    seen: ThreadLocal<Mutex<Vec<Seen>>>,
    /// The removals that it has not heard of. Their slots are not used again until it has.
    removed: Mutex<Vec<(PageId, Removal)>>,
}

/// The policy, with the slots that it knows pages by.
pub struct Learner {
    policy: Box<dyn Policy>,
    transitions: Transitions,
    /// For each slot, the birth of its page.
    births: Vec<Option<Instant>>,
    free: Vec<PageId>,
    started: Instant,
}

impl Learning {
    pub fn new(policy: Box<dyn Policy>) -> Self {
        let learner = Learner {
            policy,
            transitions: route_transitions(),
            births: Vec::new(),
            free: Vec::new(),
            started: Instant::now(),
        };
        Self { learner: Mutex::new(learner), seen: ThreadLocal::new(), removed: Mutex::default() }
    }

    pub fn saw(&self, step: Step, hit: Option<&Page>) {
        let mut seen = self.seen.get_or_default().lock();
        seen.push((step, hit.and_then(|page| Some((*page.slot.get()?, page.born)))));
        if seen.len() >= BATCH {
            match self.learner.try_lock() {
                Some(mut learner) => learner.learn(&mut seen),
                None if seen.len() >= 8 * BATCH => seen.clear(),
                None => {}
            }
        }
    }

    /// Tells the policy of removals now if it is free, and else before the next insertion.
    pub fn forget_soon(&self, removed: &[(Arc<Page>, Cause)]) {
        if removed.is_empty() {
            return;
        }
        self.removed.lock().extend(removals(removed));
        if let Some(mut learner) = self.learner.try_lock() {
            learner.release(std::mem::take(&mut *self.removed.lock()));
        }
    }

    pub fn would_keep(&self, hint: &Hint) -> bool {
        let learner = &mut *self.learner.lock();
        learner.policy.hint(hint, learner.started.elapsed())
    }

    /// The policy, once it has heard of everything so far.
    pub fn caught_up(&self) -> MutexGuard<'_, Learner> {
        let mut learner = self.learner.lock();
        let removed = std::mem::take(&mut *self.removed.lock());
        learner.release(removed);
        self.seen.iter().for_each(|seen| learner.learn(&mut seen.lock()));
        learner
    }
}

/// For the dashboard: steps straight from one route to the next, whose counts halve every million.
fn route_transitions() -> Transitions {
    Transitions::new(1, 1 << 20)
}

fn removals(removed: &[(Arc<Page>, Cause)]) -> impl Iterator<Item = (PageId, Removal)> {
    removed.iter().filter_map(|(page, cause)| {
        let why = match cause {
            Cause::Eviction | Cause::Replacement => Removal::Replaced,
            Cause::Expiry => Removal::Expired,
            _ => Removal::Written,
        };
        Some((*page.slot.get()?, why))
    })
}

impl Learner {
    pub fn free_slot(&mut self) -> PageId {
        self.free.pop().unwrap_or_else(|| {
            self.births.push(None);
            PageId(self.births.len() as u32 - 1)
        })
    }

    /// A page that comes from an earlier run has had `hits` already, of which the policy is told a few.
    pub fn insert(&mut self, slot: PageId, born: Instant, info: PageInfo, hits: u32) {
        let now = self.started.elapsed();
        self.births[slot.0 as usize] = Some(born);
        self.policy.insert(slot, info, now);
        (0..hits.min(MOST_REPLAYED)).for_each(|_| self.policy.hit(slot, now));
    }

    /// The slot whose page should go next. A write may have emptied it already.
    pub fn evict(&mut self) -> Option<PageId> {
        self.policy.evict(self.started.elapsed())
    }

    pub fn forget(&mut self, removed: &[(Arc<Page>, Cause)]) {
        self.release(removals(removed));
    }

    pub fn transitions(&self) -> HashMap<(RouteId, RouteId), u64> {
        let edges = self.transitions.graph().edges();
        edges.map(|(_, from, to, count)| ((RouteId(from as u32), RouteId(to as u32)), count as u64)).collect()
    }

    pub fn graph(&self) -> Graph {
        self.policy.graph().cloned().unwrap_or_default()
    }

    pub fn forget_routes(&mut self) {
        self.transitions = route_transitions();
    }

    fn release(&mut self, removals: impl IntoIterator<Item = (PageId, Removal)>) {
        let now = self.started.elapsed();
        for (slot, why) in removals {
            self.policy.remove(slot, why, now);
            self.births[slot.0 as usize] = None;
            self.free.push(slot);
        }
    }

    fn learn(&mut self, seen: &mut Vec<Seen>) {
        let now = self.started.elapsed();
        for (step, hit) in seen.drain(..) {
            self.policy.step(step, now);
            self.transitions.step(step, now);
            if let Some((slot, _)) = hit.filter(|(slot, born)| self.births[slot.0 as usize] == Some(*born)) {
                self.policy.hit(slot, now);
            }
        }
    }
}
