//! Predicts the demand for each route from the transitions of live visits.

use super::graph::{MAX_ROUTES, multiply, node};
use super::transitions::{PastStep, Transitions};
use super::visits::{Trail, VISIT_IDLE};
use super::{RouteId, Step};
use std::collections::VecDeque;
use std::time::Duration;

/// The counts halve after this many steps.
const HALF_LIFE: u64 = 100_000;
/// Live visits are counted by the minute of their last step, so that ending them needs no scan.
const MINUTES: u64 = VISIT_IDLE.as_secs() / 60;

/// What the demand for a route is predicted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Predictor {
    /// Where the live visits are heading.
    Session,
    /// What follows the stored pages.
    Stored,
    /// As `Session`, with powers of the one-step graph.
    Markov,
    /// How reachable the route is in k steps from the routes that have stored pages: `1 / σ`, where `σ = k·L − state ×
    /// M`.
    Kp,
}

/// The demand for each route, and the counts that it is computed from.
pub struct Forecast {
    predictor: Predictor,
    depth: usize,
    /// The graph that the demand is predicted from.
    pub transitions: Transitions,
    /// For each recent minute, the visits whose last step fell in it, by route.
    live: VecDeque<(u64, Vec<f64>)>,
    /// Stored pages by route; `None` for a route that never had one.
    stored: Vec<Option<f64>>,
    demand: Vec<f64>,
    /// The step at which the demand is next recomputed.
    refresh_at: u64,
}

impl Forecast {
    /// Predicts `depth` steps ahead.
    pub fn new(predictor: Predictor, depth: usize) -> Self {
        Self {
            predictor,
            depth,
            transitions: Transitions::new(depth, HALF_LIFE),
            live: VecDeque::new(),
            stored: vec![None; MAX_ROUTES],
            demand: vec![1.0; MAX_ROUTES],
            refresh_at: 0,
        }
    }

    /// Learns from a step. Returns that step, and the earlier ones of its visit.
    pub fn step(&mut self, step: Step, now: Duration) -> (PastStep, Trail<PastStep>) {
        let (this, trail) = self.transitions.step(step, now);
        let minute = now.as_secs() / 60;
        if self.live.front().is_none_or(|(latest, _)| *latest < minute) {
            self.live.push_front((minute, vec![0.0; MAX_ROUTES]));
            self.live.retain(|(then, _)| minute - then <= MINUTES);
        }
        if let Some((from, at)) = trail[0]
            && let Some((_, counts)) = self.live.iter_mut().find(|(then, _)| *then == at.as_secs() / 60)
        {
            counts[from.node] = (counts[from.node] - 1.0).max(0.0);
        }
        self.live[0].1[this.node] += 1.0;
        (this, trail)
    }

    /// Counts that a page of the route was stored (1) or removed (-1).
    pub fn count_stored(&mut self, route: RouteId, change: f64) {
        *self.stored[node(route)].get_or_insert(0.0) += change;
    }

    /// How many pages of the route are stored.
    pub fn stored(&self, route: RouteId) -> f64 {
        self.stored[node(route)].unwrap_or(0.0)
    }

    /// The route's demand as of the last [`Self::refresh`], scaled so that the routes average 1.
    pub fn demand(&self, route: RouteId) -> f64 {
        self.demand[node(route)]
    }

    /// Recomputes the demand if it is due. A larger graph is due less often, so that the work for each step is bounded.
    pub fn refresh(&mut self) {
        let (graph, steps) = (self.transitions.graph(), self.transitions.steps());
        let nodes = graph.nodes();
        if steps < self.refresh_at {
            return;
        }
        self.refresh_at = steps + (nodes * nodes / 64).max(16) as u64;
        let stored = self.stored[..nodes].iter().map(|pages| pages.unwrap_or(0.0));
        let demand = match self.predictor {
            Predictor::Stored => graph.reach(&stored.collect::<Vec<_>>(), self.depth, false),
            Predictor::Session | Predictor::Markov => {
                let live = (0..nodes).map(|node| self.live.iter().map(|(_, counts)| counts[node]).sum());
                graph.reach(&live.collect::<Vec<_>>(), self.depth, self.predictor == Predictor::Markov)
            }
            Predictor::Kp => {
                let state: Vec<f64> = stored.map(|pages| pages.min(1.0)).collect();
                let most = (self.depth * self.stored.iter().flatten().count()) as f64;
                let kprob = multiply(&state, &graph.k_step(self.depth));
                kprob.iter().map(|kprob| 1.0 / (most - kprob).max(0.01)).collect()
            }
        };
        let mean = demand.iter().sum::<f64>() / nodes as f64;
        if mean > 0.0 {
            self.demand.iter_mut().zip(demand).for_each(|(scaled, raw)| *scaled = raw / mean);
        }
    }
}
