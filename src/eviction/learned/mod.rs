//! The default policy. It evicts the page with the fewest requests to come soon, for its size and render cost.
//!
//! The estimate comes from recency, frequency, sequential patterns and writes. Nobody sets their
//! weights: the policy keeps making predictions about held pages, checks each once its time is up,
//! and corrects itself. A pattern counts only as far as it has been right on this site.
//!
//! Time is counted in requests, and measured against the number of pages held, so that the same
//! constants suit any traffic and any store.

mod features;
mod links;
mod mini_lru;
mod model;
mod returns;

use std::{collections::VecDeque, time::Duration};

use foldhash::HashMap;

use self::{
    features::{Context, FIRST_WEIGHTS, History, IDLE, Resident},
    links::Links,
    mini_lru::MiniLru,
    model::{Features, Model},
};
use super::{
    Aging, Hint, PageId, PageInfo, Policy, Removal, Step,
    forecast::{Forecast, Predictor},
    graph::{Graph, node},
    pool::{Pool, lowest},
};

/// "Soon", in requests for each page held.
const HORIZON: f32 = 2.0;
/// About how many predictions await their outcome at once.
const OPEN_PREDICTIONS: f32 = 4096.0;
/// However small the store, at least this many pages are remembered after they go.
const REMEMBERED: usize = 32_768;
/// What any miss costs beside rendering. It also keeps jitter in a quick render from mattering.
const MISS_COST: Duration = Duration::from_millis(10);

/// A held page's features at the tick `made`, which the model learns from once the horizon has passed.
struct Prediction {
    key: u64,
    node: usize,
    features: Features,
    made: u64,
}

/// The default policy.
pub struct Learned {
    pages: Pool<Resident>,
    by_key: HashMap<u64, PageId>,
    /// The past of the pages that have left.
    gone: Aging<History>,
    context: Context,
    /// `None` turns the sequential patterns off.
    links: Option<Links>,
    model: Model,
    mini_lru: MiniLru,
    predictions: VecDeque<Prediction>,
    /// The fraction of a prediction that is due and has not been made.
    credit: f32,
    /// Requests until this tick are close enough to an eviction to be worth learning from. So a store
    /// with room to spare pays for no learning.
    learn_until: u64,
}

impl Learned {
    /// `patterns` turns the sequential patterns on, and `depth` is how many steps ahead they look.
    pub fn new(patterns: bool, depth: usize) -> Self {
        Self {
            pages: Pool::default(),
            by_key: HashMap::default(),
            gone: Aging::new(REMEMBERED),
            context: Context::new(Forecast::new(Predictor::Session, depth)),
            links: patterns.then(|| Links::new(REMEMBERED)),
            model: Model::new(FIRST_WEIGHTS),
            mini_lru: MiniLru::default(),
            predictions: VecDeque::new(),
            credit: 0.0,
            learn_until: 0,
        }
    }

    fn request(&mut self, page: PageId, hit: bool) {
        self.advance();
        let (pages, bytes) = (self.pages.len(), self.pages.bytes());
        let Some(page) = self.pages.get_mut(page) else { return };
        self.context.record_use(&mut page.history);
        self.context.expect(page, -1.0);
        if self.context.tick <= self.learn_until {
            self.mini_lru.request(page.key, page.size, hit, pages, bytes);
        }
    }

    /// Counts a request: checks the predictions that are due, and makes new ones.
    fn advance(&mut self) {
        self.context.tick += 1;
        let (tick, horizon) = (self.context.tick, HORIZON * self.context.scale);
        while let Some(prediction) =
            self.predictions.pop_front_if(|prediction| (tick - prediction.made) as f32 > horizon)
        {
            let held = self.by_key.get(&prediction.key).and_then(|page| self.pages.get(*page));
            let history = held.map(|page| &page.history).or_else(|| self.gone.get(prediction.key));
            // A request that comes after a write would have missed anyway.
            let useful =
                history.is_some_and(|history| history.used >= prediction.made && history.written < prediction.made);
            self.model.learn(prediction.node, &prediction.features, useful);
        }
        if tick > self.learn_until {
            return;
        }
        self.credit += (OPEN_PREDICTIONS / horizon).min(2.0);
        let count = self.credit as usize;
        self.credit = self.credit.fract();
        for _ in 0..count {
            let Some(page) = self.pages.any() else { break };
            let features = self.context.features(page);
            self.predictions.push_back(Prediction { key: page.key, node: node(page.route), features, made: tick + 1 });
        }
    }

