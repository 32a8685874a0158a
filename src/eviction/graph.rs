//! Pattern graphs (Li, Zhang, Wei, Zhong and Huang): how often one route comes d steps after another.

use super::RouteId;

/// The greatest distance, in steps, between two routes of a transition.
pub const MAX_DEPTH: usize = 6;
/// Routes numbered beyond this share the last node.
pub const MAX_ROUTES: usize = 256;
/// The k-step matrix of the KP policies leaves out probabilities below this.
const NEGLIGIBLE: f64 = 0.05;

/// A square matrix as rows, with a row and a column for each node.
pub type Matrix = Vec<Vec<f64>>;

/// A route's row and column.
pub fn node(route: RouteId) -> usize {
    (route.0 as usize).min(MAX_ROUTES - 1)
}

/// For each distance d from 1 to [`MAX_DEPTH`], how often each route came d steps after each other. The paper calls
/// these counts `TG(d)`, and the same with each row scaled to sum to 1 `TPG(d)`.
#[derive(Clone, Debug, Default)]
pub struct Graph([Matrix; MAX_DEPTH]);

impl Graph {
    /// How many rows and columns each matrix has.
    pub fn nodes(&self) -> usize {
        self.0[0].len()
    }

    /// Counts that node `to` came `distance` steps after node `from`.
    pub fn add(&mut self, distance: usize, from: usize, to: usize, count: f64) {
        self.include(from.max(to));
        self.0[distance - 1][from][to] += count;
    }

    /// Grows the matrices, if need be, to have this node.
    pub fn include(&mut self, node: usize) {
        if node >= self.nodes() {
            for matrix in &mut self.0 {
                matrix.resize(node + 1, Vec::new());
                matrix.iter_mut().for_each(|row| row.resize(node + 1, 0.0));
            }
        }
    }

    /// Halves every count, so that old habits fade.
    pub fn decay(&mut self) {
        self.0.iter_mut().flatten().flatten().for_each(|count| *count = if *count > 1e-3 { *count / 2.0 } else { 0.0 });
    }

    /// Every `(distance, from, to, count)` with a count above zero.
    pub fn edges(&self) -> impl Iterator<Item = (usize, usize, usize, f64)> {
        let rows = self.0.iter().zip(1..).flat_map(|(matrix, d)| matrix.iter().enumerate().map(move |row| (d, row)));
        rows.flat_map(|(d, (from, row))| row.iter().enumerate().map(move |(to, count)| (d, from, to, *count)))
            .filter(|edge| edge.3 > 0.0)
    }

    /// `state × TPG(distance)`: where visits that stand at `state` will be, `distance` steps on.
    fn advance(&self, state: &[f64], distance: usize) -> Vec<f64> {
        let matrix = &self.0[distance - 1];
        let scaled = state.iter().zip(matrix).map(|(weight, row)| weight / row.iter().sum::<f64>().max(1e-9));
        multiply(&scaled.collect::<Vec<_>>(), matrix)
    }

    /// The sum over d ≤ `depth` of `state × TPG(d)`, or for `markov` of `state × TPG(1)^d`.
    pub fn reach(&self, state: &[f64], depth: usize, markov: bool) -> Vec<f64> {
        let (mut sum, mut at) = (vec![0.0; self.nodes()], state.to_vec());
        for distance in 1..=depth {
            at = if markov { self.advance(&at, 1) } else { self.advance(state, distance) };
            sum.iter_mut().zip(&at).for_each(|(sum, term)| *sum += term);
        }
        sum
    }

    /// The KP policies' matrix `M`: the sum of `TPG(1)^m` for m ≤ `k`, with small entries cleared before and after.
    pub fn k_step(&self, k: usize) -> Matrix {
        let clear = |p: f64| if p < NEGLIGIBLE { 0.0 } else { p };
        let chances = |row: &Vec<f64>| {
            let total = row.iter().sum::<f64>().max(1e-9);
            row.iter().map(|count| clear(count / total)).collect()
        };
        let first: Matrix = self.0[0].iter().map(chances).collect();
        let powers = |row: &Vec<f64>| {
            let (mut sum, mut power) = (row.clone(), row.clone());
            for _ in 1..k {
                power = multiply(&power, &first);
                sum.iter_mut().zip(&power).for_each(|(sum, term)| *sum += term);
            }
            sum.into_iter().map(clear).collect()
        };
        first.iter().map(powers).collect()
    }
}

/// The product of a row vector and a matrix.
pub fn multiply(vector: &[f64], matrix: &Matrix) -> Vec<f64> {
    let mut product = vec![0.0; matrix.len()];
    for (weight, row) in vector.iter().zip(matrix).filter(|(weight, _)| **weight > 0.0) {
        product.iter_mut().zip(row).for_each(|(sum, entry)| *sum += weight * entry);
    }
    product
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn k_step_gives_the_published_value() {
        let mut graph = Graph::default();
        for (from, to, count) in [(0, 1, 80.0), (0, 2, 16.0), (0, 0, 4.0), (1, 1, 6.0), (1, 2, 4.0)] {
            graph.add(1, from, to, count);
        }
        let m = graph.k_step(2);
        assert!((m[0][1] - 1.28).abs() < 1e-9, "{m:?}");
        assert_eq!(m[0][0], 0.0);
    }
}
