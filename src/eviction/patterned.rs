//! The published pattern-based policies: the page with the lowest `base rank × predicted demand for its route` goes.

use super::forecast::Forecast;
use super::graph::Graph;
use super::ordered::{Base, Usage};
use super::pool::{Pool, lowest};
use super::{PageId, PageInfo, Policy, Removal, Step};
use std::time::Duration;

/// Added to the demand, so that a prediction of zero does not erase the base rank.
const FLOOR: f64 = 0.1;

/// A classic policy, weighted by a forecast.
pub struct Patterned {
    base: Base,
    forecast: Forecast,
    pages: Pool<Usage>,
    /// The requests so far.
    tick: u64,
    /// The highest priority of any evicted page, which is GDSF's clock.
    clock: f64,
}

impl Patterned {
    pub fn new(base: Base, forecast: Forecast) -> Self {
        Self { base, forecast, pages: Pool::default(), tick: 0, clock: 0.0 }
    }
}

impl Policy for Patterned {
    fn insert(&mut self, page: PageId, info: PageInfo, now: Duration) {
        self.forecast.count_stored(info.route, 1.0);
        // Only GDSF ranks by size.
        let size = if self.base == Base::Gdsf { info.size } else { 1 };
        self.pages.insert(page, size, Usage::new(info));
        self.hit(page, now);
    }

    fn hit(&mut self, page: PageId, _: Duration) {
        self.tick += 1;
        if let Some(usage) = self.pages.get_mut(page) {
            usage.touch(self.base, self.tick, self.clock);
        }
    }

    fn remove(&mut self, page: PageId, _: Removal, _: Duration) {
        if let Some(usage) = self.pages.remove(page) {
            self.forecast.count_stored(usage.info.route, -1.0);
        }
    }

    fn evict(&mut self, now: Duration) -> Option<PageId> {
        self.forecast.refresh();
        let sample = self.pages.sample();
        let least = sample.clone().map(|(_, usage)| usage).min_by(|a, b| a.priority.total_cmp(&b.priority))?;
        // Ranks are ratios that keep the base's order. A raw timestamp or clock grows without end,
        // and the predictor would swamp it.
        let page = lowest(sample, |usage| {
            let recency = 1.0 / (self.tick - usage.used + 1) as f64;
            let rank = match self.base {
                Base::Lru => recency,
                Base::Gdsf => (usage.priority - least.priority) / least.worth() + recency,
                Base::Lfu | Base::Size => usage.priority * (1.0 + recency / 1e3),
            };
            rank * (FLOOR + self.forecast.demand(usage.info.route))
        })?;
        self.clock = self.clock.max(self.pages.get(page)?.priority);
        self.remove(page, Removal::Replaced, now);
        Some(page)
    }

    fn step(&mut self, step: Step, now: Duration) {
        self.forecast.step(step, now);
    }

    fn graph(&self) -> Option<&Graph> {
        Some(self.forecast.transitions.graph())
    }

    fn seed(&mut self, graph: &Graph) {
        self.forecast.transitions.seed(graph);
    }
}
