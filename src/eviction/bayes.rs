//! Bayesian protection (Garbatov and Cachopo, 2011) and its two baselines: a bounded tier of
//! protected pages, and the rest, which go first. A hit costs nothing.

use super::graph::{MAX_ROUTES, node};
use super::queue::Queue;
use super::{PageId, PageInfo, Policy, Removal, Step};
use foldhash::HashMap;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use std::time::Duration;

/// Steps between updates of the posterior.
const WINDOW: u32 = 500;
/// The prior counts for as much as this many windows.
const PRIOR_WEIGHT: f64 = 3.0;

/// Which pages enter the protected tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// Those of routes whose access probability is above the threshold.
    Likely,
    /// Each page with a chance of one half.
    Random,
    /// Every page for which there is still room.
    FirstCome,
}

/// A policy that protects up to four fifths of the store. Within each tier the oldest page goes first.
pub struct Protection {
    admission: Admission,
    threshold: f64,
    /// Bytes left in the protected tier.
    room: u64,
    pages: HashMap<PageId, PageInfo>,
    protected: Queue,
    rest: Queue,
    /// Each route's access probability.
    posterior: Vec<f64>,
    /// Each route's steps since the posterior was last updated.
    window: Vec<f64>,
    steps: u32,
    random: Xoshiro256PlusPlus,
}

impl Protection {
    pub fn new(admission: Admission, threshold: f64, capacity: u64) -> Self {
        Self {
            admission,
            threshold,
            room: capacity - capacity.div_ceil(5),
            pages: HashMap::default(),
            protected: Queue::default(),
            rest: Queue::default(),
            posterior: vec![0.0; MAX_ROUTES],
            window: vec![0.0; MAX_ROUTES],
            steps: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(0),
        }
    }
}

impl Policy for Protection {
    fn insert(&mut self, page: PageId, info: PageInfo, _: Duration) {
        let admitted = match self.admission {
            Admission::Likely => self.posterior[node(info.route)] > self.threshold,
            Admission::Random => self.random.random_bool(0.5),
            Admission::FirstCome => info.size <= self.room,
        };
        while admitted
            && self.room < info.size
            && let Some(oldest) = self.protected.pop()
        {
            self.room += self.pages[&oldest].size;
            self.rest.place(oldest, 0.0);
        }
        if admitted && info.size <= self.room {
            self.room -= info.size;
            self.protected.place(page, 0.0);
        } else {
            self.rest.place(page, 0.0);
        }
        self.pages.insert(page, info);
    }

    fn hit(&mut self, _: PageId, _: Duration) {}

    fn remove(&mut self, page: PageId, _: Removal, _: Duration) {
        let Some(info) = self.pages.remove(&page) else { return };
        if !self.rest.remove(page) && self.protected.remove(page) {
            self.room += info.size;
        }
    }

    fn evict(&mut self, now: Duration) -> Option<PageId> {
        let (page, _) = self.rest.first().or(self.protected.first())?;
        self.remove(page, Removal::Replaced, now);
        Some(page)
    }

    fn step(&mut self, step: Step, _: Duration) {
        self.window[node(step.route)] += 1.0;
        self.steps = (self.steps + 1) % WINDOW;
        if self.steps == 0 {
            let prior = PRIOR_WEIGHT * self.posterior.iter().sum::<f64>();
            for (chance, count) in self.posterior.iter_mut().zip(&mut self.window) {
                *chance = (*chance * prior + std::mem::take(count) / f64::from(WINDOW)) / (prior + 1.0);
            }
        }
    }
}
