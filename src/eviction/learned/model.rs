//! Online logistic regression: the chance that a page is asked for again soon.

use crate::eviction::graph::MAX_ROUTES;

/// How many numbers describe a page.
pub const FEATURES: usize = 11;
/// The numbers that describe a page. The first is always 1, so that its weight is the bias.
pub type Features = [f32; FEATURES];

const LEARNING_RATE: f32 = 0.003;
/// How fast a weight's record of its past gradients fades.
const FADE: f32 = 0.001;

#[derive(Clone, Copy)]
struct Weight {
    value: f32,
    /// The mean squared gradient, which scales each step (RMSProp).
    mean_square: f32,
}

impl Weight {
    fn new(value: f32) -> Self {
        Self { value, mean_square: 0.5 }
    }

    fn learn(&mut self, gradient: f32) {
        self.mean_square += FADE * (gradient * gradient - self.mean_square);
        self.value += LEARNING_RATE * gradient / (self.mean_square + 0.01).sqrt();
    }
}

/// The weights of the features.
pub struct Model {
    shared: [Weight; FEATURES],
    /// Each route's corrections to the first two weights.
    routes: Vec<[Weight; 2]>,
}

impl Model {
    pub fn new(start: Features) -> Self {
        Self { shared: start.map(Weight::new), routes: vec![[Weight::new(0.0); 2]; MAX_ROUTES] }
    }

    /// The log-odds that a page of this route's node is asked for soon.
    fn log_odds(&self, node: usize, features: &Features) -> f32 {
        let sum = |weights: &[Weight]| weights.iter().zip(features).map(|(weight, x)| weight.value * x).sum::<f32>();
        sum(&self.shared) + sum(&self.routes[node])
    }

    /// The logarithm of how many requests such a page gets soon. Requests that come at random at the rate r bring at least
    /// one with odds of `e^r − 1`. The odds themselves would overrate a popular page against its size.
    pub fn log_rate(&self, node: usize, features: &Features) -> f32 {
        self.log_odds(node, features).exp().ln_1p().ln()
    }

    /// Moves the weights a step towards what happened.
    pub fn learn(&mut self, node: usize, features: &Features, asked_for: bool) {
        let error = f32::from(asked_for) - 1.0 / (1.0 + (-self.log_odds(node, features)).exp());
        for (weight, x) in self.shared.iter_mut().zip(features).chain(self.routes[node].iter_mut().zip(features)) {
            weight.learn(error * x);
        }
    }
}
