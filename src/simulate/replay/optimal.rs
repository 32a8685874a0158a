//! Belady's rule: drop the page that is needed furthest ahead, even the one just fetched.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{Capacity, Outcome, Request};

/// About how many pages are looked for in one pass over the requests. It bounds the memory of a pass.
const PAGES_IN_A_PASS: usize = 1 << 21;
/// The next use of a page that is never requested again.
const NEVER: u32 = u32::MAX;

/// For each cacheable request, the number of the next one for the same page.
pub struct NextUses(Vec<u32>);

impl NextUses {
    /// Looks ahead in a log of `cacheable` such requests. `pass` gives every request to its argument in order, and is
    /// called once for each share of the keys.
    pub fn find<E>(
        cacheable: usize,
        mut pass: impl FnMut(&mut dyn FnMut(Request)) -> Result<(), E>,
    ) -> Result<Self, E> {
        let (mut next, shares) = (vec![NEVER; cacheable], cacheable.div_ceil(PAGES_IN_A_PASS) as u64);
        let mut latest = HashMap::default();
        for share in 0..shares {
            latest.clear();
            let mut number = 0_u32;
            pass(&mut |request| {
                if request.cacheable
                    && request.page.key % shares == share
                    && let Some(before) = latest.insert(request.page.key, number)
                {
                    next[before as usize] = number;
                }
                number += u32::from(request.cacheable);
            })?;
        }
        Ok(Self(next))
    }
}

/// A cache of one capacity that knows the future.
pub struct Optimal<'a> {
    next_uses: &'a NextUses,
    capacity: Capacity,
    used: u64,
    /// The size of each held page, by its next use. A page that has none is not held.
    held: BTreeMap<u32, u64>,
    /// The counts so far.
    pub outcome: Outcome,
}

impl<'a> Optimal<'a> {
    pub fn new(next_uses: &'a NextUses, capacity: Capacity) -> Self {
        Self { next_uses, capacity, used: 0, held: BTreeMap::new(), outcome: Outcome::default() }
    }

    /// Answers the log's next request.
    pub fn request(&mut self, Request { page, cacheable, .. }: Request) {
        if !cacheable {
            return;
        }
        let number = self.outcome.requests as u32;
        let held_size = self.held.remove(&number);
        self.outcome.count(&page, held_size.is_some());
        self.used -= held_size.unwrap_or(0);
        let (size, next) = (held_size.unwrap_or(self.capacity.weigh(page).size), self.next_uses.0[number as usize]);
        if next != NEVER && size <= self.capacity.units() {
            self.held.insert(next, size);
            self.used += size;
        }
        while self.used > self.capacity.units()
            && let Some((_, size)) = self.held.pop_last()
        {
            self.used -= size;
        }
    }
}