    /// Forgets a page but keeps its past. `written` says that a write dropped it.
    fn release(&mut self, page: PageId, written: bool) {
        let Some(Resident { key, route, mut history, .. }) = self.pages.remove(page) else { return };
        if self.by_key.get(&key) == Some(&page) {
            self.by_key.remove(&key);
        }
        self.context.forecast.count_stored(route, -1.0);
        let share = &mut self.context.written[node(route)];
        *share += 0.02 * (f32::from(written) - *share);
        if written {
            self.mini_lru.forget(key);
            history.written = self.context.tick;
        }
        self.gone.grow_to(2 * self.pages.len());
        *self.gone.touch(key, History::default) = history;
    }
}

impl Policy for Learned {
    fn insert(&mut self, page: PageId, info: PageInfo, _: Duration) {
        let mut history = self.gone.remove(info.key).unwrap_or_default();
        let hinted = std::mem::take(&mut history.hinted);
        // The square root tempers cost: a cache that chased it fully would give up many hits for it.
        let worth = ((info.cost + MISS_COST).as_secs_f32().sqrt() / info.size.max(1) as f32).ln();
        let (expected, revisit) = ((f32::from(hinted), self.context.tick), (0.0, 0));
        self.pages.insert(
            page,
            info.size,
            Resident { key: info.key, route: info.route, size: info.size, history, worth, expected, revisit },
        );
        self.by_key.insert(info.key, page);
        self.context.forecast.count_stored(info.route, 1.0);
        self.context.scale = self.pages.len().max(8) as f32;
        if !hinted {
            self.request(page, false);
        }
    }

    fn hit(&mut self, page: PageId, _: Duration) {
        self.request(page, true);
    }

    fn remove(&mut self, page: PageId, why: Removal, _: Duration) {
        self.release(page, why == Removal::Written);
    }

    fn evict(&mut self, _: Duration) -> Option<PageId> {
        self.context.forecast.refresh();
        self.learn_until = self.context.tick + (8.0 * HORIZON * self.context.scale) as u64;
        let recency = self.mini_lru.weight();
        let page = lowest(self.pages.sample(), |page| {
            let features = self.context.features(page);
            f64::from(self.model.log_rate(node(page.route), &features) + page.worth - recency * features[IDLE])
        })?;
        self.release(page, false);
        Some(page)
    }

    fn step(&mut self, step: Step, now: Duration) {
        let Some(links) = self.links.as_mut().filter(|_| self.context.tick <= self.learn_until) else { return };
        let (this, trail) = self.context.forecast.step(step, now);
        for (key, chance) in self.context.returns.step(this, &trail) {
            if let Some(page) = self.by_key.get(&key).and_then(|page| self.pages.get_mut(*page)) {
                page.revisit = (chance, this.number);
            }
        }
        if let Some((from, _)) = trail[0] {
            links.add(from.key, step.key);
        }
        for (key, chance) in links.follow(step.key) {
            if let Some(page) = self.by_key.get(&key).and_then(|page| self.pages.get_mut(*page)) {
                self.context.expect(page, chance);
            }
        }
    }

    fn graph(&self) -> Option<&Graph> {
        Some(self.context.forecast.transitions.graph())
    }

    fn seed(&mut self, graph: &Graph) {
        self.context.forecast.transitions.seed(graph);
    }

    fn hint(&mut self, hint: &Hint, _: Duration) -> bool {
        if !self.by_key.contains_key(&hint.key) {
            self.gone.touch(hint.key, History::default).hinted = true;
        }
        true
    }
}
