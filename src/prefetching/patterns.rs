//! The pattern file: what `rowfresh mine` found in a log, for `rowfresh serve` to start from.

use crate::eviction::graph::{Graph, MAX_DEPTH, node};
use crate::eviction::{Hint, RouteId, page_key};
use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use std::path::Path;

/// The version of the file's format.
pub const VERSION: u32 = 1;

/// A pattern file.
#[derive(Serialize, Deserialize)]
pub struct Patterns {
    /// Always [`VERSION`].
    pub version: u32,
    /// The routes' patterns. The first stands for every other URL.
    pub routes: Vec<String>,
    /// The transitions between those routes.
    pub transitions: Vec<Transition>,
    /// The prefetch rules, the most frequent first.
    pub rules: Vec<Rule>,
}

/// How often one route came some steps after another.
#[derive(Serialize, Deserialize)]
pub struct Transition {
    /// How many steps apart they were, from 1.
    pub distance: usize,
    /// The earlier route's place in [`Patterns::routes`].
    pub from: usize,
    /// The later route's place.
    pub to: usize,
    /// How often it happened.
    pub count: f64,
}

/// A request for one page tends to be followed by one for another.
#[derive(Serialize, Deserialize)]
pub struct Rule {
    /// The first page's path and query.
    pub from: String,
    /// The second page's path and query.
    pub to: String,
    /// How often the second followed the first.
    pub count: f64,
    /// As in [`Hint::confidence`].
    pub confidence: f64,
    /// As in [`Hint::rate`].
    pub rate: f64,
    /// As in [`Hint::period`].
    pub period: f64,
    /// As in [`Hint::cycle`].
    pub cycle: f64,
}

impl Rule {
    /// What the rule expects once its first page has been requested.
    pub fn hint(&self) -> Hint {
        let Self { confidence, rate, period, cycle, .. } = *self;
        Hint { key: page_key(&self.to), confidence, rate, period, cycle }
    }
}

impl Patterns {
    /// Reads and checks a file. An error names the file and the fault.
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
