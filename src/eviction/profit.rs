//! Cyclic profit (WCP-CMA, Srikantaiah and others) and its baseline IWCP. Both rank held and
//! hinted pages together, by what the prefetch rules say of them.

use super::queue::Queue;
use super::{Aging, Hint, PageId, PageInfo, Policy, Removal};
use foldhash::HashMap;
use std::time::Duration;

/// The window of the profit formula, in seconds.
const WINDOW: f64 = 5.0;
/// How many hints are kept for pages that are not held.
const AWAITED: usize = 1024;

/// What a hinted page is ranked by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    /// Its profit, which falls with each hit and ends with the rule's cycle.
    Cyclic,
    /// Its rule's confidence, as in IWCP.
    Confidence,
}

/// What the rules have said of a held page, and its hits since.
#[derive(Clone, Copy)]
struct Standing {
    key: u64,
    /// `None` for a page that no rule names. Such pages go first, the least recently used of them first.
    hint: Option<Hint>,
    hits: f64,
}

impl Standing {
    /// Whether the page has had all the hits that its cycle holds.
    fn is_spent(&self) -> bool {
        self.hint.is_some_and(|hint| self.hits * hint.period > hint.cycle)
    }

    fn merge(&mut self, new: &Hint) {
        let old = self.hint.unwrap_or(*new);
        self.hint = Some(Hint {
            period: old.period.min(new.period),
            cycle: old.cycle.min(new.cycle),
            confidence: old.confidence.max(new.confidence),
            ..*new
        });
    }

    fn rank(&self, ranking: Ranking) -> f64 {
        match (self.hint, ranking) {
            (None, _) => 0.0,
            (Some(hint), Ranking::Confidence) => hint.confidence,
            (Some(_), Ranking::Cyclic) if self.is_spent() => 0.0,
            (Some(hint), Ranking::Cyclic) => hint.rate * WINDOW + (hint.cycle - hint.period * self.hits) / hint.cycle,
        }
    }
}

/// A policy that evicts the page with the lowest [`Ranking`].
pub struct Profit {
    ranking: Ranking,
    pages: HashMap<PageId, Standing>,
    by_key: HashMap<u64, PageId>,
    queue: Queue,
    /// The hinted pages, by the time at which their cycle ends unless a hint renews it.
    cycles: Queue,
    /// Hints for pages that may be about to arrive.
    awaited: Aging<Hint>,
}

impl Profit {
    pub fn new(ranking: Ranking) -> Self {
        Self {
            ranking,
            pages: HashMap::default(),
            by_key: HashMap::default(),
            queue: Queue::default(),
            cycles: Queue::default(),
            awaited: Aging::new(AWAITED),
        }
    }

    fn apply(&mut self, page: PageId, hint: &Hint, now: Duration) {
        let cyclic = self.ranking == Ranking::Cyclic;
        self.update(page, |standing| {
            // As published, a spent page has gone, and this hint would fetch it afresh.
            if cyclic && (standing.is_spent() || standing.hint.is_none()) {
                (standing.hint, standing.hits) = (None, 0.0);
            }
            standing.merge(hint);
        });
        if cyclic {
            self.cycles.place(page, now.as_secs_f64() + hint.cycle);
        }
    }

    /// Drops the hints whose cycles have ended. Otherwise pages that were hinted and never requested would keep their
    /// whole profit, and fill the store.
    fn end_cycles(&mut self, now: Duration) {
        while let Some((page, _)) = self.cycles.first().filter(|(_, end)| *end < now.as_secs_f64()) {
            self.cycles.remove(page);
            self.update(page, |standing| standing.hint = None);
        }
    }

    fn update(&mut self, page: PageId, change: impl FnOnce(&mut Standing)) {
        if let Some(standing) = self.pages.get_mut(&page) {
            change(standing);
            self.queue.place(page, standing.rank(self.ranking));
        }
    }
}

impl Policy for Profit {
    fn insert(&mut self, page: PageId, info: PageInfo, now: Duration) {
        self.pages.insert(page, Standing { key: info.key, hint: None, hits: 0.0 });
        self.by_key.insert(info.key, page);
        match self.awaited.remove(info.key) {
            Some(hint) => self.apply(page, &hint, now),
            None => self.queue.place(page, 0.0),
        }
    }

    fn hit(&mut self, page: PageId, _: Duration) {
        self.update(page, |standing| standing.hits += 1.0);
    }

    fn remove(&mut self, page: PageId, _: Removal, _: Duration) {
        if let Some(standing) = self.pages.remove(&page) {
            self.by_key.remove(&standing.key);
            self.queue.remove(page);
            self.cycles.remove(page);
        }
    }

    fn evict(&mut self, now: Duration) -> Option<PageId> {
        self.end_cycles(now);
        let (page, _) = self.queue.first()?;
        self.remove(page, Removal::Replaced, now);
        Some(page)
    }

    fn hint(&mut self, hint: &Hint, now: Duration) -> bool {
        self.end_cycles(now);
        if let Some(&page) = self.by_key.get(&hint.key) {
            self.apply(page, hint, now);
            return true;
        }
        *self.awaited.touch(hint.key, || *hint) = *hint;
        let rank = Standing { key: hint.key, hint: Some(*hint), hits: 0.0 }.rank(self.ranking);
        self.queue.first().is_none_or(|(_, lowest)| rank > lowest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hint(rate: f64, period: f64, cycle: f64) -> Hint {
        Hint { key: 1, confidence: 1.0, rate, period, cycle }
    }

    #[test]
    fn gives_the_published_profit_and_spends_it_on_the_next_hit() {
        let mut standing = Standing { key: 1, hint: Some(hint(1.6, 4.0, 14.0)), hits: 3.0 };
        assert!((standing.rank(Ranking::Cyclic) - 8.14).abs() < 0.005);
        standing.hits += 1.0;
        assert_eq!(standing.rank(Ranking::Cyclic), 0.0);
    }

    #[test]
    fn a_second_hint_keeps_the_hits_and_takes_the_lower_period_and_cycle() {
        let mut standing = Standing { key: 1, hint: Some(hint(1.5, 6.0, 16.0)), hits: 1.0 };
        standing.merge(&hint(1.5, 5.0, 10.0));
        assert_eq!(standing.rank(Ranking::Cyclic), 8.0);
    }
}
