//! The pattern file: what `rowfresh mine` found in a log, for `rowfresh serve` to start from.

use crate::eviction::graph::{Graph, MAX_DEPTH, node};
use crate::eviction::{Hint, RouteId, page_key};
use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use std::path::Path;

pub const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Patterns {
    pub version: u32,
    pub routes: Vec<String>,
    pub transitions: Vec<Transition>,
    pub rules: Vec<Rule>,
}

/// How often route `to` came `distance` steps after route `from`. Both are places in `routes`.
#[derive(Serialize, Deserialize)]
pub struct Transition {
    pub distance: usize,
    pub from: usize,
    pub to: usize,
    pub count: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Rule {
    pub from: String,
    pub to: String,
    pub count: f64,
    pub confidence: f64,
    pub rate: f64,
    pub period: f64,
    pub cycle: f64,
}

impl Rule {
    pub fn hint(&self) -> Hint {
        let Self { confidence, rate, period, cycle, .. } = *self;
        Hint { key: page_key(&self.to), confidence, rate, period, cycle }
    }
}

impl Patterns {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let parsed = inputs::files::read(path).and_then(|bytes| Self::parse(&bytes));
        parsed.with_context(|| format!("cannot use the patterns {}, which `rowfresh mine` writes", path.display()))
    }

    fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let text = mapping::text::decode(bytes)?;
        let file: serde_json::Value = serde_json::from_str(&text)?;
        ensure!(file["version"] == VERSION, "the version is {}, and this program reads {VERSION}", file["version"]);
        // From the text again, so that a fault comes with its line.
        let file: Self = serde_json::from_str(&text)?;
        let sane = |number: &f64| (1e-12..1e12).contains(number);
        for (step, place) in file.transitions.iter().zip(1..) {
            let known = step.from.max(step.to) < file.routes.len() && (1..=MAX_DEPTH).contains(&step.distance);
            ensure!(known && sane(&step.count), "transition {place} has a route, distance or count out of range");
        }
        for (rule, place) in file.rules.iter().zip(1..) {
            let numbers = [rule.count, rule.confidence, rule.rate, rule.period, rule.cycle];
            ensure!(numbers.iter().all(sane), "rule {place} has a number out of range");
        }
        Ok(file)
    }

    /// The transitions between a server's own routes.
    pub fn graph(&self, route_of: impl Fn(&str) -> RouteId) -> Graph {
        let nodes: Vec<usize> = self.routes.iter().map(|route| node(route_of(&example(route)))).collect();
        let mut graph = Graph::default();
        for step in &self.transitions {
            graph.add(step.distance, nodes[step.from], nodes[step.to], step.count);
        }
        graph
    }
}

/// A URL of a route, by which a server finds it in its own mapping.
fn example(route: &str) -> String {
    let filled = route.split(['{', '}']).enumerate().map(|(place, part)| match place % 2 {
        0 => part,
        _ if part.ends_with(":int") => "1",
        _ => "x",
    });
    filled.collect()
}

#[test]
fn a_files_routes_become_the_servers_own() {
    let file = r#"{"version": 1, "routes": ["(other)", "/a/{n:int}?q={q}"], "rules": [],
        "transitions": [{"distance": 2, "from": 1, "to": 0, "count": 5}]}"#;
    let own: mapping::Pattern = "/a/{id:int}?q={word}".parse().unwrap();
    let graph = Patterns::parse(file.as_bytes()).unwrap().graph(|url| RouteId(own.matches(url).map_or(3, |_| 7)));
    assert_eq!(Vec::from_iter(graph.edges()), [(2, 7, 3, 5.0)]);
}
