//! Learns how often one route comes a few steps after another. The policies, `rowfresh mine` and the dashboard all
//! count transitions with this.

use std::time::Duration;

use super::{
    Step,
    graph::{Graph, node},
    visits::{Trail, Visits},
};

/// A step as its visit remembers it.
#[derive(Clone, Copy)]
pub struct PastStep {
    /// Its route's node in the graph.
    pub node: usize,
    /// As in [`Step::key`].
    pub key: u64,
    /// Its place among everyone's steps, from 1.
    pub number: u64,
}

/// Follows visits, and counts their transitions between routes.
pub struct Transitions {
    depth: usize,
    half_life: u64,
    graph: Graph,
    visits: Visits<PastStep>,
    steps: u64,
}

impl Transitions {
    /// Counts pairs of steps up to `depth` apart, and halves all counts every `half_life` steps.
    pub fn new(depth: usize, half_life: u64) -> Self {
        Self { depth, half_life, graph: Graph::default(), visits: Visits::default(), steps: 0 }
    }

    /// Counts a step. Returns that step, and the earlier ones of its visit.
    pub fn step(&mut self, step: Step, now: Duration) -> (PastStep, Trail<PastStep>) {
        self.steps += 1;
        let this = PastStep { node: node(step.route), key: step.key, number: self.steps };
        let trail = self.visits.step(step.visitor, this, now);
        self.graph.include(this.node);
        for ((earlier, _), distance) in trail.iter().flatten().zip(1..=self.depth) {
            self.graph.add(distance, earlier.node, this.node, 1.0);
        }
        if self.steps.is_multiple_of(self.half_life) {
            self.graph.decay();
        }
        (this, trail)
    }

    /// How many steps have been counted.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// The counts so far.
    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// Replaces the counts with those of an earlier run.
    pub fn seed(&mut self, graph: &Graph) {
        self.graph = graph.clone();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eviction::RouteId;

    fn published_graph() -> Graph {
        let visits: [&[u32]; 3] = [&[1, 2, 3, 5, 5, 2, 3, 4], &[1, 2, 4, 3, 4, 1, 2, 3, 5, 5], &[2, 3, 5, 1, 2, 4]];
        let mut transitions = Transitions::new(2, u64::MAX);
        for (routes, visitor) in visits.into_iter().zip(0..) {
            for &route in routes {
                transitions.step(Step { visitor, route: RouteId(route), key: 0 }, Default::default());
            }
        }
        transitions.graph
    }

    #[test]
    fn counts_the_published_transitions() {
        let graph = published_graph();
        let first = graph.edges().filter(|edge| edge.0 == 1).map(|(_, from, to, count)| format!("{from}>{to}:{count}"));
        assert_eq!(first.collect::<Vec<_>>().join(" "), "1>2:4 2>3:4 2>4:2 3>4:2 3>5:3 4>1:1 4>3:1 5>1:1 5>2:1 5>5:2");
    }

    #[test]
    fn the_markov_variant_invents_paths_that_nobody_took() {
        let graph = published_graph();
        for (from, to) in [(3, 2), (5, 1), (5, 4)] {
            let mut state = [0.0; 6];
            state[from] = 1.0;
            let second = |markov| graph.reach(&state, 2, markov)[to] - graph.reach(&state, 1, markov)[to];
            assert_eq!(second(false), 0.0);
            assert!(second(true) > 0.0);
        }
    }
}
