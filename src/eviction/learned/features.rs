//! What the default policy knows of a page, as the numbers that its model weighs.

use std::f32::consts::LN_2;

use super::{model::Features, returns::Returns};
use crate::eviction::{
    RouteId,
    forecast::Forecast,
    graph::{MAX_ROUTES, node},
};

/// The half-lives of the three request counts, in requests for each page held.
const HALF_LIVES: [f32; 3] = [1.0, 8.0, 64.0];
/// The weights before any learning, in the order of [`Context::features`]. Patterns and writes start with none.
pub const FIRST_WEIGHTS: Features = [-1.0, -0.3, 0.1, 0.4, 0.5, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0];
/// The place of the idle time among the features.
pub const IDLE: usize = 1;

/// A key's past, which outlives its page.
#[derive(Clone, Copy, Default)]
pub struct History {
    /// The tick of its last request.
    pub used: u64,
    /// Requests between the last two uses; 0 until there are two.
    gap: f32,
    /// Its requests as of then, each count fading at one of [`HALF_LIVES`].
    counts: [f32; 3],
    /// When a write last dropped the page.
    pub written: u64,
    /// The next insertion is a prefetch, not a request.
    pub hinted: bool,
}

/// A page that is in the store.
pub struct Resident {
    pub key: u64,
    pub route: RouteId,
    pub size: u64,
    pub history: History,
    /// The logarithm of what a hit saves for each byte.
    pub worth: f32,
    /// The requests that live visits are expected to make for it, and the tick of that estimate.
    pub expected: (f32, u64),
    /// The chance that its latest visitor comes back to it, and the step of that estimate.
    pub revisit: (f32, u64),
}

/// Everything outside a page that its features depend on.
pub struct Context {
    /// The requests so far, which is the policy's clock.
    pub tick: u64,
    /// The pages held, which is the unit of time.
    pub scale: f32,
    pub forecast: Forecast,
    pub returns: Returns,
    /// For each route, the recent share of its pages that left because of a write.
    pub written: Vec<f32>,
}

impl Context {
    pub fn new(forecast: Forecast) -> Self {
        Self { tick: 0, scale: 1.0, forecast, returns: Returns::default(), written: vec![0.0; MAX_ROUTES] }
    }

    fn since(&self, tick: u64) -> f32 {
        (self.tick - tick) as f32 / self.scale
    }

    fn counts(&self, history: &History) -> [f32; 3] {
        let idle = self.since(history.used);
        std::array::from_fn(|n| history.counts[n] * (-idle / HALF_LIVES[n]).exp2())
    }

    fn expected(&self, page: &Resident) -> f32 {
        // Visitors follow a link within a few of their own steps, however large the store.
        page.expected.0 * (-((self.tick - page.expected.1) as f32) / self.scale.min(100.0)).exp2()
    }

    /// Adds to the requests that are expected for a page, or takes from them.
    pub fn expect(&self, page: &mut Resident, requests: f32) {
        page.expected = ((self.expected(page) + requests).max(0.0), self.tick);
    }

    /// Counts a request at the present tick.
    pub fn record_use(&self, history: &mut History) {
        history.gap = if history.used == 0 { 0.0 } else { (self.tick - history.used) as f32 };
        history.counts = self.counts(history).map(|count| count + 1.0);
        history.used = self.tick;
    }

    /// A page's features at the present tick: the bias, the idle time, three request counts, whether it has had just
    /// one request, the gap between its last two, expected requests, its route's demand, the chance of a return, and
    /// its route's share of writes.
    pub fn features(&self, page: &Resident) -> Features {
        let history = &page.history;
        let counts = self.counts(history);
        // A likely return matters only to a page that others would not ask for within the same pause.
        let others = counts[2] * LN_2 / HALF_LIVES[2] * self.returns.pause / self.scale;
        let revisit =
            if self.returns.stands(self.forecast.transitions.steps() - page.revisit.1) { page.revisit.0 } else { 0.0 };
        let counts = counts.map(|count| (count + 0.2).ln());
        let once = history.gap == 0.0;
        [
            1.0,
            (self.since(history.used) + 0.05).ln(),
            counts[0],
            counts[1],
            counts[2],
            f32::from(once),
            if once { 0.0 } else { (history.gap / self.scale + 0.05).ln() / 2.0 },
            (8.0 * self.expected(page)).ln_1p(),
            (self.forecast.demand(page.route) / self.forecast.stored(page.route).max(1.0)).ln_1p() as f32,
            (revisit / (others + 0.05)).ln_1p(),
            self.written[node(page.route)],
        ]
    }
}
